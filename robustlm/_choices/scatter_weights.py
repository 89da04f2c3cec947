"""The weight functions u(t) and w(t) of a distance t, one class for each family."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.optimize import brentq

from .._core import Array
from .._core.numerics import bisquare
from .._core.numerics.quadrature import chi_expectation
from .._core.scatter.sums import Equations, ScatterWeights
from .._support import UserFunction, checks, user_functions
from .calibration import corrections, cutoff_factor

Pair = Callable[[Array], tuple[Array, Array]]


class Functions(NamedTuple):
    """A family's functions for a given number of columns."""

    label: str
    values: Pair  # u and w
    slopes: Pair
    flat: float = 0.0  # the distance within which both are 1


class Family(ABC):
    @abstractmethod
    def _functions(self, m: int) -> Functions: ...

    def _cutoff_factor(self, n: float, m: int, alpha: float) -> float:
        return 1.0

    def _equations(self, m: int, v: str) -> Equations:
        """Raises if they can have no solution."""
        functions = self._functions(m)

        def with_v(pair: Pair) -> Callable[[Array], ScatterWeights]:
            def weights(t: Array) -> ScatterWeights:
                u, w = pair(t)
                return u, w, u if v == "u" else None

            return weights

        return Equations(with_v(functions.values), with_v(functions.slopes), functions.flat)


def shrinks(family: Family) -> bool:
    return bool(getattr(family, "shrinkage", 0))


def scatter_functions(family: Family, m: int) -> Functions:
    return family._functions(m)


def scatter_equations(family: Family, m: int, v: str) -> Equations:
    return family._equations(m, v)


def distance_cutoff(family: Family, n: float, m: int, alpha: float) -> float:
    """The distance that a share `alpha` of the n rows of a fit exceed, if they are normal."""
    return float((special.chdtri(m, alpha) * family._cutoff_factor(n, m, alpha)) ** 0.5)


def _clipped(label: str, low: float, high: float, cw: float) -> Functions:
    """u = clip(t², low, high)/t² and w = min(1, cw/t)."""

    def values(t: Array) -> tuple[Array, Array]:
        inverse = 1 / t
        square = inverse * inverse
        u = np.minimum(1, high * square)
        return np.maximum(u, low * square) if low else u, np.minimum(1, cw * inverse)

    def slopes(t: Array) -> tuple[Array, Array]:
        inside = (t * t >= low) & (t * t <= high)
        return np.where(inside, 0, -2 * values(t)[0] / t), np.where(t > cw, -cw / (t * t), 0)

    return Functions(label, values, slopes, 0.0 if low else min(high**0.5, cw))


@dataclass(frozen=True)
class Huber(Family):
    """u = min(1, cu/t²) and w = min(1, cw/t). By default cu is the 0.9 quantile of χ²_m, and cw = √cu."""

    cu: float | None = None
    cw: float | None = None

    def __post_init__(self) -> None:
        for name in ("cu", "cw"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, checks.positive(f"Huber's {name}", getattr(self, name), infinite=True))

    def _functions(self, m: int) -> Functions:
        cu = self.cu or float(special.chdtri(m, 0.1))
        cw = self.cw or cu**0.5
        return _clipped(f"Huber(cu={cu:.5g}, cw={cw:.5g})", 0, cu, cw)

    def _equations(self, m: int, v: str) -> Equations:
        if self.cu is not None and self.cu <= m and v == "one":
            raise ValueError(
                f"No solution exists for Huber's cu <= m with v='one': cu = {self.cu:g}, and m = {m}. Raise cu."
            )
        return super()._equations(m, v)


@lru_cache(maxsize=1024)
def _minimax_constants(eps: float, m: int) -> tuple[float, float, float]:
    """a, b and cw."""

    def edge(t: float) -> float:
        return (
            math.exp((1 - m / 2) * math.log(2) - math.lgamma(m / 2) + m / 2 * math.log(t) - t / 2) / abs(t - m)
            if t
            else 0
        )

    def excess(kappa: float) -> float:
        a, b = max(m - kappa, 0), m + kappa
        return float(special.chdtr(m, b) - special.chdtr(m, a) + edge(a) + edge(b) - 1 / (1 - eps))

    def location(c: float) -> float:
        return float(2 * math.exp(-c * c / 2) / math.sqrt(2 * math.pi) / c - 2 * special.ndtr(-c) - eps / (1 - eps))

    kappa = brentq(excess, 1e-9, 100 + 20 * m**0.5, xtol=1e-14)
    return max(m - kappa, 0), m + kappa, brentq(location, 1e-12, 40, xtol=1e-14)


