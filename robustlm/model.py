"""The robust linear model."""

import sys
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np
from statsmodels.base.model import Model

from . import _checks, _fitting, _storage, _tally, covariance, norms, scale
from ._fitted import ESTIMATORS
from ._input import read
from ._input.dataset import Dataset
from ._leverage_fit import LeverageResults
from ._monitor import Callback, Monitor
from ._norm import Norm
from ._scatter_setup import by_name
from ._trouble import announce
from .leverage import _Leverage
from .results import RobustLMResults

__all__ = ["RobustLM"]


def _choices(
    M: Any, estimator: Any, leverage: Any, freq_weights: Any, var_weights: Any
) -> tuple[_fitting.Choices, dict[str, Any]]:
    """The checked choices, and the per-row values that are still to be read."""
    estimator = _checks.choice("estimator", estimator, ESTIMATORS)
    norm, named = norms._resolve(M, estimator)
    if estimator == "mm" and not norm._redescends:
        raise ValueError(
            f"estimator='mm' needs a redescending norm to keep its breakdown point, and M={norm} is not one. Use "
            "'bisquare', 'hampel' or 'andrews'."
        )
    if leverage is not None and ESTIMATORS[estimator].leverage is None:
        raise ValueError(f"leverage applies to the estimators 'mallows' and 'schweppe'; got estimator={estimator!r}.")
    if isinstance(leverage, type):
        raise TypeError(f"leverage must be an object, not a class. Call it: {leverage.__name__}().")
    leverage = leverage.weights if isinstance(leverage, LeverageResults) else leverage
    kind = leverage if isinstance(leverage, _Leverage) else None
    given = {"freq_weights": freq_weights, "var_weights": var_weights, "leverage": None if kind else leverage}
    given = {name: value for name, value in given.items() if value is not None}
    prior = [name.removesuffix("_weights") for name in given if name != "leverage"]
    return _fitting.Choices(estimator, norm, named, kind, "leverage" in given, prior), given


def _calling_scope() -> Mapping[str, Any]:
    """The names that the caller of our caller can see."""
    frame = sys._getframe(2)
    return ChainMap(dict(frame.f_locals), frame.f_globals)


