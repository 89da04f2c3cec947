"""The bisquare with c = 1 and a maximum of 1, from which both S-estimates are built."""

import numpy as np

from .types import Array

S_TUNING = 1.54764  # gives E ρ(Z/c) = 1/2


def _room(s: Array) -> Array:
    room: Array = 1 - np.minimum(s * s, 1)
    return room


def rho(s: Array) -> Array:
    room = _room(s)
    values: Array = 1 - room * room * room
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


def s_scales(sizes: Array, freq: Array, target: float, guess: Array | None, steps: int) -> Array:
    """For each row of `sizes`, Newton steps towards the σ with Σ ρ(size/σ) = target."""
    if guess is None:
        if freq.min() == freq.max():
            middle = np.partition(sizes, len(freq) // 2, axis=1)[:, len(freq) // 2]
        else:
            order = sizes.argsort(axis=1)
            place = (freq[order].cumsum(axis=1) > freq.sum() / 2).argmax(axis=1)
            middle = sizes[np.arange(len(sizes)), order[np.arange(len(sizes)), place]]
        guess = np.maximum(2.3 * middle, 1e-150)  # ρ(1/2.3) is near 1/2
    for _ in range(steps):
        values, slopes = rho_and_slope(sizes / guess[:, None])
        guess = guess * np.exp(np.clip((values @ freq - target) / (slopes @ freq + 1e-300), -1, 1))
    return guess
