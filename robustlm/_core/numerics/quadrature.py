"""Expectations of functions with kinks and jumps in unknown places."""

from functools import cache

import numpy as np
from scipy import special
from scipy.interpolate import CubicHermiteSpline

from ..types import Array, Function

NORMAL_QUARTILE = float(special.ndtri(0.75))
_FLAT, _CELLS = 9, 1024  # where g is 1 to rounding, and the cells of its table in a unit


@cache
def _lobatto(count: int = 7) -> tuple[Array, Array]:
    """Nodes and weights on [0, 1]. The ends are nodes, so no kink can hide between a node and an edge."""
    legendre = np.polynomial.Legendre.basis(count - 1)
    nodes = np.r_[-1, legendre.deriv().roots().real, 1]  # from NumPy 2.5 on, roots have a complex type
    return (nodes + 1) / 2, 1 / (count * (count - 1) * legendre(nodes) ** 2)


def panel_integrals(function: Function, starts: Array, widths: Array) -> Array:
    nodes, weights = _lobatto()
    points = starts[:, None] + widths[:, None] * nodes
    integrals: Array = function(points.ravel()).reshape(points.shape) @ weights * widths
    return integrals


def integrate(function: Function, edges: Array) -> tuple[Array, Array]:
    """Halve the panels between `edges` until each is exact; return their sorted starts and integrals.

    SciPy's `quad` asks for one point at a time, which is a hundred times slower with array functions.
    """
    starts, widths = edges[:-1], np.diff(edges)
    whole = panel_integrals(function, starts, widths)
    allowed = 1e-13 * (np.abs(whole) + np.abs(whole).mean())
    done: list[tuple[Array, Array]] = []
    for _ in range(45):
        starts, widths, allowed = (np.r_[starts, starts + widths / 2], np.tile(widths / 2, 2), np.tile(allowed, 2))
        halves = panel_integrals(function, starts, widths)
        rough = np.tile(np.abs(halves.reshape(2, -1).sum(axis=0) - whole), 2) > allowed
        done.append((starts[~rough], halves[~rough]))
        starts, widths, whole, allowed = starts[rough], widths[rough], halves[rough], allowed[rough]
        if not 0 < len(starts) < 4096:
            break
    starts, integrals = (np.concatenate(column) for column in zip(*done, (starts, whole), strict=True))
    order = starts.argsort()
    return starts[order], integrals[order]


def chi_expectation(function: Function, df: int) -> float:
    """E function(R), where R² is χ² with `df` degrees of freedom."""
    log_constant = (1 - df / 2) * np.log(2) - special.gammaln(df / 2)

    def integrand(r: Array) -> Array:
        values: Array = function(r) * np.exp(log_constant + (df - 1) * np.log(r) - r * r / 2)
        return values

    edges = np.linspace(max(df**0.5 - 10, 1e-15), df**0.5 + 10, 33)
    return float(integrate(integrand, edges)[1].sum())


def normal_expectation(function: Function) -> float:
    """E function(Z), where Z is standard normal."""
    return chi_expectation(lambda z: (function(z) + function(-z)) / 2, 1)


def _clipped_square_mean(s: Array) -> Array:
    """In a form that does not cancel for large s."""
    s = np.minimum(s, 40.0)
    tail = special.erfc(s * 0.5**0.5)
    g: Array = 1 - tail - s * np.exp(-s * s / 2) * (2 / np.pi) ** 0.5 + s * s * tail
    small = s < 0.25  # there the first terms cancel instead; they equal the slower χ²₃ cdf
    if small.any():
        g[small] = special.chdtr(3, s[small] ** 2) + s[small] ** 2 * tail[small]
    return g


@cache
def _cubics() -> Array:
    """The coefficients of Hermite's cubics for g, in cells that are small enough for them to be right to rounding."""
    s = np.arange(_FLAT * _CELLS + 2) / _CELLS
    spline = CubicHermiteSpline(s * _CELLS, _clipped_square_mean(s), 2 * s * special.erfc(s * 0.5**0.5) / _CELLS)
    return np.ascontiguousarray(spline.c)


def clipped_square_mean(s: Array) -> Array:
    """g(s) = E min(Z², s²). For many values a table is several times quicker than erfc."""
    if s.size < 8192 or not s.min() >= 0:
        return _clipped_square_mean(s)
    places = np.minimum(s, _FLAT) * _CELLS
    cells = places.astype(np.intp)
    places -= cells
    first, *rest = _cubics()
    g: Array = first.take(cells)
    for coefficients in rest:
        g *= places
        g += coefficients.take(cells)
    if (small := s < 0.25).any():  # there g is small, and so is the error that it can bear
        g[small] = _clipped_square_mean(s[small])
    return g
