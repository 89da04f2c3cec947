"""Leverage weights, which bound the influence of rows that lie far out among the predictors.

Each kind finds the lower triangular A with mean(u(‖z‖) z zᵀ) = I, where z = A x, and gives w = f(‖z‖).

>>> from robustlm import leverage
>>> exog = [[1, -1, -1], [1, -1, 1], [1, 1, -1], [1, 1, 1], [1, 0, 3]]
>>> leverage.KraskerWelsch(2.5).fit(exog).weights.round(3)
array([0.404, 0.501, 0.404, 0.501, 0.386])
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from . import _checks, _functions
from ._core.quadrature import clipped_square_mean
from ._core.types import Array
from ._functions import UserFunction
from ._monitor import Callback

if TYPE_CHECKING:
    from ._leverage_fit import LeverageResults

__all__ = ["Custom", "KraskerWelsch", "Maronna"]


class _Leverage(ABC):
    @abstractmethod
    def _u(self, t: Array, m: int) -> Array: ...

    @abstractmethod
    def _f(self, t: Array, m: int) -> Array: ...

    @abstractmethod
    def _label(self, m: int) -> str:
        """Its name and tuning for m columns. Raises if the tuning admits no solution."""

    def fit(
        self,
        exog: Any,
        start_transform: Any = None,
        bl: float = 0.9,
        bd: float = 0.9,
        tol: float = 1e-8,
        maxiter: int = 200,
        callback: Callback | None = None,
        disp: int = False,
    ) -> "LeverageResults":
        """Find the weights of the rows of `exog`, from all of its columns.

        Parameters
        ----------
        exog : DataFrame or array
            No constant is added.
        start_transform : array, optional
            A lower triangular start for A.
        bl, bd : float
            Bounds on one step's relative change in A, below the diagonal and on it.
        tol, maxiter
            Stop when the equation holds to `tol`; warn after `maxiter` iterations.
        callback : function, optional
            Called as ``callback(iteration, transform, change)``.
        disp : bool or int
            Print the first iteration and every `disp`-th.

        Returns
        -------
        A result with ``weights``, ``distances``, ``transform``, ``n_iter`` and ``converged``.
        """
        from ._steps import fit_leverage  # the layers above read the input and label the result

        return fit_leverage(self, exog, start_transform, bl, bd, tol, maxiter, callback, disp)


@dataclass(frozen=True)
class _Tuned(_Leverage):
    c: float | None = None

    def __post_init__(self) -> None:
        if self.c is not None:
            object.__setattr__(self, "c", _checks.positive(f"{type(self).__name__}'s c", self.c))

    @abstractmethod
    def _least(self, m: int) -> tuple[float, str]:
        """The least c for which A exists, and its formula."""

    def _tuning(self, m: int) -> float:
        return self.c or 2 * self._least(m)[0]

    def _label(self, m: int) -> str:
        name, (least, formula) = type(self).__name__, self._least(m)
        if self._tuning(m) < least:
            raise ValueError(f"{name} needs c >= {formula} = {least:.5g} for m = {m} columns; got c = {self.c:g}.")
        return f"{name}(c={self._tuning(m):.5g})"


class KraskerWelsch(_Tuned):
    """u(t) = E min(Z², (c/t)²) and w = 1/t. For m columns it needs c >= √m, and defaults to 2√m."""

    def _least(self, m: int) -> tuple[float, str]:
        return m**0.5, "sqrt(m)"

    def _u(self, t: Array, m: int) -> Array:
        return clipped_square_mean(self._tuning(m) / t)

    def _f(self, t: Array, m: int) -> Array:
        return 1 / t


class Maronna(_Tuned):
    """u(t) = min(1, c/t²) and w = √u. For m columns it needs c >= m, and defaults to 2m."""

    def _least(self, m: int) -> tuple[float, str]:
        return float(m), "m"

    def _u(self, t: Array, m: int) -> Array:
        return np.asarray(np.minimum(1, self._tuning(m) / (t * t)))

    def _f(self, t: Array, m: int) -> Array:
        return np.asarray(np.minimum(1, self._tuning(m) ** 0.5 / t))


@dataclass(frozen=True)
class Custom(_Leverage):
    """Your own u(t) and f(t), written for arrays or for single numbers. Neither may be negative."""

    u: UserFunction
    f: UserFunction

    def __post_init__(self) -> None:
        _checks.function("u", self.u)
        _checks.function("f", self.f)

    def _u(self, t: Array, m: int) -> Array:
        return _functions.call("u", self.u, t, signed=False)

    def _f(self, t: Array, m: int) -> Array:
        return _functions.call("f", self.f, t, signed=False, pole=True)

    def _label(self, m: int) -> str:
        return f"Custom({_functions.label(self.u)}, {_functions.label(self.f)})"
