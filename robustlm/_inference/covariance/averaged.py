"""Covariances for errors that are alike: ψ² and, but for H2 and H3, ψ′ are averaged over the rows."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._choices.norm import relative_weights
from ..._core import Array, Block, residuals
from ..._core.numerics.linalg import invert, partial_whitener
from ..._core.order import median_of
from ..._estimation.fitted import WorkingFit
from ..._support import FitWarning
from .records import Covariance, CovarianceRequest, Diagonals, observed_diagonals, sandwich, undefined
from .schweppe_averages import schweppe_averages

ZERO_CORRECTION = FitWarning(
    "zero_correction",
    "The correction factor of the covariance is zero or undefined: psi, or the mean of its derivative, vanishes "
    "at these residuals. Standard errors are NaN. The scale may be too small, or the norm too tightly tuned. "
    "Give a larger scale_est or tuning constant, or leave them at their defaults.",
)


class _Moments(NamedTuple):
    """Sums over the rows of ψ′, ψ′² and ψ²."""

    slope: float
    slope_square: float
    score_square: float

    @classmethod
    def of(cls, fit: WorkingFit, block: Block, t: Array) -> "_Moments":
        slope, score = fit.norm.psi_deriv(t), fit.norm.psi(t)
        weighted = block.weigh(slope)
        return cls(float(weighted.sum()), float(weighted @ slope), float(block.weigh(score) @ score))

    @property
    def usable(self) -> bool:
        return self.slope > 0 and self.score_square > 0

    def variance(self, fit: WorkingFit, unit: float) -> float:
        """What takes the place of σ² in the covariance of least squares."""
        return unit * unit * fit.basis.nobs * self.score_square / self.slope**2

    def k(self, fit: WorkingFit) -> float:
        """Huber's K = 1 + (k/n)·var ψ′ / (mean ψ′)²."""
        return 1 + fit.rank * (self.slope_square / self.slope**2 - 1 / fit.basis.nobs)


class _Averages(NamedTuple):
    moments: _Moments
    diagonals: Diagonals
    grams: list[Array]  # XᵀDX and XᵀPX; then both again, with each row times its weight g over the mean g
    mean_weight: float
    unit: float  # the residual at which a typical row has t = 1


def _evenly_discounted(fit: WorkingFit) -> bool:
    """Whether the subsample of a large fit shows that no direction of X loses much more weight than the rest."""
    if fit.basis.fraction >= 1:
        return False
    sample, root = fit.basis.representative.rows.data, partial_whitener(fit.basis.gram * fit.basis.fraction)
    g = relative_weights(fit.norm, fit.t(sample))
    lost = root.T @ sample.gram(1 - g * sample.nobs / sample.total(g)) @ root
    return bool(np.isfinite(lost).all() and np.linalg.eigvalsh(lost).max() < 0.15)


def _shapes(fit: WorkingFit) -> Callable[[Block], tuple[Array, Array] | None]:
    """How D and P vary from row to row; None where they do not."""
    if not fit.weighting.schweppe or fit.basis.sample.lev is None:
        return lambda block: None if block.lev is None else (block.lev, block.lev**2)
    averages = schweppe_averages(fit.basis.rows, lambda block: residuals(block, fit.coefs) / fit.scale, fit.norm)
    return lambda block: averages(np.asarray(block.lev))


def slopes(fit: WorkingFit) -> Callable[[Block], Array]:
    """The averaged D, up to a factor."""
    shapes = _shapes(fit)
    return lambda block: (shapes(block) or [np.ones(len(block.x))])[0]


def _averages(fit: WorkingFit, weighted: bool) -> _Averages:
    """Unless they are to be `weighted`, the second pair of matrices serves only to raise a warning."""
    basis, n, shapes, lev = fit.basis, fit.basis.nobs, _shapes(fit), fit.basis.sample.lev
    spared = lev is None and not weighted and _evenly_discounted(fit)
    # Schweppe's D allows for a row's leverage already, so the discount is for the size of its residual alone.
    in_shapes = fit.weighting.schweppe and lev is not None
    unit = fit.scale * (median_of(np.asarray(lev), basis.sample.freq) if in_shapes else 1)

    def sums(block: Block) -> tuple[_Moments, float, tuple[Array, ...]]:
        moments = _Moments.of(fit, block, t := fit.t(block))
        if spared:
            return moments, block.nobs, ()
        g, own = relative_weights(fit.norm, residuals(block, fit.coefs) / unit if in_shapes else t), shapes(block)
        return moments, block.total(g), tuple(map(block.gram, [*own, own[0] * g, own[1] * g] if own else [g]))

    moments, total, grams = basis.rows.sum(sums)
    if lev is None:
        grams = (basis.gram,) * 2 + (grams or (basis.gram,)) * 2
    (d, p), mean = (1.0, 1.0) if in_shapes else (moments.slope / n, moments.score_square / n), total / n or 1.0

    def diagonals(block: Block) -> tuple[Array, Array]:
        first, second = shapes(block) or np.ones((2, len(block.x)))
        return first * d, second * p

    scaled = [gram * factor for gram, factor in zip(grams, (d, p, d / mean, p / mean), strict=True)]
    return _Averages(moments, diagonals, scaled, mean, unit)


def average(
    fit: WorkingFit, request: CovarianceRequest, k_power: int | None = None, weighted: bool = False
) -> Covariance:
    """D and P from means over all the residuals; with `k_power`, times n/(n − k) and that power of K.

    If it is `weighted`, a row's spread in x counts only as far as its robustness weight says.
    """
    moments, diagonals, grams, mean_weight, unit = _averages(fit, weighted)
    bread, meat, kept_bread, kept_meat = grams

    def discounted(block: Block) -> tuple[Array, Array]:
        (d, p), g = diagonals(block), relative_weights(fit.norm, fit.t(block)) / mean_weight
        return d * g, p * g

    if not moments.usable:
        return undefined(fit, request.name, diagonals, ZERO_CORRECTION)
    factor = 1.0 if k_power is None else fit.small_sample * moments.k(fit) ** k_power
    if weighted:
        bread, meat = kept_bread, kept_meat
    result = sandwich(fit, request.name, discounted if weighted else diagonals, bread, meat * factor, 0.0)
    result.singleton_variance = moments.variance(fit, unit) * factor
    if weighted:
        return result
    inverse, lost = invert(kept_bread)
    if lost.size:  # every row in some direction is rejected
        inverse, kept_meat = invert(kept_bread + 1e-6 * bread)[0], kept_meat + 1e-6 * meat
    result.discounted = fit.scale * inverse @ kept_meat @ inverse * (factor * fit.scale)
    return result


def huber(fit: WorkingFit, request: CovarianceRequest, sandwiched: bool) -> Covariance:
    """Huber's H2 and H3, which take the observed XᵀDX."""
    basis, diagonals = fit.basis, partial(observed_diagonals, fit)
    moments, bread = basis.rows.sum(
        lambda block: (_Moments.of(fit, block, fit.t(block)), block.gram(diagonals(block)[0]))
    )
    if not moments.usable:
        return undefined(fit, request.name, diagonals, ZERO_CORRECTION)
    k, power = moments.k(fit), moments.score_square / fit.df_resid
    meat = basis.gram * (power / k) if sandwiched else bread * (k * power * basis.nobs / moments.slope)
    result = sandwich(fit, request.name, diagonals, bread, meat, power)
    result.singleton_variance = moments.variance(fit, fit.scale) * fit.small_sample * k * k
    return result
