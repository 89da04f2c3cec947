"""Arithmetic in formula expressions that is safe from integer overflow.

Integer columns stay integers, so that large values keep all their digits. NumPy lets integers overflow silently, so an
operation that would overflow is done in floating point instead.
"""

import operator
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from ..._core import Array
from .. import columns

_MAX_EXACT_INTEGER = 2.0**53  # float64 represents every integer up to this magnitude
_MAX_RECHECKED_ROWS = 32  # rows recomputed with Python's slow, unbounded integers; a heuristic that limits the cost


def number_kind(values: pd.Series) -> str | None:
    """Return "boolean", "integer" or "float" for a numeric column, and None for any other column."""
    if columns.kind(values) != "number":
        return None
    inferred = pd.api.types.infer_dtype(values, skipna=True)
    return None if inferred == "empty" else inferred if inferred in ("boolean", "integer") else "float"


def as_kind(values: pd.Series, kind: str | None) -> pd.Series:
    """Return a copy of a column, converted to the `kind` of number that the column held in the fit.

    `kind` is a value of `number_kind`. If the values do not allow the conversion, they become float64. The type is left
    unchanged for a non-numeric column, for a `kind` of None, and for integers too large for int64.
    """
    current = number_kind(values)
    if current is None or kind is None or (current == kind and values.dtype in (np.int64, np.float64, np.bool_)):
        return values.copy()  # a user's function may write to its argument
    floats = pd.Series(columns.floats(values), values.index, name=values.name, copy=True)
    if kind == "boolean" and (current == kind or floats.dropna().isin([0, 1]).all()):
        return floats.astype("boolean" if floats.hasnans else bool)
    if kind == "integer" and (current == kind or not (floats.dropna() % 1 != 0).any()):
        if (floats.abs() >= 2.0**63).any():
            return values.copy()
        return (values if current == kind else floats).astype("Int64" if floats.hasnans else np.int64)
    return floats


def _integer_arrays(value: Any) -> list[Any]:
    """Return the integer arrays and Series in `value`, which may be a nested list or tuple."""
    if type(value) in (list, tuple):
        return [array for item in value for array in _integer_arrays(item)]
    return [value] if type(value) in (pd.Series, np.ndarray) and value.dtype.kind in "iu" else []


def _cast_integers(value: Any, dtype: type) -> Any:
    """Return `value` with each integer array or Series in it cast to `dtype`."""
    if type(value) in (list, tuple):
        return type(value)(_cast_integers(item, dtype) for item in value)
    if not _integer_arrays(value):
        return value
    if isinstance(value, np.ndarray):
        return value.astype(dtype)
    return pd.Series(value.to_numpy(dtype, na_value=np.nan) if value.hasnans else value.to_numpy(dtype), value.index)


def _floats(value: Any) -> Array | None:
    """Return `value` as a flat float64 array, or None if it is not purely numeric."""
    if type(value) not in (pd.Series, pd.DataFrame, np.ndarray) and not isinstance(value, np.generic | int | float):
        return None
    flat = value if isinstance(value, pd.Series) else pd.Series(np.ravel(value))
    return columns.floats(flat) if columns.kind(flat) == "number" else None


def _agree(first: Array, second: Array | None) -> bool:
    """Return whether two results are equal to a relative 1e-12. A `second` of None counts as equal."""
    return second is None or (first.shape == second.shape and np.allclose(first, second, 1e-12, 0, equal_nan=True))


def _has_overflowed(function: Callable[..., Any], args: tuple[Any, ...], as_int: Array, as_float: Array | None) -> bool:
    """Return whether `as_int`, the result of `function` on fixed-width integers, has overflowed.

    The test recomputes it with Python's unbounded integers. If `function` gives the same results on a subset of the
    rows, only that subset is recomputed: up to `_MAX_RECHECKED_ROWS` rows in which `as_int` differs most from
    `as_float`, the floating-point result.
    """
    if as_float is not None and as_float.shape == as_int.shape and len(as_int) > 1:
        with np.errstate(invalid="ignore"):
            rows = np.sort(
                np.argsort(-np.abs(as_float - as_int), kind="stable")[: min(_MAX_RECHECKED_ROWS, len(as_int) - 1)]
            )

        def subset_args() -> tuple[Any, ...]:
            """Return the arguments, with the per-row ones reduced to the selected rows."""
            per_row = (isinstance(arg, pd.Series | np.ndarray) and arg.shape == as_int.shape for arg in args)
            return tuple(arg.take(rows) if cut else arg for arg, cut in zip(args, per_row, strict=True))

        with suppress(Exception):  # the function fails on a subset, so all the rows are recomputed
            if _agree(as_int[rows], _floats(function(*subset_args()))):
                args, as_int = subset_args(), as_int[rows]
    return not _agree(as_int, _floats(function(*_cast_integers(args, object))))


def without_overflow(function: Callable[..., Any], args: tuple[Any, ...]) -> Any:
    """Return ``function(*args)``, computed on floats if integer arguments would overflow.

    NumPy does not report integer overflow, so the function is run on both integers and floats. If the results differ, a
    third run on Python's unbounded integers decides between them.
    """
    if not _integer_arrays(args):
        return function(*args)
    float_args = _cast_integers(args, float)
    try:
        as_int = function(
            *(value.copy() if _integer_arrays(value) and hasattr(value, "copy") else value for value in args)
        )
    except (TypeError, ValueError, OverflowError):  # for example, an integer raised to a negative power
        return function(*float_args)
    if (int_values := _floats(as_int)) is None:
        return as_int
    try:
        as_float = function(*float_args)
    except Exception:  # the function accepts only integers, as indexing does
        return as_int
    if _agree(int_values, float_values := _floats(as_float)):
        return as_int
    # No 64-bit integer can hold such a result, so the third run is not needed.
    if float_values is not None and (np.abs(float_values) >= 2.0**64).any():
        return as_float
    try:
        return as_float if _has_overflowed(function, args, int_values, float_values) else as_int
    except Exception:  # the third run failed, so prefer floats unless they lose digits of the arguments
        loses_digits = any(
            (np.abs(_cast_integers(value, float)) > _MAX_EXACT_INTEGER).any() for value in _integer_arrays(args)
        )
        return as_int if loses_digits else as_float


def _is_number(value: Any) -> bool:
    """Return whether `value` holds integers or floats, as opposed to booleans or text."""
    return _floats(value) is not None and number_kind(pd.Series(np.ravel(value)).dropna()) in ("integer", "float")


def operate(name: str, left: Any, right: Any) -> Any:
    """Apply the binary operator `name` of the `operator` module without overflow, refusing ``^`` on numbers."""
    if name == "xor" and (_is_number(left) or _is_number(right)):
        raise ValueError("between numbers, ^ is not a power but an exclusive or. Write ** for a power.")
    return without_overflow(getattr(operator, name), (left, right))
