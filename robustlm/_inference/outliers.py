"""The outlier map of Rousseeuw and van Zomeren (1990): residuals against robust distances."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._choices.scatter_weights import Bisquare
from .._core import Array, Block
from .._core.scatter import Settings
from .._estimation import scatter
from .._estimation.fitted import FittedPlane
from .._estimation.scatter_loop import Degenerate
from .._input.dataset import Dataset
from .._support import Monitor, announce, checks, warn

RESIDUAL_CUTOFF = 2.5
CLASSES = ["regular", "vertical outlier", "good leverage", "bad leverage"]
_COLUMNS = ["sresid", "weights", "leverage_weights", "distance", "fitted"]


def cutoff(m: int, alpha: float = 0.025) -> float:
    """The distance that a share `alpha` of normal rows exceed."""
    return float(special.chdtri(m, checks.fraction("alpha", alpha)) ** 0.5)


def _select(block: Block, columns: list[int]) -> Block:
    return Block(block.x[:, columns], block.y, block.freq)


def _predictor_scatter(data: Dataset) -> tuple[list[int], scatter.ScatterFit | None]:
    """The S-estimate of the continuous predictors, without those that make it degenerate."""
    columns = list(data.layout.continuous)
    while columns:
        nobs = data.layout.nobs
        breakdown = 0.5 if nobs > 2 * len(columns) + 2 else max(nobs - len(columns) - 1, 0.5) / (2 * nobs)
        names = data.layout.pick(columns)
        try:
            with Monitor(progress=None) as monitor:
                rows = data.rows(monitor.count_pass).map(partial(_select, columns=columns))
                fit = scatter.fit(rows, names, Bisquare(breakdown), Settings(), monitor)
        except Degenerate as error:
            dropped = error.columns[-1]
            warn(f"The robust distances leave out {names[dropped]!r}. {error}")
            del columns[dropped]
        else:
            announce(fit.troubles)
            return columns, fit
    return [], None


def _values(block: Block, plane: FittedPlane, columns: list[int], fit: scatter.ScatterFit | None) -> Array:
    distance = np.zeros(len(block.x)) if fit is None else fit.distances(block.x[:, columns])
    values = [plane.sresid(block), plane.weights(block), plane.leverage_weights(block), distance, plane.fitted(block)]
    return np.array(values).T


def row_values(data: Dataset, plane: FittedPlane) -> tuple[Any, float]:
    """A table of `_COLUMNS` in the data's order, and the distance beyond which a row has leverage."""
    columns, fit = _predictor_scatter(data)
    table = data.per_row(partial(_values, plane=plane, columns=columns, fit=fit), _COLUMNS)
    return table, cutoff(len(columns)) if columns else np.inf


def classify(table: pd.DataFrame, limit: float) -> pd.DataFrame:
    size = np.abs(table["sresid"].to_numpy())
    codes = (size > RESIDUAL_CUTOFF) + 2 * (table["distance"].to_numpy() > limit)
    return table.assign(**{"class": pd.Categorical.from_codes(codes, CLASSES), "order": -size})


def outlier_table(data: Dataset, plane: FittedPlane) -> Any:
    table, limit = row_values(data, plane)
    if isinstance(table, pd.DataFrame):
        ordered = classify(table, limit).sort_values("order", kind="stable")
    else:
        ordered = table.map_partitions(classify, limit).sort_values("order")
    return ordered.drop(columns=["fitted", "order"])


def count_outliers(data: Dataset, fit: scatter.ScatterFit) -> int:
    limit = cutoff(len(fit.location))
    with Monitor(progress=None) as monitor:
        return data.rows(monitor.count_pass).sum(lambda block: int((fit.distances(block.x) > limit).sum()))


def scatter_points(data: Dataset, fit: scatter.ScatterFit, pair: list[int]) -> Any:
    """A table of each row's robust and classical distance, and its values in a `pair` of columns."""

    def values(block: Block) -> Array:
        return np.column_stack([fit.distances(block.x), fit.classical_distances(block.x), block.x[:, pair]])

    return data.per_row(values, ["robust", "classical", "x", "y"])
