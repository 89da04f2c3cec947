"""The design-adaptive scale σ_D of Koller and Stahel (2011), which allows for residuals being smaller than errors."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from ..numerics import bisquare
from ..numerics.quadrature import normal_expectation
from ..rows import Block, Rows
from ..types import Array


@cache
def kappa() -> float:
    """E W(Z)Z² / E W(Z), which makes σ_D consistent at the normal."""

    def mean(power: int) -> float:
        return normal_expectation(lambda z: bisquare.weight(z / bisquare.MM_TUNING) * z**power)

    return mean(2) / mean(0)


def shrinkage(hat: Array) -> Array:
    """τ, the spread of a residual over that of its error, with robustbase's constants. NaN where h = 1."""
    hat = np.where(hat < 1 - 1e-9, hat, np.nan)
    return np.asarray(np.sqrt(1 - 0.9473684 * hat) * (1 - 0.0900833 * hat))


def _sums(block: Block, scale: float) -> Array:
    """ΣW and ΣWu², and their derivatives in log σ through W. Here u is in units of the tuning."""
    square = np.minimum((block.y / (scale * bisquare.MM_TUNING)) ** 2, 1)
    weights, slopes = block.weigh((1 - square) ** 2), block.weigh(4 * square * (1 - square))
    return np.array([weights.sum(), weights @ square, slopes.sum(), slopes @ square])


def design_scale(rows: Rows, resid: Callable[[Block], Array], hat: Callable[[Block], Array], start: float) -> float:
    """σ_D. It is `start` if ties leave no root."""

    def corrected(block: Block) -> Block:
        """r/τ, each counting τ² times."""
        tau = shrinkage(hat(block))
        return Block(block.x[:, :0], np.nan_to_num(resid(block) / tau), freq=block.weigh(np.nan_to_num(tau * tau)))

    rows, scale, low, high = rows.map(corrected), start, 0.0, np.inf
    for _ in range(200 if start else 0):
        mass, moment, mass_slope, moment_slope = rows.sum(partial(_sums, scale=scale))
        if mass and not moment:
            break
        # The step of σ² ← ΣWr²/(κΣτ²W) in log σ, lengthened by Newton's rule. With no row in reach, widen.
        step = np.log(moment / mass * bisquare.MM_TUNING**2 / kappa()) / 2 if mass else 1.0
        if abs(step) < 0.1:
            step /= np.clip(1 - (moment_slope / moment - mass_slope / mass) / 2, 0.1, 1)
        low, high = (scale, high) if step > 0 else (low, scale)
        scale *= float(np.exp(step))
        if abs(step) < 1e-6:  # the step that follows would be near its square
            return scale
        scale = scale if low < scale < high else low**0.5 * high**0.5
        if scale < 1e-10 * start:
            break
    return start
