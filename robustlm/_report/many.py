"""This module builds the summary and the coefficient plot of fits by group or by rolling window.

A flag is the short name of a warning that a fit raised. A unit is one member of a panel; `fits.times` holds the unit
and the time at which each window ends.
"""

from typing import Any

import numpy as np
import pandas as pd

from .._core import Array
from .._input.layout import Layout
from .._many.table import ManyFits
from .plots import canvas, label_axes, name_ticks, shortened
from .tables import Summary, TextTable, count, facts, numbers, remarks

_COLOUR, _FLAGGED_COLOUR = "#0072b2", "#d55e00"


def summary(fits: ManyFits, layout: Layout, choices: list[tuple[str, str]], pvalues: Array) -> Summary:
    """Return a summary of the distribution of each coefficient over the groups or windows.

    `choices` holds the (label, value) pairs that describe the estimator, and `pvalues` has one row per fit.

    The quantiles and the share of p-values below 0.05 use only the fits in which that coefficient has a standard error.
    """
    table = fits.table
    fitted = ~table.flagged("not_fitted")
    sizes = table.nobs[fitted] if fitted.any() else table.nobs
    right = [
        ("Groups" if fits.window is None else f"Windows of {fits.window:,}", f"{len(fitted):,}"),
        ("Fitted", f"{fitted.sum():,}"),
        ("Fitted with Flags", f"{np.count_nonzero(table.flags[fitted]):,}"),
        ("Rows per Fit", " to ".join(dict.fromkeys([count(sizes.min()), count(sizes.max())]))),
    ]
    left = [("Dep. Variable", layout.response), *choices, ("Dropped as Missing", f"{layout.n_missing:,}")]
    if fits.window is None and (unlabelled := round(layout.nobs - table.nobs.sum(), 6)):
        right.append(("Rows in No Group", count(unlabelled)))
    rows = []
    for j, name in enumerate(layout.texts):
        values, significant = [np.nan] * 4, ""
        if (known := np.isfinite(table.bse[:, j])).any():
            values = [*np.quantile(table.params[known, j], [0.05, 0.5, 0.95]), np.median(table.bse[known, j])]
            significant = f"{np.mean(pvalues[known, j] < 0.05):.0%}"
        rows.append([name, *numbers(values, values[3]), significant])
    heading = ["", "5% quantile", "median", "95% quantile", "median std err", "p < 0.05"]
    tables = [TextTable(facts(left, right), "lrlr", False), TextTable([heading, *rows], "lrrrrr", True)]
    return Summary("Many Robust Fits", tables, remarks(fits.fit_warnings, []))


def _line_with_band(panel: Any, keys: pd.Index, values: Array, **style: Any) -> None:
    """Draw a line with its confidence band against `keys`. The rows of `values` are the estimates and both limits."""
    x = keys.to_timestamp() if isinstance(keys, pd.PeriodIndex) else keys
    (line,) = panel.plot(x, values[0], **style)
    panel.fill_between(x, values[1], values[2], alpha=0.2, linewidth=0, color=line.get_color())


def plot(fits: ManyFits, values: Array, term: str, ax: Any) -> Any:
    """Plot the coefficient `term` with its confidence interval in every group or window, and return the figure.

    The rows of `values` are the estimates, the lower limits and the upper limits. Up to 40 groups are named on the
    axis; more are sorted by their estimates. Rolling windows are drawn as one line per unit, for at most ten units.
    """
    figure, (panel,) = canvas(ax, (1, 1), (8.5, 4.5))
    times = fits.times
    # The code 0 in `flags` stands for a fit without flags.
    keys, flagged = fits.table.keys, (fits.table.flags > 0) & ~fits.table.flagged("not_fitted")
    in_order = keys.nlevels == 1 and keys.is_monotonic_increasing
    if fits.window is None:
        named = len(keys) <= 40
        order = np.arange(len(keys)) if named else np.argsort(values[0])[: np.isfinite(values[0]).sum()]
        x, (estimates, low, high), flagged = np.arange(len(order)), values[:, order], flagged[order]
        panel.vlines(x, low, high, color=_COLOUR, alpha=1 if named else 0.15, linewidth=1, rasterized=not named)
        panel.scatter(x, estimates, s=25 if named else 4, color=np.where(flagged, _FLAGGED_COLOUR, _COLOUR), zorder=3)
        if named:
            name_ticks(panel, list(keys))
        label = (
            ", ".join(str(name) for name in keys.names if name is not None) if named else "Groups, by their estimates"
        )
    elif times is None or (in_order and np.ptp(times[:, 0]) == 0 and (np.diff(times[:, 1]) > 0).all()):  # one series
        plottable = keys.nlevels == 1 and (keys.dtype.kind in "iufM" or isinstance(keys, pd.PeriodIndex))
        _line_with_band(panel, keys if plottable else pd.RangeIndex(len(keys)), values, color=_COLOUR)
        label = "Last row of the window"
    else:
        # Sort by unit and then by time, and split where the unit changes.
        order = np.lexsort(times.T[::-1])
        units = np.split(order, np.flatnonzero(np.diff(times[order, 0])) + 1)
        for rows in units[:10]:
            _line_with_band(panel, pd.Index(times[rows, 1]), values[:, rows])
        label = "Steps of time" + f"; the first 10 of {len(units):,} units" * (len(units) > 10)
    label += " (orange: has a flag)" * bool(fits.window is None and flagged.any())
    label_axes(panel, label, shortened(term, 50))
    return figure
