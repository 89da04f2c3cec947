"""What all norms share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import astuple, fields
from functools import lru_cache
from typing import Any, ClassVar, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from .._core import Array
from .._core.numerics.quadrature import normal_expectation
from .._support import checks

Pieces = list[tuple[float, list[float]]]  # ψ for t >= 0: where each piece ends, and its coefficients in t
T = TypeVar("T", bound="TunedNorm")


class Norm(ABC):
    """A loss ρ(t), with the functions derived from it."""

    @abstractmethod
    def rho(self, t: ArrayLike) -> Array:
        """The loss, with ρ(0) = 0."""

    @abstractmethod
    def psi(self, t: ArrayLike) -> Array:
        """The derivative of ρ."""

    @abstractmethod
    def psi_deriv(self, t: ArrayLike) -> Array:
        """The derivative of ψ."""

    def weights(self, t: ArrayLike) -> Array:
        """The robustness weight ψ(t)/t, which is ψ′(0) at 0."""
        t = np.asarray(t, dtype=float)
        zero = np.abs(t) < 1e-200
        return np.where(zero, self.psi_deriv(np.zeros(1))[0], self.psi(t) / np.where(zero, 1, t))

    def __call__(self, t: ArrayLike) -> Array:
        return self.rho(t)

    @property
    def _redescends(self) -> bool:
        return True

    @property
    def _pieces(self) -> Pieces | None:
        """ψ as a piecewise polynomial, if it is one."""
        return None


class TunedNorm(Norm):
    """A dataclass norm whose fields are tuning constants in units of t."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    def __post_init__(self) -> None:
        for field in fields(self):
            value = checks.positive(f"{type(self).__name__}'s {field.name}", getattr(self, field.name))
            object.__setattr__(self, field.name, value)

    def __str__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{f.name}={getattr(self, f.name):.5g}' for f in fields(self))})"

    @classmethod
    def from_efficiency(cls: type[T], efficiency: float) -> T:
        """The norm of this shape whose M-estimate has the given efficiency at normal errors."""
        factor = _widening(cls(), checks.fraction("efficiency", efficiency))
        return widened(cls(), factor)


def widened(norm: T, factor: float) -> T:
    make: Callable[..., T] = type(norm)
    return norm if factor == 1 else make(*(factor * constant for constant in astuple(norm)))


def redescends(norm: Norm) -> bool:
    """Whether ψ falls anywhere, which gives the equations several roots."""
    return norm._redescends


def relative_weights(norm: Norm, t: Array) -> Array:
    """Robustness weights on a scale from 0 to 1, whatever the slope of a user's ψ."""
    weights, top = norm.weights(t), norm.weights(np.zeros(1))[0]
    return weights if top in (0, 1) else weights / top


def polynomial_pieces(norm: Norm) -> Pieces | None:
    return norm._pieces


def _efficiency(norm: Norm) -> float:
    slope = normal_expectation(lambda z: z * norm.psi(z))  # E ψ′(Z), by Stein's identity
    return slope**2 / normal_expectation(lambda z: norm.psi(z) ** 2)


@lru_cache(maxsize=64)
def _widening(norm: TunedNorm, efficiency: float) -> float:
    least = _efficiency(widened(norm, 0.01))
    if efficiency <= least:
        name = type(norm).__name__
        raise ValueError(f"efficiency must be above {least:.3g} for the {name} norm; got {efficiency}.")
    return float(brentq(lambda factor: _efficiency(widened(norm, factor)) - efficiency, 0.01, 1e3, xtol=1e-13))
