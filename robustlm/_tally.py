"""What a fit's weights add up to: the rows that were down-weighted, and the robust R²."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ._checks import quoted
from ._core.order import distribution
from ._core.quadrature import mean_over, normal_expectation
from ._core.rows import Block, Rows
from ._core.types import Array
from ._fitted import ESTIMATORS, Fitted, Plane
from ._input.layout import Factor, Layout
from ._norm import Norm
from ._trouble import Trouble

_ALL_BUT_REJECTED = 0.1  # a weight below this leaves a row next to no say


class Tally(NamedTuple):
    downweighted: float  # rows whose weight is below 1, but not 0
    below_half: float  # those of them whose weight is below 1/2
    rejected: float
    rsquared: float
    obs_variance: float  # of the error of a new clean observation


def _relative_weights(plane: Plane, block: Block) -> Array:
    """Robustness weights on a scale from 0 to 1, whatever the slope of a user's ψ."""
    weights = plane.weights(block)
    return weights / plane.norm.weights(np.zeros(1))[0] if plane.scale else weights


@lru_cache(maxsize=256)
def _normal_means(norm: Norm, w: float) -> tuple[float, float]:
    """E ψ(Z)/Z and E Z·ψ(Z), for the ψ(z) = w·norm.psi(z/w) that a row of Schweppe weight w sees."""
    return normal_expectation(lambda z: norm.weights(z / w)), normal_expectation(lambda z: z * z * norm.weights(z / w))


def _rsquared_constant(plane: Plane, rows: Rows) -> float:
    """Renaud and Victoria-Feser's a, which makes R² consistent at the normal."""
    if not ESTIMATORS[plane.estimator].weighting.schweppe:
        weight, slope = _normal_means(plane.norm, 1.0)
        return weight / slope
    weights = distribution(rows, lambda block: np.minimum(plane.leverage_weights(block), 1e6), 2**14, 7)
    weight, slope = (mean_over(weights, lambda w, i=i: _normal_means(plane.norm, w)[i], 8) for i in range(2))  # type: ignore[misc]
    return weight / slope


def tally(rows: Rows, fitted: Fitted, rank: int, has_constant: bool) -> Tally:
    plane = fitted.plane
    pivot = fitted.y_centre if has_constant else 0.0  # sums about it do not cancel under a large offset

    def sums(block: Block) -> Array:
        weights, resid = _relative_weights(plane, block), plane.scaled_resid(block)
        g = weights * plane.leverage_weights(block) if plane.estimator == "mallows" else weights
        ones = block.ones
        fit = (plane.fitted(block) - pivot) * ones
        counts = [(weights < 1 - 1e-9) & (weights > 0), (weights < 0.5) & (weights > 0), weights <= 0]
        squares = [g * ones * ones, g * ones * fit, g * ones * resid, g * fit * fit, g * resid * resid]
        return np.array([block.total(values) for values in (*counts, *squares)])

    rows = rows.map(plane.taking_part)
    downweighted, below_half, rejected, mass, fit_sum, resid_sum, fit_square, rss = rows.sum(sums).tolist()
    mean = (fit_sum + resid_sum) / mass if has_constant and mass else 0.0
    mss = max(fit_square - 2 * mean * fit_sum + mean * mean * mass, 0.0)
    spread = mss + (_rsquared_constant(plane, rows) * rss if rss else 0.0)
    # Least squares has no clean rows to tell from the others, so its interval is the classical one.
    classical = fitted.norm_label == "LeastSquares" and fitted.scale_label == "MAD" and plane.estimator == "m"
    variance = rss / (fitted.nobs - rank) if classical else plane.scale**2
    return Tally(downweighted, below_half, rejected, mss / spread if spread else np.nan, variance)


def rejected_levels(rows: Rows, plane: Plane, layout: Layout) -> list[Trouble]:
    """A warning for each factor with a level that has lost nearly all of its rows."""

    def counts(block: Block) -> tuple[Array, ...]:
        lost = block.weigh((_relative_weights(plane, block) < _ALL_BUT_REJECTED) * 1.0)

        def by_level(factor: Factor) -> Any:
            codes, size = factor.codes(block), len(factor.labels)
            return np.array([np.bincount(codes, block.freq, size), np.bincount(codes, lost, size)])

        return tuple(map(by_level, layout.factors))

    troubles = []
    for factor, (sizes, lost) in zip(layout.factors, rows.sum(counts), strict=True):
        starved = np.flatnonzero((lost > 0) & (sizes - lost <= np.maximum(sizes / 4, 1)))
        if len(starved):
            message = (
                f"Nearly all the rows of {factor.name!r} at level {quoted([factor.labels[j] for j in starved])} are "
                f"rejected ({lost[starved].sum():g} of {sizes[starved].sum():g} have a weight below "
                f"{_ALL_BUT_REJECTED}), so the estimate for that level rests on almost nothing. Inspect those rows."
            )
            troubles.append(Trouble("level_rejected", message))
    return troubles
