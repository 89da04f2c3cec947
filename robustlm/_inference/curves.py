"""A fit as a function of one variable, with the others held at typical values; and the rows as partial residuals."""

from collections.abc import Callable, Iterable, Set
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._core import Array, Block
from .._core.threads import interruptible
from .._estimation.fitted import RegressionFit
from .._input import columns
from .._input.dataset import Dataset, MemoryDataset
from .._input.formula.recovery import Recovered, key_of
from .._input.new_data import read_new
from .._support import Monitor, warn
from .covariance.standard_errors import Inference, critical_value
from .hypotheses.least_squares import fit_least_squares
from .prediction import means, predictor

_GRID, _MOST_CURVES, _FEW = 120, 12, 30
_VALUES_PER_BIN = 10  # distinct values of x, at the least, over which irregular variance weights are smoothed


class Curves(NamedTuple):
    points: pd.DataFrame  # x, y, weight and by
    lines: pd.DataFrame  # x, by, mean, ols, and the half-widths `confidence` and `prediction`
    levels: list[Any] | None  # of the variable, if it is a factor; x then holds their positions
    partial: bool  # whether other predictors have been taken out of the points
    weighted: bool  # whether `prediction` follows the variance weights of nearby rows


class Variables(NamedTuple):
    table: pd.DataFrame
    build: Callable[[pd.DataFrame], Block]  # rows of the design, from other values of them
    factors: Set[Any] = frozenset()
    absorbed: Set[Any] = frozenset()  # those of the factors that are


def _from_frame(data: MemoryDataset) -> Variables | None:
    """The formula's variables, if they are at hand and each row's design follows from its own."""
    design, layout, frame = data.design, data.layout, data.source.frame
    if design is None or frame is None or design.not_row_wise or design.evaluator.lagged or design.outside:
        return None
    wanted = design.evaluator.columns
    if not wanted or not all(columns.labels_of(frame, name) or name in frame.index.names for name in wanted):
        return None

    def build(new: pd.DataFrame) -> Block:
        rows = read_new(layout, design, new)
        x = np.full((len(new), len(layout.names)), np.nan)
        x[rows.complete] = rows.x
        return Block(x, np.zeros(len(x)), effects=rows.effects)

    def behind(texts: Iterable[str]) -> set[str]:
        return {name for text in texts for name in design.evaluator.expressions[text].variables[:1]}

    table = pd.DataFrame({name: data.source.align(name, name, data.positions).array for name in wanted})
    absorbed = behind(text for texts in design.absorbed.values() for text in texts)
    numeric = behind(text for term in design.terms for text in term.factors if text not in design.levels)
    # A number that is only cut into classes, as in C(x > 0), still runs along the axis.
    factors = {name for name in behind(design.levels) - numeric if name in table and table[name].nunique() <= _FEW}
    return Variables(table, build, factors | set(map(key_of, design.levels)) | absorbed, absorbed)


def _from_design(data: MemoryDataset, names: list[Any]) -> Variables:
    """What the design shows of them; without a formula, its columns. Effects are those of the largest level."""
    block, effects = data.block, data.block.effects
    found = None if data.design is None else Recovered(data.design, block)
    row = None if effects is None else np.bincount(effects[:, 0] + 1)[effects[:, 0] + 1].argmax()

    def build(new: pd.DataFrame) -> Block:
        x = new.to_numpy(dtype=float) if found is None else found.rows(new)
        return Block(x, np.zeros(len(x)), effects=None if effects is None else effects[np.full(len(x), row)])

    if found is None:
        return Variables(pd.DataFrame(block.x, columns=data.layout.names), build)
    found.check(names)
    return Variables(found.table, build, found.factors)


