"""From a fit to its standard errors, tests against zero and intervals."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import stats

from .._choices.norm import Norm
from .._core import Array, find_basis
from .._estimation.estimators import Estimator
from .._estimation.fitted import RegressionFit, WorkingFit, with_leverage
from .._estimation.regression import rank_trouble, working_basis
from .._input.dataset import Dataset, MemoryDataset, active
from .._input.layout import Layout
from .._support import Monitor, Trouble, checks
from .covariance import CovarianceRequest, compute_covariance
from .estimates import Estimates


def critical_value(alpha: float, df: float | None) -> float:
    """The two-sided quantile of t, or of the normal if `df` is None."""
    tail = checks.fraction("alpha", alpha) / 2
    return float(stats.norm.isf(tail) if df is None else stats.t.isf(tail, df))


@dataclass(frozen=True)
class Inference:
    """The part of a result that depends on `cov_type` and `use_t`."""

    estimates: Estimates
    request: CovarianceRequest
    label: str
    df: float  # for t and F tests
    troubles: list[Trouble]
    notes: list[str]
    use_t: bool = True

    @property
    def t_df(self) -> float | None:
        """The degrees of freedom of t, or None for the normal."""
        return self.df if self.use_t else None

    def without_rows(self) -> "Inference":
        """Groups that are column names can be kept when the rows are not."""
        groups = self.request.groups
        named = all(isinstance(way, str) for way in (groups if isinstance(groups, list | tuple) else [groups]))
        return replace(self, request=self.request._replace(groups=groups if named else None))

    def tvalues(self) -> Array:
        return np.asarray(self.estimates.params / self.estimates.bse)

    def pvalues(self) -> Array:
        size = np.abs(self.tvalues())
        return np.asarray(2 * (stats.t.sf(size, self.df) if self.use_t else stats.norm.sf(size)))

    def limits(self, alpha: float) -> Array:
        reach = np.outer(self.estimates.bse, [-1, 1]) * critical_value(alpha, self.t_df)
        return np.asarray(self.estimates.params[:, None] + reach)

    def slopes_test(self) -> tuple[float, float]:
        """The Wald statistic for all slopes being zero, divided by their number; and its p-value."""
        statistic, count = self.estimates.slopes_wald()
        ratio = statistic / count if count else np.nan
        return ratio, float(stats.f.sf(ratio, count, self.df) if self.use_t else stats.chi2.sf(statistic, count))


def infer(point: WorkingFit, request: CovarianceRequest, layout: Layout, use_t: bool) -> Inference:
    result = compute_covariance(point, request)
    estimates = Estimates.of(point.basis, point.coefs, result)
    df, troubles = result.df or point.basis.nobs - point.basis.rank, result.troubles + estimates.troubles(layout.texts)
    return Inference(estimates, request, result.label, df, troubles, result.notes, use_t)


def infer_again(
    data: Dataset, fitted: RegressionFit, earlier: Estimates, request: CovarianceRequest, use_t: bool
) -> Inference:
    """Another covariance for the same fit."""
    plane = fitted.plane
    with Monitor(progress=None) as monitor:
        rows = data.rows(monitor.count_pass, request.groups)
        basis = working_basis(rows, data.layout, plane.estimator, plane.leverage)
        # A result that was saved on another machine may have had slightly different working columns.
        same = np.array_equal(basis.to_params, earlier.to_params)
        same = same and np.array_equal(basis.params(earlier.coefs), earlier.params)

        def current(coefs: Array) -> Array:
            return coefs if same else basis.coefs(earlier.params + earlier.to_params @ (coefs - earlier.coefs))

        s_coefs = None if fitted.s_coefs is None else current(fitted.s_coefs)
        point = WorkingFit(basis, plane.norm, plane.estimator.weighting, current(earlier.coefs), plane.scale, s_coefs)
        inference = infer(point, request, data.layout, use_t)
    return replace(inference, estimates=replace(inference.estimates, params=earlier.params))


def from_residuals(
    data: MemoryDataset, estimator: Estimator, norm: Norm, scale: float, request: CovarianceRequest
) -> tuple[Estimates, Array, list[Trouble]]:
    """The covariance for `data` whose response is already a residual, with D and P as the rows of an array."""
    with Monitor() as monitor:
        rows = data.rows(monitor.count_pass, request.groups).map(partial(with_leverage, fit=None, estimator=estimator))
        basis = find_basis(rows, data.layout.constant, resistant=estimator.resists_leverage, centre_y=False)
        zero = np.zeros(basis.rank)
        point = WorkingFit(basis, norm, estimator.weighting, zero, scale, zero if estimator.s_start else None)
        result = compute_covariance(point, request)
        estimates = Estimates.of(basis, zero, result)
        pieces = basis.rows.sum(lambda block: [np.column_stack(result.diagonals(block))])
    diagonals = np.zeros((len(data.block.x), 2))
    diagonals[active(data.block._replace(y=np.arange(len(diagonals)))).y] = np.concatenate(pieces)
    troubles = rank_trouble(data.layout, basis) + result.troubles + estimates.troubles(data.layout.texts)
    return estimates, diagonals.T, troubles
