"""The record that a regression leaves behind, and the per-row values that follow from it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._choices.norm import Norm, relative_weights
from .._choices.norms import LeastSquares
from .._core import Array, Block, MemoryRows, Weighting, residuals
from .._core.basis import Coordinates
from .._core.regression.exact_fits import snap
from .._core.regression.singletons import singleton_class
from .._input.dataset import active
from .._support import FitWarning
from .alternative_fit import Minority
from .effects import NO_EFFECTS, Effects
from .estimators import Estimator
from .leverage import LeverageFit

_UNBOUNDED = 1e100  # stands for w = ∞: Schweppe's w·ψ(r/σw) has reached its limit there


def with_leverage(block: Block, fit: LeverageFit | None, estimator: Estimator) -> Block:
    """The rows with their leverage weights, less those whose weight is zero."""
    weights = block.lev if fit is None else fit.weights(block)
    if weights is None or not len(weights):
        return block
    if weights.max() == np.inf:
        if not estimator.weighting.schweppe:
            raise ValueError(
                "leverage: a weight is infinite, as Krasker-Welsch's is for a row of zeros. Only "
                "estimator='schweppe' allows that; use Maronna weights, or drop the row."
            )
        weights = np.minimum(weights, _UNBOUNDED)
    return active(block._replace(lev=weights))


@dataclass(frozen=True)
class FittedModel:
    """All that it takes to compute a fit's values for a block of the original rows."""

    estimator: Estimator
    norm: Norm
    leverage: LeverageFit | None
    params: Array
    scale: float
    tolerance: float  # with a scale of zero: residuals within this count as zero
    singleton_marker: Array | None = None  # tells the rows that were set aside, if any were
    effects: Effects = NO_EFFECTS

    @property
    def least_squares(self) -> bool:
        return isinstance(self.norm, LeastSquares) and self.estimator.plain_loss

    @property
    def label(self) -> str:
        return "Least squares" if self.least_squares else self.estimator.label

    def fitted(self, block: Block) -> Array:
        return self.effects.added_to(block.x @ self.params, block)

    def resid(self, block: Block) -> Array:
        values: Array = block.y - self.fitted(block)
        return values

    def scaled_resid(self, block: Block) -> Array:
        """√(variance weight)·r, which is exactly zero on the plane of an exact fit."""
        if self.scale:
            return self.resid(block) if block.root is None else self.resid(block) * block.root
        return snap(block._replace(y=-self.effects.added_to(-block.y, block)).scaled(), self.params, self.tolerance)

    def sresid(self, block: Block) -> Array:
        resid = self.scaled_resid(block)
        return resid / self.scale if self.scale else np.where(resid == 0, 0, np.copysign(np.inf, resid))

    def leverage_weights(self, block: Block) -> Array:
        if self.leverage is not None:
            return self.leverage.weights(block)
        return np.ones(len(block.x)) if block.lev is None else block.lev

    def t(self, block: Block) -> Array:
        if not self.estimator.weighting.schweppe:
            return self.sresid(block)
        return self.sresid(block) / np.maximum(self.leverage_weights(block), 1 / _UNBOUNDED)

    def weights(self, block: Block) -> Array:
        return self.norm.weights(self.t(block)) if self.scale else (self.scaled_resid(block) == 0) * 1.0

    def relative_weights(self, block: Block) -> Array:
        """Robustness weights on a scale from 0 to 1, whatever the slope of a user's ψ."""
        return relative_weights(self.norm, self.t(block)) if self.scale else self.weights(block)

    def reweighting(self, block: Block) -> Array:
        """The weights under which least squares gives this fit."""
        weights = self.relative_weights(block)
        return weights if self.estimator.weighting.schweppe else weights * self.leverage_weights(block)

    def taking_part(self, block: Block) -> Block:
        """The rows of the fit; a user's f(t) can give some a leverage weight of zero."""
        return with_leverage(block, self.leverage, self.estimator) if self.leverage is not None else block

    def aside(self, block: Block) -> Array:
        """1 for a row that was set aside for being alone in its level, 2 for one in a tied level, and otherwise 0."""
        return (
            2 * self.effects.in_tied_level(block)
            if self.effects.tied
            else singleton_class(block, self.singleton_marker)
        )

    def informative(self, block: Block) -> Block:
        """Those of them that say something about σ."""
        any_aside = self.singleton_marker is not None or self.effects.tied
        return self.taking_part(block.take(self.aside(block) == 0) if any_aside else block)


