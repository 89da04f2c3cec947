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
    """Return κ = E[W(Z)Z²] / E[W(Z)] for the bisquare weight W, which makes σ_D consistent at the normal."""

    def mean(power: int) -> float:
        return normal_expectation(lambda z: bisquare.weight(z / bisquare.MM_TUNING) * z**power)

    return mean(2) / mean(0)


def shrinkage(hat: Array) -> Array:
    """Return τ, the ratio of a residual's spread to its error's, at the leverages `hat`; NaN where they are 1.

    The constants of this approximation are robustbase's.
    """
    hat = np.where(hat < 1 - 1e-9, hat, np.nan)
    return np.asarray(np.sqrt(1 - 0.9473684 * hat) * (1 - 0.0900833 * hat))


def _sums(block: Block, scale: float) -> Array:
    """Return ΣW and ΣWu², and their derivatives in log σ through W alone.

    W is the bisquare weight, and u is `block.y`/σ divided by the bisquare's tuning constant.
    """
    square = np.minimum((block.y / (scale * bisquare.MM_TUNING)) ** 2, 1)
    weights, slopes = block.times_freq((1 - square) ** 2), block.times_freq(4 * square * (1 - square))
    return np.array([weights.sum(), weights @ square, slopes.sum(), slopes @ square])


def design_scale(rows: Rows, resid: Callable[[Block], Array], hat: Callable[[Block], Array], start: float) -> float:
    """Return σ_D, which solves Σ τ² W(u)(u² − κ) = 0 for u = r/(τσ_D).

    W is the bisquare weight, τ is `shrinkage` and κ is `kappa`. Rows of leverage 1 are left out. `resid` and `hat` give
    a block's residuals and leverages. The search begins at the scale `start`, which is returned unchanged if it is
    zero, if ties leave the equation without a root, or if 200 steps do not find one.
    """

    def corrected(block: Block) -> Block:
        """Return rows that have r/τ as their response and τ² as their frequency."""
        tau = shrinkage(hat(block))
        return Block(block.x[:, :0], np.nan_to_num(resid(block) / tau), freq=block.times_freq(np.nan_to_num(tau * tau)))

    rows, scale, low, high = rows.map(corrected), start, 0.0, np.inf
    for _ in range(200 if start else 0):
        mass, moment, mass_slope, moment_slope = rows.reduce(partial(_sums, scale=scale))
        # Every row that has weight has a residual of zero, so there is no root.
        if mass and not moment:
            break
        # This is the fixed-point step σ² ← ΣWr²/(κΣτ²W) in log σ, which Newton's rule lengthens near the root. If every
        # weight is zero, σ is increased.
        step = np.log(moment / mass * bisquare.MM_TUNING**2 / kappa()) / 2 if mass else 1.0
        if abs(step) < 0.1:
            step /= np.clip(1 - (moment_slope / moment - mass_slope / mass) / 2, 0.1, 1)
        low, high = (scale, high) if step > 0 else (low, scale)
        scale *= float(np.exp(step))
        if abs(step) < 1e-6:  # convergence is quadratic, so the next step would be negligible
            return scale
        # Bisect in log σ if the step left the bracket, and give up if σ is collapsing to zero.
        scale = scale if low < scale < high else low**0.5 * high**0.5
        if scale < 1e-10 * start:
            break
    return start
