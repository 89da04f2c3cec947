"""The estimator of location and scatter."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from .. import _storage
from .._choices.scatter_weights import Family, resolve_family, scatter_equations, shrinks
from .._core.threads import interruptible
from .._estimation import gapped_scatter, scatter
from .._estimation.scatter_loop import checked_settings
from .._inference.diagnostics import outliers
from .._input import read
from .._support import Callback, Monitor, announce, checks
from .._support.aliases import Coefficients, Table
from .._support.fit_warnings import merged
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
    missing : {"raise", "drop", "keep"}
        What to do about rows with a missing value. "keep" uses every row that has a value.
    """

    def __init__(
        self, data: Table, weights: Family | str | None = None, *, v: str = "one", missing: str = "raise"
    ) -> None:
        self._family = resolve_family(weights)
        self._v = checks.choice("v", v, ("one", "u"))
        self._data = read.table(data, missing)
        layout = self._data.layout
        self._names = layout.names if layout.named else [f"data[:, {j}]" for j in range(len(layout.names))]
        self._check_size()
        if layout.n_gaps or shrinks(self._family):
            gapped_scatter.refuse_unsupported(self._family, self._v, bool(layout.n_gaps))
        if layout.flat:
            flat = checks.quoted([self._names[j] for j in layout.flat])
            raise ValueError(f"The column {flat} is constant, so it has no scatter. Leave it out.")
        scatter_equations(self._family, len(layout.names), self._v)

    def _check_size(self) -> None:
        layout, shrinking = self._data.layout, shrinks(self._family)
        if shrinking and layout.lazy:
            raise ValueError("Tyler's shrinkage is for few rows, and is not available on Dask. Call compute().")
        if layout.n_rows <= (2 if shrinking else len(layout.names)):
            needed = "3 at least" if shrinking else f"more rows than the m = {len(layout.names)} columns (n > m)"
            remedy = "" if shrinking else " Use fewer columns, or weights=robust_cov.Tyler(shrinkage='auto')."
            raise ValueError(f"Too few rows: n = {layout.n_rows}, but there must be {needed}.{remedy}{self._dropped}")

    @property
    def _dropped(self) -> str:
        """For an error about too few rows."""
        layout = self._data.layout
        if not layout.n_missing or layout.n_gaps is not None:
            return ""
        return f" That is after dropping {layout.n_missing:,} with missing values; missing='keep' would use them."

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
            try:
                if layout.n_gaps or shrinks(self._family):
                    x = self._data.column("x")
                    fit = gapped_scatter.fit(x, self._names, self._family, settings, monitor, consistency, start)
                else:
                    fit = scatter.fit(
                        rows, self._names, self._family, settings, monitor, self._v, consistency, start,
                        warn_of_ties=True,
                    )  # fmt: skip
            except scatter.TooFewRows as error:
                raise ValueError(f"{error}{self._dropped}") from None
        dropped = layout.many_dropped(", or pass missing='keep'" * (layout.n_gaps is None))
        fit = replace(fit, fit_warnings=merged(fit.fit_warnings + dropped + outliers.many_outliers(fit)))
        announce(fit.fit_warnings)
        return RobustCovResults(self._data, fit, self._data.passes + monitor.passes)


_storage.pickle_as(RobustCov, "scatter model")