@dataclass(frozen=True)
class RegressionFit:
    fitted_model: FittedModel
    norm_label: str
    scale_label: str
    scale_constant: float
    leverage_label: str | None
    nobs: float
    y_centre: float
    s_coefs: Array | None  # the S-estimate that gave an MM fit its scale, in the working columns
    n_iter: int
    converged: bool
    history: dict[str, Any]
    fit_warnings: list[FitWarning]
    classical: bool  # whether it is ordinary least squares, with the MAD as a mere by-product
    n_singletons: int = 0  # working coefficients that only rows which were set aside have
    n_tied: float = 0.0  # observations that were set aside in tied levels
    n_copies: float = 0.0  # those of them that fit exactly without a coefficient of their own
    minority: Minority | None = None

    @property
    def n_counted(self) -> float:
        """The observations, as degrees of freedom count them."""
        return self.nobs - self.n_copies

    @property
    def n_effects(self) -> int:
        """How many absorbed effects can be told apart."""
        return self.fitted_model.effects.rank


@dataclass(frozen=True)
class WorkingFit:
    """A fit in its working columns, where covariances are taken."""

    basis: Coordinates
    norm: Norm
    weighting: Weighting
    coefs: Array
    scale: float
    s_coefs: Array | None = None  # of an MM fit: where σ was estimated
    sampled: bool = False  # whether the rows' frequencies are sampling weights
    n_effects: int = 0  # that were estimated beside the coefficients
    # Once a covariance has swept the effects out of the columns:
    effect_leverage: Callable[[Block], Array | float] | None = None  # per unit of a row's weight
    nested: int = 0  # those that lie within clusters, and so cost these no degrees of freedom
    swept_in_full: bool = True

    @classmethod
    def of(
        cls, basis: Coordinates, fitted_model: FittedModel, coefs: Array, sampled: bool, s_coefs: Array | None = None
    ) -> "WorkingFit":
        n_effects = fitted_model.effects.rank - fitted_model.effects.n_tied
        return cls(
            basis,
            fitted_model.norm,
            fitted_model.estimator.weighting,
            coefs,
            fitted_model.scale,
            s_coefs,
            sampled,
            n_effects,
        )

    def on(self, block: Block) -> "WorkingFit":
        """With other frequencies for the same rows."""
        return replace(self, basis=replace(self.basis, rows=MemoryRows(block)))

    @property
    def rank(self) -> int:
        return self.basis.rank + self.n_effects

    @property
    def df_resid(self) -> float:
        return self.basis.nobs - self.rank

    @property
    def small_sample(self) -> float:
        return self.basis.nobs / self.df_resid

    def t(self, block: Block) -> Array:
        return self.weighting.standardise(block, residuals(block, self.coefs), self.scale)

    def reweighting(self, block: Block) -> Array:
        """The weights under which least squares gives this fit."""
        return self.weighting.in_slope(block, relative_weights(self.norm, self.t(block)))

    def size(self, block: Block) -> Array:
        return observation_size(block, self.sampled)


def observation_size(block: Block, sampled: bool) -> Array:
    """How much of a fit's weight is one observation: a row's sampling weight, or else one copy of it."""
    if block.freq is None:
        return np.ones(len(block.x))
    return block.freq if sampled else np.minimum(block.freq, 1)
