"""Adaptive quadrature for expectations at the normal, of functions that may have kinks and jumps anywhere."""

from functools import cache

import numpy as np
from scipy import special
from scipy.interpolate import CubicHermiteSpline

from ..types import Array, Function

NORMAL_QUARTILE = float(special.ndtri(0.75))
# The table of g(s) = E min(Z², s²) ends at s = 9, where g is 1 to rounding error. With 1,024 cells per unit of s, cubic
# interpolation is also exact to rounding error.
_TABLE_END, _CELLS_PER_UNIT = 9, 1024


# The 7-point Gauss-Lobatto rule on [−1, 1]. Both ends are nodes, so no kink can hide between a node and an end.
_LEGENDRE = np.polynomial.Legendre.basis(6)
_NODES = np.r_[-1, _LEGENDRE.deriv().roots().real, 1]  # from NumPy 2.5 on, roots have a complex type
_WEIGHTS = 1 / (7 * 6 * _LEGENDRE(_NODES) ** 2)  # scaled to sum to 1


def panel_integrals(function: Function, starts: Array, widths: Array) -> Array:
    """Return the integral of `function` over each interval [start, start + width], by the Gauss-Lobatto rule."""
    points = starts[:, None] + widths[:, None] * ((_NODES + 1) / 2)
    return np.asarray(function(points.ravel()).reshape(points.shape) @ _WEIGHTS * widths)


def integrate(function: Function, edges: Array) -> tuple[Array, Array]:
    """Integrate `function` adaptively, halving the intervals between `edges` until each is accurate to about 1e-13.

    Returns the sorted left ends of the final intervals and the integral over each. SciPy's `quad` evaluates one point
    at a time, which is a hundred times slower for array functions.

    The tolerance is relative to the integral over the original interval plus the mean of those integrals. Halving stops
    without an error after 45 rounds, or if 4,096 intervals are still inexact, as for a noisy function.
    """
    starts, widths = edges[:-1], np.diff(edges)
    whole = panel_integrals(function, starts, widths)
    tolerance = 1e-13 * (np.abs(whole) + np.abs(whole).mean())
    done: list[tuple[Array, Array]] = []
    for _ in range(45):
        starts, widths, tolerance = (np.r_[starts, starts + widths / 2], np.tile(widths / 2, 2), np.tile(tolerance, 2))
        halves = panel_integrals(function, starts, widths)
        inexact = np.tile(np.abs(halves.reshape(2, -1).sum(axis=0) - whole), 2) > tolerance
        done.append((starts[~inexact], halves[~inexact]))
        starts, widths, whole, tolerance = starts[inexact], widths[inexact], halves[inexact], tolerance[inexact]
        if not 0 < len(starts) < 4096:
            break
    starts, integrals = (np.concatenate(column) for column in zip(*done, (starts, whole), strict=True))
    order = starts.argsort()
    return starts[order], integrals[order]


def chi_expectation(function: Function, df: int) -> float:
    """Return E function(R), where R² is χ² with `df` degrees of freedom."""
    log_constant = (1 - df / 2) * np.log(2) - special.gammaln(df / 2)

    def integrand(r: Array) -> Array:
        return np.asarray(function(r) * np.exp(log_constant + (df - 1) * np.log(r) - r * r / 2))

    # R has negligible probability beyond 10 from √df. The lower end is positive because log r is taken.
    edges = np.linspace(max(df**0.5 - 10, 1e-15), df**0.5 + 10, 33)
    return float(integrate(integrand, edges)[1].sum())


def normal_expectation(function: Function) -> float:
    """Return E function(Z), where Z is standard normal."""
    return chi_expectation(lambda z: (function(z) + function(-z)) / 2, 1)


def _clipped_square_formula(s: Array) -> Array:
    """Return g(s) = E min(Z², s²) from a closed form that avoids cancellation for both large and small s."""
    # Beyond 40 the tail terms underflow to zero, and an infinite s would give NaN.
    s = np.minimum(s, 40.0)
    tail = special.erfc(s * 0.5**0.5)
    g: Array = 1 - tail - s * np.exp(-s * s / 2) * (2 / np.pi) ** 0.5 + s * s * tail
    if (small := s < 0.25).any():  # here the first three terms cancel, so use their sum, the slower χ²₃ cdf
        g[small] = special.chdtr(3, s[small] ** 2) + s[small] ** 2 * tail[small]
    return g


@cache
def _spline_table() -> Array:
    """Return the coefficients of the cubic Hermite spline of g(s) = E min(Z², s²), with one column per cell."""
    s = np.arange(_TABLE_END * _CELLS_PER_UNIT + 2) / _CELLS_PER_UNIT
    spline = CubicHermiteSpline(
        s * _CELLS_PER_UNIT, _clipped_square_formula(s), 2 * s * special.erfc(s * 0.5**0.5) / _CELLS_PER_UNIT
    )
    return np.ascontiguousarray(spline.c)


def clipped_square_mean(s: Array) -> Array:
    """Return g(s) = E min(Z², s²) for a standard normal Z.

    Large arrays are interpolated in a table, which is several times faster than evaluating erfc.
    """
    # The table does not pay for small arrays (a heuristic limit), and cannot be indexed by a negative s or NaN.
    if s.size < 8192 or not s.min() >= 0:
        return _clipped_square_formula(s)
    places = np.minimum(s, _TABLE_END) * _CELLS_PER_UNIT
    cells = places.astype(np.intp)
    places -= cells
    first, *rest = _spline_table()
    g: Array = first.take(cells)
    for coefficients in rest:
        g *= places
        g += coefficients.take(cells)
    if (small := s < 0.25).any():  # g is small here, so the table's relative error would be too large
        g[small] = _clipped_square_formula(s[small])
    return g
