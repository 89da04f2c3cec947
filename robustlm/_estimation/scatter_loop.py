"""What leverage weights and `robust_cov` share around the scatter loop: settings, and the columns at fault."""

from typing import Any

import numpy as np

from .._core import Array, Basis
from .._core.scatter import irls
from .._support import checks


def checked_settings(method: str, bl: Any, bd: Any, tol: Any, maxiter: Any) -> irls.Settings:
    bounds = checks.positive("bl", bl), checks.positive("bd", bd)
    return irls.Settings(method, *bounds, checks.positive("tol", tol), checks.whole("maxiter", maxiter, 1))


class Degenerate(ValueError):
    """Columns whose rows lie, all or too many of them, in a subspace."""

    def __init__(self, message: str, columns: list[int] | None = None, dependent: bool = False) -> None:
        super().__init__(message)
        self.columns, self.dependent = columns or [], dependent


def dependence_error(basis: Basis, names: list[Any], skip: int = 0) -> Degenerate:
    """The error for linearly dependent columns. The first `skip` columns of the basis are not the user's."""
    dependent = [j - skip for j in basis.dependent]
    others = [j for j in np.flatnonzero(basis.null[skip:].any(axis=1)) if j not in dependent]
    message = f"The columns are linearly dependent: {checks.quoted([names[j] for j in dependent])} "
    message += f"can be computed from {checks.quoted([names[j] for j in others])}" if others else "is constant"
    return Degenerate(f"{message}. Drop the former.", dependent, True)


def crowded_columns(direction: Array, start: Array) -> list[int]:
    """The columns that take part in a `direction` of x, judged in the units of the transform `start`."""
    loadings = np.abs(direction) / np.maximum(np.abs(start).max(axis=0), 1e-300)
    return list(np.flatnonzero(loadings > 0.05 * loadings.max()).tolist())
