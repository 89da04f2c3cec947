"""Predictions, with intervals for the mean and for a new clean observation."""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._choices.norm import redescends
from .._core import Array, Block
from .._core.threads import interruptible
from .._estimation.design_types.absorbed import Absorbed, EffectsSweep
from .._estimation.effects import Effects
from .._estimation.fitted import RegressionFit
from .._input import read
from .._input.dataset import Dataset, PerRow
from .._input.layout import Layout
from .._input.new_data import as_table
from .._support import Monitor, warn
from .._support.aliases import Matrix, Vector
from .covariance.cov_types import compute_covariance
from .covariance.estimates import Estimates
from .covariance.records import CovarianceRequest
from .covariance.standard_errors import Inference, critical_value, restore

_MOST_SOLVED = 1000  # rows, when each takes conjugate gradients
_UNBOUNDED = 1e11  # an effect's variance over the least of them, which shows that no row with weight bears on it
_APPROXIMATE = (
    "These intervals treat the absorbed factors as balanced, and are too short where few rows connect their levels. "
    f"For exact ones, ask for at most {_MOST_SOLVED:,} rows at a time."
)
_ALL_REJECTED = "Some rows lie in a level whose rows the fit all rejects. Their intervals are NaN."


def means(estimates: Estimates, effects: Effects, block: Block) -> Array:
    estimable = effects.estimable(block, estimates.aliased, estimates.slack)
    if not estimable.all():
        warn(
            f"{np.count_nonzero(~estimable):,} prediction(s) are not estimable, and are NaN: those rows break a linear "
            "dependence that held among the columns of the fit"
            + (", or join levels that no rows connect." if effects.groups else ".")
        )
    return np.where(estimable, effects.added_to(block.x @ estimates.params, block), np.nan)


class EffectsSpread(NamedTuple):
    """What the estimates of absorbed effects add to the variance of a prediction."""

    sweep: EffectsSweep  # of the columns
    variance: float  # of an error, for a row that has a weight of 1 in that sweep

    @classmethod
    @interruptible
    def of(cls, data: Dataset, fitted: RegressionFit, inference: Inference) -> "EffectsSpread":
        fitted_model, kind = fitted.fitted_model, Absorbed(data.layout)
        # As in the covariance of the slopes, rejected rows count only under the plain averages.
        discounts = redescends(fitted_model.norm) and inference.request.name not in ("H1", "fH", "average")
        with Monitor(progress=None) as monitor:
            rows = data.rows(monitor.count_pass)
            point = restore(rows, data.layout, fitted, inference.estimates)
            variance = compute_covariance(kind, point, CovarianceRequest("H1")).singleton_variance or np.nan
            weights = fitted_model.relative_weights if discounts else lambda block: np.ones(len(block.x))
            mass, nobs = rows.map(fitted_model.informative).sum(lambda block: (block.total(weights(block)), block.nobs))
            sweep = kind.sweep(rows.map(fitted_model.taking_part), lambda block: block.scaled().x, weights)
        return cls(sweep, variance * mass / nobs)

    def __call__(self, block: Block, estimates: Estimates, notes: set[str]) -> Array:
        codes, projector = np.maximum(np.asarray(block.effects), 0), self.sweep.projector
        within = self.sweep(block._replace(root=None))
        within[np.abs(within) < 1e-9 * np.abs(block.x)] = 0
        solved = projector.exact or len(codes) <= _MOST_SOLVED
        notes |= set() if solved else {_APPROXIMATE}
        own = projector.variances(codes) if solved else projector.leverage()(codes)
        notes |= {_ALL_REJECTED} if own.max(initial=0) * projector.mass.max() > _UNBOUNDED else set()
        own[own * projector.mass.max() > _UNBOUNDED] = np.nan
        # Whether a row is estimable has been settled with its effects in view.
        return np.asarray(replace(estimates, aliased=estimates.aliased[:, :0]).variances(within) + self.variance * own)


def predictor(data: Dataset, fitted: RegressionFit, inference: Inference, variance: float, notes: set[str]) -> PerRow:
    """For each row its mean, the variance of that, and the variance of its own error. Doubts are added to `notes`."""
    estimates, spread = inference.estimates, EffectsSpread.of(data, fitted, inference) if fitted.n_effects else None

    def values(block: Block) -> Array:
        mean = means(estimates, fitted.fitted_model.effects, block)
        own = estimates.variances(block.x) if spread is None else spread(block, estimates, notes)
        with np.errstate(divide="ignore", invalid="ignore"):  # a weight of zero means an infinite variance
            return np.column_stack([mean, np.where(np.isnan(mean), np.nan, own), variance / block.ones**2])

    return values


def _fitted_weights_column(layout: Layout, new: Any) -> str | None:
    """Return the model's column of variance weights if the new data has it too. Otherwise warn and return None."""
    name = layout.var_weights_column
    if name is not None and read.has_column(new, name):
        return name
    warn(
        "The model has var_weights, but the weights of the new rows are unknown. The intervals for a new observation "
        "assume a weight of 1, so they may be far too narrow or too wide; those for the mean are not affected. Pass "
        "weights= to get_prediction" + ("." if name is None else f", or add the column {name!r} to the new data.")
    )
    return None


def prediction_table(
    data: Dataset,
    fitted: RegressionFit,
    inference: Inference,
    variance: float,
    new: Any,
    weights: Any,
    has_var_weights: bool,
    **reading: Any,
) -> Any:
    """Return the values of `predictor` for the rows of the fit, or for `new` rows with these variance `weights`."""
    if weights is not None and new is None:
        raise ValueError("weights are for new rows, so pass those too. The rows of the fit have their own weights.")
    if isinstance(weights, bool | np.bool_):
        raise TypeError(f"weights must be a number, a column name, or one number for each new row; got {weights!r}.")
    names, notes = ["mean", "mean_variance", "error_variance"], set[str]()
    values = predictor(data, fitted, inference, variance, notes)
    if new is None:
        table = data.per_row(values, names)
    else:
        new = as_table(data.layout, data.design, new)
        if weights is None and has_var_weights:
            weights = _fitted_weights_column(data.layout, new)
        table = read.on_new_rows(data.layout, data.design, new, values, names, weights=weights, **reading)
    for note in sorted(notes):
        warn(note)
    return table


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
