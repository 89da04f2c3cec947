"""The bisquare with c = 1 and a maximum of 1, from which both S-estimates are built."""

import numpy as np

from ..types import Array

S_TUNING = 1.54764  # gives E ρ(Z/c) = 1/2
MM_TUNING = 4.685061  # gives an efficiency of 95%


def _room(s: Array) -> Array:
    """1 − s², or 0. It works in place, since this is the innermost loop of an MM fit."""
    room = np.asarray(s * s)
    np.subtract(1, room, out=room)
    return np.asarray(np.maximum(room, 0, out=room))


def rho(s: Array) -> Array:
    room = _room(s)
    cube = room * room
    cube *= room
    values: Array = 1 - cube
    return values


def weight(s: Array) -> Array:
    """ρ′(s)/s, scaled to 1 at 0."""
    room = _room(s)
    room *= room
    return room


def rho_and_slope(s: Array) -> tuple[Array, Array]:
    """ρ(s) and s·ρ′(s)."""
    square = np.minimum(s * s, 1)
    room = 1 - square
    weights = room * room
    return 1 - weights * room, 6 * square * weights


def s_chi(t: Array) -> tuple[Array, Array]:
    """The χ of the S-scale of regression, and t·χ′."""
    return rho_and_slope(t * (1 / S_TUNING))


def _order_statistic(sizes: Array, some: Array, place: int) -> Array:
    chosen = sizes.take(some, -1)
    chosen.partition(place)
    return np.asarray(chosen[..., place])


def s_scales(sizes: Array, freq: Array, target: float, guess: Array | None, steps: int) -> Array:
    """For each row of `sizes`, Newton steps towards the σ with Σ ρ(size/σ) = target."""
    if guess is None:
        reached = freq.cumsum()
        some = reached.searchsorted((np.arange(101) + 0.5) * (reached[-1] / 101))  # a rough quantile will do
        # It must lie beyond all but `target` of the rows. With few rows, an elemental fit's median is mere rounding.
        place = min(int(101 * (1 - (target - 0.25) / reached[-1])), 100)
        middle = _order_statistic(sizes, some, place)
        guess = np.maximum(2.3 * middle, 1e-150)  # ρ(1/2.3) is near 1/2
    spare = freq.sum() - target
    for _ in range(steps):  # ρ is 1 − room³, and s·ρ′ is 6(room² − room³)
        room = sizes * (1 / guess)[..., None]
        np.subtract(1, np.square(room, out=room), out=room)
        power = np.square(np.maximum(room, 0, out=room))
        squares, cubes = power @ freq, np.multiply(power, room, out=power) @ freq
        guess = guess * np.exp(np.minimum(np.maximum((spare - cubes) / (6 * (squares - cubes) + 1e-300), -1), 1))
    return guess
