"""Calling the user's own functions, whether they were written for arrays or for single numbers."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._core import Array, Function

UserFunction = Callable[[Any], Any]


def _apply(function: UserFunction, t: Array) -> Array:
    # An array of one element would pass through `if t > c` as if it were a number.
    points = np.resize(t, max(t.size, 2))
    try:
        values = np.asarray(function(points), dtype=float)
        if values.shape == points.shape:
            return values[: t.size].reshape(t.shape)
    except (TypeError, ValueError, AttributeError):
        pass  # written for single numbers; if it is simply broken, it fails again below
    return np.array([function(point) for point in t.ravel()], dtype=float).reshape(t.shape)


def call(name: str, function: UserFunction, t: Any, *, signed: bool = True, pole: bool = False) -> Array:
    """`function` at each t. Its values must be finite (but for a `pole` at 0), and >= 0 unless `signed`."""
    t = np.asarray(t, dtype=float)
    with np.errstate(all="ignore"):
        values = _apply(function, t)
        bad = ~np.isfinite(values) & ~np.isnan(t)
        if pole:
            bad &= ~((t == 0) & (values == np.inf))
        if not signed:
            bad |= values < 0
    if bad.any():
        needed = "finite" if signed else "finite and not negative"
        raise ValueError(f"{name}(t) returned {values[bad][0]:g} at t = {t[bad][0]:g}; it must be {needed}.")
    return values


def derivative(function: Function, t: Any, least: float = 1.0) -> Array:
    """A central difference. The step is relative to t, down to a t of `least`."""
    t = np.asarray(t, dtype=float)
    step = 2.0**-20 * np.maximum(np.abs(t), least)
    above, below = t + step, t - step
    slopes: Array = (function(above) - function(below)) / (above - below)
    return slopes


def label(function: UserFunction) -> str:
    return str(getattr(function, "__name__", type(function).__name__)).strip("<>")
