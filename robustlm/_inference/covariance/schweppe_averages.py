"""The averaged diagonals D and P of Schweppe's estimator, as functions of the leverage weight w.

D(w) is the mean over all rows j of ψ′(rⱼ/σw), and P(w) is w² times the mean of ψ(rⱼ/σw)². Evaluating these directly for
every row's w takes n² operations; the methods here cost about as much as a sort.

They enter the covariance σ²(XᵀDX)⁻¹(XᵀPX)(XᵀDX)⁻¹. `distribution(rows, values, limit, digits)` summarises per-row
values as points with masses: exactly for up to `limit` rows, and otherwise by merging values that agree in that many
binary `digits`. `block.lev` holds the leverage weights.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import polynomial
from scipy.interpolate import CubicSpline

from ..._choices.norm import Norm, Pieces, polynomial_pieces
from ..._core import Array, Block, Distribution, Rows, distribution

Averages = Callable[[Array], tuple[Array, Array]]

# The breakpoints of ψ are widened by this factor. In a level of two rows, one residual lies exactly on the other's
# breakpoint, and rounding must not decide on which side it falls.
_BREAKPOINT_MARGIN = 1 + 1e-6
_MAX_EVALUATIONS = 3e7  # of a general ψ, beyond which we interpolate in w; this trades time against accuracy


def schweppe_averages(rows: Rows, sresid: Callable[[Block], Array], norm: Norm) -> Averages:
    """Return a function that maps leverage weights w to the pair D(w), P(w). `sresid` gives a block's r/σ.

    A piecewise polynomial ψ is averaged by running sums. Any other is tabulated and interpolated in log w.
    """
    if (pieces := polynomial_pieces(norm)) is not None:
        return _by_running_sums(distribution(rows, lambda b: np.abs(sresid(b)), rows.gather_limit, 12), pieces)
    resid = distribution(rows, sresid, 2**15, 8)
    weights = np.unique(distribution(rows, lambda b: b.sqrt_weights if b.lev is None else b.lev, 2**15, 8).points)
    count = max(int(_MAX_EVALUATIONS / len(resid.points)), 256)
    if len(weights) > count:
        weights = weights[np.linspace(0, len(weights) - 1, count).astype(int)]
    r = resid.points
    table = np.array([[resid.mean(norm.psi_deriv(r / w)), resid.mean((w * norm.psi(r / w)) ** 2)] for w in weights])
    logs, first = np.unique(np.log(weights), return_index=True)
    if len(logs) == 1:
        return lambda w: (np.full(len(w), table[0, 0]), np.full(len(w), table[0, 1]))
    spline = CubicSpline(logs, table[first])
    return lambda w: tuple(spline(np.log(w)).T)


def _by_running_sums(sizes: Distribution, pieces: Pieces) -> Averages:
    """Return the function w ↦ (D, P) for a piecewise polynomial ψ, given the distribution `sizes` of |r|/σ.

    On each piece of ψ, the sum of a power of |r|/σw is a difference of two running sums times a power of w.
    """
    slopes = [polynomial.polyder(coefs) for _, coefs in pieces]
    squares = [polynomial.polymul(coefs, coefs) for _, coefs in pieces]
    powers = {k for coefs in (*slopes, *squares) for k in np.flatnonzero(coefs).tolist()}
    running = {k: np.r_[0, np.cumsum(sizes.masses * sizes.points**k)] for k in powers}

    def piece_mean(coefs: Array, start: Array, end: Array, w: Array) -> Array:
        """Return what the sorted residuals from `start` to `end` add to the mean of a polynomial in |r|/σw."""
        total = np.zeros(len(w))
        for k in reversed(range(len(coefs))):  # Horner's rule in 1/w
            total /= w
            if coefs[k]:
                total += coefs[k] * (running[k][end] - running[k][start])
        return total

    def averages(weights: Array) -> tuple[Array, Array]:
        """Return D and P for each of the leverage `weights`."""
        order = weights.argsort()  # sorted look-ups stay in the cache
        w = weights[order]
        d, p, start = np.zeros(len(w)), np.zeros(len(w)), np.zeros(len(w), dtype=np.intp)
        for (edge, _), slope, square in zip(pieces, slopes, squares, strict=True):
            end = sizes.points.searchsorted(edge * w * _BREAKPOINT_MARGIN, side="right")
            d[order] += piece_mean(slope, start, end, w)
            p[order] += piece_mean(square, start, end, w) * w * w
            start = end
        return d, p

    return averages
