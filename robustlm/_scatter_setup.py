"""What leverage weights and `robust_cov` share around the scatter loop: settings, starts and column changes."""

from typing import Any

import numpy as np
import pandas as pd

from . import _checks
from ._core import scatter
from ._core.basis import Basis
from ._core.linalg import qr_factor
from ._core.rows import MemoryRows
from ._core.sampling import representative
from ._core.types import Array


def settings(method: str, bl: Any, bd: Any, tol: Any, maxiter: Any) -> scatter.Settings:
    bounds = _checks.positive("bl", bl), _checks.positive("bd", bd)
    return scatter.Settings(method, *bounds, _checks.positive("tol", tol), _checks.whole("maxiter", maxiter, 1))


def by_name(argument: str, value: Any, names: list[Any], named: bool) -> Array:
    """One number per column: a Series or a dict by name, anything else by position."""
    value = pd.Series(value) if isinstance(value, dict) else value
    if isinstance(value, pd.Series) and named:
        if set(value.index) == set(names):
            value = value[names]
        elif not isinstance(value.index, pd.RangeIndex):
            raise ValueError(f"{argument} is labelled {_checks.quoted(value.index)}, not {_checks.quoted(names)}.")
    return _checks.finite_array(argument, value, (len(names),))


def start_transform(value: Any, width: int) -> Array:
    transform = _checks.finite_array("start_transform", value, (width, width))
    if not transform.diagonal().all():
        place = int(np.argmin(transform.diagonal() != 0))
        raise ValueError(f"start_transform has a zero on its diagonal, at [{place}, {place}]; it must have none.")
    if np.triu(transform, 1).any():
        raise ValueError("start_transform must be lower triangular, but has entries above its diagonal.")
    return transform


def lower(transform: Array) -> Array:
    """The lower triangular matrix, with a positive diagonal, that gives the same distances."""
    if transform.shape[0] != transform.shape[1]:
        return transform
    if np.triu(transform, 1).any():
        transform = qr_factor(transform[::-1, ::-1])[::-1, ::-1]
    signed: Array = transform * np.sign(transform.diagonal())[:, None] + 0.0
    return signed


def refuse_dependent(basis: Basis, names: list[Any], skip: int = 0) -> "Degenerate":
    """The error for linearly dependent columns. The first `skip` columns of the basis are not the user's."""
    dependent = [j - skip for j in basis.dependent]
    others = [j for j in np.flatnonzero(basis.null[skip:].any(axis=1)) if j not in dependent]
    message = f"The columns are linearly dependent: {_checks.quoted([names[j] for j in dependent])} "
    message += f"can be computed from {_checks.quoted([names[j] for j in others])}" if others else "is constant"
    return Degenerate(f"{message}. Drop the former.", dependent)


class Degenerate(ValueError):
    """Columns whose rows lie, all or too many of them, in a subspace."""

    def __init__(self, message: str, columns: list[int] | None = None) -> None:
        super().__init__(message)
        self.columns = columns or []


def crowded_columns(direction: Array, start: Array) -> list[int]:
    """The columns that take part in a `direction` of x, judged in the units of the transform `start`."""
    loadings = np.abs(direction) / np.maximum(np.abs(start).max(axis=0), 1e-300)
    return list(np.flatnonzero(loadings > 0.05 * loadings.max()).tolist())


def sample_of(basis: Basis) -> MemoryRows:
    return representative(basis.rows, basis.sample, basis.gram, basis.fraction)
