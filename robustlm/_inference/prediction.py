"""Predictions, with intervals for the mean and for a new clean observation."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._core import Array, Block
from .._estimation.effects import NO_EFFECTS, Effects
from .._input import read
from .._input.dataset import Dataset
from .._support import warn
from .._support.aliases import Matrix, Vector
from .covariance.estimates import Estimates
from .covariance.standard_errors import critical_value


def means(estimates: Estimates, effects: Effects, block: Block) -> Array:
    estimable = effects.estimable(block, estimates.aliased)
    if not estimable.all():
        warn(
            f"{np.count_nonzero(~estimable):,} prediction(s) are not estimable, and are NaN: those rows break a linear "
            "dependence that held among the columns of the fit"
            + (", or join levels that no rows connect." if effects.groups else ".")
        )
    return np.where(estimable, effects.added_to(block.x @ estimates.params, block), np.nan)


def prediction_table(data: Dataset, estimates: Estimates, variance: float, new: Any) -> Any:
    """For each row its mean, the variance of that, and the variance of its own error."""
    names = ["mean", "mean_variance", "error_variance"]

    def values(block: Block) -> Array:
        return np.column_stack(
            [means(estimates, NO_EFFECTS, block), estimates.variances(block.x), variance / block.ones**2]
        )

    return (
        data.per_row(values, names) if new is None else read.on_new_rows(data.layout, data.design, new, values, names)
    )


def _intervals(table: pd.DataFrame, quantile: float) -> pd.DataFrame:
    mean, se = table["mean"].to_numpy(), np.sqrt(table["mean_variance"].to_numpy())
    obs_se = np.sqrt(se**2 + table["error_variance"].to_numpy())
    columns = {
        "mean": mean,
        "mean_se": se,
        "mean_ci_lower": mean - quantile * se,
        "mean_ci_upper": mean + quantile * se,
        "obs_ci_lower": mean - quantile * obs_se,
        "obs_ci_upper": mean + quantile * obs_se,
    }
    return pd.DataFrame(columns, table.index)


class Prediction:
    """What `get_prediction` returns. Its members are those of an OLS prediction."""

    def __init__(self, table: Any, df: float | None) -> None:
        self._table, self._df = table, df

    def __repr__(self) -> str:
        if not isinstance(self._table, pd.DataFrame):
            return "<Prediction: lazy; compute its summary_frame()>"
        return f"<Prediction of {len(self._table):,} row(s), with 95% intervals>\n{self.summary_frame()!r}"

    @cached_property
    def predicted_mean(self) -> Vector:
        """The predicted mean of each row."""
        return self._table["mean"].values.copy()

    @cached_property
    def var_pred_mean(self) -> Vector:
        """The variance of that mean."""
        return self._table["mean_variance"].values.copy()

    @property
    def se_mean(self) -> Vector:
        """The standard error of that mean."""
        return self._table["mean_variance"].values ** 0.5

    @property
    def se_obs(self) -> Vector:
        """The standard error of a new clean observation."""
        return (self._table["mean_variance"] + self._table["error_variance"]).values ** 0.5

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Matrix:
        """Lower and upper limits for the mean, or with `obs` for a new clean observation."""
        kind = "obs" if obs else "mean"
        return self.summary_frame(alpha)[[f"{kind}_ci_lower", f"{kind}_ci_upper"]].values

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The mean, its standard error, and both intervals."""
        quantile = critical_value(alpha, self._df)
        if isinstance(self._table, pd.DataFrame):
            return _intervals(self._table, quantile)
        return self._table.map_partitions(_intervals, quantile)
