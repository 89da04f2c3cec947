"""The results of a robust regression."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.base.model import LikelihoodModelResults, LikelihoodResultsWrapper

from . import _checks, _constraints, _fitting, _inference, _prediction, _storage, _tally, covariance
from ._core.types import Array
from ._fitted import Fitted, Inference
from ._input import read
from ._input.dataset import Dataset
from ._leverage_fit import LeverageResults
from ._monitor import Monitor
from ._trouble import Trouble, announce

if TYPE_CHECKING:
    from ._report.tables import Summary, Summary2
    from .model import RobustLM

__all__ = ["RobustLMResults"]


def _meaningless(name: str, instead: str) -> property:
    def refuse(self: object) -> NoReturn:
        raise AttributeError(f"A robust fit has no {name}, because it maximises no likelihood. Use {instead}.")

    return property(refuse)


class RobustLMResults(_storage.Storable, LikelihoodModelResults, LikelihoodResultsWrapper):  # type: ignore[misc]
    """What `RobustLM.fit` returns. Values are labelled as the input was: pandas for pandas, arrays for arrays.

    Attributes
    ----------
    params, bse, tvalues, pvalues
        The coefficients, their standard errors, and the test of each against zero.
    scale, scale_constant
        σ, and the β₁ or β₂ that makes it consistent at the normal.
    resid, sresid, fittedvalues, weights, leverage_weights
        One value per row. They are computed when first read.
    nobs, rank, df_model, df_resid, converged, n_iter, fit_history, leverage_fit, cov_type
        The facts of the fit.
    flags
        A short name for each warning that the fit gave; empty if all is well.
    """

    # statsmodels' tools accept a wrapper as a labelled result. We label our own values, so nothing is forwarded.
    __getattribute__ = object.__getattribute__
    __dir__ = object.__dir__

    def __init__(self, model: "RobustLM", fitted: Fitted, inference: Inference, use_t: bool) -> None:
        self.model, self._fitted, self._inference, self._use_t = model, fitted, inference, use_t

    def __repr__(self) -> str:
        return f"<RobustLMResults: {self.model.estimator!r} fit of {self.model.endog_names!r} to {self.nobs:g} rows>"

    @property
    def _data(self) -> Dataset:
        return self.model._data

    @property
    def _df(self) -> float | None:
        """The degrees of freedom of t, or None for the normal."""
        return self._inference.df if self._use_t else None

    # Estimates

    @property
    def params(self) -> Any:
        return self._data.by_column(self._inference.estimates.params)

    @property
    def bse(self) -> Any:
        return self._data.by_column(self._inference.estimates.bse)

    @property
    def tvalues(self) -> Any:
        return self.params / self.bse

    @property
    def pvalues(self) -> Any:
        size = np.abs(np.asarray(self.tvalues))
        return self._data.by_column(2 * (stats.norm.sf(size) if self._df is None else stats.t.sf(size, self._df)))

    def conf_int(self, alpha: float = 0.05) -> Any:
        """Lower and upper confidence limits, one row per coefficient."""
        estimates = self._inference.estimates
        limits = estimates.params[:, None] + np.outer(estimates.bse, [-1, 1]) * _prediction.critical_value(
            alpha, self._df
        )
        return pd.DataFrame(limits, self.params.index) if self._data.layout.labelled else limits

    @property
    def cov_params_default(self) -> Array:
        return self._inference.estimates.cov_params()

    def cov_params(self, r_matrix: Any = None, column: Any = None) -> Any:
        """The covariance of the coefficients; or of the combinations `r_matrix`; or of those at positions `column`."""
        if r_matrix is not None:
            return self._inference.estimates.covariance_of(self._hypotheses(r_matrix)[0])
        matrix = self.cov_params_default
        if column is not None:
            return matrix[column, column] if np.ndim(column) == 0 else matrix[np.ix_(column, column)]
        return self._data.by_column(matrix)

    def corr_params(self) -> Any:
        """The correlation of the coefficients."""
        bse = self._inference.estimates.bse
        return self._data.by_column(self.cov_params_default / bse / bse[:, None])

    @property
    def scale(self) -> float:
        return float(self._fitted.plane.scale)

    @property
    def scale_constant(self) -> float:
        return float(self._fitted.scale_constant)

    # One value per row

    @cached_property
    def resid(self) -> Any:
        return self._data.per_row(self._fitted.plane.resid)

    @cached_property
    def sresid(self) -> Any:
        return self._data.per_row(self._fitted.plane.sresid)

    @cached_property
    def fittedvalues(self) -> Any:
        return self._data.per_row(self._fitted.plane.fitted)

    @cached_property
    def weights(self) -> Any:
        return self._data.per_row(self._fitted.plane.weights)

    @cached_property
    def leverage_weights(self) -> Any:
        return self._data.per_row(self._fitted.plane.leverage_weights)

    # The fit

    @property
    def nobs(self) -> float:
        return self._fitted.nobs

    @property
    def rank(self) -> int:
        return self._inference.estimates.rank

    @property
    def k_constant(self) -> int:
        return int(self._inference.estimates.constant is not None)

    @property
    def df_model(self) -> float:
        return float(self.rank - self.k_constant)

    @property
    def df_resid(self) -> float:
        return self.nobs - self.rank

    @property
    def df_resid_inference(self) -> float:
        """The degrees of freedom of tests: `df_resid`, or the number of clusters less one."""
        return self._inference.df

    @property
    def converged(self) -> bool:
        return self._fitted.converged

    @property
    def n_iter(self) -> int:
        return self._fitted.n_iter

    @property
    def fit_history(self) -> dict[str, Any]:
        return self._fitted.history

    @cached_property
    def leverage_fit(self) -> LeverageResults | None:
        fit = self._fitted.plane.leverage
        return None if fit is None else LeverageResults(fit, self._data)

    @property
    def cov_type(self) -> str:
        return self._inference.request.name

    @property
    def _troubles(self) -> list[Trouble]:
        return self._fitted.troubles + self._inference.troubles

    @property
    def flags(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(trouble.flag for trouble in self._troubles))

    @cached_property
    def _totals(self) -> _tally.Tally:
        with Monitor(progress=None) as monitor:
            return _tally.tally(self._data.rows(monitor.count_pass), self._fitted, self.rank, bool(self.k_constant))

    @property
    def rsquared(self) -> float:
        """The robust R² of Renaud and Victoria-Feser."""
        return self._totals.rsquared

    @property
    def rsquared_adj(self) -> float:
        return 1 - (1 - self.rsquared) * (self.nobs - self.k_constant) / self.df_resid

    @property
    def fvalue(self) -> float:
        """The Wald statistic for all slopes being zero, divided by their number."""
        statistic, df = self._inference.estimates.slopes_wald()
        return statistic / df if df else np.nan

    @property
    def f_pvalue(self) -> float:
        if self._df is None:
            return float(stats.chi2.sf(self.fvalue * self.df_model, self.df_model))
        return float(stats.f.sf(self.fvalue, self.df_model, self._df))

    llf = _meaningless("log-likelihood (llf)", "compare_tau_test or a Wald test")
    aic = _meaningless("aic", "rfpe()")
    bic = _meaningless("bic", "rfpe()")
    normalized_cov_params = _meaningless("normalized_cov_params", "cov_params()")

    # Inference

    def _hypotheses(self, r_matrix: Any) -> tuple[Array, Array]:
        return _constraints.parse(r_matrix, self._data.layout.texts)

    def _uses_t(self, name: str, choice: bool | None) -> bool:
        return self._use_t if choice is None else _checks.switch(name, choice)

    def t_test(self, r_matrix: Any, *, use_t: bool | None = None) -> Any:
        """Test linear hypotheses one by one. Give text such as ``"x1 = x2, x3 = 1"``, R, or (R, q)."""
        return _inference.t_test(self._inference, *self._hypotheses(r_matrix), self._uses_t("use_t", use_t))

    def wald_test(self, r_matrix: Any, *, use_f: bool | None = None, scalar: bool = True) -> Any:
        """Test linear hypotheses jointly, by F or χ². The statistic is a float, whatever `scalar` is."""
        return _inference.wald_test(self._inference, *self._hypotheses(r_matrix), self._uses_t("use_f", use_f))

    def f_test(self, r_matrix: Any) -> Any:
        """`wald_test` by F."""
        return self.wald_test(r_matrix, use_f=True)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> Any:
        """A Wald test of each term of the formula, or of each column. The arguments are statsmodels'."""
        return _inference.wald_test_terms(
            self._inference, self._data, self._use_t, skip_single, extra_constraints or [], combine_terms or []
        )

    def t_test_pairwise(
        self, term: str, method: str | list[str] = "hs", alpha: float = 0.05, factor_labels: Sequence[str] | None = None
    ) -> Any:
        """Compare each pair of a factor's levels. `method` corrects the p-values, as in ``multipletests``."""
        methods, alpha = [method] if isinstance(method, str) else method, _checks.fraction("alpha", alpha)
        return _inference.t_test_pairwise(self._inference, self._data, self._use_t, term, methods, alpha, factor_labels)

    def compare_tau_test(self, restricted: "RobustLMResults") -> tuple[float, float, int]:
        """The τ test against a nested model on the same rows: (statistic, p-value, degrees of freedom).

        The restricted model is refitted with this one's norm and scale.
        """
        if not isinstance(restricted, RobustLMResults):
            raise TypeError(f"restricted must be the result of a RobustLM fit; got {type(restricted).__name__}.")
        if others := {self.model.estimator, restricted.model.estimator} - {"m", "mm"}:
            raise ValueError(f"The tau test is for the estimators 'm' and 'mm'; for {others.pop()!r}, use wald_test.")
        start = restricted._fitted.plane.params
        return _inference.tau_test(self._data, self._fitted.plane, self.rank, restricted._data, start, restricted.rank)

    def rfpe(self, scale: float | None = None) -> float:
        """The robust final prediction error; less is better. Give every model compared the same `scale`."""
        plane = self._fitted.plane
        return _inference.rfpe(
            self._data, plane if scale is None else replace(plane, scale=_checks.positive("scale", scale)), self.rank
        )

    def get_robustcov_results(
        self, cov_type: str = "HC1", use_t: bool | None = None, **cov_kwds: Any
    ) -> "RobustLMResults":
        """The same fit with another covariance. Nothing is refitted, and this result is not changed."""
        request = covariance._check(cov_type, cov_kwds, self.model.estimator)
        inference = _fitting.infer_again(self._data, self._fitted, self._inference.estimates, request)
        announce(inference.troubles)
        return RobustLMResults(self.model, self._fitted, inference, self._uses_t("use_t", use_t))

    # Prediction

    def predict(self, exog: Any = None, transform: bool = True) -> Any:
        """Predicted means for new data, by default the fitted values.

        Columns are matched by name, the index is kept, and incomplete rows give NaN. With
        ``transform=False``, `exog` is a design matrix to which the formula is not applied.
        """
        if exog is None:
            return self._data.per_row(self._fitted.plane.fitted)
        means: Callable[[Array], Array] = partial(_prediction.means, self._inference.estimates)
        return read.on_new_rows(self._data.layout, self._data.design if transform else None, exog, means)

    def get_prediction(self, exog: Any = None) -> _prediction.Prediction:
        """As `predict`, with intervals for the mean and for a new clean observation: see ``summary_frame``."""
        variance = self._totals.obs_variance if self._fitted.norm_label == "LeastSquares" else self.scale**2
        table = _prediction.prediction_table(self._data, self._inference.estimates, variance, exog)
        return _prediction.Prediction(table, self._df)

    # Reporting

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> "Summary":
        """The table of the fit. Print it, or use its ``as_text``, ``as_html``, ``as_latex`` or ``as_csv``."""
        from ._report import regression

        return regression.summary(self, yname, xname, title, alpha)

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> "Summary2":
        """As `summary`, with DataFrames for ``tables`` and a `float_format` of your choice."""
        from ._report import regression

        return regression.summary2(self, yname, xname, title, alpha, float_format)

    def outlier_table(self) -> Any:
        """Each row's ``sresid``, ``weights``, ``leverage_weights``, ``distance`` and ``class``, worst first."""
        from ._report import diagnostics

        return diagnostics.outlier_table(self)

    def plot_diagnostics(self, axes: Any = None, *, n_labels: int = 3) -> Any:
        """Four diagnostic plots, on four given `axes` or a new figure, with the worst rows labelled."""
        from ._report import plots

        return plots.regression(self, axes, _checks.whole("n_labels", n_labels, 0))

    # Storage

    def remove_data(self) -> None:
        """Let go of the rows. The summary, tests and predictions for new data still work."""
        self._totals  # noqa: B018  (the summary will need it)
        self.model = self.model._of(
            self._data.without_rows(), replace(self.model._choices, norm=self._fitted.plane.norm, by_name=False)
        )
        request = self._inference.request
        self._inference = replace(self._inference, request=request._replace(groups=request.named_groups))
        for name in ("resid", "sresid", "fittedvalues", "weights", "leverage_weights", "leverage_fit"):
            self.__dict__.pop(name, None)

    def __getstate__(self) -> dict[str, Any]:
        return _storage.pack(
            {
                "model": self.model._record(self._inference.request.groups),
                "fitted": self._fitted.record(),
                "inference": self._inference.record(),
                "tally": self._totals._asdict(),
                "use_t": self._use_t,
            }
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        from .model import RobustLM

        record = _storage.unpack(state)
        self.model, self._use_t = RobustLM._from_record(record["model"]), record["use_t"]
        self._fitted, self._inference = (
            Fitted.from_record(record["fitted"]),
            Inference.from_record(record["inference"]),
        )
        self._totals = _tally.Tally(**record["tally"])
