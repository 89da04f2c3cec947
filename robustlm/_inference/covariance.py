"""The covariance of the coefficients: C = σ² (XᵀDX)⁻¹ (XᵀPX) (XᵀDX)⁻¹, and its variants.

Everything here works in a fit's working columns. The public way in is `robustlm.param_cov`.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._choices.norm import redescends
from .._core import Array, Basis, Block, residuals
from .._core.bisquare import s_chi
from .._core.linalg import invert, partial_whitener
from .._estimation.estimators import Estimator, names_with
from .._estimation.fitted import WorkingFit
from .._support import Trouble, checks
from . import score_sums
from .schweppe_averages import schweppe_averages

Diagonals = Callable[[Block], tuple[Array, Array]]


class CovarianceRequest(NamedTuple):
    """A checked `cov_type` and `cov_kwds`."""

    name: str
    groups: Any = None
    maxlags: int = 0


@dataclass
class Covariance:
    matrix: Array
    unknown: Array  # columns span the directions about which the matrix says nothing
    label: str
    diagonals: Diagonals
    yardstick: Array  # a plain covariance, beside which a variance that is mere rounding shows
    df: float | None = None  # for tests, if not n − k
    troubles: list[Trouble] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


class _Moments(NamedTuple):
    """Sums over the rows of ψ′, ψ′² and (wψ)²."""

    slope: float
    slope_square: float
    score_square: float

    @classmethod
    def of(cls, block: Block, slope: Array, score: Array) -> "_Moments":
        weighted = block.weigh(slope)
        return cls(float(weighted.sum()), float(weighted @ slope), float(block.weigh(score) @ score))

    def k(self, basis: Basis) -> float:
        """Huber's K = 1 + (k/n)·var ψ′ / (mean ψ′)²."""
        return 1 + basis.rank / basis.nobs * (basis.nobs * self.slope_square / self.slope**2 - 1)


def _small_sample(basis: Basis) -> float:
    return basis.nobs / (basis.nobs - basis.rank)


def _moments(fit: WorkingFit, block: Block) -> _Moments:
    t = fit.t(block)
    return _Moments.of(block, fit.norm.psi_deriv(t), fit.norm.psi(t))


def _unknown(fit: WorkingFit, label: str, diagonals: Diagonals, *troubles: Trouble) -> Covariance:
    zeros = np.zeros_like(fit.basis.gram)
    return Covariance(zeros, np.eye(len(zeros)), label, diagonals, zeros, troubles=list(troubles))


_ZERO_CORRECTION = Trouble(
    "zero_correction",
    "The correction factor of the covariance is zero or undefined: psi, or the mean of its derivative, vanishes "
    "at these residuals. Standard errors are NaN. The scale may be too small, or the norm too tightly tuned.",
)


def _sandwich(fit: WorkingFit, label: str, diagonals: Diagonals, bread: Array, meat: Array, power: float) -> Covariance:
    """σ²·bread⁻¹·meat·bread⁻¹. `power` is the mean square of the scores' weights."""
    inverse, null = invert(bread)
    matrix = fit.scale * inverse @ meat @ inverse * fit.scale
    result = Covariance((matrix + matrix.T) / 2, null, label, diagonals, power * fit.scale * inverse * fit.scale)
    if null.size:
        message = (
            "S1 = X'DX/n is singular: in some direction no row has a residual at which psi has a slope, as when "
            "all the rows of a level are down-weighted. Standard errors that depend on it are NaN; try "
            "cov_type='H1'."
        )
        result.troubles.append(Trouble("singular_s1", message))
    return result


def _average(fit: WorkingFit, request: CovarianceRequest, k_power: int | None = None) -> Covariance:
    """D and P from means over all the residuals; with `k_power`, times n/(n − k) and that power of K."""
    basis, n = fit.basis, fit.basis.nobs
    if fit.weighting.schweppe and basis.sample.lev is not None:
        averages = schweppe_averages(basis.rows, lambda block: residuals(block, fit.coefs) / fit.scale, fit.norm)

        def diagonals(block: Block) -> tuple[Array, Array]:
            assert block.lev is not None
            return averages(block.lev)

        def sums(block: Block) -> tuple[_Moments, Array, Array]:
            d, p = diagonals(block)
            return _moments(fit, block), block.gram(d), block.gram(p)

        moments, bread, meat = basis.rows.sum(sums)
    else:

        def diagonals(block: Block) -> tuple[Array, Array]:
            w = np.ones(len(block.x)) if block.lev is None else block.lev
            return w * moments.slope / n, w * w * moments.score_square / n

        def grams(block: Block) -> tuple[_Moments, Any, Any]:
            if block.lev is None:
                return _moments(fit, block), None, None
            return _moments(fit, block), block.gram(block.lev), block.gram(block.lev**2)

        moments, first, second = basis.rows.sum(grams)
        bread = (basis.gram if first is None else first) * (moments.slope / n)
        meat = (basis.gram if second is None else second) * (moments.score_square / n)

    if not (moments.slope > 0 and moments.score_square > 0):
        return _unknown(fit, request.name, diagonals, _ZERO_CORRECTION)
    if k_power is not None:
        meat = meat * (_small_sample(basis) * moments.k(basis) ** k_power)
    result = _sandwich(fit, request.name, diagonals, bread, meat, 0.0)
    resists_leverage = redescends(fit.norm) or basis.sample.lev is not None
    if resists_leverage and not fit.weighting.schweppe and _rejected_rows_dominate(fit, bread, diagonals):
        result.notes.append(
            f"Rejected rows supply most of the spread of some predictor, and {request.name} still counts it, so "
            "these standard errors may be far too small. Use cov_type='HC3'."
        )
    return result