@dataclass(frozen=True)
class Minimax(Family):
    """Huber's minimax weights for a share `eps` of gross errors."""

    eps: float = 0.05

    def __post_init__(self) -> None:
        object.__setattr__(self, "eps", checks.fraction("Minimax's eps", self.eps))

    def _functions(self, m: int) -> Functions:
        return _clipped(f"Minimax(eps={self.eps:g})", *_minimax_constants(self.eps, m))


@dataclass(frozen=True)
class StudentT(Family):
    """u = w = (df + m)/(df + t²): the maximum-likelihood weights of a multivariate t."""

    df: float = 5.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "df", checks.positive("StudentT's df", self.df))

    def _functions(self, m: int) -> Functions:
        def values(t: Array) -> tuple[Array, Array]:
            u = (self.df + m) / (self.df + t * t)
            return u, u

        def slopes(t: Array) -> tuple[Array, Array]:
            slope = -2 * t * (self.df + m) / (self.df + t * t) ** 2
            return slope, slope

        return Functions(f"StudentT(df={self.df:g})", values, slopes)


@dataclass(frozen=True)
class Tyler(Family):
    """u = m/t² and w = 1/t. They fix the shape only; the size puts the median squared distance at χ²_m's.

    With `shrinkage`, a share or "auto", that much of the shape is the diagonal of squared MADs, which also sets the
    size. It then needs only three rows, however many the columns are.
    """

    shrinkage: float | str = 0.0

    def __post_init__(self) -> None:
        if isinstance(self.shrinkage, str):
            object.__setattr__(self, "shrinkage", checks.choice("Tyler's shrinkage", self.shrinkage, ["auto"]))
        elif not 0 <= checks.number("Tyler's shrinkage", self.shrinkage) <= 1:
            raise ValueError(f"Tyler's shrinkage must be a share from 0 to 1, or 'auto'; got {self.shrinkage!r}.")

    def _functions(self, m: int) -> Functions:
        return Functions("Tyler", lambda t: (m / (t * t), 1 / t), lambda t: (-2 * m / t**3, -1 / (t * t)))

    def _equations(self, m: int, v: str) -> Equations:
        """v = u gives the same shape, but iterates badly near a row; it only settles the size afterwards."""
        return super()._equations(m, "one")


@lru_cache(maxsize=64)
def bisquare_tuning(breakdown: float, m: int) -> float:
    def excess(c: float) -> float:
        moments = (
            np.cumprod([1, m, m + 2, m + 4]) * special.chdtr(m + np.arange(0, 8, 2), c * c) / c ** np.arange(0, 8, 2)
        )
        return float(1 - moments @ [1, -3, 3, -1] - breakdown)  # E ρ(R/c), from the partial moments of χ²

    return float(brentq(excess, 0.5, 2 * (3 * m / breakdown) ** 0.5, xtol=1e-14))


@dataclass(frozen=True)
class HighBreakdown(Family):
    breakdown: float = 0.5

    def __post_init__(self) -> None:
        if not 0 < checks.number("breakdown", self.breakdown) <= 0.5:
            raise ValueError(f"breakdown must be above 0 and at most 0.5; got {self.breakdown!r}.")


@dataclass(frozen=True)
class MCD(HighBreakdown):
    """The minimum covariance determinant, which is the one to screen for outliers with.

    The raw estimate is the mean and covariance of those rows, all but about a share `breakdown`, whose covariance
    has the least determinant. With `reweight`, every row within its 97.5% cut-off is then taken back in.
    """

    reweight: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "reweight", checks.switch("reweight", self.reweight))

    def _functions(self, m: int) -> Functions:
        def undefined(t: Array) -> tuple[Array, Array]:
            raise TypeError("The MCD keeps rows by their rank, and has no weight functions.")

        return Functions(f"MCD(breakdown={self.breakdown:g}{', raw' * (not self.reweight)})", undefined, undefined)

    def _cutoff_factor(self, n: float, m: int, alpha: float) -> float:
        return cutoff_factor(mcd_corrections(self, n, m), alpha)

    def _equations(self, m: int, v: str) -> Equations:
        if v != "one":
            raise ValueError("v does not apply to MCD, whose size is fixed by its breakdown point. Leave v='one'.")
        return super()._equations(m, v)


def mcd_corrections(family: MCD, n: float, m: int) -> Array:
    """The logarithms of its small-sample factors: those of the cut-offs, and last that of the covariance."""
    return np.split(corrections("mcd", family.breakdown, n, m), 2)[not family.reweight]


