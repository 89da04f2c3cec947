"""Call a user's own function, such as a custom psi, whether it was written for arrays or for single numbers."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._core import Array, Function

UserFunction = Callable[[Any], Any]


def _apply(function: UserFunction, t: Array) -> Array:
    """Return `function` at each element of `t`: in one vectorized call if that works, and else one by one."""
    # Pass at least two points: a function for single numbers would accept a one-element array in `if t > c`.
    points = np.resize(t, max(t.size, 2))
    try:
        values = np.asarray(function(points), dtype=float)
        if values.shape == points.shape:
            return values[: t.size].reshape(t.shape)
    except (TypeError, ValueError, AttributeError):
        pass  # the function takes single numbers; if it is simply broken, it fails again below
    return np.array([function(point) for point in t.ravel()], dtype=float).reshape(t.shape)


def call(name: str, function: UserFunction, t: Any, *, signed: bool = True, pole: bool = False) -> Array:
    """Return the user's `function` at each element of `t`, after checking its values.

    The values must be finite wherever t is not NaN, though `pole` allows +inf at t = 0. They must not be negative
    unless `signed`. `name` is the function's name in the error message.
    """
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
    """Return the derivative of `function` at `t` by central differences, with the step 2^-20 max(|t|, least).

    The relative step of about 1e-6 balances truncation against rounding error. With `least` = 0, the step never crosses
    zero, as a function of a distance requires.
    """
    t = np.asarray(t, dtype=float)
    step = 2.0**-20 * np.maximum(np.abs(t), least)
    above, below = t + step, t - step
    slopes: Array = (function(above) - function(below)) / (above - below)
    return slopes


def label(function: UserFunction) -> str:
    """Return the name of a user's function for display, such as "lambda" for a lambda."""
    return str(getattr(function, "__name__", type(function).__name__)).strip("<>")
