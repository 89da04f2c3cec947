"""This module plots a regression's fitted curve along one variable, and its coefficients.

In a formula, i(factor) gives a dummy for each level but a reference, as for the periods of an event study. `design` is
the parsed formula, or None for a model made from arrays. Sizes and opacities were chosen by eye.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._inference.curves import Curves
from .._input.formula.design import Design
from .._input.layout import Layout
from .._support.aliases import Patterns
from .plots import canvas, jittered, label_axes, name_ticks, shortened
from .regression import chosen

# These colours are mostly from the colour-blind-safe palettes of Okabe and Ito, and of Tol.
_PALETTE = [
    "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9",
    "#5f6f80", "#332288", "#882255", "#999933", "#44aa99", "#661100",
]  # fmt: skip
_ZERO_LINE: dict[str, Any] = {"color": "0.5", "linewidth": 0.8, "zorder": 0}


def _legend(panel: Any, handles: list[Any], labels: list[str], outside: bool) -> None:
    """Add a legend whose labels are not parsed as mathematics. It lies to the right of the panel if `outside`."""
    where = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if outside else {}
    for text in panel.legend(handles, labels, frameon=False, fontsize="small", **where).get_texts():
        text.set_parse_math(False)


def fit(curves: Curves, variable: Any, by: Any, layout: Layout, alpha: float, ax: Any) -> Any:
    """Plot the data and the fitted curve against `variable`, for each level of `by`, and return the figure.

    The 1 − `alpha` confidence and prediction bands and the least squares curve are drawn too. A point's fill shows its
    weight, so a rejected row is hollow. `ax` is the Axes to draw on, or None for a new figure.

    `curves.lines` holds the curves and the half-widths of their bands, and `curves.points` the rows to draw. If
    `variable` is a factor, `curves.levels` lists its levels, and the curves and bands become marks and bars.
    """
    figure, (panel,) = canvas(ax, (1, 1), (8.5, 5))
    from matplotlib.colors import to_rgba_array
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch
    from matplotlib.patheffects import withStroke

    # A white outline keeps the curve visible among many points.
    halo = [withStroke(linewidth=4, foreground="white")] * (len(curves.points) >= 1000)
    if len(curves.points) < layout.n_rows - layout.n_unweighted:  # rows of zero prior weight are never drawn
        panel.set_title(f"{len(curves.points):,} of {layout.n_rows:,} rows are shown", loc="left", fontsize="small")

    groups, handles, labels = list(curves.lines.groupby("by", sort=False)), [], []
    size = np.interp(np.log10(len(curves.points)), [2, 3.6], [26, 6])
    for i, ((level, line), colour) in enumerate(zip(groups, _PALETTE, strict=False)):
        points = curves.points[curves.points["by"] == level]
        x, at, mean = points["x"].to_numpy(), line["x"].to_numpy(), line["mean"].to_numpy()
        if curves.levels is not None:
            # Place the groups side by side within each level.
            shift = 0.8 * ((i + 0.5) / len(groups) - 0.5)
            x, at = x + shift + jittered(0 * x) / len(groups), at + shift
        dense, weights = len(x) >= 1000, points["weight"].clip(0, 1).to_numpy()
        fill = to_rgba_array([colour] * len(x), (0.35 if dense else 0.7) * weights)
        panel.scatter(x, points["y"], s=size, facecolors=fill, edgecolors=colour, linewidths=0.4, rasterized=dense)
        for name, opacity in (("prediction", 0.1), ("confidence", 0.3)):
            limits = mean - line[name].to_numpy(), mean + line[name].to_numpy()
            if curves.levels is None:
                panel.fill_between(at, *limits, color=colour, alpha=opacity, linewidth=0)
            else:
                panel.vlines(at, *limits, color=colour, alpha=opacity, linewidth=14)
        marks = {} if curves.levels is None else {"linestyle": "", "marker": "_", "markersize": 18}
        handles += panel.plot(at, mean, color=colour, linewidth=2, markeredgewidth=2, path_effects=halo, **marks)
        labels.append("robust fit" if by is None else f"{shortened(by, 16)} = {shortened(level, 20)}")
        ols_style = {"linewidth": 0.8, "linestyle": "--", "color": "0.2" if by is None else colour, **marks}
        panel.plot(at, line["ols"], **ols_style)
    grey = _PALETTE[0] if by is None else "0.3"
    handles += [Line2D([], [], color="0.2", linewidth=0.8, linestyle="--" if curves.levels is None else "-")]
    handles += [Patch(color=grey, alpha=0.3, linewidth=0), Patch(color=grey, alpha=0.1, linewidth=0)]
    handles += [Line2D([], [], color=grey, marker="o", linestyle="", fillstyle="none", markeredgewidth=0.5)]
    level = f"{100 * (1 - alpha):g}%"
    new_row = f"{level} for a new row" + ",\nweighted like its neighbours" * curves.weighted
    _legend(panel, handles, [*labels, "least squares", f"{level} for the mean", new_row, "no weight"], ax is None)
    if curves.levels is not None:
        name_ticks(panel, curves.levels)
    label_axes(panel, shortened(variable, 70), shortened(layout.response, 35) + " (partial residuals)" * curves.partial)
    return figure


def _intervals(label: str, result: Any, alpha: float) -> pd.DataFrame:
    """Return the estimates and 1 − `alpha` limits of a statsmodels-like result, indexed by coefficient name."""
    if not (hasattr(result, "params") and hasattr(result, "conf_int")):
        raise TypeError(f"others must map labels to fitted results; {label!r} is a {type(result).__name__}.")
    values = np.column_stack([np.asarray(result.params), np.asarray(result.conf_int(alpha))])
    names = result.params.index if isinstance(result.params, pd.Series) else result.model.exog_names
    return pd.DataFrame(values, list(map(str, names)), ["estimate", "low", "high"])


def _event_study(design: Design | None, shown: list[str], keep_given: bool) -> tuple[str, pd.Series] | None:
    """Return the name of the i() term to plot as an event study, and a Series of its coefficient names by level.

    A reference level has the name None. Return None instead unless exactly one i() term has coefficients among `shown`
    and, if the user selected them (`keep_given`), no other coefficient is among them.
    """
    if design is None:
        return None
    terms = [term for term in design.terms if term.name.startswith("i(") and term.name in design.levels]
    terms = [term for term in terms if set(design.names[term.start : term.stop]) & set(shown)]
    if len(terms) != 1:
        return None
    term, names = terms[0], design.names[terms[0].start : terms[0].stop]
    if keep_given and not set(shown) <= set(names):
        return None
    # The coding has a row for each level, with a 1 in that level's column; a reference level's row is all zero.
    coding = np.asarray(term.products[0].parts[0].coding)
    by_level = pd.Series(
        [names[row.argmax()] if row.any() else None for row in coding], design.levels[term.name], object
    )
    return term.name, by_level[by_level.isna() | by_level.isin(shown)]


def coefficients(
    result: Any, design: Design | None, keep: Patterns, drop: Patterns, others: Any, alpha: float, ax: Any
) -> Any:
    """Plot the coefficients that `keep` and `drop` select, with 1 − `alpha` intervals, and return the figure.

    `others` maps labels to further results to draw beside `result`. The levels of a single i() term run along the
    horizontal axis, as in an event study; otherwise each coefficient has a row.
    """
    if others is not None and not isinstance(others, Mapping):
        raise TypeError(f"others must be a dict of results by their labels; got {type(others).__name__}.")
    results = [(result.model.estimator, result), *(others or {}).items()]
    fits = [(str(label), _intervals(label, fit, alpha)) for label, fit in results]
    names = list(fits[0][1].index)
    shown = [name for name, wanted in zip(names, chosen(names, keep, drop), strict=True) if wanted]
    study = _event_study(design, shown, keep is not None)
    rows = shown if study is None else study[1].dropna().tolist()
    if unmatched := [label for label, table in fits if not table.index.isin(rows).any()]:
        raise ValueError(f"others: {unmatched[0]!r} has no coefficient under any of the names that are drawn.")
    figure, (panel,) = canvas(ax, (1, 1), (8, 4.5 if study else min(1.2 + 0.22 * len(rows) * (1 + len(fits) / 3), 40)))
    places, gap, handles = np.arange(len(rows), dtype=float), 1.0, []
    if study is not None:
        levels, known = study[1].index, study[1].notna().to_numpy()
        # Numeric levels are drawn to scale if no gap is over 20 times another, and otherwise evenly spaced.
        steps = np.diff(levels) if levels.dtype.kind in "iuf" and len(levels) > 1 else np.zeros(1)
        numeric = 0 < steps.max() <= 20 * steps.min()  # a code such as −1000 for "never" would squeeze the others
        level_places = np.asarray(levels if numeric else range(len(levels)), dtype=float)
        gap = steps.min() if numeric else 1.0
        places = level_places[known]
        panel.plot(level_places[~known], np.zeros((~known).sum()), "o", color="0.3", fillstyle="none")
        if not numeric or (len(levels) <= 16 and (levels % 1 == 0).all()):
            panel.set_xticks(level_places, [f"{level:g}" for level in level_places]) if numeric else name_ticks(
                panel, list(levels)
            )
    for i, (_, table) in enumerate(fits):
        estimate, low, high = table.reindex(rows).to_numpy().T
        at, bars = places + gap * 0.5 * ((i + 0.5) / len(fits) - 0.5), np.array([estimate - low, high - estimate])
        style = {"fmt": "o", "color": _PALETTE[i % len(_PALETTE)], "markersize": 5}
        x, y, x_bars, y_bars = (at, estimate, None, bars) if study else (estimate, at, bars, None)
        handles.append(panel.errorbar(x, y, y_bars, x_bars, **style))
    label = f"Estimate and {100 * (1 - alpha):g}% interval"
    if study is None:
        panel.axvline(0, **_ZERO_LINE)
        panel.set_yticks(places, [shortened(name, 40) for name in rows], parse_math=False)
        panel.set_ylim(len(rows) - 0.5, -0.5)
        label_axes(panel, label, "")
    else:
        panel.axhline(0, **_ZERO_LINE)
        label_axes(panel, shortened(study[0], 70), label)
    if len(fits) > 1:
        _legend(panel, handles, [shortened(label, 30) for label, _ in fits], ax is None)
    return figure
