"""The robust linear model."""

from __future__ import annotations

import inspect
import sys
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import wraps
from typing import Any, ParamSpec, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from statsmodels.base.model import Model

from . import _storage
from ._choices.leverage import LeverageKind
from ._choices.norm import Norm
from ._choices.norms import NormLike
from ._choices.scale import ScaleLike, check_scale
from ._core import Array
from ._core.threads import interruptible
from ._estimation import regression
from ._estimation.estimators import Choices, check_choices
from ._estimation.stages import Options
from ._inference.covariance.cov_types import check_covariance
from ._inference.whole_fit import Job, run
from ._input import read
from ._input.dataset import Dataset
from ._input.formula.scope import calling_scope
from ._interop.statsmodels_views import ModelData
from ._many import fitting as many
from ._storage.files import Copyable
from ._support import Callback, Monitor, announce, checks
from ._support.aliases import Coefficients, Column, Matrix, Table, Vector
from .leverage import LeverageResults
from .many_results import ManyResults
from .results import RobustLMResults

__all__ = ["RobustLM"]

P = ParamSpec("P")
T = TypeVar("T")
LeverageLike: TypeAlias = LeverageKind | LeverageResults | Column | None


def _unwrapped(leverage: LeverageLike) -> Any:
    return leverage.weights if isinstance(leverage, LeverageResults) else leverage


_CLUSTERING = "For clustered errors, call fit(cov_type='cluster', cov_kwds={{'groups': {0}}})."
# Arguments that other packages have, and what to write here.
_FOREIGN = {
    "weights": "Give the model var_weights for precisions (as in WLS, rlm and lmrob), freq_weights for repeated rows, "
    "or sampling_weights for a survey.",
    **dict.fromkeys(["cluster", "clusters", "groups"], _CLUSTERING),
    "maxlags": "For serial errors, call fit(cov_type='HAC', cov_kwds={{'maxlags': {0}}}).",
    "vcov": "Choose the covariance with fit(cov_type=..., cov_kwds=...).",
}


def _translating(method: Callable[P, T]) -> Callable[P, T]:
    @wraps(method)
    def checked(*args: P.args, **kwargs: P.kwargs) -> T:
        for name in (name for name in kwargs if name in _FOREIGN):
            shown = repr(kwargs[name]) if len(repr(kwargs[name])) < 40 else "..."
            raise TypeError(f"There is no argument {name!r}. {_FOREIGN[name].format(shown)}")
        return method(*args, **kwargs)

    return checked


