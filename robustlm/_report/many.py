"""The summary and the plot of many fits."""

from typing import Any

import numpy as np
import pandas as pd

from .._core import Array
from .._input.layout import Layout
from .._many.table import ManyFits
from .plots import canvas, name_ticks, shortened
from .tables import Summary, TextTable, count, facts, numbers, remarks

_COLOUR, _DOUBTFUL = "#0072b2", "#d55e00"


def summary(fits: ManyFits, layout: Layout, choices: list[tuple[str, str]], pvalues: Array) -> Summary:
    table = fits.table
    done = ~table.flagged("not_fitted")
    sizes = table.nobs[done] if done.any() else table.nobs
    right = [
        ("Groups" if fits.window is None else f"Windows of {fits.window:,}", f"{len(done):,}"),
        ("Fitted", f"{done.sum():,}"),
        ("With Other Flags", f"{np.count_nonzero(table.flags[done]):,}"),
        ("Rows per Fit", " to ".join(dict.fromkeys([count(sizes.min()), count(sizes.max())]))),
    ]
    left = [("Dep. Variable", layout.response), *choices, ("Dropped as Missing", f"{layout.n_missing:,}")]
    if fits.window is None and (unlabelled := round(layout.nobs - table.nobs.sum(), 6)):
        right.append(("Rows in No Group", count(unlabelled)))
    rows = []
    for j, name in enumerate(layout.texts):
        known = np.isfinite(table.bse[:, j])
        values = (
            [*np.quantile(table.params[known, j], [0.05, 0.5, 0.95]), np.median(table.bse[known, j])]
            if known.any()
            else [np.nan] * 4
        )
        rows.append(
            [name, *numbers(values, values[3]), f"{np.mean(pvalues[known, j] < 0.05):.0%}" if known.any() else ""]
        )
    heading = ["", "5% of fits", "median", "95% of fits", "median std err", "p < 0.05"]
    tables = [
        TextTable(facts(left, right), "lrlr", False),
        TextTable([heading, *rows], "lrrrrr", True),
    ]
    return Summary("Many Robust Fits", tables, remarks(fits.fit_warnings, []))


def _series(panel: Any, keys: pd.Index, values: Array, **style: Any) -> None:
    x = keys.to_timestamp() if isinstance(keys, pd.PeriodIndex) else keys
    panel.fill_between(
        x, values[1], values[2], alpha=0.2, linewidth=0, color=panel.plot(x, values[0], **style)[0].get_color()
    )


def plot(fits: ManyFits, values: Array, term: str, ax: Any) -> Any:
    """`values` holds the estimates and their limits."""
    figure, (panel,) = canvas(ax, (1, 1), (8.5, 4.5))
    times = fits.times
    keys, doubtful = fits.table.keys, (fits.table.flags > 0) & ~fits.table.flagged("not_fitted")
    if fits.window is None:
        few = len(keys) <= 40
        order = np.arange(len(keys)) if few else np.argsort(values[0])[: np.isfinite(values[0]).sum()]
        x, (estimates, low, high), doubtful = np.arange(len(order)), values[:, order], doubtful[order]
        panel.vlines(x, low, high, color=_COLOUR, alpha=1 if few else 0.15, linewidth=1, rasterized=not few)
        panel.scatter(x, estimates, s=25 if few else 4, color=np.where(doubtful, _DOUBTFUL, _COLOUR), zorder=3)
        if few:
            name_ticks(panel, list(keys))
        label = ", ".join(str(name) for name in keys.names if name is not None) if few else "Groups, by their estimates"
    elif times is None or (
        np.ptp(times[:, 0]) == 0
        and keys.nlevels == 1
        and keys.is_monotonic_increasing
        and (np.diff(times[:, 1]) > 0).all()
    ):
        placed = keys.nlevels == 1 and (keys.dtype.kind in "iufM" or isinstance(keys, pd.PeriodIndex))
        _series(panel, keys if placed else pd.RangeIndex(len(keys)), values, color=_COLOUR)
        label = "Last row of the window"
    else:
        order = np.lexsort(times.T[::-1])
        units = np.split(order, np.flatnonzero(np.diff(times[order, 0])) + 1)
        for rows in units[:10]:
            _series(panel, pd.Index(times[rows, 1]), values[:, rows])
        label = "Steps of time" + f"; the first 10 of {len(units):,} units" * (len(units) > 10)
    panel.set_xlabel(label + " (orange: has a flag)" * bool(fits.window is None and doubtful.any()), parse_math=False)
    panel.set_ylabel(shortened(term, 50), parse_math=False)
    panel.spines[["top", "right"]].set_visible(False)
    return figure
