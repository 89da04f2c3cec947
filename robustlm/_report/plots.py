"""Diagnostic plots. On large data they draw an even sample of the rows, and all the most extreme ones."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._core import Array
from .._estimation.scatter import ScatterFit
from .._inference.diagnostics import outliers
from .._input.layout import Layout
from .._support import quoted

_SAMPLE, _EXTREMES = 4000, 200
_COLOURS = dict(zip(outliers.CLASSES, ["#5f6f80", "#e69f00", "#0072b2", "#c0392b"], strict=True))
_RING: dict[str, Any] = {"s": 60, "facecolors": "none", "edgecolors": "black", "linewidths": 0.7}
_GUIDE: dict[str, Any] = {"color": "0.35", "linewidth": 0.8, "linestyle": "--"}


def canvas(axes: Any, shape: tuple[int, int], size: tuple[float, float]) -> tuple[Any, list[Any]]:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            'Plots need matplotlib. Install the "plot" extra, robustlm[plot]: run pip install ".[plot]" in a checkout.'
        ) from error
    if axes is None:
        axes = plt.subplots(*shape, figsize=size, layout="constrained")[1]
    panels = list(np.ravel(axes))
    if len(panels) != shape[0] * shape[1]:
        raise ValueError(f"axes must hold {shape[0] * shape[1]} matplotlib Axes; got {len(panels)}.")
    return panels[0].figure, panels


def _thin_frame(table: pd.DataFrame, by: list[str], fraction: float, extremes: int) -> pd.DataFrame:
    """A sample, and the rows with the least and greatest values `by`. "mass" is how many rows each stands for."""
    chosen = np.random.default_rng(0).random(len(table)) < fraction
    mass = chosen / fraction
    for name in by if fraction < 1 else []:
        order = np.argsort(table[name].to_numpy())
        mass[order[:extremes]] = mass[order[-extremes:]] = 1
    return table.assign(mass=mass)[mass > 0]


def thin(table: Any, by: list[str], count: float, extremes: int = _EXTREMES) -> pd.DataFrame:
    fraction = min(_SAMPLE / count, 1)
    if isinstance(table, pd.DataFrame):
        return _thin_frame(table, by, fraction, extremes)
    return table.map_partitions(_thin_frame, by, fraction, max(extremes // table.npartitions, 3)).compute()


def _draw(panel: Any, x: Any, y: Any, colours: Any, texts: tuple[str, str, str]) -> None:
    size, alpha = (np.interp(np.log10(len(x)), [2.3, 3.6], ends) for ends in ([24, 9], [0.9, 0.6]))
    panel.scatter(x, y, s=size, c=list(colours), alpha=alpha, linewidths=0, rasterized=len(x) >= 1000)
    panel.set_title(texts[0], loc="left", fontsize="medium", fontweight="bold")
    panel.set_xlabel(texts[1], parse_math=False)
    panel.set_ylabel(texts[2], parse_math=False)
    panel.spines[["top", "right"]].set_visible(False)
    panel.margins(0.07)


def _label(panel: Any, x: Any, y: Any, index: pd.Index, rows: Array) -> None:
    """Name `rows`, each at the nearest place that is clear of points, of the other names and of the panel's edges."""
    panel.autoscale_view()
    points = np.column_stack([x, y])
    spots = (panel.transData + panel.transAxes.inverted()).transform(points)
    inches = panel.bbox.size / panel.figure.dpi
    gap, line = 0.11 / inches[0], 0.15 / inches[1]
    placed: list[tuple[Array, float]] = []  # the middle of each name, and half its width

    def clashes(middle: Array, half: float) -> int:
        covered = int((np.abs(spots - middle) < [half + gap / 2, 0.65 * line]).all(axis=1).sum())
        overlaps = sum((np.abs(other - middle) < [half + own, 0.99 * line]).all() for other, own in placed)
        return int(
            min(covered, 20) + 100 * overlaps + 100 * (np.abs(middle - 0.5) > [0.5 - half, 0.5 - line / 2]).any()
        )

    for row in rows:
        text, spot = str(index[row])[:30], spots[row]
        half, inwards = 0.034 * len(text) / inches[0], -1 if spot[0] > 0.55 else 1
        places = [(side, rise * line) for rise in sorted(range(-6, 7), key=abs) for side in (inwards, -inwards)]
        middles = [spot + [side * (gap + half), rise] for side, rise in places]
        best = int(np.argmin([clashes(middle, half) for middle in middles]))
        side, rise = places[best]
        placed.append((middles[best], half))
        panel.annotate(
            text,
            points[row],
            spot + [side * gap, rise],
            textcoords="axes fraction",
            ha="right" if side < 0 else "left",
            va="center",
            fontsize="small",
            parse_math=False,
            arrowprops={"arrowstyle": "-", "color": "0.6", "linewidth": 0.5, "relpos": (int(side < 0), 0.5)},
        )


