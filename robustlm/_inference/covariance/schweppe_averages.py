"""Schweppe's averages: the means over j of ψ′(r_j/σw) and of ψ(r_j/σw)², as functions of w.

Written out for every row's w they cost n². Here they cost a sort.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import polynomial
from scipy.interpolate import CubicSpline

from ..._choices.norm import Norm, Pieces, polynomial_pieces
from ..._core import Array, Block, Distribution, Rows, distribution

Averages = Callable[[Array], tuple[Array, Array]]

_ON_EDGE = 1 + 1e-6  # in a level of two rows one lies right on the other's edge, and rounding must not tell
_EVALUATIONS = 3e7  # of a user's ψ, beyond which we interpolate in w


def schweppe_averages(rows: Rows, sresid: Callable[[Block], Array], norm: Norm) -> Averages:
    if (pieces := polynomial_pieces(norm)) is not None:
        return _by_running_sums(distribution(rows, lambda b: np.abs(sresid(b)), rows.gather_limit, 12), pieces)
    sizes = distribution(rows, sresid, 2**15, 8)
    weights = np.unique(
        distribution(rows, lambda block: block.ones if block.lev is None else block.lev, 2**15, 8).points
    )
    count = max(int(_EVALUATIONS / len(sizes.points)), 256)
    if len(weights) > count:
        weights = weights[np.linspace(0, len(weights) - 1, count).astype(int)]
    table = np.array(
        [
            [sizes.mean(norm.psi_deriv(sizes.points / w)), sizes.mean((w * norm.psi(sizes.points / w)) ** 2)]
            for w in weights
        ]
    )
    logs, first = np.unique(np.log(weights), return_index=True)
    if len(logs) == 1:
        return lambda w: (np.full(len(w), table[0, 0]), np.full(len(w), table[0, 1]))
    spline = CubicSpline(logs, table[first])

    def averages(w: Array) -> tuple[Array, Array]:
        d, p = spline(np.log(w)).T
        return d, p

    return averages


def _by_running_sums(sizes: Distribution, pieces: Pieces) -> Averages:
    """On each piece of ψ, the sum of a power of |r|/σw is a difference of running sums, times a power of w."""
    slopes = [polynomial.polyder(coefs) for _, coefs in pieces]
    squares = [polynomial.polymul(coefs, coefs) for _, coefs in pieces]
    powers = {k for coefs in (*slopes, *squares) for k in np.flatnonzero(coefs).tolist()}
    running = {k: np.r_[0, np.cumsum(sizes.masses * sizes.points**k)] for k in powers}

    def piece_mean(coefs: Array, start: Array, end: Array, w: Array) -> Array:
        total = np.zeros(len(w))
        for k in reversed(range(len(coefs))):  # Horner's rule in 1/w
            total /= w
            if coefs[k]:
                total += coefs[k] * (running[k][end] - running[k][start])
        return total

    def averages(weights: Array) -> tuple[Array, Array]:
        order = weights.argsort()  # sorted look-ups stay in the cache
        w = weights[order]
        d, p, start = np.zeros(len(w)), np.zeros(len(w)), np.zeros(len(w), dtype=np.intp)
        for (edge, _), slope, square in zip(pieces, slopes, squares, strict=True):
            end = sizes.points.searchsorted(edge * w * _ON_EDGE, side="right")
            d[order] += piece_mean(slope, start, end, w)
            p[order] += piece_mean(square, start, end, w) * w * w
            start = end
        return d, p

    return averages
