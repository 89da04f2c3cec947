"""Checks of single arguments, and two helpers (`quoted` and `plural`) that word messages.

A check raises a TypeError or ValueError that says what is allowed. Most take the argument's name, for that message, and
its value, and return the value as a plain Python type or a float array.
"""

import math
from collections.abc import Collection
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._core import Array


def number(name: str, value: Any) -> float:
    """Return a real number as a float. Booleans are refused."""
    if isinstance(value, bool) or not isinstance(value, float | int | Real):
        raise TypeError(f"{name} must be a number; got {value!r}.")
    return float(value)


def positive(name: str, value: Any, *, infinite: bool = False) -> float:
    """Return a number greater than 0 as a float. Infinity is allowed only if `infinite` is True."""
    checked = number(name, value)
    if not checked > 0 or (math.isinf(checked) and not infinite):
        raise ValueError(f"{name} must be positive{'' if infinite else ' and finite'} (> 0); got {value!r}.")
    return checked


def fraction(name: str, value: Any) -> float:
    """Return a number strictly between 0 and 1 as a float."""
    checked = number(name, value)
    if not 0 < checked < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1; got {value!r}.")
    return checked


def whole(name: str, value: Any, least: int) -> int:
    """Return a whole number that is at least `least` as an int."""
    checked = number(name, value)
    if not (checked >= least and checked.is_integer()):
        kind = "positive" if least else "non-negative"
        raise ValueError(f"{name} must be a {kind} whole number (>= {least}); got {value!r}.")
    return int(checked)


def switch(name: str, value: Any) -> bool:
    """Return a Python or NumPy boolean as a bool. Other values, such as 0 and 1, are refused."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def choice(name: str, value: Any, options: Collection[str]) -> str:
    """Return the entry of `options` that matches the string `value`, ignoring case."""
    for option in options:
        if isinstance(value, str) and value.lower() == option.lower():
            return option
    error = ValueError if isinstance(value, str) else TypeError
    raise error(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}.")


def function(name: str, value: Any, *, optional: bool = False) -> None:
    """Raise a TypeError unless `value` is callable, or is None and `optional`."""
    if not callable(value) and not (optional and value is None):
        raise TypeError(f"{name} must be a function; got {value!r}.")


def finite_array(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    """Return `value` as a new float array, which must be finite and have this `shape`."""
    try:
        array = np.array(value, dtype=float, ndmin=len(shape))
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be an array of numbers; got {value!r}.") from error
    if array.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, to match the columns; got shape {array.shape}.")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite; got {array}.")
    return array


def quoted(names: Collection[Any], most: int = 8) -> str:
    """Return `names` quoted and separated by commas, for a message. Any beyond the first `most` are only counted."""
    shown = [repr(name.item() if isinstance(name, np.number | np.str_) else name) for name in list(names)[:most]]
    return ", ".join(shown) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def plural(count: float, one: str, many: str = "") -> str:
    """Return `count` followed by the words `one` if it is 1, and otherwise by `many`, which defaults to `one` + "s"."""
    return f"{count:,.12g} {one if count == 1 else many or one + 's'}"


def by_name(argument: str, value: Any, names: list[Any], named: bool) -> Array:
    """Return a finite vector with one number for each of the columns `names`.

    `named` says whether the names are the user's, and not generated ones such as "x1". If so, a Series or a dict is
    matched by label, and other labels are an error, except that a Series with pandas' default RangeIndex is matched by
    position. Anything else is matched by position. `argument` is the name for error messages.
    """
    value = pd.Series(value) if isinstance(value, dict) else value
    if isinstance(value, pd.Series) and named:
        if set(value.index) == set(names):
            value = value[names]
        elif not isinstance(value.index, pd.RangeIndex):
            raise ValueError(f"{argument} is labelled {quoted(value.index)}, not {quoted(names)}.")
    return finite_array(argument, value, (len(names),))


def start_transform(value: Any, width: int) -> Array:
    """Return the argument `start_transform`, which must be a nonsingular lower triangular matrix of order `width`.

    It is the starting value of the matrix A that standardises a row x as z = A(x − location), in the iteration for a
    robust scatter matrix or for leverage weights. The scatter that it implies is (AᵀA)⁻¹.
    """
    transform = finite_array("start_transform", value, (width, width))
    if not transform.diagonal().all():
        place = int(np.argmin(transform.diagonal() != 0))
        raise ValueError(f"start_transform has a zero on its diagonal, at [{place}, {place}]; it must have none.")
    if np.triu(transform, 1).any():
        raise ValueError("start_transform must be lower triangular, but has entries above its diagonal.")
    return transform


def covariance(argument: str, value: Any, names: list[Any]) -> Array:
    """Return a user's covariance matrix of the coefficients `names` as an array.

    A DataFrame is matched by label, and other labels are an error, except that one with pandas' default RangeIndex is
    matched by position, as anything else is. The matrix must be finite, and symmetric to within 1e-6 on the scale of
    correlations, apart from the rows and columns of coefficients whose variance is NaN.
    """
    if isinstance(value, pd.DataFrame) and set(value.index) == set(value.columns) == set(names):
        value = value.loc[names, names]
    elif isinstance(value, pd.DataFrame) and not isinstance(value.index, pd.RangeIndex):
        labels = value.index.union(value.columns, sort=False)
        raise ValueError(f"{argument} is labelled {quoted(labels)}, not {quoted(names)}.")
    matrix = np.array(value, dtype=float, ndmin=2)
    if matrix.shape != (len(names), len(names)):
        raise ValueError(
            f"{argument} must have a row and a column for each of {len(names)} coefficients; got {matrix.shape}."
        )
    part = matrix[np.ix_(*[~np.isnan(matrix.diagonal())] * 2)]
    sizes = np.sqrt(np.abs(part.diagonal()))
    if not np.isfinite(part).all() or (np.abs(part - part.T) > 1e-6 * np.outer(sizes, sizes)).any():
        raise ValueError(f"{argument} must be finite and symmetric.")
    return matrix