def _typical(table: pd.DataFrame, factors: Set[Any], absorbed: Set[Any]) -> dict[Any, int]:
    """For each variable, a row that has its median or its commonest level. Absorbed factors share one row."""

    def row(values: pd.Series) -> int:
        if values.name not in factors and columns.kind(values) == "number":
            numbers = columns.floats(values)
            return int(np.argsort(numbers)[np.count_nonzero(~np.isnan(numbers)) // 2])
        codes = pd.factorize(values)[0] + 1
        return int((np.bincount(codes)[codes] * (codes > 0)).argmax())

    rows = {name: row(values) for name, values in table.items()}
    return rows | dict.fromkeys(absorbed, next((rows[name] for name in table if name in absorbed), 0))


def _distinct(values: pd.Series) -> pd.Series:
    distinct = values.dropna().drop_duplicates()
    return (
        distinct.sort_values()
        if distinct.dtype != object
        else distinct.iloc[np.argsort(distinct.astype(str).to_numpy())]
    )


def _local_error_sd(rows: pd.DataFrame, grid: pd.DataFrame, discrete: bool) -> Array:
    """Return the typical 1/√(variance weight) of the `rows` at each point of the `grid`, within each value of "by".

    Weights that are a monotone function of x are interpolated. So are the medians at each x, if x has few values.
    Any other weights are first smoothed by taking medians in bins of x.
    """
    result = np.empty(len(grid))
    for group, points in grid.groupby("by", sort=False):
        own = rows[rows["by"] == group]
        knots = own.groupby("x")["sd"].median()
        if not (discrete or len(knots) <= _FEW or knots.is_monotonic_increasing or knots.is_monotonic_decreasing):
            bins = pd.qcut(
                own["x"].rank(method="dense"), min(_FEW, len(knots) // _VALUES_PER_BIN), labels=False, duplicates="drop"
            )
            knots = own[["x", "sd"]].groupby(bins).median().set_index("x")["sd"]
        result[points.index] = np.interp(points["x"], knots.index, knots)
    return result


@interruptible
def curves(
    data: Dataset,
    fitted: RegressionFit,
    inference: Inference,
    variance: float,
    variable: Any,
    by: Any,
    alpha: float,
    thin: Any,
) -> Curves:
    """`thin` picks the rows to draw from a table of them all."""
    if data.layout.lazy:
        raise ValueError("plot_fit is not available on Dask. Fit a sample in memory, or plot get_prediction on a grid.")
    rows, fitted_model, notes = data.rows(lambda: None), fitted.fitted_model, set[str]()
    assert isinstance(data, MemoryDataset)
    names = [variable, *([] if by is None else [by])]
    table, build, factors, absorbed = _from_frame(data) or _from_design(data, names)
    for name in (name for name in names if name not in list(table)):
        raise columns.absent(name, list(table), "the model's predictors")
    if by == variable:
        raise ValueError(f"by must be another variable than {variable!r}.")
    each = data.per_row(
        lambda b: np.column_stack(
            [fitted_model.resid(b), fitted_model.relative_weights(b), b.weigh(b.ones), 1 / b.ones]
        ),
        ["resid", "weight", "prior", "sd"],
    )
    each = each.reset_index(drop=True)
    each = each[(each["prior"] > 0) & table[names].notna().all(axis=1)]
    table = table.loc[each.index]
    typical, discrete = (
        _typical(table, factors, absorbed),
        variable in factors or columns.kind(table[variable]) != "number",
    )

    def held(new: pd.DataFrame) -> Block:
        others = {name: table[name].array.take([row] * len(new)) for name, row in typical.items() if name not in names}
        return build(pd.DataFrame({**others, **{name: new[name].array for name in names}})[list(table)])

    groups = [None] if by is None else _distinct(table[by])
    if len(groups) > _MOST_CURVES:
        raise ValueError(f"by={by!r} has {len(groups):,} values; at most {_MOST_CURVES} curves can be told apart.")
    levels, grids = _distinct(table[variable]) if discrete else None, []
    for group in groups:
        own = table if by is None else table[table[by] == group]
        values = _distinct(own[variable]) if discrete or own[variable].iloc[:999].nunique() <= 2 else None
        grid = (
            np.linspace(float(own[variable].min()), float(own[variable].max()), _GRID)
            if values is None
            else values.array
        )
        grids.append(
            pd.DataFrame({variable: grid, **({} if by is None else {by: own[by].array.take([0] * len(grid))})})
        )
    grid, shown = (
        pd.concat(grids, ignore_index=True),
        thin(each.assign(x=0.0 if discrete else columns.floats(table[variable]))),
    )
    with Monitor(progress=None):
        block, quantile = held(grid), critical_value(alpha, inference.t_df)
        mean, spread, error = predictor(data, fitted, inference, variance, notes)(block).T
        ols = fit_least_squares(data, rows, fitted_model)[0].fitted_model.fitted(block)
        y = means(inference.estimates, fitted_model.effects, held(table.loc[shown.index])) + shown["resid"].to_numpy()
    for note in sorted(notes):
        warn(note)

    def placed(new: pd.DataFrame, **values: Any) -> pd.DataFrame:
        x = columns.floats(new[variable]) if levels is None else pd.Index(levels).get_indexer(new[variable])
        return pd.DataFrame({"x": x, "by": "" if by is None else new[by].to_numpy(), **values})

    if weighted := data.block.root is not None:
        error = error * _local_error_sd(placed(table, sd=each["sd"].to_numpy()), placed(grid), discrete) ** 2
    return Curves(
        placed(table.loc[shown.index], y=y, weight=shown["weight"].to_numpy()),
        placed(
            grid, mean=mean, ols=ols, confidence=quantile * spread**0.5, prediction=quantile * (spread + error) ** 0.5
        ),
        None if levels is None else levels.tolist(),
        any(table[name].iloc[:: len(table) // 5000 + 1].nunique() > 1 for name in table if name not in names)
        or bool(fitted.n_effects and by is None),
        weighted,
    )