def _rejected_rows_dominate(fit: WorkingFit, bread: Array, diagonals: Diagonals) -> bool:
    def share(block: Block) -> Array:
        rejected = block.take(fit.norm.weights(fit.t(block)) < 0.1)
        return rejected.gram(diagonals(rejected)[0])

    root = partial_whitener(bread)
    return bool(np.linalg.eigvalsh(root.T @ fit.basis.rows.sum(share) @ root).max(initial=0) > 0.75)


def _observed_diagonals(fit: WorkingFit, block: Block) -> tuple[Array, Array]:
    t = fit.t(block)
    return fit.weighting.in_slope(block, fit.norm.psi_deriv(t)), fit.weighting.in_score(block, fit.norm.psi(t)) ** 2


def _huber(fit: WorkingFit, request: CovarianceRequest, sandwiched: bool) -> Covariance:
    """Huber's H2 and H3, which take the observed XᵀDX."""
    basis, diagonals = fit.basis, partial(_observed_diagonals, fit)
    moments, bread = basis.rows.sum(lambda block: (_moments(fit, block), block.gram(diagonals(block)[0])))
    if not (moments.slope > 0 and moments.score_square > 0):
        return _unknown(fit, request.name, diagonals, _ZERO_CORRECTION)
    k, power = moments.k(basis), moments.score_square / (basis.nobs - basis.rank)
    meat = basis.gram * (power / k) if sandwiched else bread * (k * power * basis.nobs / moments.slope)
    return _sandwich(fit, request.name, diagonals, bread, meat, power)


def _linearise(fit: WorkingFit) -> tuple[Array, score_sums.Scores, float]:
    """XᵀDX, the rows' scores w·ψ(t)·x, and the mean of P.

    An MM fit's scores also carry each row's effect through σ (Croux, Dhaene and Hoorelbeke 2003).
    """

    def scale_terms(block: Block, s_coefs: Array) -> tuple[Array, Array]:
        return s_chi(residuals(block, s_coefs) / fit.scale)

    def sums(block: Block) -> tuple[Array, float, Any]:
        d, p = _observed_diagonals(fit, block)
        through_scale = None
        if fit.s_coefs is not None:
            chi, chi_slope = scale_terms(block, fit.s_coefs)
            through_scale = block.moment(d * fit.t(block)), block.total(chi), block.total(chi_slope)
        return block.gram(d), block.total(p), through_scale

    bread, power, through_scale = fit.basis.rows.sum(sums)

    def scores(block: Block) -> Array:
        values: Array = block.x * fit.weighting.in_score(block, fit.norm.psi(fit.t(block)))[:, None]
        if fit.s_coefs is not None:
            drift, chi_total, chi_slope = through_scale
            values -= np.outer(scale_terms(block, fit.s_coefs)[0] - chi_total / fit.basis.nobs, drift / chi_slope)
        return values

    return bread, scores, power / fit.basis.nobs


def _observed(fit: WorkingFit, request: CovarianceRequest, corrected: bool = False) -> Covariance:
    bread, scores, power = _linearise(fit)
    meat = fit.basis.rows.sum(lambda block: block._replace(x=scores(block)).gram())
    factor = _small_sample(fit.basis) if corrected else 1.0
    return _sandwich(fit, request.name, partial(_observed_diagonals, fit), bread, meat * factor, power)


