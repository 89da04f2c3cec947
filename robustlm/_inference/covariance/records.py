"""What the covariances share: C = σ² (XᵀDX)⁻¹ (XᵀPX) (XᵀDX)⁻¹, in a fit's working columns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..._core import Array, Block
from ..._core.numerics.linalg import invert, partial_whitener
from ..._estimation.fitted import WorkingFit
from ..._support import FitWarning

Diagonals = Callable[[Block], tuple[Array, Array]]


class CovarianceRequest(NamedTuple):
    """A checked `cov_type` and `cov_kwds`."""

    name: str
    groups: Any = None
    maxlags: int = 0
    fallback: str | None = None  # for a default that may leave a standard error undefined
    default: bool = False  # whether the user named none


@dataclass
class Covariance:
    matrix: Array
    unknown: Array  # columns span the directions about which the matrix says nothing
    label: str
    diagonals: Diagonals
    yardstick: Array  # a plain covariance, beside which a variance that is mere rounding shows
    df: float | None = None  # for tests, if not n − k
    fit_warnings: list[FitWarning] = field(default_factory=list)
    discounted: Array | None = None  # an averaged covariance again, with each row counting as its weight says
    singleton_variance: float | None = None  # of a row that has only its own y to go by; a sandwich cannot tell

    clusters: Sequence[int] = ()  # how many, in each way of clustering
    effective_clusters: Sequence[float] = ()  # of "cluster": 1/Σ(a cluster's share of the weight)², in each way
    # Of a jackknife: given W, the sum of ‖Wᵀδ‖⁴ and the number of its terms δδᵀ; or None if it is no sum of those.
    fourth_powers: Callable[[Array], tuple[float, float] | None] | None = None

    def disown(self, directions: Array, message: str) -> None:
        """Give up the variance along the columns of `directions`, if there are any."""
        if directions.size:
            self.unknown = np.hstack([self.unknown, directions])
            self.fit_warnings.append(FitWarning("full_leverage", message))


def undefined(fit: WorkingFit, label: str, diagonals: Diagonals, *fit_warnings: FitWarning) -> Covariance:
    zeros = np.zeros_like(fit.basis.gram)
    return Covariance(zeros, np.eye(len(zeros)), label, diagonals, zeros, fit_warnings=list(fit_warnings))


def clear_of(null: Array, gram: Array, vectors: Array) -> Array:
    """The columns of `vectors`, less their least-squares fit on the directions `null`.

    A generalised inverse that is built from these owes nothing to how the columns are coded.
    """
    if not null.size:
        return vectors
    axes = null @ partial_whitener(null.T @ gram @ null)
    return np.asarray(vectors - axes @ (axes.T @ gram @ vectors))


def inverse_bread(fit: WorkingFit, bread: Array) -> tuple[Array, Array]:
    """As `invert`."""
    inverse, null = invert(bread)
    return clear_of(null, fit.basis.gram, clear_of(null, fit.basis.gram, inverse).T), null


def sandwich(fit: WorkingFit, label: str, diagonals: Diagonals, bread: Array, meat: Array, power: float) -> Covariance:
    """σ²·bread⁻¹·meat·bread⁻¹. `power` is the mean square of the scores' weights."""
    inverse, null = inverse_bread(fit, bread)
    matrix = fit.scale * inverse @ meat @ inverse * fit.scale
    result = Covariance((matrix + matrix.T) / 2, null, label, diagonals, power * fit.scale * inverse * fit.scale)
    if null.size:
        other = "" if fit.sampled else " Try cov_type='H1'."  # which is refused under sampling weights
        message = (
            "S1 = X'DX/n is singular: in some direction no row has a residual at which psi has a slope, as when "
            "all the rows of a level are down-weighted. Standard errors that depend on it are NaN. Inspect those "
            f"rows, and correct or drop any that are errors.{other}"
        )
        result.fit_warnings.append(FitWarning("singular_s1", message))
    return result


def observed_diagonals(fit: WorkingFit, block: Block) -> tuple[Array, Array]:
    t = fit.t(block)
    return fit.weighting.in_slope(block, fit.norm.psi_deriv(t)), fit.weighting.in_score(block, fit.norm.psi(t)) ** 2


def observed_slopes(fit: WorkingFit) -> Callable[[Block], Array]:
    return lambda block: fit.weighting.in_slope(block, fit.norm.psi_deriv(fit.t(block)))
