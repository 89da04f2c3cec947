"""Comparing whole models: the τ test, and the robust final prediction error."""

from functools import partial

import numpy as np
from scipy import stats

from ..._core import Array, Block, Weighting
from ..._core.regression.surface import loss_rise
from ..._core.threads import interruptible
from ..._estimation.estimators import names_with
from ..._estimation.fitted import FittedPlane, RegressionFit
from ..._estimation.kinds import kind_of
from ..._estimation.regression import refit_at_scale
from ..._input.dataset import Dataset
from ..._support import Monitor, warn


def _psi_sums(plane: FittedPlane, block: Block, sampled: bool = False) -> Array:
    t = plane.t(block)
    squares = plane.norm.psi(t) ** 2
    squares = block.weigh(squares) if sampled else squares
    return np.array([block.nobs, block.total(squares), block.total(plane.norm.psi_deriv(t))])


def _refuse_flat(slope: float, what: str) -> None:
    if not slope > 0:
        raise ValueError(f"{what} is undefined: the mean slope of psi at these residuals is not positive.")


@interruptible
def tau_test(
    data: Dataset, fit: RegressionFit, rank: int, smaller: Dataset, start: FittedPlane, smaller_rank: int, use_f: bool
) -> tuple[float, float, int]:
    plane = fit.plane
    for estimator in (plane.estimator, start.estimator):
        if not estimator.plain_loss:
            raise ValueError(
                f"The tau test is for the estimators {names_with('plain_loss')}; for {estimator.name!r}, use wald_test."
            )
    if data.layout.sampled:
        raise ValueError("The tau test does not hold under sampling_weights; use wald_test.")
    if not plane.scale:
        raise ValueError("The tau test is undefined, because the scale of the larger model is zero.")
    if [factor.name for factor in data.layout.absorbed] != [factor.name for factor in smaller.layout.absorbed]:
        raise ValueError(
            "The tau test compares slopes under the same absorbed effects, and these models absorb different ones."
        )
    width = len(plane.params)
    with Monitor():
        rows = data.paired(smaller)
        if smaller_rank >= rank or kind_of(data.layout).rank(rows) > rank:
            raise ValueError(
                "The models are not nested: the restricted one must have a lower rank, and its columns must be "
                "combinations of this one's. Call compare_tau_test on the larger model."
            )
        refit, converged = refit_at_scale(smaller, plane, start)

        def sums(block: Block) -> tuple[float, Array]:
            own, other = block._replace(x=block.x[:, :width]), block._replace(x=block.x[:, width:])
            moves = (plane.fitted(own) - refit.fitted(other)) * block.ones
            rise = -loss_rise(block, plane.norm, Weighting(), plane.t(own), moves, plane.scale)
            return rise, _psi_sums(plane, plane.informative(own))

        rise, (n, square, slope) = rows.sum(sums)
    _refuse_flat(slope, "The tau test")
    if not converged:
        warn("The refit of the restricted model did not converge, so the tau statistic may be too large.")
    statistic, df = float(2 * max(rise, 0) * slope / square), rank - smaller_rank
    free = fit.n_counted - rank
    pvalue = stats.f.sf(statistic / df * free / n, df, free) if use_f else stats.chi2.sf(statistic, df)
    return statistic, float(pvalue), df


@interruptible
def rfpe(data: Dataset, plane: FittedPlane, rank: int) -> float:
    if not plane.scale:
        raise ValueError("rfpe is undefined at a scale of zero. Pass a positive scale.")
    with Monitor() as monitor:
        rows = data.rows(monitor.count_pass).map(plane.taking_part)
        sums = partial(_psi_sums, plane, sampled=data.layout.sampled)
        loss, (n, square, slope) = rows.sum(lambda block: (block.total(plane.norm.rho(plane.t(block))), sums(block)))
    _refuse_flat(slope, "rfpe")
    return float(loss / n + rank / n * square / slope)
