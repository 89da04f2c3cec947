"""The estimator of location and scatter."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from .. import _storage
from .._choices.scatter_weights import Family, resolve_family, scatter_equations
from .._core.threads import interruptible
from .._estimation import scatter
from .._estimation.scatter_loop import checked_settings
from .._inference.diagnostics import outliers
from .._input import read
from .._support import Callback, Monitor, announce, checks
from .._support.aliases import Coefficients, Table
from ._results import RobustCovResults


class RobustCov:
    """Robust location and scatter of the rows of a table.

    With z = A(x − θ) and t = ‖z‖, it solves Σ w(t) z = 0 and Σ [u(t) z zᵀ − v(t) I] = 0.

    Parameters
    ----------
    data : pandas, polars or Dask DataFrame, or array
        Numeric columns.
    weights : str or object, optional
        "huber" (the default), "minimax", "t", "tyler", "bisquare" or "mcd"; or `Huber`, `Minimax`, `StudentT`, `Tyler`,
        `Bisquare`, `MCD` or `Custom`. To screen for outliers use "mcd": under the default they can mask each other.
    v : {"one", "u"}
        v(t) = 1, or v(t) = u(t).
    missing : {"raise", "drop"}
        What to do about rows with a missing value.
    """

    def __init__(
        self, data: Table, weights: Family | str | None = None, *, v: str = "one", missing: str = "raise"
    ) -> None:
        self._family = resolve_family(weights)
        self._v = checks.choice("v", v, ("one", "u"))
        self._data = read.from_arrays(..., data, {}, missing, "data")
        layout = self._data.layout
        self._names = layout.names if layout.named else [f"data[:, {j}]" for j in range(len(layout.names))]
        if layout.flat:
            flat = checks.quoted([self._names[j] for j in layout.flat])
            raise ValueError(f"The column {flat} is constant, so it has no scatter. Leave it out.")
        scatter_equations(self._family, len(layout.names), self._v)

    def __repr__(self) -> str:
        return f"<RobustCov: {self._family!r} for {self._data.layout.n_rows:,} rows x {len(self._names):,} columns>"

    @interruptible
    def fit(
        self,
        method: str = "auto",
        consistency: bool | float = True,
        start_location: Coefficients | None = None,
        start_transform: ArrayLike | None = None,
        bl: float = 0.9,
        bd: float = 0.9,
        tol: float = 1e-8,
        maxiter: int = 500,
        callback: Callback | None = None,
        disp: int = False,
        progress: bool | None = None,
    ) -> RobustCovResults:
        """Solve the equations.

        Parameters
        ----------
        method : {"auto", "fixed-point", "newton"}
            Huber's iteration; Newton's, which takes the fewest steps; or the fastest in time. `MCD` has its own.
        consistency : bool or float
            The factor τ² of the covariance: True for the one that is consistent at the normal, False for 1.
        start_location, start_transform : array, optional
            Starts for θ and for the lower triangular A. For `Bisquare` and `MCD` they are one start among many.
        bl, bd : float
            Bounds on one step's relative change in A, below the diagonal and on it.
        tol, maxiter
            Stop when both equations hold to `tol`; warn after `maxiter` iterations.
        callback : function, optional
            Called as ``callback(iteration, (location, transform), change)``.
        disp : bool or int
            Print the first iteration and every `disp`-th.
        progress : bool, optional
            Show a progress bar. By default it appears on a terminal or in a notebook after two seconds.

        Returns
        -------
        RobustCovResults
        """
        layout = self._data.layout
        method = checks.choice("method", method, ("auto", "fixed-point", "newton"))
        settings = checked_settings(method, bl, bd, tol, maxiter)
        is_switch = isinstance(consistency, bool | np.bool_)
        consistency = bool(consistency) if is_switch else checks.positive("consistency", consistency)
        start = (
            None
            if start_location is None
            else checks.by_name("start_location", start_location, layout.names, layout.named),
            None if start_transform is None else checks.start_transform(start_transform, len(layout.names)),
        )
        with Monitor(callback, disp, progress) as monitor:
            rows = self._data.rows(monitor.count_pass, fitting=True)
            fit = scatter.fit(rows, self._names, self._family, settings, monitor, self._v, consistency, start)
        fit = replace(fit, troubles=fit.troubles + layout.many_dropped() + outliers.many_outliers(fit))
        announce(fit.troubles)
        return RobustCovResults(self._data, fit, self._data.passes + monitor.passes)


_storage.pickle_as(RobustCov, "scatter model")