class RobustLM(Copyable, Model):  # type: ignore[misc]
    """Robust linear regression: Huber-type, Mallows, Schweppe and MM estimators.

    Parameters
    ----------
    endog, exog : pandas, polars or Dask objects, or arrays
        The response and the design. No constant is added.
    M : str or norm, optional
        "huber" (the default), "hampel", "andrews", "bisquare" (the default for "mm") or "ls"; an object
        from `robustlm.norms`; or a statsmodels norm.
    estimator : {"m", "mallows", "schweppe", "mm"}
        "m" resists outliers in the response only. "mallows" and "schweppe" also bound the influence of
        outlying predictors, and "mm" withstands large clusters of them.
    leverage : object from `robustlm.leverage`, or one weight per row, optional
        For "mallows" (by default Maronna's weights) and "schweppe" (by default Krasker and Welsch's).
    freq_weights, var_weights : column name, Series or array, optional
        How often each row counts; and the precision of each row, with Var(error) = σ²/weight.
    sampling_weights : column name, Series or array, optional
        A survey's weights: how much of the population each row stands for. Only their proportions matter.
    absorb : DataFrame, column or list of columns, optional
        Factors whose effects are estimated without dummies, such as firm and year. `exog` then has no constant.
    unit, time : column name, index level, Series or array, optional
        Whose row it is, and when: whole numbers, periods or dates. Lags, "HAC" and "DK" go by them, and not by the
        order of the rows. `time` alone is one series.
    missing : {"raise", "drop"}
        What to do about rows with a missing value.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> from robustlm import RobustLM
    >>> data = sm.datasets.stackloss.load_pandas().data
    >>> result = RobustLM.from_formula("STACKLOSS ~ AIRFLOW + WATERTEMP + ACIDCONC", data).fit()
    >>> round(float(result.params["AIRFLOW"]), 4), round(result.scale, 4)
    (0.8294, 2.4405)
    """

    @_translating
    def __init__(
        self,
        endog: Column,
        exog: Table,
        M: NormLike = None,
        *,
        estimator: str = "m",
        leverage: LeverageLike = None,
        freq_weights: Column | None = None,
        var_weights: Column | None = None,
        sampling_weights: Column | None = None,
        absorb: Table | Column | Sequence[Column] | None = None,
        unit: Column | None = None,
        time: Column | None = None,
        missing: str = "raise",
    ) -> None:
        # The base class's constructor would convert and scan the data again, less strictly.
        prior = {"freq_weights": freq_weights, "var_weights": var_weights, "sampling_weights": sampling_weights}
        self._choices, given = check_choices(M, estimator, _unwrapped(leverage), **prior)
        self._data: Dataset = read.from_arrays(endog, exog, given, missing, absorb=absorb, when=(unit, time))

    def __repr__(self) -> str:
        layout, design = self._data.layout, self._data.design
        what = layout.response if design is None else design.formula
        return (
            f"<RobustLM: {self.estimator!r} model of {what!r}, {layout.n_rows:,} rows x {len(layout.names):,} columns>"
        )

    @classmethod
    @_translating
    def from_formula(
        cls,
        formula: str,
        data: Table,
        subset: Column | None = None,
        *,
        M: NormLike = None,
        estimator: str = "m",
        leverage: LeverageLike = None,
        freq_weights: Column | None = None,
        var_weights: Column | None = None,
        sampling_weights: Column | None = None,
        unit: Column | None = None,
        time: Column | None = None,
        missing: str = "drop",
        eval_env: int | Mapping[str, object] = 0,
    ) -> RobustLM:
        """Make a model from a formula. A formula can run code, so it must come from someone you trust.

        Parameters
        ----------
        formula : str
            Such as ``"y ~ x + np.log(z) + C(group)"``. A name that is not a column is looked up in the
            calling scope. Factors after a bar are absorbed: ``"y ~ x | firm + industry:year"``.
        data : pandas, polars or Dask DataFrame, or a dict of columns
        subset : column name, boolean Series or array, or list of row labels, optional
            The rows to use.
        missing : {"drop", "raise"}
        eval_env : int or mapping
            Whose names the formula sees: 0 for the caller's, 1 for its caller's, and so on; −1 for none; or the
            names themselves.

        M, estimator, leverage, freq_weights, var_weights, sampling_weights, unit, time
            As in `RobustLM`.

        Returns
        -------
        RobustLM
        """
        prior = {"freq_weights": freq_weights, "var_weights": var_weights, "sampling_weights": sampling_weights}
        choices, given = check_choices(M, estimator, _unwrapped(leverage), **prior)
        scope = calling_scope(eval_env, sys._getframe(2), cls)  # the frame beyond our decorator's
        return cls._of(read.from_formula(formula, data, subset, given, missing, scope, (unit, time)), choices)

    @classmethod
    def _of(cls, data: Dataset, choices: Choices) -> RobustLM:
        model = cls.__new__(cls)
        model._data, model._choices = data, choices
        return model

    @_translating
    @interruptible
    def fit(
        self,
        *,
        scale_est: ScaleLike = None,
        cov_type: str | None = None,
        cov_kwds: dict[str, Any] | None = None,
        start_params: Coefficients | None = None,
        start_scale: float | None = None,
        tol: float = 1e-8,
        maxiter: int = 200,
        use_t: bool = True,
        callback: Callback | None = None,
        disp: int = False,
        progress: bool | None = None,
        cov: str | None = None,
    ) -> RobustLMResults:
        """Fit the model. Neither the model nor the data is changed.

        Parameters
        ----------
        scale_est : {"mad", "chi", "design"}, `scale.Chi`, statsmodels' ``HuberScale``, or a number, optional
            How σ is estimated; a number holds it fixed. The default is "mad", and the S-scale for "mm".
            "design", for "mm", repeats the M-step at the design-adaptive scale, which pays with many columns.
        cov_type : str, optional
            "H1", "fH", "weighted", "H2", "H3", "average", "observed", "HC0", "HC1", "HC3", "cluster", "CR3", "HAC"
            or "DK". The default is "H1" for "m", "weighted" for "mm", and "HC3" for "mallows" and "schweppe"; under
            sampling weights it is "HC1", as it is for the last two with absorbed effects.
        cov_kwds : dict, optional
            ``{"groups": one or two}`` for "cluster" and "CR3", and ``{"maxlags": L}`` for "HAC" and "DK".
        start_params, start_scale : optional
            Where to start. For "mm", `start_params` is one more start for the search.
        tol : float
            Stop when a step would change the fitted values by less than `tol`·σ, root mean square.
        maxiter : int
            Warn after this many iterations, of the regression or of the leverage weights.
        use_t : bool
            Whether tests and intervals use t and F, or the normal and χ².
        callback : function, optional
            Called as ``callback(iteration, params, change)``.
        disp : bool or int
            Print the first iteration and every `disp`-th.
        progress : bool, optional
            Show a progress bar. By default it appears on a terminal or in a notebook after two seconds.
        cov : str, optional
            The name that statsmodels' ``RLM`` has for `cov_type`.

        Returns
        -------
        RobustLMResults
        """
        layout = self._data.layout
        job = self._job(scale_est, cov_type, cov_kwds, start_params, start_scale, tol, maxiter, use_t, cov)
        with Monitor(callback, disp, progress, layout.n_rows * len(layout.names)) as monitor:
            fitted, inference = run(self._data, job, monitor)
        announce(fitted.fit_warnings + inference.fit_warnings)
        return RobustLMResults(self, fitted, inference)

    def _job(
        self,
        scale_est: ScaleLike = None,
        cov_type: str | None = None,
        cov_kwds: dict[str, Any] | None = None,
        start_params: Coefficients | None = None,
        start_scale: float | None = None,
        tol: float = 1e-8,
        maxiter: int = 200,
        use_t: bool = True,
        cov: str | None = None,
    ) -> Job:
        layout, estimator = self._data.layout, self._choices.estimator
        if cov is not None and cov_type is not None:
            raise TypeError(f"cov is another name for cov_type, so give only one; got {cov!r} and {cov_type!r}.")
        request = check_covariance(cov_type if cov is None else cov, cov_kwds, estimator, layout)
        options = Options(
            check_scale(scale_est, estimator.has_design_scale),
            None if start_params is None else checks.by_name("start_params", start_params, layout.names, layout.named),
            0.0 if start_scale is None else checks.positive("start_scale", start_scale),
            checks.positive("tol", tol),
            checks.whole("maxiter", maxiter, 1),
        )
        return Job(self._choices, options, request, checks.switch("use_t", use_t))

    def _job_for_many(self, arguments: dict[str, Any]) -> tuple[Job, Any]:
        progress, known = arguments.pop("progress", None), list(inspect.signature(self._job).parameters)
        if unknown := [name for name in arguments if name not in known]:
            raise TypeError(
                f"Many fits take no {checks.quoted(unknown)}; they take {checks.quoted([*known, 'progress'], 12)}."
            )
        job = self._job(**arguments)
        many.refuse_unsupported(self._data, job)
        return job, progress

    @_translating
    @interruptible
    def fit_groups(self, by: Column | Sequence[Column], **arguments: object) -> ManyResults:
        """Fit the model to each group of rows. The formula is read once, so a column means the same in every fit.

        Parameters
        ----------
        by : column name, Series or array, or a list of those
            The labels of the groups. A row without one is left out.
        **arguments
            Those of `fit`, but for `callback`, `disp` and the covariances that need clusters.

        Returns
        -------
        ManyResults
            With a row for each group, under the sorted keys.
        """
        job, progress = self._job_for_many(arguments)
        return ManyResults._announced(self, job, many.fit_groups(self._data, job, by, progress))

    @_translating
    @interruptible
    def fit_rolling(self, window: int, min_nobs: int | None = None, **arguments: object) -> ManyResults:
        """Fit the model to the window that ends at each row.

        Parameters
        ----------
        window : int
            Its length: in steps of `time` within the `unit` if the model has those, and otherwise in rows.
        min_nobs : int, optional
            The fewest rows that are fitted. By default a window must not reach back before the first row of its unit.
            A window that is under half full has the flag ``many_dropped``, which warns unless `min_nobs` is given.
        **arguments
            As in `fit_groups`.

        Returns
        -------
        ManyResults
            With a row for each window, under the index of its last row.
        """
        job, progress = self._job_for_many(arguments)
        window, least = (
            checks.whole("window", window, 1),
            None if min_nobs is None else checks.whole("min_nobs", min_nobs, 1),
        )
        return ManyResults._announced(self, job, many.fit_rolling(self._data, job, window, least, progress))

    def predict(self, params: ArrayLike, exog: ArrayLike | None = None) -> Array:
        """A design matrix, by default the model's own, times `params`.

        Parameters
        ----------
        params, exog : array

        Returns
        -------
        array
        """
        product: Array = np.dot(self.exog if exog is None else exog, params)
        return product

    @property
    def estimator(self) -> str:
        """The name of the estimator."""
        return self._choices.estimator.name

    @property
    def M(self) -> Norm:
        """The norm, as a fit tunes it."""
        return regression.tuned_norm(self._data, self._choices)

    @property
    def endog(self) -> Vector:
        """The response of the rows that were kept, read-only."""
        return self._data.column("y")

    @property
    def exog(self) -> Matrix:
        """The design matrix of the rows that were kept, read-only."""
        return self._data.column("x")

    @property
    def endog_names(self) -> str:
        """The name of the response."""
        return self._data.layout.response

    @property
    def exog_names(self) -> list[Hashable]:
        """The names of the design's columns."""
        return list(self._data.layout.names)

    @property
    def formula(self) -> str:
        """The formula that made the model, if one did."""
        if self._data.design is None:
            raise AttributeError("This model was not made from a formula.")
        return self._data.design.formula

    @property
    def data(self) -> ModelData:
        """The names and the rows, where statsmodels' tools look for them."""
        return ModelData(self.exog_names, self.endog_names, self._data.index, self.endog, self.exog)

    def __getstate__(self) -> dict[str, Any]:
        return _storage.pack("model", data=(self._data, None), choices=self._choices, source=self._data)

    def __setstate__(self, state: dict[str, Any]) -> None:
        parts = _storage.unpack("model", state)
        self._data, self._choices = parts["data"], parts["choices"]
