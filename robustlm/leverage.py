"""Leverage weights, which bound the influence of rows that lie far out among the predictors.

Each kind finds the lower triangular A with mean(u(‖z‖) z zᵀ) = I, where z = A x, and gives w = f(‖z‖).

>>> from robustlm import leverage
>>> exog = [[1, -1, -1], [1, -1, 1], [1, 1, -1], [1, 1, 1], [1, 0, 3]]
>>> leverage.KraskerWelsch(2.5).fit(exog).weights.round(3)
array([0.404, 0.501, 0.404, 0.501, 0.386])
"""

from __future__ import annotations

from functools import cached_property

import pandas as pd
from numpy.typing import ArrayLike

from . import _storage
from ._choices.leverage import CustomKind, KraskerWelschKind, LeverageKind, MaronnaKind
from ._core.threads import interruptible
from ._estimation.leverage import LeverageFit, fit_leverage
from ._estimation.scatter_loop import checked_settings
from ._input import read
from ._input.dataset import Dataset
from ._support import Callback, Monitor, announce, checks
from ._support.aliases import Matrix, Table, Vector

__all__ = ["Custom", "KraskerWelsch", "Maronna"]


class LeverageResults:
    """Leverage weights, and the iteration that found them.

    Attributes
    ----------
    weights, distances
        w and ‖z‖ for each row.
    transform
        The lower triangular A.
    n_iter, converged
    """

    def __init__(self, fit: LeverageFit, data: Dataset) -> None:
        self._fit, self._data = fit, data
        self.n_iter, self.converged = fit.n_iter, fit.converged

    def __repr__(self) -> str:
        return f"<Leverage weights {self._fit.functions.label}: n_iter={self.n_iter}, converged={self.converged}>"

    @cached_property
    def weights(self) -> Vector:
        """The leverage weight w of each row."""
        return self._data.per_row(self._fit.weights)

    @cached_property
    def distances(self) -> Vector:
        """The distance ‖Ax‖ of each row."""
        return self._data.per_row(self._fit.distances)

    @property
    def transform(self) -> Matrix:
        """The lower triangular A."""
        transform = self._fit.transform.copy()
        if not self._data.layout.labelled:
            return transform
        names = self._fit.columns.names(self._data.layout)
        return pd.DataFrame(transform, names if len(transform) == len(names) else None, names)


_storage.pickle_as(LeverageResults, "leverage")


class _Fittable(LeverageKind):
    @interruptible
    def fit(
        self,
        exog: Table,
        start_transform: ArrayLike | None = None,
        bl: float = 0.9,
        bd: float = 0.9,
        tol: float = 1e-8,
        maxiter: int = 200,
        callback: Callback | None = None,
        disp: int = False,
    ) -> LeverageResults:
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
        settings, monitor = checked_settings("auto", bl, bd, tol, maxiter), Monitor(callback, disp, None)
        data = read.from_arrays(..., exog, {}, "raise")
        start = None if start_transform is None else checks.start_transform(start_transform, len(data.layout.names))
        with monitor:
            fit, fit_warnings = fit_leverage(self, data, start, settings, monitor)
        results = LeverageResults(fit, data)
        if not data.layout.lazy:
            results.weights  # noqa: B018  (a faulty f should fail now)
        announce(fit_warnings)
        return results


class KraskerWelsch(KraskerWelschKind, _Fittable):
    """u(t) = E min(Z², (c/t)²) and w = 1/t. For m columns it needs c >= √m, and defaults to 2√m."""


class Maronna(MaronnaKind, _Fittable):
    """u(t) = min(1, c/t²) and w = √u. For m columns it needs c >= m, and defaults to 2m."""


class Custom(CustomKind, _Fittable):
    """Your own u(t) and f(t), written for arrays or for single numbers. Neither may be negative."""