def _tame(panel: Any, axis: str, values: Array, linear: float) -> None:
    """Go logarithmic beyond `linear` if a few huge values would flatten all the others."""
    if np.abs(values).max() > 10 * linear:
        getattr(panel, f"set_{axis}scale")("symlog", linthresh=linear, linscale=2)
        low, high = min(2 * values.min(), 0), max(2 * values.max(), linear)
        getattr(panel, f"set_{axis}lim")(low, high)
        top = int(np.log10(max(high, -low)))
        decades = 10.0 ** np.arange(np.ceil(np.log10(3 * linear)), top + 1, top // 6 + 1)
        inner = float(f"{linear / 2:.2g}")
        ticks = [
            tick for tick in (*-decades[::-1], -2 * inner, -inner, 0, inner, 2 * inner, *decades) if low <= tick <= high
        ]
        ticks = [tick for tick in ticks if top < 5 or abs(tick) != inner]
        getattr(panel, f"set_{axis}ticks")(ticks, [f"{tick:g}".replace("-", "−") for tick in ticks])
        getattr(panel, f"set_{axis}ticks")([], minor=True)


def name_ticks(panel: Any, labels: Sequence[Any]) -> None:
    """For levels at 0, 1 and so on along x. Of many, only some are named."""
    places = range(0, len(labels), len(labels) // 25 + 1)
    texts = [shortened(labels[i], 20) for i in places]
    slanted = sum(map(len, texts)) > 40
    panel.set_xticks(places, texts, parse_math=False, rotation=45 * slanted, ha="right" if slanted else "center")


def shortened(name: Any, most: int) -> str:
    text = str(name).removesuffix(" 00:00:00")
    return text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"


def jittered(codes: Any) -> Array:
    return np.asarray(codes + np.random.default_rng(0).uniform(-0.2, 0.2, len(codes)))


def regression(table: Any, limit: float, layout: Layout, exact: bool, axes: Any, n_labels: int) -> Any:
    """Plot the `table` and the `limit` of `outliers.row_values`."""
    count = layout.n_rows
    figure, panels = canvas(axes, (2, 2), (10, 7.5))
    if isinstance(table, pd.DataFrame):
        table = table.assign(row=np.arange(len(table)))
    points = outliers.classify(thin(table, ["sresid", "distance", "influential_rows"], count), limit)
    edge = outliers.RESIDUAL_CUTOFF
    both = points[["sresid", "studentized"]].to_numpy().T
    sresid, studentized = np.nan_to_num(both, posinf=2 * edge, neginf=-2 * edge)  # infinite in an exact fit
    order, mass = sresid.argsort(), points["mass"].to_numpy()
    quantiles = np.empty(len(points))
    quantiles[order] = special.ndtri((mass[order].cumsum() - mass[order] / 2) / mass.sum())
    place = points["row"] if "row" in points else mass.cumsum()
    residual = f"Residual: 0 on the exact fit, ±{2 * edge:g} off it" if exact else "Standardised residual"
    judged = residual if exact else "Studentized residual"
    contents = [
        (points["fitted"], sresid, ("Residuals against fitted values", "Fitted value", residual)),
        (quantiles, sresid, ("Normal quantile plot", "Normal quantile", residual)),
        (
            points["distance"],
            studentized,
            ("Residuals against robust distance", "Robust distance of the predictors", judged),
        ),
        (place, points["weights"], ("Weights", "Row number", "Robustness weight")),
    ]
    factor = layout.factors[0] if layout.factors and not np.isfinite(limit) else None
    if factor is not None:  # no predictor has distances
        contents[2] = (
            jittered(points["level"]),
            studentized,
            ("Residuals by level", shortened(factor.name, 60), judged),
        )
    elif not np.isfinite(limit):
        contents[2] = (place, studentized, ("Residuals in order", "Row number", judged))
    colours, marked = [_COLOURS[name] for name in points["class"]], points["influential_rows"].to_numpy() > 0
    for panel, (x, y, texts) in zip(panels, contents, strict=True):
        _draw(panel, x, y, colours, texts)
        if marked.any():
            panel.scatter(np.asarray(x)[marked], np.asarray(y)[marked], **_RING)
        if panel is not panels[3]:
            _tame(panel, "y", np.r_[y, -edge], 2 * edge)
    for panel in (panels[0], panels[2]):
        panel.axhline(edge, **_GUIDE)
        panel.axhline(-edge, **_GUIDE)
    if factor is not None:
        name_ticks(panels[2], factor.labels)
    ends = np.linspace(quantiles.min(), quantiles.max(), 50)
    panels[1].plot(ends, ends, **_GUIDE)
    if np.isfinite(limit):
        panels[2].axvline(limit, **_GUIDE)
        _tame(panels[2], "x", points["distance"].to_numpy(), 2 * limit)
    panels[3].set_ylim(-0.05, max(1, points["weights"].max()) * 1.05)
    worst = np.argsort(-np.abs(sresid), kind="stable")[:n_labels]
    for panel, (x, y, _) in zip(panels, contents, strict=True):
        _label(panel, x, y, points.index, worst)

    from matplotlib.lines import Line2D

    keys = [Line2D([], [], marker="o", linestyle="", color=colour, label=name) for name, colour in _COLOURS.items()]
    if marked.any():
        keys.append(Line2D([], [], marker="o", linestyle="", color="black", fillstyle="none", label="influential rows"))
    note = (
        f"{len(points):,} of {count:,} rows are shown: a sample, and the most extreme" if len(points) < count else None
    )
    if axes is None:
        figure.legend(handles=keys, loc="outside lower center", ncols=5, frameon=False, title=note)
    else:
        panels[2].legend(handles=keys, fontsize="small")
    return figure


def column_pair(columns: Any, names: list[Any]) -> list[int]:
    if columns is None:
        return list(range(min(len(names), 2)))
    pair = [
        names.index(name) if name in names else name for name in ([columns] if isinstance(columns, str) else columns)
    ]
    if len(pair) != 2 or pair[0] == pair[1] or not all(j in range(len(names)) for j in pair):
        raise ValueError(f"columns must be two of {quoted(names)}, by name or position; got {columns!r}.")
    return [int(j) for j in pair]


def scatter(table: Any, fit: ScatterFit, names: list[Any], pair: list[int], axes: Any, n_labels: int) -> Any:
    """Plot the `table` of `outliers.scatter_points`."""
    figure, panels = canvas(axes, (1, 2), (10, 4.4))
    points = thin(table, ["robust"], fit.nobs)
    limit = fit.cutoff()
    colours = np.where(points["robust"] > limit, _COLOURS["bad leverage"], _COLOURS["regular"])
    _draw(
        panels[0],
        points["classical"],
        points["robust"],
        colours,
        ("Distances", "Classical distance", "Robust distance"),
    )
    panels[0].axhline(limit, **_GUIDE)
    panels[0].axvline(limit, **_GUIDE)
    _tame(panels[0], "y", points["robust"].to_numpy(), 2 * limit)

    flat = len(pair) == 1
    y = points["robust"] if flat else points["y"]
    title = "97.5% tolerance limits" if flat else "97.5% tolerance ellipses"
    _draw(
        panels[1],
        points["x"],
        y,
        colours,
        (title, str(names[pair[0]]), "Robust distance" if flat else str(names[pair[1]])),
    )
    angles = np.linspace(0, 2 * np.pi, 200)
    estimates = [
        (fit.location, fit.cov, {"label": "robust", "color": "#0072b2"}),
        (fit.classical_location, fit.classical_cov, {"label": "classical", **_GUIDE}),
    ]
    for centre, matrix, style in estimates:
        if flat:
            panels[1].vlines(centre[0] + np.array([-1, 1]) * limit * matrix[0, 0] ** 0.5, 0, y.max(), **style)
        else:
            spreads = np.sqrt(matrix.diagonal()[pair])
            phase = np.arccos(np.clip(matrix[pair[0], pair[1]] / spreads.prod(), -1, 1))
            panels[1].plot(
                *(
                    centre[pair, None]
                    + special.chdtri(2, 0.025) ** 0.5 * spreads[:, None] * np.cos([angles, angles + phase])
                ),
                **style,
            )
    panels[1].legend(frameon=False)
    worst = np.argsort(-points["robust"].to_numpy(), kind="stable")[:n_labels]
    _label(panels[0], points["classical"], points["robust"], points.index, worst)
    _label(panels[1], points["x"], y, points.index, worst)
    return figure
