"""The results of a robust regression."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NoReturn

import pandas as pd
from statsmodels.base.model import LikelihoodModelResults, LikelihoodResultsWrapper
from statsmodels.stats.contrast import ContrastResults, MultiCompResult, WaldTestResults

from . import _storage
from ._core import Array
from ._estimation.fitted import RegressionFit
from ._estimation.hat import DesignScale
from ._inference import curves, prediction
from ._inference.covariance.cov_types import check_covariance
from ._inference.covariance.standard_errors import Inference, infer_again
from ._inference.diagnostics import outliers
from ._inference.diagnostics.fit_statistics import FitStatistics, find_design_scale, fit_statistics
from ._inference.diagnostics.influence import Influence, influence
from ._inference.hypotheses import comparison, least_squares, restrictions, terms, wald
from ._inference.prediction import Prediction
from ._input import read
from ._input.dataset import Dataset, NoRows
from ._input.frames import as_frame
from ._interop import statsmodels_mends  # noqa: F401
from ._interop.statsmodels_views import NO_ANOVA, Unlabelled
from ._interop.table_makers import TableHooks
from ._report import fit_plots, plots
from ._report.comparison import Comparison
from ._report.regression import RegressionReport, residual_standard_error, tidy
from ._report.tables import Summary, Summary2
from ._storage.clusters import with_storable_groups
from ._storage.files import Storable
from ._support import announce, checks, warn
from ._support.aliases import Column, Hypotheses, Matrix, Patterns, Table, Vector
from .leverage import LeverageResults

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from ._interop.marginal_effects import MarginalEffectsModel
    from .model import RobustLM

__all__ = ["RobustLMResults"]


def _meaningless(name: str, instead: str) -> property:
    def refuse(self: object) -> NoReturn:
        raise AttributeError(f"A robust fit has no {name}, because it maximises no likelihood. Use {instead}.")

    refuse.__doc__ = f"Not defined for a robust fit. Use {instead}."
    return property(refuse)


_storage.pickle_as(Prediction, "prediction")
_storage.pickle_as(Influence, "influence")
_storage.pickle_as(Comparison, "comparison")


class RobustLMResults(Storable, TableHooks, LikelihoodModelResults, LikelihoodResultsWrapper):  # type: ignore[misc]
    """What `RobustLM.fit` returns.

    Values are labelled as the input was: pandas for pandas, and arrays for arrays. Those with one value per row
    are computed when first read, and are lazy for Dask.

    Examples
    --------
    The examples of the methods use this fit.

    >>> import statsmodels.api as sm
    >>> from robustlm import RobustLM
    >>> data = sm.datasets.stackloss.load_pandas().data
    >>> result = RobustLM.from_formula("STACKLOSS ~ AIRFLOW + WATERTEMP", data).fit()
    >>> int(result.weights.idxmin()), result.converged
    (20, True)
    """

    # statsmodels' tools accept a wrapper as a labelled result. We label our own values, so nothing is forwarded.
    __getattribute__ = object.__getattribute__
    __dir__ = object.__dir__

    def __init__(self, model: RobustLM, fitted: RegressionFit, inference: Inference) -> None:
        self.model, self._fitted, self._inference = model, fitted, inference

    def __repr__(self) -> str:
        return f"<RobustLMResults: {self.model.estimator!r} fit of {self.model.endog_names!r} to {self.nobs:g} rows>"

    @property
    def _data(self) -> Dataset:
        return self.model._data

    @property
    def _results(self) -> Unlabelled:
        """The view without labels that statsmodels' tools ask for."""

        def variance_weights() -> Any:
            root = self._data.column("root")
            return 1.0 if root is None else root**2

        def error_variance() -> Any:
            """statsmodels adds xCx to this for a prediction. With absorbed effects the rest differs from row to row."""
            if not self._fitted.n_effects:
                return self._error_variance
            own = self._inference.estimates.variances(self._data.column("x"))
            return (self.get_prediction().se_obs ** 2 - own) * variance_weights()

        model = Unlabelled(self.model, weights=variance_weights)
        return Unlabelled(self, model=lambda: model, mse_resid=error_variance)

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    # Estimates

    @property
    def params(self) -> Vector:
        """The coefficients θ."""
        return self._data.by_column(self._inference.estimates.params)

    @property
    def bse(self) -> Vector:
        """The standard errors of the coefficients; NaN where there is none to stand behind."""
        return self._data.by_column(self._inference.estimates.bse)

    @property
    def tvalues(self) -> Vector:
        """Each coefficient over its standard error."""
        return self._data.by_column(self._inference.tvalues())

    @property
    def pvalues(self) -> Vector:
        """The two-sided p-value of each coefficient against zero."""
        return self._data.by_column(self._inference.pvalues())

    def conf_int(self, alpha: float = 0.05) -> Matrix:
        """Confidence intervals for the coefficients.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Returns
        -------
        DataFrame or array
            The lower and the upper limit, in a row for each coefficient.
        """
        limits = self._inference.limits(alpha)
        return pd.DataFrame(limits, self._data.layout.names) if self._data.layout.labelled else limits

    @property
    def cov_params_default(self) -> Array:
        """The covariance of the coefficients, without labels."""
        return self._inference.estimates.cov_params()

    def cov_params(
        self,
        r_matrix: Hypotheses | None = None,
        column: int | Sequence[int] | None = None,
        scale: float | None = None,
        cov_p: Matrix | None = None,
    ) -> Matrix:
        """The covariance of the coefficients.

        Parameters
        ----------
        r_matrix : text or matrix, optional
            Give the covariance of these linear combinations instead.
        column : int or list of int, optional
            Give only the coefficients at these positions.
        scale : float, optional
            Accepted as statsmodels' argument. As in its ``RLM``, it changes nothing: σ is in the covariance already.
        cov_p : matrix, optional
            Another covariance of the coefficients to use.

        Returns
        -------
        DataFrame or array
        """
        estimates = self._under(cov_p).estimates
        if r_matrix is not None:
            return estimates.covariance_of(self._hypotheses(r_matrix)[0])
        if column is None:
            return self._data.by_column(estimates.cov_params())
        return estimates.cov_params()[column][..., column]

    def corr_params(self) -> Matrix:
        """The correlation of the coefficients.

        Returns
        -------
        DataFrame or array
        """
        return self._data.by_column(self._inference.estimates.corr_params())

    @property
    def fixed_effects(self) -> dict[str, pd.Series]:
        """The absorbed effects: for each factor, a Series over its levels. Empty if there are none.

        The first factor holds the constant. Each later one has its first level at zero, in every group of levels that
        rows connect.
        """
        factors, values = self._data.layout.absorbed, self._fitted.fitted_model.effects.values
        return {
            f.name: pd.Series(own, f.labels, name=f.name, copy=True) for f, own in zip(factors, values, strict=True)
        }

    @property
    def scale(self) -> float:
        """σ, the robust standard deviation of the errors. Unlike the `scale` of OLS, it is not squared.

        Under ``M="ls"`` it is by default still the MAD of the residuals. The summary shows the residual standard error.
        """
        return float(self._fitted.fitted_model.scale)

    @property
    def scale_constant(self) -> float:
        """The β₁ or β₂ that makes σ consistent at the normal; 0.5 for the S-scale, and 1 if σ is fixed."""
        return float(self._fitted.scale_constant)

    @cached_property
    def design_scale(self) -> float:
        """σ_D of Koller and Stahel: the spread of a clean error, allowing for residuals being smaller than errors.

        It is `scale` for a result that was saved with neither it nor the rows.
        """
        return self.scale if isinstance(self._data, NoRows) else self._design.scale

    @cached_property
    def _design(self) -> DesignScale:
        return find_design_scale(self._data, self._fitted, self._inference.estimates)

    # One value per row

    @cached_property
    def resid(self) -> Vector:
        """The residuals y − Xθ, in the units of the response."""
        return self._data.per_row(self._fitted.fitted_model.resid)

    @cached_property
    def sresid(self) -> Vector:
        """The standardised residuals r/σ, times the square root of any variance weight."""
        return self._data.per_row(self._fitted.fitted_model.sresid)

    @cached_property
    def fittedvalues(self) -> Vector:
        """The fitted values Xθ, with any absorbed effects."""
        return self._data.per_row(self._fitted.fitted_model.fitted)

    @cached_property
    def weights(self) -> Vector:
        """The robustness weights ψ(t)/t: 1 for a row that counts in full, and 0 for one that is rejected."""
        return self._data.per_row(self._fitted.fitted_model.weights)

    @cached_property
    def leverage_weights(self) -> Vector:
        """The weights w that Mallows and Schweppe give a row for its place in x; 1 for the other estimators."""
        return self._data.per_row(self._fitted.fitted_model.leverage_weights)

    @cached_property
    def influential_rows(self) -> Vector:
        """True for each row behind the flag of that name: a minority that decides a coefficient."""
        if self._fitted.minority is None and "influential_rows" in self.flags:
            warn("This result was saved before influential rows were marked, so none is. Fit the model again.")
        return self._data.per_row(partial(outliers.marked, self._fitted)) > 0

    # The fit

    @property
    def nobs(self) -> float:
        """The number of rows in the fit, each counted as often as its frequency weight says."""
        return self._fitted.nobs

    @property
    def rank(self) -> int:
        """The rank of the design, with any absorbed effects that can be told apart."""
        return self._inference.estimates.rank + self._fitted.n_effects

    @property
    def k_constant(self) -> int:
        """1 if the columns hold or imply a constant, and otherwise 0."""
        return int(self._inference.estimates.constant is not None or self._fitted.n_effects > 0)

    @property
    def df_model(self) -> float:
        """The number of slopes: the rank, less the constant and any absorbed effects."""
        return float(self._inference.estimates.n_slopes)

    @property
    def df_resid(self) -> float:
        """The number of rows, less the rank. The rows of a tied level count as one."""
        return self._fitted.n_counted - self.rank

    @property
    def df_resid_inference(self) -> float:
        """The degrees of freedom of tests: `df_resid`, or the number of clusters less one."""
        return self._inference.df

    @property
    def use_t(self) -> bool:
        """Whether tests and intervals use t and F, or the normal and χ². It can be set."""
        return self._inference.use_t

    @use_t.setter
    def use_t(self, value: bool) -> None:
        self._inference = replace(self._inference, use_t=bool(value))

    @property
    def converged(self) -> bool:
        """Whether every iteration of the fit reached `tol`."""
        return self._fitted.converged

    @property
    def n_iter(self) -> int:
        """The number of iterations of the regression on all the rows."""
        return self._fitted.n_iter

    @cached_property
    def fit_history(self) -> dict[str, Any]:
        """The "params", "scale" and "change" at each iteration, and the counts "iteration" and "passes"."""
        return deepcopy(self._fitted.history)

    @cached_property
    def leverage_fit(self) -> LeverageResults | None:
        """The fit that gave the leverage weights, if they were computed."""
        fit = self._fitted.fitted_model.leverage
        return None if fit is None else LeverageResults(fit, self._data)

    @property
    def cov_type(self) -> str:
        """The name of the covariance behind the standard errors."""
        return self._inference.request.name

    @property
    def flags(self) -> tuple[str, ...]:
        """A short name for each kind of warning that the fit gave; empty if all is well."""
        return tuple(
            dict.fromkeys(fit_warning.flag for fit_warning in self._fitted.fit_warnings + self._inference.fit_warnings)
        )

    @cached_property
    def _statistics(self) -> FitStatistics:
        return fit_statistics(self._data, self._fitted, self._inference.estimates)

    @property
    def rsquared(self) -> float:
        """The robust R² of Renaud and Victoria-Feser; with absorbed effects, that of the variation within them."""
        return self._statistics.rsquared

    @property
    def rsquared_adj(self) -> float:
        """`rsquared`, adjusted for the number of coefficients."""
        return self._statistics.rsquared_adj(self._fitted, self._inference.estimates)

    @property
    def fvalue(self) -> float:
        """F for all slopes being zero: the Wald statistic over their number, adjusted under "HC3" and "CR3"."""
        return self._inference.slopes_test()[0]

    @property
    def f_pvalue(self) -> float:
        """The p-value of `fvalue`."""
        return self._inference.slopes_test()[1]

    llf = _meaningless("log-likelihood (llf)", "compare_tau_test or a Wald test")
    aic = _meaningless("aic", "rfpe()")
    bic = _meaningless("bic", "rfpe()")
    normalized_cov_params = _meaningless("normalized_cov_params", "cov_params()")

    @property
    def ssr(self) -> NoReturn:
        """Not defined for a robust fit. Use anova or compare_tau_test in place of ``anova_lm``."""
        raise AttributeError(f"A robust fit has no ssr. {NO_ANOVA}")

    # Inference

    def _hypotheses(self, r_matrix: Hypotheses) -> tuple[Array, Array]:
        return restrictions.parse(r_matrix, self._data.layout.texts)

    def _uses_t(self, name: str, choice: bool | None) -> bool:
        return self.use_t if choice is None else checks.switch(name, choice)

    def _under(self, cov_p: Matrix | None) -> Inference:
        if cov_p is None:
            return self._inference
        cov = checks.covariance("cov_p", cov_p, self._data.layout.names)
        return replace(self._inference, estimates=self._inference.estimates.with_cov(cov), wishart_df=None)

    def t_test(self, r_matrix: Hypotheses, cov_p: Matrix | None = None, use_t: bool | None = None) -> ContrastResults:
        """Test linear hypotheses one by one.

        Parameters
        ----------
        r_matrix : text, matrix R, or pair (R, q)
            The hypotheses Rθ = q, such as ``"x1 = x2, x3 = 1"``.
        cov_p : matrix, optional
            Another covariance of the coefficients to use.
        use_t : bool, optional
            Use t, or else the normal. By default as in the fit.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults

        Examples
        --------
        >>> bool(result.t_test("AIRFLOW = WATERTEMP").pvalue < 0.05)
        False
        """
        return wald.t_test(self._under(cov_p), *self._hypotheses(r_matrix), self._uses_t("use_t", use_t))

    def wald_test(
        self, r_matrix: Hypotheses, cov_p: Matrix | None = None, *, use_f: bool | None = None, scalar: bool = True
    ) -> ContrastResults:
        """Test linear hypotheses jointly.

        Parameters
        ----------
        r_matrix, cov_p
            As in `t_test`.
        use_f : bool, optional
            Use F, or else χ². By default F if the fit uses t.
        scalar : bool
            Accepted as statsmodels' argument. The statistic is always a float.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return wald.wald_test(self._under(cov_p), *self._hypotheses(r_matrix), self._uses_t("use_f", use_f))

    def f_test(self, r_matrix: Hypotheses, cov_p: Matrix | None = None) -> ContrastResults:
        """Test linear hypotheses jointly, by F.

        Parameters
        ----------
        r_matrix, cov_p
            As in `t_test`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults

        Examples
        --------
        >>> int(result.f_test("AIRFLOW = 0, WATERTEMP = 0").df_num)
        2
        """
        return wald.wald_test(self._under(cov_p), *self._hypotheses(r_matrix), True)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Hypotheses]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """A Wald test of each term of the formula, or of each column. Under an interaction, use `anova`.

        Parameters
        ----------
        skip_single : bool
            Leave out the terms that have one column.
        extra_constraints : list of (name, hypotheses), optional
            More tests to add.
        combine_terms : list of str, optional
            For each text, add a joint test of all the terms whose names contain it.
        scalar : bool
            Accepted as statsmodels' argument. The statistics are always floats.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
            Its ``table`` has a row for each test.
        """
        extra, combine = extra_constraints or [], combine_terms or []
        return terms.wald_test_terms(self._inference, self._data, skip_single, extra, combine)

    def anova(self, typ: int | str = 2) -> pd.DataFrame:
        """Type II tests: each term, given all those that do not contain it. They do not depend on the factors' coding.

        Parameters
        ----------
        typ : {2, "II"}
            Accepted as the argument of statsmodels' ``anova_lm``. For type III tests, write each factor as
            ``C(factor, Sum)`` and call `wald_test_terms`.

        Returns
        -------
        DataFrame
            ``statistic``, ``pvalue``, ``df_constraint`` and, with `use_t`, ``df_denom``, in a row for each term.

        Examples
        --------
        >>> result.anova().index.tolist()
        ['AIRFLOW', 'WATERTEMP']
        """
        terms.check_anova_type(typ)
        return terms.anova(self._inference, self._data)

    def t_test_pairwise(
        self,
        term: str | None = None,
        method: str | list[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[str] | None = None,
        *,
        term_name: str | None = None,
        average: bool = False,
    ) -> MultiCompResult:
        """Compare each pair of a factor's levels.

        Parameters
        ----------
        term : str
            A factor or a boolean that is a term of the formula on its own.
        method : str or list of str
            How to correct the p-values, as in statsmodels' ``multipletests``; or "tukey", which adds intervals.
        alpha : float
            The level of the tests and intervals.
        factor_labels : list of str, optional
            Other names for the levels.
        term_name : str, optional
            The name that statsmodels has for `term`.
        average : bool
            Average over what the factor interacts with. The levels of other factors count alike, as do True and False.
            Numbers, including those coded 0 and 1, are held at their means.

        Returns
        -------
        statsmodels.stats.contrast.MultiCompResult
            Its ``result_frame`` has a row for each pair.
        """
        if (name := term or term_name) is None or (term and term_name):
            raise TypeError("t_test_pairwise needs the name of one factor, as term or as term_name.")
        methods, alpha = [method] if isinstance(method, str) else method, checks.fraction("alpha", alpha)
        average = checks.switch("average", average)
        return terms.t_test_pairwise(self._inference, self._data, name, methods, alpha, factor_labels, average)

    def compare_ols(self) -> Comparison:
        """Least squares on the same rows and under the same kind of covariance, with a test that the slopes agree.

        Returns
        -------
        Comparison
            Print it, or read its ``table``, ``statistic``, ``pvalue`` and ``df``.

        Examples
        --------
        >>> round(float(result.compare_ols().table.ols["AIRFLOW"]), 4)
        0.6712
        """
        found, ours = least_squares.compare(self._data, self._fitted, self._inference), self._inference.estimates
        theirs = found.least_squares
        columns = {"ols": theirs.params, "ols_se": theirs.bse, "robust": ours.params, "robust_se": ours.bse}
        table = pd.DataFrame({**columns, "shift": (theirs.params - ours.params) / ours.bse}, self._data.layout.names)
        return Comparison(table, found.statistic, found.pvalue, found.df, self._inference.label)

    def compare_tau_test(self, restricted: RobustLMResults) -> tuple[float, float, int]:
        """The τ test against a nested model, which is refitted with this one's norm and scale.

        Parameters
        ----------
        restricted : RobustLMResults
            A fit of the smaller model to the same rows.

        Returns
        -------
        statistic, pvalue, df
            τ, its p-value, and the difference in rank q. The p-value is that of τ/q·(n − k)/n under F(q, n − k), or
            without `use_t` that of τ under χ².

        Examples
        --------
        >>> smaller = RobustLM.from_formula("STACKLOSS ~ AIRFLOW", data).fit()
        >>> statistic, pvalue, df = result.compare_tau_test(smaller)
        >>> pvalue < 0.05, df
        (True, 1)
        """
        if not isinstance(restricted, RobustLMResults):
            raise TypeError(f"restricted must be the result of a RobustLM fit; got {type(restricted).__name__}.")
        start = restricted._fitted.fitted_model
        return comparison.tau_test(
            self._data, self._fitted, self.rank, restricted._data, start, restricted.rank, self.use_t
        )

    def rfpe(self, scale: float | None = None) -> float:
        """The robust final prediction error, which plays the part of AIC.

        Parameters
        ----------
        scale : float, optional
            By default this fit's own. Give the same one to every model that you compare.

        Returns
        -------
        float
            Less is better.
        """
        sigma = self.scale if scale is None else checks.positive("scale", scale)
        return comparison.rfpe(self._data, replace(self._fitted.fitted_model, scale=sigma), self.rank)

    def get_robustcov_results(
        self, cov_type: str | None = "HC1", use_t: bool | None = None, **cov_kwds: Column | Table | int
    ) -> RobustLMResults:
        """The same fit with another covariance. Nothing is refitted, and this result is not changed.

        Parameters
        ----------
        cov_type : str
            As in `RobustLM.fit`.
        use_t : bool, optional
            By default as in this result.
        **cov_kwds
            ``groups`` or ``maxlags``, where `cov_type` needs it.

        Returns
        -------
        RobustLMResults

        Examples
        --------
        >>> result.get_robustcov_results("HAC", maxlags=2).cov_type
        'HAC'
        """
        request = check_covariance(cov_type, cov_kwds, self._fitted.fitted_model.estimator, self._data.layout)
        use_t = self._uses_t("use_t", use_t)
        inference = infer_again(self._data, self._fitted, self._inference.estimates, request, use_t)
        announce(inference.fit_warnings)
        return RobustLMResults(self.model, self._fitted, inference)

    # Prediction

    def predict(
        self,
        exog: Table | None = None,
        transform: bool = True,
        *,
        absorb: Table | Column | None = None,
        unknown: str = "raise",
    ) -> Vector:
        """Predicted means.

        Parameters
        ----------
        exog : DataFrame, dict or array, optional
            New data, whose columns are matched by name. By default the rows of the fit.
        transform : bool
            With False, `exog` is a design matrix to which the formula is not applied.
        absorb : optional
            The rows' levels of any absorbed factors, as in `RobustLM`, if no formula or column of `exog` gives them.
        unknown : {"raise", "nan"}
            What a row gets whose level the fit never saw, or dropped for being alone.

        Returns
        -------
        Series or array
            Under the index of `exog`; NaN for an incomplete row.

        Examples
        --------
        >>> result.predict({"AIRFLOW": [60], "WATERTEMP": [20]}).round().tolist()
        [16.0]
        """
        design = self._data.design if transform else None
        reading = self._reading(exog, design is not None, absorb, unknown)
        if exog is None:
            return self._data.per_row(self._fitted.fitted_model.fitted)
        means = partial(prediction.means, self._inference.estimates, self._fitted.fitted_model.effects)
        return read.on_new_rows(self._data.layout, design, exog, means, **reading)

    def _reading(self, exog: Any, by_formula: bool, absorb: Any, unknown: str) -> dict[str, Any]:
        if absorb is not None and (exog is None or by_formula or not self._fitted.n_effects):
            raise ValueError("absorb goes with a new design matrix, for a fit that has absorbed effects.")
        return {"absorb": absorb, "lenient": checks.choice("unknown", unknown, ("raise", "nan")) == "nan"}

    def get_prediction(
        self,
        exog: Table | None = None,
        weights: Column | float | None = None,
        *,
        absorb: Table | Column | None = None,
        unknown: str = "raise",
    ) -> Prediction:
        """Predicted means, with intervals for the mean and for a new clean observation.

        The latter rests on `design_scale`; a least-squares fit keeps the interval of OLS. With absorbed effects the
        rows of the fit are needed, and the effects' share of the variance assumes independent errors.

        Parameters
        ----------
        exog, absorb, unknown
            As in `predict`.
        weights : number, column name, Series or array, optional
            The variance weights of the new rows: the error of a new observation has the variance σ²/weight. If the
            model's `var_weights` named a column that `exog` has too, that column is the default. Otherwise the default
            is 1, with a warning if the model has `var_weights`.

        Returns
        -------
        Prediction
            Its ``summary_frame(alpha)`` has the means and both intervals.
        """
        reading = self._reading(exog, self._data.design is not None, absorb, unknown)
        has_var_weights = "var" in self.model._choices.prior_weights
        table = prediction.prediction_table(
            self._data, self._fitted, self._inference, self._error_variance, exog, weights, has_var_weights, **reading
        )
        return Prediction(table, self._inference.t_df)

    @property
    def _error_variance(self) -> float:
        return self._statistics.obs_variance if self._fitted.fitted_model.least_squares else self.design_scale**2

    # Reporting

    @property
    def _reported_scale(self) -> float:
        """The scale that tables show: the residual standard error for ordinary least squares, and otherwise σ."""
        return residual_standard_error(self._fitted, self._statistics) or self.scale

    def _report(self) -> RegressionReport:
        prior, design = self.model._choices.prior_weights, self._data.design
        references = {} if design is None else design.reference_levels()
        return RegressionReport(self._data.layout, references, prior, self._fitted, self._inference, self._statistics)

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        *,
        keep: Patterns = None,
        drop: Patterns = None,
    ) -> Summary:
        """The table of the fit, with any warnings beneath it.

        Parameters
        ----------
        yname, xname, title : optional
            Other names for the response, the coefficients and the table.
        alpha : float
            One less the confidence level of the intervals.
        keep, drop : str or list of str, optional
            Show only the coefficients in whose names one of `keep` is found, and none of `drop`. Each is a regular
            expression, or a part of a name as it stands.

        Returns
        -------
        Summary
            Print it, or use its ``as_text``, ``as_html``, ``as_latex`` or ``as_csv``.
        """
        return self._report().summary(yname, xname, title, alpha, keep, drop)

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
        *,
        keep: Patterns = None,
        drop: Patterns = None,
    ) -> Summary2:
        """The table of the fit, in statsmodels' second style.

        Parameters
        ----------
        yname, xname, title, alpha, keep, drop
            As in `summary`.
        float_format : str
            The format of the numbers beside the coefficients.

        Returns
        -------
        Summary
            Its ``tables`` are DataFrames.
        """
        return self._report().summary2(yname, xname, title, alpha, keep, drop, float_format)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """The coefficients as a plain table, with a row for each.

        Parameters
        ----------
        alpha : float
            One less the confidence level of the intervals.

        Returns
        -------
        DataFrame
            ``term``, ``estimate``, ``std_error``, ``statistic``, ``p_value``, ``conf_low`` and ``conf_high``.

        Examples
        --------
        >>> result.tidy().term.tolist()
        ['Intercept', 'AIRFLOW', 'WATERTEMP']
        """
        return tidy(self._inference, self._data.layout.names, alpha)

    def to_marginaleffects(self, data: Table | None = None) -> MarginalEffectsModel:
        """A model for the marginaleffects package, with this fit's covariance and degrees of freedom.

        Parameters
        ----------
        data : DataFrame, optional
            The rows over which it averages; by default those of the fit. A loaded result or a Dask fit needs them.

        Returns
        -------
        marginaleffects.classes.ModelAbstract
        """
        from ._interop.marginal_effects import MarginalEffectsModel

        if self._fitted.n_effects:
            raise ValueError(
                "Absorbed effects have no standard errors, so marginaleffects cannot give predictions theirs. Use "
                "get_prediction, or fit the factors as C(...)."
            )
        return MarginalEffectsModel(self, self._data, None if data is None else as_frame(data))

    def get_influence(self) -> Influence:
        """Hat values, studentized residuals, and how far each row moves the coefficients.

        A row that the fit rejects moves nothing. To find such rows, use `outlier_table`.

        Returns
        -------
        Influence
            With ``hat_matrix_diag``, ``resid_studentized``, ``cooks_distance``, ``dfbeta``, ``dfbetas``, ``dffits``
            and ``summary_frame()``.

        Examples
        --------
        >>> int(result.get_influence().summary_frame().cooks_d.idxmax())
        0
        """
        return influence(self._data, self._fitted, self._inference.estimates, self._design, self._error_variance**0.5)

    def outlier_table(self) -> pd.DataFrame:
        """Class each row by its residual and by its distance among the predictors.

        Returns
        -------
        DataFrame
            ``sresid``, ``weights``, ``leverage_weights``, ``distance``, ``class``, ``studentized`` and
            ``influential_rows``, with the largest residual first.
            The class rests on the studentized residual and the distance.

        Examples
        --------
        >>> int(result.outlier_table().index[0])
        20
        """
        return outliers.outlier_table(self._data, self._fitted, self._design)

    def outlier_test(self, method: str = "holm", alpha: float = 0.05) -> pd.DataFrame:
        """Test each row for being an outlier among normal errors, allowing for the number of rows.

        Parameters
        ----------
        method : str
            How to correct the p-values, as in statsmodels' ``multipletests``.
        alpha : float
            The chance that a clean sample has any row marked.

        Returns
        -------
        DataFrame
            ``studentized``, ``unadj_p``, ``adj_p`` and ``outlier``, in the data's order; in memory also for Dask.

        Examples
        --------
        >>> bool(result.outlier_test().outlier.any())
        False
        """
        return outliers.outlier_test(
            self._data, self._fitted, self._design, self.rank, method, checks.fraction("alpha", alpha)
        )

    def plot_diagnostics(self, axes: Sequence[Axes] | None = None, *, n_labels: int = 3) -> Figure:
        """Plot the residuals against fitted values, normal quantiles and distances, and the weights.

        Parameters
        ----------
        axes : four matplotlib Axes, optional
            Where to draw; by default on a new figure.
        n_labels : int
            How many of the worst rows to name.

        Returns
        -------
        matplotlib.figure.Figure
        """
        n_labels = checks.whole("n_labels", n_labels, 0)
        table, limit = outliers.row_values(self._data, self._fitted, self._design)
        return plots.regression(table, limit, self._data.layout, not self.scale, axes, n_labels)

    def plot_fit(
        self, variable: Hashable, by: Hashable | None = None, alpha: float = 0.05, ax: Axes | None = None
    ) -> Figure:
        """Plot the rows against one variable, shaded by weight, with the fitted curve, its bands and least squares.

        Other numbers are held at their medians and other factors at their commonest levels. The rows are then drawn as
        partial residuals, so that they lie about the curve. With `var_weights`, the band for a new row is for the
        typical weight of the rows at that value of `variable`.

        Parameters
        ----------
        variable : name
            A variable that the formula reads, or a column of the design.
        by : name, optional
            Another one, each of whose values gets a curve.
        alpha : float
            One less the confidence level of the bands.
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        thin = partial(plots.thin, by=["resid", "x"], count=self._data.layout.n_rows, extremes=10)
        found = curves.curves(
            self._data, self._fitted, self._inference, self._error_variance, variable, by, alpha, thin
        )
        return fit_plots.fit(found, variable, by, self._data.layout, alpha, ax)

    def plot_coefficients(
        self,
        keep: Patterns = None,
        drop: Patterns = None,
        others: Mapping[str, object] | None = None,
        alpha: float = 0.05,
        ax: Axes | None = None,
    ) -> Figure:
        """Plot estimates with their intervals. A model with one ``i()`` term gets its event-study plot.

        Parameters
        ----------
        keep, drop
            As in `summary`. Keeping a coefficient outside the ``i()`` term gives the plain plot.
        others : dict, optional
            Other results by their labels, ours or statsmodels'. Coefficients are matched by name.
        alpha : float
            One less the confidence level.
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        return fit_plots.coefficients(self, self._data.design, keep, drop, others, alpha, ax)

    # Storage

    def remove_data(self) -> None:
        """Let go of the rows. The summary, tests and predictions for new data still work."""
        self._statistics, self.design_scale  # noqa: B018  (the summary and prediction will need them)
        choices = replace(self.model._choices, norm=self._fitted.fitted_model.norm, by_name=False)
        self.model, self._inference = self.model._of(self._data.without_rows(), choices), self._inference.without_rows()
        per_row = ("resid", "sresid", "fittedvalues", "weights", "leverage_weights", "influential_rows")
        for name in (*per_row, "leverage_fit", "_design"):
            self.__dict__.pop(name, None)

    def __getstate__(self) -> dict[str, Any]:
        model = {"data": (self._data, self._inference.request.groups), "choices": self.model._choices}
        inference = with_storable_groups(self._inference, self._data)
        parts = {"fitted": self._fitted, "inference": inference, "statistics": self._statistics}
        return _storage.pack("regression", model=model, use_t=self.use_t, design_scale=self.design_scale, **parts)

    def __setstate__(self, state: dict[str, Any]) -> None:
        from .model import RobustLM  # the one import that runs upwards: a loaded result rebuilds its model

        parts = _storage.unpack("regression", state)
        self.model, self._fitted, self._inference = RobustLM._of(**parts["model"]), parts["fitted"], parts["inference"]
        self._statistics, self.use_t = parts["statistics"], parts["use_t"]
        if parts["design_scale"] is not None:
            self.design_scale = parts["design_scale"]