def _hc3(fit: WorkingFit, request: CovarianceRequest) -> Covariance:
    bread, scores, power = _linearise(fit)
    inverse, _ = invert(bread)

    def inflation(block: Block) -> Array:
        """1/(1 − h)²; 0 for a row with h = 1, which alone determines some direction."""
        room = 1 - _observed_diagonals(fit, block)[0] * np.einsum("ij,ij->i", block.x @ inverse, block.x)
        return np.where(np.abs(room) < 1e-9, 0, room**-2.0)

    def diagonals(block: Block) -> tuple[Array, Array]:
        d, p = _observed_diagonals(fit, block)
        return d, p * inflation(block)

    def sums(block: Block) -> tuple[Array, list[Array]]:
        factors = inflation(block)
        return block._replace(x=scores(block)).gram(factors), list(block.x[factors == 0])

    meat, alone = fit.basis.rows.sum(sums)
    result = _sandwich(fit, request.name, diagonals, bread, meat, power)
    if alone:
        result.unknown = np.hstack([result.unknown, inverse @ np.array(alone).T])
        message = (
            f"HC3 is undefined for {len(alone)} row(s) of leverage 1, such as the only row of a level that keeps "
            "its weight. Standard errors that depend on them are NaN; pool such levels, or use cov_type='H1'."
        )
        result.troubles.append(Trouble("full_leverage", message))
    return result


def _cluster(fit: WorkingFit, request: CovarianceRequest) -> Covariance:
    basis = fit.basis
    bread, scores, power = _linearise(fit)
    meat, counts = score_sums.clustered(basis.rows, scores)
    meat = meat * ((basis.nobs - 1) / (basis.nobs - basis.rank))
    label = f"cluster ({' x '.join(f'{count:,}' for count in counts)} groups)"
    troubles = []
    if len(counts) == 2:
        # Eigenvalues are taken relative to XᵀX, so that the repair does not depend on the columns' units.
        root = partial_whitener(basis.gram)
        values, vectors = np.linalg.eigh(root.T @ meat @ root)
        if values[0] < -1e-10 * np.abs(values).max():
            back = basis.gram @ root @ vectors
            meat = (back * np.maximum(values, 0)) @ back.T
            message = (
                "The two-way cluster covariance was not positive semi-definite, and was repaired by setting its "
                "negative eigenvalues to zero. There may be too few clusters."
            )
            troubles.append(Trouble("covariance_repaired", message))
    result = _sandwich(fit, label, partial(_observed_diagonals, fit), bread, meat, power)
    result.df = min(counts) - 1.0
    result.troubles += troubles
    return result


def _hac(fit: WorkingFit, request: CovarianceRequest) -> Covariance:
    bread, scores, power = _linearise(fit)
    meat = score_sums.newey_west(fit.basis.rows, scores, request.maxlags)
    return _sandwich(fit, f"HAC (maxlags={request.maxlags})", partial(_observed_diagonals, fit), bread, meat, power)


class _Method(NamedTuple):
    compute: Callable[[WorkingFit, CovarianceRequest], Covariance]
    keyword: str | None = None  # the entry of cov_kwds that it needs
    plain_loss: bool = False  # whether it needs an estimator that has one


_METHODS = {
    "H1": _Method(partial(_average, k_power=2)),
    "fH": _Method(partial(_average, k_power=1)),
    "H2": _Method(partial(_huber, sandwiched=False), plain_loss=True),
    "H3": _Method(partial(_huber, sandwiched=True), plain_loss=True),
    "average": _Method(_average),
    "observed": _Method(_observed),
    "HC0": _Method(_observed),
    "HC1": _Method(partial(_observed, corrected=True)),
    "HC3": _Method(_hc3),
    "cluster": _Method(_cluster, "groups"),
    "HAC": _Method(_hac, "maxlags"),
}


def check_covariance(cov_type: Any, cov_kwds: Any, estimator: Estimator) -> CovarianceRequest:
    name = checks.choice("cov_type", cov_type, _METHODS)
    if _METHODS[name].plain_loss and not estimator.plain_loss:
        raise ValueError(
            f"cov_type={name!r} is defined for the estimators {names_with('plain_loss')} only; got {estimator.name!r}."
        )
    if cov_kwds is not None and not isinstance(cov_kwds, Mapping):
        raise TypeError(f"cov_kwds must be a dict; got {cov_kwds!r}.")
    given, needed = dict(cov_kwds or {}), _METHODS[name].keyword
    if unknown := [key for key in given if key != needed]:
        takes = f"only {needed!r}" if needed else "none"
        raise ValueError(f"Unknown cov_kwds {checks.quoted(unknown)}: cov_type={name!r} takes {takes}.")
    if needed and given.get(needed) is None:
        raise ValueError(f"cov_type={name!r} needs {needed!r}: give cov_kwds={{{needed!r}: ...}}.")
    return CovarianceRequest(name, given.get("groups"), checks.whole("maxlags", given.get("maxlags", 0), 0))


def compute_covariance(fit: WorkingFit, request: CovarianceRequest) -> Covariance:
    if fit.scale == 0:  # the fit has said so already
        return _unknown(fit, request.name, partial(_observed_diagonals, fit))
    return _METHODS[request.name].compute(fit, request)
