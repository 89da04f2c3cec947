"""The rules for σ with their constants, and the rule that each form of `scale_est` stands for."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import special
from scipy.optimize import brentq
from statsmodels.robust import scale as sm_scale

from .._core import Array, Distribution, Weighting
from .._core.numerics.quadrature import NORMAL_QUARTILE, clipped_square_mean, normal_expectation
from .._core.regression.equations import EquationScale, FixedScale, MedianScale, ScaleRule
from .._support import UserFunction, checks, user_functions


@dataclass(frozen=True)
class Chi:
    """The σ that solves Σ χ(t) = (n − k)·β₂, where β₂ makes it consistent at the normal.

    Parameters
    ----------
    d : float
        χ(t) = min(|t|, d)²/2. This is Huber's Proposal 2; ``d=inf`` gives the residual standard deviation.
    chi : function, optional
        Your own χ instead: even, not negative, and not falling as |t| grows.
    """

    d: float = 1.5
    chi: UserFunction | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "d", checks.positive("Chi's d", self.d, infinite=True))
        checks.function("chi", self.chi, optional=True)
        if self.chi is not None and self.d != Chi.d:
            raise ValueError("Give Chi either d or chi, not both: your chi holds its own tuning.")

    def __str__(self) -> str:
        return f"Chi(d={self.d:.5g})" if self.chi is None else f"Chi({user_functions.label(self.chi)})"

    def _values(self, t: Array) -> Array:
        if self.chi is not None:
            return user_functions.call("chi", self.chi, t, signed=False)
        values: Array = np.minimum(t * t, self.d * self.d) / 2
        return values

    def _with_slope(self, t: Array) -> tuple[Array, Array]:
        """χ(t) and t·χ′(t)."""
        values = self._values(t)
        if self.chi is not None:
            return values, t * user_functions.derivative(self._values, t)
        return values, 2 * values * (np.abs(t) < self.d)

    def _constant(self, weighting: Weighting, leverage: Distribution | None) -> float:
        """β₂."""
        if leverage is None or not weighting.schweppe:
            mean_weight = 1.0 if leverage is None else leverage.mean(leverage.points)
            return mean_weight * self._constant(Weighting(True), Distribution(np.ones(1), np.ones(1)))
        if self.chi is None:
            return leverage.mean(clipped_square_mean(self.d * leverage.points)) / 2
        return leverage.mean_of(lambda w: w * w * normal_expectation(lambda z: self._values(z / w)), 32)


ScaleLike: TypeAlias = str | float | Chi | sm_scale.HuberScale | None


class ScaleChoice(NamedTuple):
    rule: ScaleRule
    constant: float  # β₁ or β₂; 1 for a fixed σ, which nothing corrects
    label: str


def _mallows_quartile(leverage: Distribution) -> float:
    """The β₁ with mean Φ(β₁/√w) = 3/4."""
    roots = np.sqrt(leverage.points)
    low, high = NORMAL_QUARTILE * roots[0] / 2, NORMAL_QUARTILE * roots[-1] * 2
    return math.exp(
        brentq(lambda log: leverage.mean(special.ndtr(math.exp(log) / roots)) - 0.75, *np.log([low, high]), xtol=1e-15)
    )


def check_scale(scale_est: Any, has_design_scale: bool) -> str | Chi | float | None:
    if scale_est is None or isinstance(scale_est, Chi):
        return scale_est
    if isinstance(scale_est, str):
        name = checks.choice("scale_est", scale_est, ("mad", "chi", "design"))
        if name == "design" and not has_design_scale:
            raise ValueError("scale_est='design' is for estimator='mm'. Any result has design_scale, though.")
        return name
    if isinstance(scale_est, sm_scale.HuberScale):
        return Chi(scale_est.d)
    if callable(scale_est):
        raise TypeError(
            f"scale_est must be 'mad', 'chi', 'design', a scale.Chi, a HuberScale or a number; got {scale_est!r}."
        )
    return checks.positive("scale_est", scale_est)


def resolve_scale(
    choice: str | Chi | float,
    widening: float,
    weighting: Weighting,
    leverage: Callable[[], Distribution | None],
    df_resid: float,
) -> ScaleChoice:
    """The rule for a checked `scale_est`. `widening` multiplies the d of a χ that was chosen by name."""
    if isinstance(choice, float):
        return ScaleChoice(FixedScale(choice), 1.0, "fixed")
    if choice == "mad":
        weights = None if weighting.schweppe else leverage()
        beta = NORMAL_QUARTILE if weights is None else _mallows_quartile(weights)
        return ScaleChoice(MedianScale(beta, weights is not None), beta, "MAD")
    chi = choice if isinstance(choice, Chi) else Chi(Chi.d * widening)
    beta = chi._constant(weighting, leverage())
    if not beta > 0:
        raise ValueError("scale_est: chi is zero wherever normal errors fall, so it determines no scale.")
    return ScaleChoice(EquationScale(chi._with_slope, df_resid * beta, weighting), beta, str(chi))
