"""Covariances for errors of equal variance: "H1", "fH", "average", "weighted", "H2" and "H3".

All of them average ψ² over the rows, and all but H2 and H3 also average ψ′ (Huber 1981, section 7.6).

The covariance is σ²(XᵀDX)⁻¹(XᵀPX)(XᵀDX)⁻¹, where the diagonal D holds values of ψ′ and P values of ψ². XᵀDX is the
*bread* and XᵀPX the *meat*. X holds the *working columns*, a well-conditioned basis of full rank for the user's
columns. t is a standardised residual, and `lev` holds the leverage weights of a Mallows or Schweppe fit, or is None.
The check `rejected_leverage` warns if counting each row by its robustness weight would make a standard error much
larger.
"""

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
    "Standard errors are NaN, because the correction factor of the covariance is zero or undefined: nearly every "
    "residual is either zero or so large that the fit caps or removes its influence. The scale or the norm's tuning "
    "constant is probably too small, which also makes the coefficients imprecise. Give a larger scale_est or tuning "
    "constant, or leave them at their defaults.",
)


class _Moments(NamedTuple):
    """The sums of ψ′(t), ψ′(t)² and ψ(t)² over the rows."""

    slope: float
    slope_square: float
    score_square: float

    @classmethod
    def of(cls, fit: WorkingFit, block: Block, t: Array) -> "_Moments":
        """Return the sums for one block, whose standardised residuals are `t`."""
        slope, score = fit.norm.psi_deriv(t), fit.norm.psi(t)
        weighted = block.times_freq(slope)
        return cls(float(weighted.sum()), float(weighted @ slope), float(block.times_freq(score) @ score))

    @property
    def usable(self) -> bool:
        """Whether Σψ′ and Σψ² are both positive, as an averaged covariance requires."""
        return self.slope > 0 and self.score_square > 0

    def variance(self, fit: WorkingFit, unit: float) -> float:
        """Return unit²·mean(ψ²)/mean(ψ′)², which replaces σ² in the covariance of least squares."""
        return unit * unit * fit.basis.nobs * self.score_square / self.slope**2

    def k(self, fit: WorkingFit) -> float:
        """Return Huber's correction factor K = 1 + (k/n)·var(ψ′)/mean(ψ′)², for k coefficients."""
        return 1 + fit.rank * (self.slope_square / self.slope**2 - 1 / fit.basis.nobs)


class _Averages(NamedTuple):
    """The sums over the rows from which an averaged covariance is assembled."""

    moments: _Moments
    diagonals: Diagonals
    # XᵀDX and XᵀPX, then both with each row multiplied by its robustness weight over the mean weight.
    grams: list[Array]
    mean_weight: float
    unit: float  # the residual at which a typical row has t = 1


def _evenly_downweighted(fit: WorkingFit) -> bool:
    """Return whether a large fit's subsample shows that down-weighting affects all directions of X about equally.

    The test is that no direction loses over 15% more of its information than the average. The check for
    `rejected_leverage` could then not fire, so its pass over all the rows is skipped.
    """
    if fit.basis.fraction >= 1:  # the subsample is all the rows, so nothing would be saved
        return False
    sample, root = fit.basis.representative.rows.data, partial_whitener(fit.basis.gram * fit.basis.fraction)
    g = relative_weights(fit.norm, fit.t(sample))
    lost = root.T @ sample.gram(1 - g * sample.nobs / sample.total(g)) @ root
    return bool(np.isfinite(lost).all() and np.linalg.eigvalsh(lost).max() < 0.15)


def _row_factors(fit: WorkingFit) -> Callable[[Block], tuple[Array, Array] | None]:
    """Return a function that gives a block's averaged D and P up to constant factors, or None if they are constant.

    They vary only with the leverage weights. For Schweppe's estimator the function gives D and P themselves.
    """
    if not fit.weighting.schweppe or fit.basis.sample.lev is None:
        return lambda block: None if block.lev is None else (block.lev, block.lev**2)
    averages = schweppe_averages(fit.basis.rows, lambda block: residuals(block, fit.coefs) / fit.scale, fit.norm)
    return lambda block: averages(np.asarray(block.lev))


def slopes(fit: WorkingFit) -> Callable[[Block], Array]:
    """Return a function that gives the diagonal of the averaged D for a block, up to a constant factor."""
    row_factors = _row_factors(fit)
    return lambda block: (row_factors(block) or [np.ones(len(block.x))])[0]


