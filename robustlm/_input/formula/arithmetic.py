"""Numbers inside an expression. Integers stay integers, and so keep their digits, until they would overflow."""

import operator
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from ..._core import Array
from .. import columns

_EXACT_FLOATS = 2.0**53
_DISPUTED = 32  # rows


def number_kind(values: pd.Series) -> str | None:
    """One of "boolean", "integer" and "float", if the column holds numbers."""
    if columns.kind(values) != "number":
        return None
    inferred = pd.api.types.infer_dtype(values, skipna=True)
    return None if inferred == "empty" else inferred if inferred in ("boolean", "integer") else "float"


def as_kind(values: pd.Series, kind: str | None) -> pd.Series:
    """A copy of a column, as the `kind` of number that the fit had if its values allow that, and else as float64."""
    own = number_kind(values)
    if own is None or kind is None:
        return values.copy()  # a user's function may write to its argument
    if own == kind and values.dtype in (np.int64, np.float64, np.bool_):
        return values.copy()
    floats = pd.Series(columns.floats(values), values.index, name=values.name, copy=True)
    if kind == "boolean" and (own == kind or floats.dropna().isin([0, 1]).all()):
        return floats.astype("boolean" if floats.hasnans else bool)
    if kind == "integer" and (own == kind or not (floats.dropna() % 1 != 0).any()):
        if (floats.abs() >= 2.0**63).any():
            return values.copy()
        return (values if own == kind else floats).astype("Int64" if floats.hasnans else np.int64)
    return floats


def _integers(value: Any) -> list[Any]:
    if type(value) in (list, tuple):
        return [found for item in value for found in _integers(item)]
    return [value] if type(value) in (pd.Series, np.ndarray) and value.dtype.kind in "iu" else []


def _converted(value: Any, dtype: type) -> Any:
    if type(value) in (list, tuple):
        return type(value)(_converted(item, dtype) for item in value)
    if not _integers(value):
        return value
    if isinstance(value, np.ndarray):
        return value.astype(dtype)
    return pd.Series(value.to_numpy(dtype, na_value=np.nan) if value.hasnans else value.to_numpy(dtype), value.index)


def _floats(value: Any) -> Array | None:
    """None unless `value` is nothing but numbers."""
    if type(value) not in (pd.Series, pd.DataFrame, np.ndarray) and not isinstance(value, np.generic | int | float):
        return None
    flat = value if isinstance(value, pd.Series) else pd.Series(np.ravel(value))
    return columns.floats(flat) if columns.kind(flat) == "number" else None


def _agree(first: Array, second: Array | None) -> bool:
    return second is None or (first.shape == second.shape and np.allclose(first, second, 1e-12, 0, equal_nan=True))


def _wraps(function: Callable[..., Any], args: tuple[Any, ...], exact: Array, rough: Array | None) -> bool:
    """Whether Python's integers disagree with `exact`: on a few disputed rows, if `function` takes rows one by one."""
    if rough is not None and rough.shape == exact.shape and len(exact) > 1:
        with np.errstate(invalid="ignore"):
            rows = np.sort(np.argsort(-np.abs(rough - exact), kind="stable")[: min(_DISPUTED, len(exact) - 1)])

        def few() -> tuple[Any, ...]:
            per_row = (isinstance(arg, pd.Series | np.ndarray) and arg.shape == exact.shape for arg in args)
            return tuple(arg.take(rows) if cut else arg for arg, cut in zip(args, per_row, strict=True))

        with suppress(Exception):  # it needs the other rows
            if _agree(exact[rows], _floats(function(*few()))):
                args, exact = few(), exact[rows]
    return not _agree(exact, _floats(function(*_converted(args, object))))


def without_overflow(function: Callable[..., Any], args: tuple[Any, ...]) -> Any:
    """`function` of integers, or of the same as floats if the integers would wrap round.

    NumPy does not report that. Where the two runs differ, Python's own integers tell which is right.
    """
    if not _integers(args):
        return function(*args)
    kept = _converted(args, float)
    try:
        exact = function(*(value.copy() if _integers(value) and hasattr(value, "copy") else value for value in args))
    except (TypeError, ValueError, OverflowError):  # as for a negative power
        return function(*kept)
    if (numbers := _floats(exact)) is None:
        return exact
    try:
        rough = function(*kept)
    except Exception:  # it needs integers, as indexing does
        return exact
    if _agree(numbers, estimate := _floats(rough)):
        return exact
    if estimate is not None and (np.abs(estimate) >= 2.0**64).any():
        return rough
    try:
        return rough if _wraps(function, args, numbers, estimate) else exact
    except Exception:
        return (
            exact
            if any((np.abs(_converted(value, float)) > _EXACT_FLOATS).any() for value in _integers(args))
            else rough
        )


def _is_number(value: Any) -> bool:
    return _floats(value) is not None and number_kind(pd.Series(np.ravel(value)).dropna()) in ("integer", "float")


def operate(name: str, left: Any, right: Any) -> Any:
    if name == "xor" and (_is_number(left) or _is_number(right)):
        raise ValueError("between numbers, ^ is not a power but an exclusive or. Write ** for a power.")
    return without_overflow(getattr(operator, name), (left, right))
