"""Coefficients with their covariance, and what can be said about linear combinations of them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from ..._core import Array
from ..._core.basis import Coordinates, Singletons
from ..._core.numerics.linalg import row_norms, spectrum, whitener
from ..._support import FitWarning, checks
from .records import Covariance

_WELL_CONDITIONED = 1e7  # a variance inflation below which Cholesky's factor serves, at a tenth of the cost


@dataclass(frozen=True)
class Estimates:
    """θ, and its covariance kept as F·C·Fᵀ: the product can lose all its digits, but C is well conditioned."""

    params: Array
    coefs: Array  # γ, in the working columns
    to_params: Array  # F
    cov: Array  # C
    yardstick: Array
    aliased: Array  # columns span the changes of θ that the design cannot see
    unknown: Array  # and those for which there is no variance
    constant: Array | None  # the γ that gives a column of ones
    slack: float = 1e-9  # by which a contrast may touch `aliased`, relative to its terms

    @classmethod
    def of(cls, basis: Coordinates, coefs: Array, covariance: Covariance) -> "Estimates":
        unknown = basis.to_params @ covariance.unknown
        if unknown.size:  # drop entries that are only the rounding of an eigenvector
            sizes = np.sqrt(basis.gram.diagonal())
            noise = np.outer(row_norms(basis.to_params / sizes), row_norms(covariance.unknown.T * sizes))
            unknown[np.abs(unknown) < 1e-7 * noise] = 0
        estimates = cls(
            params=basis.params(coefs),
            coefs=coefs,
            to_params=basis.to_params,
            cov=covariance.matrix,
            yardstick=covariance.yardstick,
            aliased=basis.null,
            unknown=unknown,
            constant=basis.constant,
            slack=basis.slack,
        )
        return (
            estimates
            if basis.singletons is None
            else estimates._with(basis.singletons, basis.offset, covariance.singleton_variance)
        )

    def _with(self, singletons: Singletons, offset: float, variance: float | None) -> "Estimates":
        """With the fitted value of each lone row as one more working coefficient, independent of the others."""
        own = np.diag((variance or 0.0) / singletons.block.ones**2)
        return replace(
            self,
            coefs=np.r_[self.coefs, singletons.block.y - offset],
            to_params=np.hstack([self.to_params, singletons.directions]),
            cov=linalg.block_diag(self.cov, own),
            yardstick=linalg.block_diag(self.yardstick, own),
            unknown=self.unknown
            if variance
            else np.hstack([self.unknown, singletons.directions[:, singletons.counts == 1]]),
            constant=None if self.constant is None else np.r_[self.constant, np.ones(len(own))],
        )

    def with_cov(self, cov: Array) -> "Estimates":
        """With a covariance of θ that the user has supplied. A coefficient whose variance is NaN has none."""
        identity, known = np.eye(len(cov)), np.nan_to_num(cov)
        unknown = identity[:, np.isnan(cov.diagonal())]
        return Estimates(
            self.params, self.params, identity, known, known * identity, self.aliased, unknown, None, self.slack
        )

    @property
    def rank(self) -> int:
        return len(self.coefs)

    @property
    def n_slopes(self) -> int:
        return self.rank - (self.constant is not None)

    def estimable(self, contrasts: Array) -> Array:
        return ~_touches(contrasts, self.aliased, self.slack)

    def variances(self, contrasts: Array) -> Array:
        """The variance of each row of `contrasts` times θ; NaN where there is none to stand behind."""
        undefined = _touches(contrasts, self.aliased, self.slack) | _touches(contrasts, self.unknown)
        return np.where(undefined, np.nan, self._positive(contrasts @ self.to_params))

    def _positive(self, loadings: Array) -> Array:
        variances = ((loadings @ self.cov) * loadings).sum(axis=1)
        rounding = 1e-13 * np.abs(((loadings @ self.yardstick) * loadings).sum(axis=1))
        return np.where(((variances > rounding) & (variances < np.inf)) | ~loadings.any(axis=1), variances, np.nan)

    @cached_property
    def bse(self) -> Array:
        variances = self._positive(self.to_params)
        if self.aliased.size or self.unknown.size:
            variances[self.undefined] = np.nan
        return np.sqrt(variances)

    @property
    def undefined(self) -> Array:
        return np.asarray(self.aliased.any(axis=1) | self.unknown.any(axis=1))

    def cov_params(self) -> Array:
        return self._masked(self.to_params, self.bse)

    def corr_params(self) -> Array:
        return np.asarray(self.cov_params() / self.bse / self.bse[:, None])

    def covariance_of(self, contrasts: Array) -> Array:
        return self._masked(contrasts @ self.to_params, self.variances(contrasts))

    def _masked(self, loadings: Array, spreads: Array) -> Array:
        matrix = loadings @ self.cov @ loadings.T
        return np.where(np.isnan(np.add.outer(spreads, spreads)), np.nan, (matrix + matrix.T) / 2)

    def fit_warnings(self, names: list[str]) -> list[FitWarning]:
        if not np.isnan(self.bse).any() or not (bad := np.isnan(self.bse) & ~self.undefined).any():
            return []
        message = (
            f"The variance of {checks.quoted([names[j] for j in np.flatnonzero(bad)])} is not positive and finite, "
            "so the standard error is NaN. Too few rows or clusters may support it; try another cov_type. If the "
            "columns' units are extreme, rescale them."
        )
        return [FitWarning("nonpositive_variance", message)]

    def wald(self, contrasts: Array, values: Array) -> tuple[float, int]:
        """The χ² statistic for independent hypotheses contrasts·θ = values, and its degrees of freedom."""
        if np.isnan(self.variances(contrasts)).any():
            return np.nan, len(contrasts)
        contrasts, values = _eliminate(contrasts, values, np.nan_to_num(self.bse, nan=1.0))
        return self._quadratic(contrasts @ self.to_params, contrasts @ self.params - values)

    @cached_property
    def slopes_wald(self) -> tuple[float, int]:
        """`wald` for the hypothesis that the fitted values are constant, or zero if there is no constant."""
        count, loadings = self.n_slopes, np.eye(self.rank)
        if self.unknown.size or not count:
            return np.nan, count
        distance = self.coefs
        if self.constant is not None:
            pivot = np.argmax(np.abs(self.constant) / np.sqrt(np.abs(self.cov.diagonal()) + 1e-300))
            distance = distance - self.constant * (distance[pivot] / self.constant[pivot])
            loadings[:, pivot] -= self.constant / self.constant[pivot]
            loadings = np.delete(loadings, pivot, axis=0)
        if (root := whitener(self.cov, _WELL_CONDITIONED)) is None:
            statistic, df = self._quadratic(loadings, loadings @ self.coefs)
            return statistic if df == count else np.nan, count
        whitened = distance @ root
        if self.constant is not None:  # the distance to the nearest constant
            flat = self.constant @ root / row_norms(self.constant @ root)
            whitened -= flat * (flat @ whitened)
        return float(whitened @ whitened), count

    def _quadratic(self, loadings: Array, distance: Array) -> tuple[float, int]:
        sizes = np.sqrt(np.abs(self.cov.diagonal()))
        sizes[sizes == 0] = sizes.max() or 1.0
        scaled = np.nan_to_num((loadings * sizes).T, posinf=0, neginf=0)
        # With its rows sorted by size and its columns pivoted, QR is accurate however the units differ.
        order = np.argsort(-np.abs(scaled).max(axis=1))
        q, r, pivots = linalg.qr(scaled[order], mode="economic", pivoting=True)
        if not (np.isfinite(r).all() and r.diagonal().all()):
            return np.nan, len(loadings)
        distance = linalg.solve_triangular(r, distance[pivots], trans="T")
        values, vectors, _ = spectrum(q.T @ (self.cov / sizes / sizes[:, None])[np.ix_(order, order)] @ q)
        if not len(values) or values.min() < 0:
            return np.nan, len(loadings)
        return float(((distance @ vectors) ** 2 / values).sum()), len(values)


def _eliminate(contrasts: Array, values: Array, sizes: Array) -> tuple[Array, Array]:
    """The same hypotheses in echelon form, so that a large coefficient does not drown a small one in them all."""
    system = np.column_stack([contrasts, values])
    for i in range(len(system) - 1):
        pivot = np.argmax(np.abs(system[i, :-1]) * sizes)
        rest = system[i + 1 :]
        rest -= np.outer(rest[:, pivot] / system[i, pivot], system[i])
        rest[:, pivot] = 0
    return system[:, :-1], system[:, -1]


def _touches(contrasts: Array, directions: Array, slack: float = 1e-9) -> Array:
    """Which contrasts change along some of `directions`."""
    return np.asarray((np.abs(contrasts @ directions) > slack * (np.abs(contrasts) @ np.abs(directions))).any(axis=1))
