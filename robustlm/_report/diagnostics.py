"""The outlier map of Rousseeuw and van Zomeren (1990): residuals against robust distances."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._core import scatter
from .._core.rows import Block
from .._core.types import Array
from .._fitted import Plane
from .._input.dataset import Dataset
from .._monitor import Monitor
from .._scatter_setup import Degenerate
from .._trouble import announce, warn
from ..robust_cov import Bisquare, _fitting
from ..robust_cov._results import cutoff

if TYPE_CHECKING:
    from ..results import RobustLMResults

RESIDUAL_CUTOFF = 2.5
CLASSES = ["regular", "vertical outlier", "good leverage", "bad leverage"]
_COLUMNS = ["sresid", "weights", "leverage_weights", "distance", "fitted"]


def _select(block: Block, columns: list[int]) -> Block:
    return Block(block.x[:, columns], block.y, block.freq)


def _predictor_scatter(data: Dataset) -> tuple[list[int], _fitting.Scatter | None]:
    """The S-estimate of the continuous predictors, without those that make it degenerate."""
    columns = list(data.layout.continuous)
    while columns:
        nobs = data.layout.nobs
        breakdown = 0.5 if nobs > 2 * len(columns) + 2 else max(nobs - len(columns) - 1, 0.5) / (2 * nobs)
        names = data.layout.pick(columns)
        try:
            with Monitor(progress=None) as monitor:
                rows = data.rows(monitor.count_pass).map(partial(_select, columns=columns))
                fit = _fitting.fit(
                    rows, names, Bisquare(breakdown), "one", True, None, None, scatter.Settings(), monitor
                )
        except Degenerate as error:
            dropped = error.columns[-1]
            warn(f"The robust distances leave out {names[dropped]!r}. {error}")
            del columns[dropped]
        else:
            announce(fit.troubles)
            return columns, fit
    return [], None


def _values(block: Block, plane: Plane, columns: list[int], fit: _fitting.Scatter | None) -> Array:
    distance = np.zeros(len(block.x)) if fit is None else fit.distances(block.x[:, columns])
    values = [plane.sresid(block), plane.weights(block), plane.leverage_weights(block), distance, plane.fitted(block)]
    return np.array(values).T


def row_values(results: "RobustLMResults") -> tuple[Any, float]:
    """A table of `_COLUMNS` in the data's order, and the distance beyond which a row has leverage."""
    columns, fit = _predictor_scatter(results._data)
    table = results._data.per_row(partial(_values, plane=results._fitted.plane, columns=columns, fit=fit), _COLUMNS)
    return table, cutoff(len(columns)) if columns else np.inf


def classify(table: pd.DataFrame, limit: float) -> pd.DataFrame:
    size = np.abs(table["sresid"].to_numpy())
    codes = (size > RESIDUAL_CUTOFF) + 2 * (table["distance"].to_numpy() > limit)
    return table.assign(**{"class": pd.Categorical.from_codes(codes, CLASSES), "order": -size})


def outlier_table(results: "RobustLMResults") -> Any:
    table, limit = row_values(results)
    if isinstance(table, pd.DataFrame):
        ordered = classify(table, limit).sort_values("order", kind="stable")
    else:
        ordered = table.map_partitions(classify, limit).sort_values("order")
    return ordered.drop(columns=["fitted", "order"])