@dataclass(frozen=True)
class Bisquare(HighBreakdown):
    """The S-estimate with Tukey's bisquare, which withstands a share `breakdown` of bad rows."""

    def _functions(self, m: int) -> Functions:
        c = bisquare_tuning(float(self.breakdown), m)

        def values(t: Array) -> tuple[Array, Array]:
            u = bisquare.weight(t / c)
            return u, u

        def slopes(t: Array) -> tuple[Array, Array]:
            slope = -4 * t / c**2 * np.maximum(1 - (t / c) ** 2, 0)
            return slope, slope

        return Functions(f"Bisquare(breakdown={self.breakdown:g})", values, slopes)

    def _cutoff_factor(self, n: float, m: int, alpha: float) -> float:
        return cutoff_factor(corrections("bisquare", self.breakdown, n, m), alpha)

    def _equations(self, m: int, v: str) -> Equations:
        """An S-estimate solves the same equations, with a v that holds mean ρ at its target (Lopuhaä 1989)."""
        if v != "one":
            raise ValueError("v does not apply to Bisquare, whose size is fixed by its breakdown point. Leave v='one'.")
        c, functions = bisquare_tuning(float(self.breakdown), m), self._functions(m)

        def weights(t: Array) -> ScatterWeights:
            rho, slope = bisquare.rho_and_slope(t / c)
            return *functions.values(t), c * c / (6 * m) * (slope - 2 * (rho - self.breakdown))

        def slopes(t: Array) -> ScatterWeights:
            du, dw = functions.slopes(t)
            return du, dw, du * t * t / m

        return Equations(weights, slopes)


@dataclass(frozen=True)
class Custom(Family):
    """Your own u(t) and w(t), for arrays or single numbers. Missing derivatives are taken numerically."""

    u: UserFunction
    w: UserFunction
    u_deriv: UserFunction | None = None
    w_deriv: UserFunction | None = None

    def __post_init__(self) -> None:
        for name, function in vars(self).items():
            checks.function(name, function, optional=name.endswith("deriv"))

    def _functions(self, m: int) -> Functions:
        def value(name: str, t: Array) -> Array:
            return user_functions.call(name, getattr(self, name), t, signed=False)

        def slope(name: str, t: Array) -> Array:
            if (given := getattr(self, f"{name}_deriv")) is not None:
                return user_functions.call(f"{name}_deriv", given, t)
            return user_functions.derivative(lambda points: value(name, points), t, least=0)

        label = f"Custom({user_functions.label(self.u)}, {user_functions.label(self.w)})"
        return Functions(label, lambda t: (value("u", t), value("w", t)), lambda t: (slope("u", t), slope("w", t)))

    def _equations(self, m: int, v: str) -> Equations:
        """With v = 1 the trace of the equation asks for mean u·t² = m."""
        t = np.geomspace(1e-3, 600, 200)
        moments = user_functions.call("u", self.u, t) * t * t
        if v == "one" and 0 < moments.max() <= m * (1 + 1e-12) and 0 <= moments.min() < m * (1 - 1e-9):
            raise ValueError(f"No solution exists with v='one': u(t)·t² must rise above m = {m}. Loosen u.")
        return super()._equations(m, v)


_NAMED: dict[str, Family] = {
    "huber": Huber(), "minimax": Minimax(), "t": StudentT(), "tyler": Tyler(), "bisquare": Bisquare(), "mcd": MCD(),
}  # fmt: skip


def resolve_family(weights: Family | str | None) -> Family:
    if weights is None or isinstance(weights, str):
        return _NAMED[checks.choice("weights", "huber" if weights is None else weights, _NAMED)]
    if not isinstance(weights, Family):
        raise TypeError(
            f"weights must be a name such as 'mcd', or an object such as robust_cov.Minimax(0.1); got {weights!r}."
        )
    return weights


def normal_correction(equations: Equations, m: int) -> float | None:
    """The τ² with E u(τR)(τR)²/m = E v(τR). None if every τ serves, as for Tyler's weights."""

    def excess(log_tau: float) -> float:
        def integrand(r: Array) -> Array:
            t = r * math.exp(log_tau)
            u, _, v = equations.weights(t)
            values: Array = u * t * t / m - (1 if v is None else v)
            return values

        return chi_expectation(integrand, m)

    if max(abs(excess(-1)), abs(excess(1))) < 1e-10:
        return None
    # Walk from τ = 1 to the nearest rise through zero: a redescending u also has a root at which the excess falls.
    direction, here = (-1.0 if excess(0) > 0 else 1.0), 0.0
    for step in np.geomspace(0.1, 3, 30):
        there = here + direction * step
        if excess(there) * direction > 0:
            return math.exp(2 * brentq(excess, here, there, xtol=1e-13))
        here = there
    raise ValueError(
        "No solution exists for these weights at normal data: the mean of u(t)·t² never equals m times that of v(t). "
        "With v='one', u(t)·t² must rise above m. Loosen u, or pass consistency=False."
    )
