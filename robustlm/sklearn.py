"""Estimators for scikit-learn's pipelines and searches. They need the `sklearn` extra.

>>> import statsmodels.api as sm
>>> from robustlm.sklearn import RobustRegressor
>>> data = sm.datasets.stackloss.load_pandas()
>>> RobustRegressor().fit(data.exog, data.endog).coef_.round(2).tolist()
[0.94, 0.58, -0.11]
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ._choices.norms import NormLike
from ._choices.scale import ScaleLike
from ._choices.scatter_weights import Family, resolve_family
from ._core import Array
from ._input import per_row
from ._support import checks, warn
from ._support.aliases import Matrix, Table
from .model import RobustLM
from .robust_cov import RobustCov

try:
    from sklearn.base import BaseEstimator, OutlierMixin, RegressorMixin
    from sklearn.covariance import EmpiricalCovariance
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        'robustlm.sklearn needs scikit-learn 1.6 or later. Install the "sklearn" extra, robustlm[sklearn]: run '
        'pip install ".[sklearn]" in a checkout.'
    ) from error

__all__ = ["RobustCovariance", "RobustRegressor"]


def _named(estimator: BaseEstimator, x: Array) -> Matrix:
    """The checked rows under their features' names, for the summary and for messages."""
    return pd.DataFrame(x, columns=estimator.feature_names_in_) if hasattr(estimator, "feature_names_in_") else x


def _prior_weights(sample_weight: ArrayLike | None, count: int) -> dict[str, Any]:
    if sample_weight is None:
        return {}
    given = np.full(count, sample_weight) if np.isscalar(sample_weight) else np.asarray(sample_weight)
    weights = per_row.weights(
        "sample_weight", per_row.RowSource(count, None, None).align("sample_weight", given, None), None
    )
    return {"sampling_weights" if (weights % 1 > 0).any() else "freq_weights": weights}


class RobustRegressor(RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """`RobustLM` as a scikit-learn regressor.

    Its `score` is the ordinary R², which outliers among the test rows spoil. In a search, pass
    ``scoring="neg_median_absolute_error"``.

    Parameters
    ----------
    estimator, M
        As in `RobustLM`.
    scale_est
        As in `RobustLM.fit`.
    fit_intercept : bool

    Attributes
    ----------
    coef_, intercept_, scale_
        The slopes, the constant (0 if there is none) and σ.
    weights_ : array
        The robustness weight of each row.
    results_ : RobustLMResults
        The whole fit, with its standard errors and its summary.
    """

    def __init__(
        self, estimator: str = "mm", M: NormLike = None, scale_est: ScaleLike = None, fit_intercept: bool = True
    ) -> None:
        self.estimator, self.M, self.scale_est, self.fit_intercept = estimator, M, scale_est, fit_intercept

    def fit(self, X: Table, y: ArrayLike, sample_weight: ArrayLike | None = None) -> RobustRegressor:
        """Fit the rows. A `sample_weight` of whole numbers counts them; of any other only the proportions matter."""
        first = int(checks.switch("fit_intercept", self.fit_intercept))
        x, y = validate_data(self, X, y, dtype=float, y_numeric=True, ensure_min_samples=2)
        design = np.column_stack([np.ones(len(x))] * first + [x])
        if hasattr(self, "feature_names_in_"):
            constant = "const" if "const" not in self.feature_names_in_ else "(intercept)"
            design = pd.DataFrame(design, columns=[constant] * first + list(self.feature_names_in_))
        model = RobustLM(y, design, self.M, estimator=self.estimator, **_prior_weights(sample_weight, len(x)))
        self.results_ = model.fit(scale_est=self.scale_est)
        params = np.array(self.results_.params)
        self.coef_, self.intercept_ = params[first:], float(params[:first].sum())
        self.scale_, self.weights_ = self.results_.scale, np.array(self.results_.weights)
        return self

    def predict(self, X: Table) -> Array:
        """The predicted mean of each row."""
        check_is_fitted(self)
        return np.asarray(validate_data(self, X, dtype=float, reset=False) @ self.coef_ + self.intercept_)


class RobustCovariance(OutlierMixin, EmpiricalCovariance):  # type: ignore[misc]
    """`RobustCov` as a scikit-learn covariance estimator and outlier detector.

    Parameters
    ----------
    weights, missing
        As in `RobustCov`; but `missing` is "raise" or "keep".
    alpha : float
        The share of clean normal rows of the fit that `predict` is to mark.

    Attributes
    ----------
    location_, covariance_, precision_ : array
    offset_ : float
        What `decision_function` subtracts from `score_samples`.
    results_ : RobustCovResults
    """

    store_precision, assume_centered = True, False  # for the methods that we inherit
    missing = "raise"  # for pickles from before there was a choice

    def __init__(self, weights: Family | str = "mcd", alpha: float = 0.025, missing: str = "raise") -> None:
        self.weights, self.alpha, self.missing = weights, alpha, missing

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing == "keep"
        return tags

    def _checked(self, X: Table, **options: Any) -> Array:
        keep = checks.choice("missing", self.missing, ("raise", "keep")) == "keep"
        return np.asarray(
            validate_data(self, X, dtype=float, ensure_all_finite="allow-nan" if keep else True, **options)
        )

    def fit(self, X: Table, y: None = None) -> RobustCovariance:
        """Fit the rows. `y` is not used."""
        family, alpha = resolve_family(self.weights), checks.fraction("alpha", self.alpha)
        x = self._checked(X, ensure_min_samples=2, copy=True)
        self.results_ = result = RobustCov(_named(self, x), family, missing=self.missing).fit()
        self.location_, self.covariance_ = np.array(result.location), np.array(result.cov)
        transform = np.asarray(result.transform)
        self.precision_ = transform.T @ transform / result.correction
        self.offset_ = -(result._fit.cutoff(alpha) ** 2)
        return self

    def mahalanobis(self, X: Table) -> Array:
        """The squared distance of each row."""
        check_is_fitted(self)
        return np.asarray(self.results_.mahalanobis(self._checked(X, reset=False)) ** 2)

    def score_samples(self, X: Table) -> Array:
        """Minus `mahalanobis`: the lower, the more outlying. A row with gaps is scaled to the cut-off of the others."""
        squares, fit = self.mahalanobis(X), self.results_._fit
        return np.asarray(
            -squares * (fit.cutoff(self.alpha) / fit.cutoffs(self._checked(X, reset=False), self.alpha)) ** 2
        )

    def decision_function(self, X: Table) -> Array:
        """Negative for an outlier."""
        return np.asarray(self.score_samples(X) - self.offset_)

    def predict(self, X: Table) -> Array:
        """−1 for an outlier, and 1 for any other row."""
        marked = self.decision_function(X) < 0
        if self.results_._fit.shrinkage and len(marked) > 2 and marked.mean() > 0.25:
            warn(
                f"{marked.mean():.0%} of these rows are marked. With few rows to a column, new rows lie further out "
                "than those of the fit, for which the cut-off is made. Compare their scores with each other."
            )
        return np.where(marked, -1, 1)