def _averages(fit: WorkingFit, weighted: bool) -> _Averages:
    """Compute the sums for an averaged covariance.

    Unless `weighted` is true, the Gram matrices under the robustness weights serve only the check for
    `rejected_leverage`, and are replaced by the unweighted ones where that check cannot fire.
    """
    basis, n, row_factors, lev = fit.basis, fit.basis.nobs, _row_factors(fit), fit.basis.sample.lev
    skip_weighted = lev is None and not weighted and _evenly_downweighted(fit)
    # Schweppe's D already allows for leverage, so a row is down-weighted here only for the size of its residual.
    schweppe = fit.weighting.schweppe and lev is not None
    unit = fit.scale * (median_of(np.asarray(lev), basis.sample.freq) if schweppe else 1)

    def sums(block: Block) -> tuple[_Moments, float, tuple[Array, ...]]:
        """Return a block's moments of ψ, its total robustness weight, and the Gram matrices that are needed."""
        moments = _Moments.of(fit, block, t := fit.t(block))
        if skip_weighted:
            return moments, block.nobs, ()
        g, shape = relative_weights(fit.norm, residuals(block, fit.coefs) / unit if schweppe else t), row_factors(block)
        return moments, block.total(g), tuple(map(block.gram, [*shape, shape[0] * g, shape[1] * g] if shape else [g]))

    moments, total, grams = basis.rows.reduce(sums)
    if lev is None:  # D and P are constant, so each pair of Gram matrices is one matrix twice
        grams = (basis.gram,) * 2 + (grams or (basis.gram,)) * 2
    (d, p), mean = (1.0, 1.0) if schweppe else (moments.slope / n, moments.score_square / n), total / n or 1.0

    def diagonals(block: Block) -> tuple[Array, Array]:
        """Return the averaged D and P of each row."""
        first, second = row_factors(block) or np.ones((2, len(block.x)))
        return first * d, second * p

    scaled = [gram * factor for gram, factor in zip(grams, (d, p, d / mean, p / mean), strict=True)]
    return _Averages(moments, diagonals, scaled, mean, unit)


def average(
    fit: WorkingFit, request: CovarianceRequest, k_power: int | None = None, weighted: bool = False
) -> Covariance:
    """Return the covariance whose D and P are built from the means of ψ′ and ψ² over all the residuals.

    With `k_power`, the result is multiplied by n/(n − k) and by that power of Huber's K: 2 for "H1" and 1 for "fH". If
    `weighted` is true, each row enters XᵀX with its robustness weight, as in Koller and Stahel (2011).

    Otherwise that weighted covariance is kept as `downweighted`, for the check `rejected_leverage`.
    """
    moments, diagonals, (bread, meat, weighted_bread, weighted_meat), mean_weight, unit = _averages(fit, weighted)

    def weighted_diagonals(block: Block) -> tuple[Array, Array]:
        """Return D and P, each multiplied by the row's robustness weight over the mean weight."""
        (d, p), g = diagonals(block), relative_weights(fit.norm, fit.t(block)) / mean_weight
        return d * g, p * g

    if not moments.usable:
        return undefined(fit, request.name, diagonals, ZERO_CORRECTION)
    factor = 1.0 if k_power is None else fit.small_sample * moments.k(fit) ** k_power
    if weighted:
        bread, meat = weighted_bread, weighted_meat
    result = sandwich(fit, request.name, weighted_diagonals if weighted else diagonals, bread, meat * factor, 0.0)
    result.singleton_variance = moments.variance(fit, unit) * factor
    if weighted:
        return result
    inverse, null = invert(weighted_bread)
    if null.size:  # in some direction every row has weight zero
        inverse, weighted_meat = invert(weighted_bread + 1e-6 * bread)[0], weighted_meat + 1e-6 * meat
    result.downweighted = fit.scale * inverse @ weighted_meat @ inverse * (factor * fit.scale)
    return result


def huber(fit: WorkingFit, request: CovarianceRequest, sandwiched: bool) -> Covariance:
    """Return Huber's H3 if `sandwiched` is true, and otherwise H2. Both use each row's own ψ′ in XᵀDX.

    Up to scalar factors, H2 is (XᵀDX)⁻¹, and H3 is (XᵀDX)⁻¹XᵀX(XᵀDX)⁻¹.
    """
    basis, diagonals = fit.basis, partial(observed_diagonals, fit)
    moments, bread = basis.rows.reduce(lambda b: (_Moments.of(fit, b, fit.t(b)), b.gram(diagonals(b)[0])))
    if not moments.usable:
        return undefined(fit, request.name, diagonals, ZERO_CORRECTION)
    k, mean_p = moments.k(fit), moments.score_square / fit.df_resid
    meat = basis.gram * (mean_p / k) if sandwiched else bread * (k * mean_p * basis.nobs / moments.slope)
    result = sandwich(fit, request.name, diagonals, bread, meat, mean_p)
    result.singleton_variance = moments.variance(fit, fit.scale) * fit.small_sample * k * k
    return result
