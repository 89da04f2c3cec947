"""The functions u(t) and f(t) of each kind of leverage weights."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np

from .._core import Array, Function
from .._core.numerics.quadrature import clipped_square_mean
from .._support import UserFunction, checks, user_functions


class LeverageFunctions(NamedTuple):
    """A kind's functions for a given number of columns."""

    label: str
    u: Function
    f: Function
    reach: float | None  # where Huber's norm should clip Schweppe's t, if the weights' own tuning says
    flat: float  # the distance within which u is 1


class LeverageKind(ABC):
    @abstractmethod
    def _u(self, t: Array, m: int) -> Array: ...

    @abstractmethod
    def _f(self, t: Array, m: int) -> Array: ...

    @abstractmethod
    def _label(self, m: int) -> str:
        """Its name and tuning for m columns. Raises if the tuning admits no solution."""


@dataclass(frozen=True)
class _Tuned(LeverageKind):
    c: float | None = None
    _name: ClassVar[str]

    def __post_init__(self) -> None:
        if self.c is not None:
            object.__setattr__(self, "c", checks.positive(f"{self._name}'s c", self.c))

    @abstractmethod
    def _least(self, m: int) -> tuple[float, str]:
        """The least c for which A exists, and its formula."""

    def _tuning(self, m: int) -> float:
        return self.c or 2 * self._least(m)[0]

    def _label(self, m: int) -> str:
        name, (least, formula) = self._name, self._least(m)
        if self._tuning(m) < least:
            raise ValueError(f"{name} needs c >= {formula} = {least:.5g} for m = {m} columns; got c = {self.c:g}.")
        return f"{name}(c={self._tuning(m):.5g})"


class KraskerWelschKind(_Tuned):
    _name = "KraskerWelsch"

    def _least(self, m: int) -> tuple[float, str]:
        return m**0.5, "sqrt(m)"

    def _u(self, t: Array, m: int) -> Array:
        return clipped_square_mean(self._tuning(m) / t)

    def _f(self, t: Array, m: int) -> Array:
        return 1 / t


class MaronnaKind(_Tuned):
    _name = "Maronna"

    def _least(self, m: int) -> tuple[float, str]:
        return float(m), "m"

    def _u(self, t: Array, m: int) -> Array:
        return np.asarray(np.minimum(1, self._tuning(m) / (t * t)))

    def _f(self, t: Array, m: int) -> Array:
        return np.asarray(np.minimum(1, self._tuning(m) ** 0.5 / t))


@dataclass(frozen=True)
class CustomKind(LeverageKind):
    u: UserFunction
    f: UserFunction

    def __post_init__(self) -> None:
        checks.function("u", self.u)
        checks.function("f", self.f)

    def _u(self, t: Array, m: int) -> Array:
        return user_functions.call("u", self.u, t, signed=False)

    def _f(self, t: Array, m: int) -> Array:
        return user_functions.call("f", self.f, t, signed=False, pole=True)

    def _label(self, m: int) -> str:
        return f"Custom({user_functions.label(self.u)}, {user_functions.label(self.f)})"


def leverage_functions(kind: LeverageKind, m: int) -> LeverageFunctions:
    reach = kind._tuning(m) if isinstance(kind, KraskerWelschKind) else None
    flat = kind._tuning(m) ** 0.5 if isinstance(kind, MaronnaKind) else 0.0
    return LeverageFunctions(kind._label(m), partial(kind._u, m=m), partial(kind._f, m=m), reach, flat)
