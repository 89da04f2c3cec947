"""The norms, and the one that each form of the argument `M` stands for."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from statsmodels.robust import norms as sm_norms

from .._core import Array
from .._core.numerics import bisquare
from .._core.numerics.quadrature import integrate, panel_integrals
from .._support import UserFunction, checks, user_functions
from .norm import Norm, Pieces, TunedNorm


def _floats(t: ArrayLike) -> Array:
    return np.asarray(t, dtype=float)


def _clip(t: ArrayLike, bound: float) -> Array:
    return _floats(_floats(t).clip(-bound, bound))


@dataclass(frozen=True)
class LeastSquares(TunedNorm):
    """ψ(t) = t. It resists nothing, and is here for comparison."""

    _redescends = False

    def __str__(self) -> str:
        return "LeastSquares"

    def rho(self, t: ArrayLike) -> Array:
        return _floats(_floats(t) ** 2 / 2)

    def psi(self, t: ArrayLike) -> Array:
        return _floats(t) * 1.0

    def psi_deriv(self, t: ArrayLike) -> Array:
        return np.ones(np.shape(t))

    @property
    def _pieces(self) -> Pieces:
        return [(math.inf, [0, 1])]

    @classmethod
    def from_efficiency(cls, efficiency: float) -> LeastSquares:
        """Least squares has no tuning: its efficiency is 1."""
        if efficiency != 1:
            raise ValueError(f"efficiency must be 1 for LeastSquares, which has no tuning; got {efficiency!r}.")
        return cls()


@dataclass(frozen=True)
class Huber(TunedNorm):
    """ψ(t) is t clipped to [−c, c]. The default is 95% efficient at the normal."""

    c: float = 1.345
    _redescends = False

    def rho(self, t: ArrayLike) -> Array:
        psi = self.psi(t)
        return _floats(psi * (_floats(t) - psi / 2))

    def psi(self, t: ArrayLike) -> Array:
        return _clip(t, self.c)

    def psi_deriv(self, t: ArrayLike) -> Array:
        return _floats(np.abs(t) <= self.c)

    def weights(self, t: ArrayLike) -> Array:
        return _floats(self.c / np.maximum(np.abs(t), self.c))

    @property
    def _pieces(self) -> Pieces:
        return [(self.c, [0, 1]), (math.inf, [self.c])]


@dataclass(frozen=True)
class Hampel(TunedNorm):
    """ψ(t) is t up to a, stays at a up to b, and falls in a line to 0 at c. With b = c it is a plain cut."""

    a: float = 2.0
    b: float = 4.0
    c: float = 8.0

    def __post_init__(self) -> None:
        a, b, c = (checks.number(f"Hampel's {name}", getattr(self, name)) for name in "abc")
        if not (0 <= a <= b <= c and 0 < c < math.inf):
            raise ValueError(f"Hampel needs 0 <= a <= b <= c, and a finite c > 0; got a={a:g}, b={b:g}, c={c:g}.")
        for name, value in zip("abc", (a, b, c), strict=True):
            object.__setattr__(self, name, value)

    @property
    def _descent(self) -> float:
        return self.a / (self.c - self.b) if self.c > self.b else 0.0

    def rho(self, t: ArrayLike) -> Array:
        size = np.minimum(np.abs(t), self.c)
        inner, outer = np.minimum(size, self.a), np.maximum(size - self.b, 0)
        return _floats(inner * (size - inner / 2) - self._descent * outer**2 / 2)

    def psi(self, t: ArrayLike) -> Array:
        size = np.abs(t)
        falling = self._descent * np.maximum(self.c - size, 0)
        return _floats(np.copysign(np.where(size <= self.b, np.minimum(size, self.a), falling), t))

    def psi_deriv(self, t: ArrayLike) -> Array:
        size = np.abs(t)
        return _floats((size <= self.a) - self._descent * ((size > self.b) & (size <= self.c)))

    @property
    def _pieces(self) -> Pieces:
        return [(self.a, [0, 1]), (self.b, [self.a]), (self.c, [self._descent * self.c, -self._descent])]


@dataclass(frozen=True)
class Andrews(TunedNorm):
    """ψ(t) = c·sin(t/c) for |t| <= cπ, and 0 beyond. The default is 95% efficient at the normal."""

    c: float = 1.339

    def rho(self, t: ArrayLike) -> Array:
        return _floats(2 * (self.c * np.sin(_clip(t, self.c * np.pi) / (2 * self.c))) ** 2)

    def psi(self, t: ArrayLike) -> Array:
        return np.where(np.abs(t) <= self.c * np.pi, self.c * np.sin(_clip(t, self.c * np.pi) / self.c), 0)

    def psi_deriv(self, t: ArrayLike) -> Array:
        return np.where(np.abs(t) <= self.c * np.pi, np.cos(_clip(t, self.c * np.pi) / self.c), 0)

    @property
    def _pieces(self) -> Pieces:
        """The sine's series to degree 25, whose error on the piece is below 1e-13."""
        series = [(k % 2) * (-1) ** (k // 2) * self.c ** (1 - k) / math.factorial(k) for k in range(26)]
        return [(self.c * np.pi, series)]


@dataclass(frozen=True)
class Bisquare(TunedNorm):
    """ψ(t) = t(1 − (t/c)²)² for |t| <= c, and 0 beyond. The default is 95% efficient at the normal."""

    c: float = 4.685

    def rho(self, t: ArrayLike) -> Array:
        return self.c**2 / 6 * bisquare.rho(_floats(t) * (1 / self.c))

    def psi(self, t: ArrayLike) -> Array:
        return _floats(_floats(t) * self.weights(t))

    def psi_deriv(self, t: ArrayLike) -> Array:
        square = np.minimum((_floats(t) * (1 / self.c)) ** 2, 1)
        return _floats((1 - square) * (1 - 5 * square))

    def weights(self, t: ArrayLike) -> Array:
        return bisquare.weight(_floats(t) * (1 / self.c))

    @property
    def _pieces(self) -> Pieces:
        return [(self.c, [0, 1, 0, -2 / self.c**2, 0, 1 / self.c**4])]


class Custom(Norm):
    """A norm from your own ψ.

    Parameters
    ----------
    psi : function
        Odd, and not negative for t > 0. It may be written for arrays or for single numbers.
    psi_deriv, rho : function, optional
        Its derivative and its integral from 0. Either is found numerically if it is left out.
    """

    _PROBES = np.geomspace(1e-3, 600, 100)  # math.exp and its like overflow not far beyond

    def __init__(
        self, psi: UserFunction, psi_deriv: UserFunction | None = None, rho: UserFunction | None = None
    ) -> None:
        self._given = {"psi": psi, "psi_deriv": psi_deriv, "rho": rho}
        for name, function in self._given.items():
            checks.function(name, function, optional=name != "psi")
        self._psi, self._psi_deriv, self._rho = psi, psi_deriv, rho

    def __repr__(self) -> str:
        owner = getattr(self._psi, "__self__", None)
        if isinstance(owner, sm_norms.RobustNorm):
            tuning = (f"{name}={value:.5g}" for name, value in vars(owner).items() if isinstance(value, int | float))
            return f"{type(owner).__name__}({', '.join(tuning)})"
        return f"Custom({user_functions.label(self._psi)})"

    def psi(self, t: ArrayLike) -> Array:
        return user_functions.call("psi", self._psi, t)

    def psi_deriv(self, t: ArrayLike) -> Array:
        if self._psi_deriv is None:
            return user_functions.derivative(self.psi, t)
        return user_functions.call("psi_deriv", self._psi_deriv, t)

    def rho(self, t: ArrayLike) -> Array:
        if self._rho is not None:
            return user_functions.call("rho", self._rho, t)
        starts, areas = self._areas
        size = np.abs(_floats(t)).ravel()
        panel = starts.searchsorted(size, side="right") - 1
        rest = panel_integrals(self.psi, starts[panel], size - starts[panel])
        return _floats(areas[panel] + rest).reshape(np.shape(t))

    @cached_property
    def _areas(self) -> tuple[Array, Array]:
        """The starts of panels on which ψ is smooth, and ρ at each."""
        starts, integrals = integrate(self.psi, np.r_[0, self._PROBES])
        return np.r_[starts, self._PROBES[-1]], np.r_[0, integrals.cumsum()]

    @cached_property
    def _redescends(self) -> bool:
        values = self.psi(self._PROBES)
        return bool((np.diff(values) < -1e-9 * np.abs(values[:-1])).any())


def given_functions(norm: Custom) -> dict[str, Any]:
    return norm._given


NormLike: TypeAlias = str | Norm | sm_norms.RobustNorm | None

NAMED_NORMS: dict[str, TunedNorm] = {
    "huber": Huber(),
    "hampel": Hampel(),
    "andrews": Andrews(),
    "bisquare": Bisquare(),
    "ls": LeastSquares(),
}

# statsmodels' norms that are also ours; ours are faster, and exact in Schweppe's averages.
_TWINS: dict[type, Any] = {
    sm_norms.LeastSquares: lambda norm: LeastSquares(),
    sm_norms.HuberT: lambda norm: Huber(norm.t),
    sm_norms.Hampel: lambda norm: Hampel(norm.a, norm.b, norm.c),
    sm_norms.AndrewWave: lambda norm: Andrews(norm.a),
    sm_norms.TukeyBiweight: lambda norm: Bisquare(norm.c),
}


def resolve_norm(M: Any, named: Mapping[str, Norm], default: str) -> tuple[Norm, bool]:
    """The norm that `M` stands for, and whether it was chosen by name, which leaves its tuning to us."""
    if M is None or isinstance(M, str):
        return named[checks.choice("M", default if M is None else M, named)], True
    if isinstance(M, Hampel) and M.a == 0:
        raise ValueError("M: with Hampel's a = 0, psi is zero everywhere and determines no fit. Use a > 0.")
    if isinstance(M, Norm):
        return M, False
    if type(M) in _TWINS:
        return _TWINS[type(M)](M), False
    if isinstance(M, sm_norms.RobustNorm):
        # A subclass need not define all three.
        own = [
            name for name in ("psi_deriv", "rho") if getattr(type(M), name) is not getattr(sm_norms.RobustNorm, name)
        ]
        return Custom(M.psi, **{name: getattr(M, name) for name in own}), False
    hint = f" Call it: {M.__name__}()." if isinstance(M, type) else " Wrap a function in norms.Custom(psi)."
    raise TypeError(f"M must be a name, a robustlm norm or a statsmodels norm; got {M!r}.{hint}")