class RobustLM(Model):  # type: ignore[misc]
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
        outlying predictors, and "mm" withstands up to half the rows being bad.
    leverage : object from `robustlm.leverage`, or one weight per row, optional
        For "mallows" (by default Maronna's weights) and "schweppe" (by default Krasker and Welsch's).
    freq_weights, var_weights : column name, Series or array, optional
        How often each row counts; and the precision of each row, with Var(error) = σ²/weight.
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

    def __init__(
        self,
        endog: Any,
        exog: Any,
        M: Any = None,
        *,
        estimator: str = "m",
        leverage: Any = None,
        freq_weights: Any = None,
        var_weights: Any = None,
        missing: str = "raise",
    ) -> None:
        # The base class's constructor would convert and scan the data again, less strictly.
        self._choices, given = _choices(M, estimator, leverage, freq_weights, var_weights)
        self._data: Dataset = read.from_arrays(endog, exog, given, missing)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        M: Any = None,
        estimator: str = "m",
        leverage: Any = None,
        freq_weights: Any = None,
        var_weights: Any = None,
        missing: str = "drop",
    ) -> "RobustLM":
        """Make a model from a formula. A formula can run code, so it must come from someone you trust.

        Parameters
        ----------
        formula : str
            Such as ``"y ~ x + np.log(z) + C(group)"``. A name that is not a column is looked up in the
            calling scope.
        data : pandas, polars or Dask DataFrame, or a dict of columns
        subset : column name, boolean Series or array, or list of row labels, optional
            The rows to use.
        missing : {"drop", "raise"}

        The other arguments are those of `RobustLM`.
        """
        choices, given = _choices(M, estimator, leverage, freq_weights, var_weights)
        return cls._of(read.from_formula(formula, data, subset, given, missing, _calling_scope()), choices)

    @classmethod
    def _of(cls, data: Dataset, choices: _fitting.Choices) -> "RobustLM":
        model = cls.__new__(cls)
        model._data, model._choices = data, choices
        return model

    def fit(
        self,
        *,
        scale_est: Any = None,
        cov_type: str = "H1",
        cov_kwds: dict[str, Any] | None = None,
        start_params: Any = None,
        start_scale: float | None = None,
        tol: float = 1e-8,
        maxiter: int = 200,
        use_t: bool = True,
        callback: Callback | None = None,
        disp: int = False,
        progress: bool | None = None,
    ) -> RobustLMResults:
        """Fit the model. Neither the model nor the data is changed.

        Parameters
        ----------
        scale_est : {"mad", "chi"}, `scale.Chi`, statsmodels' ``HuberScale``, or a number, optional
            How σ is estimated; a number holds it fixed. The default is "mad", and the S-scale for "mm".
        cov_type : str
            "H1", "fH", "H2", "H3", "average", "observed", "HC0", "HC1", "HC3", "cluster" or "HAC".
        cov_kwds : dict, optional
            ``{"groups": one or two}`` for "cluster", and ``{"maxlags": L}`` for "HAC".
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
        """
        data, layout = self._data, self._data.layout
        options = _fitting.Options(
            scale._check(scale_est),
            covariance._check(cov_type, cov_kwds, self.estimator),
            None if start_params is None else by_name("start_params", start_params, layout.names, layout.named),
            0.0 if start_scale is None else _checks.positive("start_scale", start_scale),
            _checks.positive("tol", tol),
            _checks.whole("maxiter", maxiter, 1),
        )
        use_t = _checks.switch("use_t", use_t)
        with Monitor(callback, disp, progress, layout.n_rows * len(layout.names)) as monitor:
            fitted, inference = _fitting.fit(data, self._choices, options, monitor)
            if layout.factors:
                levels = _tally.rejected_levels(data.rows(monitor.count_pass, fitting=True), fitted.plane, layout)
                fitted = replace(fitted, troubles=fitted.troubles + levels)
        fitted.history["passes"] = data.passes + monitor.passes
        announce(fitted.troubles + inference.troubles)
        return RobustLMResults(self, fitted, inference, use_t)

    def predict(self, params: Any, exog: Any = None) -> Any:
        """A design matrix, by default the model's own, times `params`."""
        return np.dot(self.exog if exog is None else exog, params)

    @property
    def estimator(self) -> str:
        return self._choices.estimator

    @property
    def M(self) -> Norm:
        """The norm, as a fit tunes it."""
        if self.estimator != "schweppe" or not self._choices.by_name:
            return self._choices.norm
        with Monitor() as monitor:
            plan = _fitting.plan_leverage(self._data.rows(monitor.count_pass), self._data.layout, self._choices)
        return self._choices.tuned(_fitting.widening(self._choices, plan))

    @property
    def endog(self) -> Any:
        return self._data.column("y")

    @property
    def exog(self) -> Any:
        return self._data.column("x")

    @property
    def endog_names(self) -> str:
        return self._data.layout.response

    @property
    def exog_names(self) -> list[Any]:
        return list(self._data.layout.names)

    @property
    def formula(self) -> str:
        if self._data.design is None:
            raise AttributeError("This model was not made from a formula.")
        return self._data.design.formula

    @property
    def data(self) -> SimpleNamespace:
        """The names, where statsmodels' tools look for them."""
        names = self.exog_names
        return SimpleNamespace(xnames=names, param_names=names, cov_names=names, ynames=self.endog_names)

    def _record(self, groups: Any = None) -> dict[str, Any]:
        return {"data": self._data.record(groups), "choices": dict(vars(self._choices))}

    @classmethod
    def _from_record(cls, record: dict[str, Any]) -> "RobustLM":
        return cls._of(Dataset.from_record(record["data"]), _fitting.Choices(**record["choices"]))

    def __getstate__(self) -> dict[str, Any]:
        return _storage.pack(self._record())

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(vars(self._from_record(_storage.unpack(state))))
