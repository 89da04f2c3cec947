"""The argument checks and errors that leverage weights and `robust_cov` share."""

from typing import Any

import numpy as np

from .._core import Array, Basis
from .._core.scatter import irls
from .._support import checks


def checked_settings(method: str, bl: Any, bd: Any, tol: Any, maxiter: Any) -> irls.Settings:
    """Validate the user's step bounds, tolerance and iteration limit, and return the solver's settings.

    `method` names the iteration. It updates the lower triangular matrix A for which AᵀA is the inverse of the scatter
    matrix, and `bl` and `bd` bound one step's relative change to A, below its diagonal and on it.
    """
    bounds = checks.positive("bl", bl), checks.positive("bd", bd)
    return irls.Settings(method, *bounds, checks.positive("tol", tol), checks.whole("maxiter", maxiter, 1))


class Degenerate(ValueError):
    """The error raised when all the rows, or too many of them, lie in a subspace, so that the scatter is singular.

    `columns` holds the positions of the columns at fault, and `dependent` says whether they are collinear in all rows.
    """

    def __init__(self, message: str, columns: list[int] | None = None, dependent: bool = False) -> None:
        super().__init__(message)
        self.columns, self.dependent = columns or [], dependent


def dependence_error(basis: Basis, names: list[Any], skip: int = 0) -> Degenerate:
    """Return the error that names the collinear columns. The first `skip` columns of `basis` are not the user's.

    `basis.dependent` lists the columns that are combinations of earlier ones, and `basis.null` spans the null space.
    """
    dependent = [j - skip for j in basis.dependent]
    others = [j for j in np.flatnonzero(basis.null[skip:].any(axis=1)) if j not in dependent]
    dropped = checks.quoted([names[j] for j in dependent])
    cause = f"can be computed from {checks.quoted([names[j] for j in others])}" if others else "is constant"
    message = f"The columns are collinear: {dropped} {cause}, so the scatter matrix is singular. Drop {dropped}."
    return Degenerate(message, dependent, True)


def involved_columns(direction: Array, start: Array) -> list[int]:
    """Return the positions of the columns that take part in the linear combination with the coefficients `direction`.

    A column does if its standardised coefficient is over 5% of the largest. `start` is any matrix that standardises the
    data, such as the solver's starting value, so the largest entry in each of its columns is about 1 over that column's
    spread. Dividing by that entry multiplies a coefficient by the spread.
    """
    loadings = np.abs(direction) / np.maximum(np.abs(start).max(axis=0), 1e-300)
    return list(np.flatnonzero(loadings > 0.05 * loadings.max()).tolist())
