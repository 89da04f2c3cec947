"""The records that a fit leaves behind, and the per-row values that follow from them."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from . import leverage
from ._core.equations import Weighting
from ._core.exact import snap
from ._core.rows import Block
from ._core.types import Array
from ._estimates import Estimates
from ._input.dataset import active
from ._leverage_fit import LeverageFit
from ._norm import Norm
from ._trouble import Trouble
from .covariance import _Request


class Estimator(NamedTuple):
    label: str
    weighting: Weighting
    leverage: leverage._Leverage | None  # its default weights, if it takes any


ESTIMATORS = {
    "m": Estimator("M (Huber type)", Weighting(), None),
    "mallows": Estimator("Mallows", Weighting(), leverage.Maronna()),
    "schweppe": Estimator("Schweppe", Weighting(schweppe=True), leverage.KraskerWelsch()),
    "mm": Estimator("MM", Weighting(), None),
}

_UNBOUNDED = 1e100  # stands for w = ∞: Schweppe's w·ψ(r/σw) has reached its limit there


def with_leverage(block: Block, fit: LeverageFit | None, estimator: str) -> Block:
    """The rows with their leverage weights, less those whose weight is zero."""
    weights = block.lev if fit is None else fit.weights(block)
    if weights is None or not len(weights):
        return block
    if weights.max() == np.inf:
        if not ESTIMATORS[estimator].weighting.schweppe:
            raise ValueError(
                "leverage: a weight is infinite, as Krasker-Welsch's is for a row of zeros. Only "
                "estimator='schweppe' allows that; use Maronna weights, or drop the row."
            )
        weights = np.minimum(weights, _UNBOUNDED)
    return active(block._replace(lev=weights))


@dataclass(frozen=True)
class Plane:
    """All that it takes to compute a fit's values for a block of the original rows."""

    estimator: str
    norm: Norm
    leverage: LeverageFit | None
    params: Array
    scale: float
    tolerance: float  # with a scale of zero: residuals within this count as zero

    def fitted(self, block: Block) -> Array:
        values: Array = block.x @ self.params
        return values

    def resid(self, block: Block) -> Array:
        values: Array = block.y - self.fitted(block)
        return values

    def scaled_resid(self, block: Block) -> Array:
        """√(variance weight)·r, which is exactly zero on the plane of an exact fit."""
        if self.scale:
            return self.resid(block) if block.root is None else self.resid(block) * block.root
        return snap(
            block._replace(x=block.x * block.ones[:, None], y=block.y * block.ones), self.params, self.tolerance
        )

    def sresid(self, block: Block) -> Array:
        resid = self.scaled_resid(block)
        return resid / self.scale if self.scale else np.where(resid == 0, 0, np.copysign(np.inf, resid))

    def leverage_weights(self, block: Block) -> Array:
        if self.leverage is not None:
            return self.leverage.weights(block)
        return np.ones(len(block.x)) if block.lev is None else block.lev

    def t(self, block: Block) -> Array:
        if not ESTIMATORS[self.estimator].weighting.schweppe:
            return self.sresid(block)
        return self.sresid(block) / np.maximum(self.leverage_weights(block), 1 / _UNBOUNDED)

    def weights(self, block: Block) -> Array:
        return self.norm.weights(self.t(block)) if self.scale else (self.scaled_resid(block) == 0) * 1.0

    def taking_part(self, block: Block) -> Block:
        """The rows of the fit; a user's f(t) can give some a leverage weight of zero."""
        return with_leverage(block, self.leverage, self.estimator) if self.leverage is not None else block


@dataclass(frozen=True)
class Fitted:
    plane: Plane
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
    troubles: list[Trouble]

    def record(self) -> dict[str, Any]:
        plane = {**vars(self.plane), "leverage": self.plane.leverage and self.plane.leverage.record()}
        return {**vars(self), "plane": plane, "troubles": list(map(tuple, self.troubles))}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Fitted":
        weights = record["plane"]["leverage"]
        plane = Plane(**{**record["plane"], "leverage": weights and LeverageFit.from_record(weights)})
        return cls(**{**record, "plane": plane, "troubles": list(map(Trouble._make, record["troubles"]))})


@dataclass(frozen=True)
class Inference:
    """The part of a result that depends on `cov_type`."""

    estimates: Estimates
    request: _Request
    label: str
    df: float  # for t and F tests
    troubles: list[Trouble]
    notes: list[str]

    def record(self) -> dict[str, Any]:
        estimates = {name: getattr(self.estimates, name) for name in self.estimates.__dataclass_fields__}
        request = {"name": self.request.name, "groups": self.request.named_groups, "maxlags": self.request.maxlags}
        return {**vars(self), "estimates": estimates, "request": request, "troubles": list(map(tuple, self.troubles))}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Inference":
        parts = {"estimates": Estimates(**record["estimates"]), "request": _Request(**record["request"])}
        return cls(**{**record, **parts, "troubles": list(map(Trouble._make, record["troubles"]))})
