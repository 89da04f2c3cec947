"""Comparing whole models: the τ test, and the robust final prediction error."""

from functools import partial

import numpy as np
from scipy import stats

from ..._core import Array, Block, Weighting
from ..._core.regression.surface import loss_rise
from ..._core.threads import interruptible
from ..._estimation.design_types import design_type_of
from ..._estimation.estimators import names_with
from ..._estimation.fitted import FittedModel, RegressionFit
from ..._estimation.regression import refit_at_scale
from ..._input.dataset import Dataset
from ..._support import Monitor, warn


def _psi_sums(fitted_model: FittedModel, block: Block, sampled: bool = False) -> Array:
    t = fitted_model.t(block)
    squares = fitted_model.norm.psi(t) ** 2
    squares = block.weigh(squares) if sampled else squares
    return np.array([block.nobs, block.total(squares), block.total(fitted_model.norm.psi_deriv(t))])


def _refuse_flat(slope: float, what: str) -> None:
    if not slope > 0:
        raise ValueError(f"{what} is undefined: the mean slope of psi at these residuals is not positive.")


@interruptible
def tau_test(
    data: Dataset, fit: RegressionFit, rank: int, smaller: Dataset, start: FittedModel, smaller_rank: int, use_f: bool
) -> tuple[float, float, int]:
    fitted_model = fit.fitted_model
    for estimator in (fitted_model.estimator, start.estimator):
        if not estimator.plain_loss:
            raise ValueError(
                f"The tau test is for the estimators {names_with('plain_loss')}; for {estimator.name!r}, use wald_test."
            )
    if data.layout.sampled:
        raise ValueError("The tau test does not hold under sampling_weights; use wald_test.")
    if not fitted_model.scale:
        raise ValueError("The tau test is undefined, because the scale of the larger model is zero.")
    if [factor.name for factor in data.layout.absorbed] != [factor.name for factor in smaller.layout.absorbed]:
        raise ValueError(
            "The tau test compares slopes under the same absorbed effects, and these models absorb different ones."
        )
    width = len(fitted_model.params)
    with Monitor():
        rows = data.paired(smaller)
        if smaller_rank >= rank or design_type_of(data.layout).rank(rows) > rank:
            raise ValueError(
                "The models are not nested: the restricted one must have a lower rank, and its columns must be "
                "combinations of this one's. Call compare_tau_test on the larger model."
            )
        refit, converged = refit_at_scale(smaller, fitted_model, start)

        def sums(block: Block) -> tuple[float, Array]:
            own, other = block._replace(x=block.x[:, :width]), block._replace(x=block.x[:, width:])
            moves = (fitted_model.fitted(own) - refit.fitted(other)) * block.ones
            rise = -loss_rise(block, fitted_model.norm, Weighting(), fitted_model.t(own), moves, fitted_model.scale)
            return rise, _psi_sums(fitted_model, fitted_model.informative(own))

        rise, (n, square, slope) = rows.sum(sums)
    _refuse_flat(slope, "The tau test")
    if not converged:
        warn("The refit of the restricted model did not converge, so the tau statistic may be too large.")
    statistic, df = float(2 * max(rise, 0) * slope / square), rank - smaller_rank
    free = fit.n_counted - rank
    pvalue = stats.f.sf(statistic / df * free / n, df, free) if use_f else stats.chi2.sf(statistic, df)
    return statistic, float(pvalue), df


@interruptible
def rfpe(data: Dataset, fitted_model: FittedModel, rank: int) -> float:
    if not fitted_model.scale:
        raise ValueError("rfpe is undefined at a scale of zero. Pass a positive scale.")
    with Monitor() as monitor:
        rows = data.rows(monitor.count_pass).map(fitted_model.taking_part)
        sums = partial(_psi_sums, fitted_model, sampled=data.layout.sampled)
        loss, (n, square, slope) = rows.sum(
            lambda block: (block.total(fitted_model.norm.rho(fitted_model.t(block))), sums(block))
        )
    _refuse_flat(slope, "rfpe")
    return float(loss / n + rank / n * square / slope)
