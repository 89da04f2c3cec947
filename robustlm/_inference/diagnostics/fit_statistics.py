"""What a fit's weights add up to: the rows that were down-weighted, and the robust R²."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..._choices.norm import Norm
from ..._core import Array, Block, Rows, distribution
from ..._core.numerics.quadrature import normal_expectation
from ..._core.threads import interruptible
from ..._estimation.design_types import design_type_of
from ..._estimation.fitted import FittedModel, RegressionFit
from ..._estimation.hat import DesignScale, design_scale_of
from ..._input.dataset import Dataset
from ..._support import Monitor
from ..covariance.estimates import Estimates


class FitStatistics(NamedTuple):
    downweighted: float  # rows whose weight is below 1, but not 0
    below_half: float  # those of them whose weight is below 1/2
    rejected: float
    rsquared: float
    obs_variance: float  # RSS/(n − k) for a `classical` fit, and otherwise σ²

    def rsquared_adj(self, fitted: RegressionFit, estimates: Estimates) -> float:
        free = fitted.n_counted - fitted.n_singletons - fitted.n_effects - (estimates.constant is not None)
        return 1 - (1 - self.rsquared) * free / (fitted.n_counted - estimates.rank - fitted.n_effects)


@lru_cache(maxsize=256)
def normal_means(norm: Norm, w: float) -> tuple[float, float]:
    """E ψ(Z)/Z and E Z·ψ(Z), for the ψ(z) = w·norm.psi(z/w) that a row of Schweppe weight w sees."""
    return normal_expectation(lambda z: norm.weights(z / w)), normal_expectation(lambda z: z * z * norm.weights(z / w))


def _rsquared_constant(fitted_model: FittedModel, rows: Rows) -> float:
    """Renaud and Victoria-Feser's a, which makes R² consistent at the normal."""
    if not fitted_model.estimator.weighting.schweppe:
        weight, slope = normal_means(fitted_model.norm, 1.0)
        return weight / slope
    weights = distribution(rows, lambda block: np.minimum(fitted_model.leverage_weights(block), 1e6), 2**14, 7)
    weight, slope = (weights.mean_of(lambda w, i=i: normal_means(fitted_model.norm, w)[i], 8) for i in range(2))  # type: ignore[misc]
    return weight / slope


@interruptible
def fit_statistics(data: Dataset, fitted: RegressionFit, estimates: Estimates) -> FitStatistics:
    fitted_model, rank, has_constant = (
        fitted.fitted_model,
        estimates.rank + fitted.n_effects,
        estimates.constant is not None,
    )
    layout = data.layout
    pivot = fitted.y_centre if has_constant else 0.0  # sums about it do not cancel under a large offset

    def fitted_values(block: Block) -> Array:
        return np.asarray((block.x @ fitted_model.params - pivot) * block.ones)[:, None]

    def sums(block: Block) -> Array:
        weights, g, resid = (
            fitted_model.relative_weights(block),
            fitted_model.reweighting(block),
            fitted_model.scaled_resid(block),
        )
        ones = block.ones
        fit = explained(block)[:, 0]
        counts = [(weights < 1 - 1e-9) & (weights > 0), (weights < 0.5) & (weights > 0), weights <= 0]
        squares = [g * ones * ones, g * ones * fit, g * ones * resid, g * fit * fit, g * resid * resid]
        return np.array([*map(layout.counted(block).total, counts), *map(block.total, squares)])

    with Monitor(progress=None) as monitor:
        rows = data.rows(monitor.count_pass).map(fitted_model.informative)
        explained = design_type_of(layout).sweep(rows, fitted_values, fitted_model.reweighting)
        downweighted, below_half, rejected, mass, fit_sum, resid_sum, fit_square, rss = rows.sum(sums).tolist()
        noise = _rsquared_constant(fitted_model, rows) * rss if rss else 0.0
    mean = (fit_sum + resid_sum) / mass if has_constant and mass else 0.0
    mss = max(fit_square - 2 * mean * fit_sum + mean * mean * mass, 0.0)
    spread = mss + noise
    # Least squares has no clean rows to tell from the others, so its interval is the classical one.
    variance = rss / (fitted.nobs - rank) if fitted.classical else fitted_model.scale**2
    return FitStatistics(downweighted, below_half, rejected, mss / spread if spread else np.nan, variance)


@interruptible
def find_design_scale(data: Dataset, fitted: RegressionFit, estimates: Estimates) -> DesignScale:
    """σ_D, with the hat values of the original rows."""
    fitted_model, to_params = fitted.fitted_model, estimates.to_params[:, : estimates.rank - fitted.n_singletons]
    as_given = np.array_equal(to_params, np.eye(len(to_params)))

    def columns(block: Block) -> Array:
        return (block if as_given else block._replace(x=block.x @ to_params)).scaled().x

    with Monitor(progress=None) as monitor:
        rows = data.rows(monitor.count_pass).map(fitted_model.informative)
        if data.layout.sampled and (
            fitted.n_singletons or fitted.n_tied
        ):  # the weights of the other rows are to have a mean of 1
            unit = np.divide(*rows.sum(lambda block: (block.nobs, len(block.x))))
            rows = rows.map(lambda block: block.rescaled(unit))
        return design_scale_of(
            design_type_of(data.layout),
            rows,
            columns,
            fitted_model.scaled_resid,
            fitted_model.reweighting,
            fitted_model.scale,
        )
