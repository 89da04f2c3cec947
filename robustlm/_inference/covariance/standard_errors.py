"""From a fit to its standard errors, tests against zero and intervals."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg, stats

from ..._choices.norm import Norm
from ..._core import Array, Rows, find_basis
from ..._core.numerics.linalg import invert, partial_whitener, row_norms, whitener
from ..._core.threads import interruptible
from ..._estimation.design_types import DesignType, design_type_of
from ..._estimation.design_types.dense import rank_warning
from ..._estimation.estimators import Estimator
from ..._estimation.fitted import RegressionFit, WorkingFit, with_leverage
from ..._input.dataset import Dataset, MemoryDataset, active_rows
from ..._input.layout import Layout
from ..._input.per_row import split_groups
from ..._support import FitWarning, Monitor, checks, quoted
from ..._support.fit_warnings import merged
from .correlated_errors import correlated_errors
from .cov_types import compute_covariance, rows_for
from .estimates import Estimates
from .few_clusters import has_jackknife
from .records import Covariance, CovarianceRequest, Diagonals, clear_of
from .sandwiches import singletons_message

TOO_SMALL = 0.8  # a standard error over what it would be if discounted rows counted for less


def critical_value(alpha: float, df: float | None) -> float:
    """The two-sided quantile of t, or of the normal if `df` is None."""
    tail = checks.fraction("alpha", alpha) / 2
    return float(stats.norm.isf(tail) if df is None else stats.t.isf(tail, df))


def cluster_names(groups: Any) -> list[str]:
    """Names for two ways of clustering, of which `groups` may give fewer."""
    ways = list(groups.columns) if hasattr(groups, "columns") else [] if groups is None else split_groups(groups)
    names = [
        way if isinstance(way, str) else getattr(way, "name", None) if hasattr(way, "isna") else None for way in ways
    ]
    return ["groups" if name is None else str(name) for name in [*names, None, None][:2]]


@dataclass(frozen=True)
class Inference:
    """The part of a result that depends on `cov_type` and `use_t`."""

    estimates: Estimates
    request: CovarianceRequest
    label: str
    df: float  # for t and F tests
    fit_warnings: list[FitWarning]
    notes: list[str]
    clusters: list[tuple[str, int]]  # the name of each way of clustering, and how many it has
    use_t: bool = True
    wishart_df: float | None = None  # η, if joint tests are to allow for the noise in a jackknife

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

    def f_test(self, statistic: float, count: int) -> tuple[float, float]:
        """F and its denominator's degrees of freedom, for the Wald `statistic` of `count` restrictions."""
        if self.wishart_df is None or count < 2:
            return statistic / count if count else np.nan, self.df
        df = self.wishart_df - count + 1  # as in Hotelling's T²
        return (statistic * df / (self.wishart_df * count), df) if df > 0 else (np.nan, np.nan)

    def too_many(self, count: int) -> str | None:
        """Why there is no F test of `count` restrictions, if they are too many."""
        if self.wishart_df is None or count < 2 or self.wishart_df > count - 1:
            return None
        return (
            f"There is no joint test of {count} restrictions: {self.request.name} rests on so few rows or clusters "
            f"that it has only {self.wishart_df:.1f} degrees of freedom. Test fewer at once."
        )

    def slopes_test(self) -> tuple[float, float, float]:
        """F for all slopes being zero, or χ² over their number; its p-value; and its residual df."""
        statistic, count = self.estimates.slopes_wald
        if not self.use_t:
            return statistic / count if count else np.nan, float(stats.chi2.sf(statistic, count)), np.inf
        ratio, df = self.f_test(statistic, count)
        return ratio, float(stats.f.sf(ratio, count, df)), df


def slope_loadings(fit: WorkingFit, unknown: Array) -> Array:
    """Columns that span the combinations of working coefficients which owe nothing to the constant or to `unknown`."""
    sizes, constant = np.sqrt(fit.basis.gram.diagonal())[:, None], fit.basis.constant
    idle = np.column_stack([unknown, *([] if constant is None else [constant])]) * sizes
    return np.asarray(
        (linalg.null_space((idle / row_norms(idle.T)).T, 1e-8) if idle.size else np.eye(len(sizes))) * sizes
    )


def _wishart_df(fit: WorkingFit, result: Covariance) -> float | None:
    if result.fourth_powers is None:
        return None
    usual, loadings = result.df or fit.df_resid, slope_loadings(fit, result.unknown)
    root = whitener(loadings.T @ result.matrix @ loadings) if (p := loadings.shape[1]) > 1 else None
    if root is None or (found := result.fourth_powers(loadings @ root)) is None:
        return usual
    return min(usual, p * (p + 1) / max(found[0] - p / found[1], 1e-300))


def _too_small(design_type: DesignType, fit: WorkingFit, estimates: Estimates, result: Covariance) -> list[FitWarning]:
    """A warning if an averaged covariance owes much to rows that the fit discounts."""
    if result.discounted is None:
        return []
    discounted, rank = estimates.cov.copy(), len(result.discounted)
    discounted[:rank, :rank] = result.discounted
    ratios = estimates.bse / replace(estimates, cov=discounted).bse
    if not len(short := np.flatnonzero(ratios < TOO_SMALL)):
        return []
    names, better = design_type.layout.texts, "HC3" if has_jackknife(design_type, fit.basis.rows, "rows") else "HC1"
    message = (
        f"The standard error of {quoted([names[j] for j in short])} is too small: {result.label} counts the spread "
        f"in x of rows that the fit discounts. Without that it would be {'up to ' * (len(short) > 1)}"
        f"{1 / ratios[short].min():.3g} times as large. Use cov_type={better!r}, or 'weighted' for 'm' and 'mm'."
    )
    return [FitWarning("rejected_leverage", message)]


def _filled(result: Covariance, other: Covariance) -> Covariance:
    """`result`, with the variance that `other` has in the directions of which it says nothing."""
    lost, precision = result.unknown, invert(other.matrix)[0]
    axes = lost @ partial_whitener(lost.T @ precision @ lost) if lost.size else lost
    kept = [
        fit_warning for fit_warning in result.fit_warnings if fit_warning.flag not in ("full_leverage", "singular_s1")
    ]
    return replace(
        result,
        matrix=clear_of(lost, precision, clear_of(lost, precision, result.matrix).T) + axes @ axes.T,
        unknown=other.unknown,
        fit_warnings=kept + other.fit_warnings,
        singleton_variance=other.singleton_variance,
    )


def _infer(point: WorkingFit, request: CovarianceRequest, layout: Layout, use_t: bool) -> tuple[Inference, Diagonals]:
    design_type, notes = design_type_of(layout), []
    result = compute_covariance(design_type, point, request)
    estimates = Estimates.of(point.basis, point.coefs, result)
    wishart_df = _wishart_df(point, result)
    lacking = np.flatnonzero(estimates.unknown.any(axis=1) & ~estimates.aliased.any(axis=1))
    if request.fallback and len(lacking) and point.scale:
        result = _filled(result, compute_covariance(design_type, point, CovarianceRequest(request.fallback)))
        estimates = Estimates.of(point.basis, point.coefs, result)
        notes.append(
            f"The default covariance, {request.name}, is undefined for {quoted(layout.pick(lacking))}, as when a level "
            f"has only one row that keeps its weight. What it lacks is taken from {request.fallback}, which assumes "
            "equal variances; any other standard errors are its own."
        )
    single = 0 if point.basis.singletons is None else np.count_nonzero(point.basis.singletons.counts == 1)
    if single and result.singleton_variance is None and result.matrix.any():
        result.fit_warnings.append(
            FitWarning("full_leverage", singletons_message(request.name, int(single), point.sampled))
        )
    fit_warnings = (
        result.fit_warnings + estimates.fit_warnings(layout.texts) + _too_small(design_type, point, estimates, result)
    )
    if request.default and np.isfinite(estimates.bse).any():
        fit_warnings += correlated_errors(design_type, point, estimates.bse)
    inference = Inference(
        estimates=estimates,
        request=request,
        label=result.label,
        df=result.df or point.df_resid,
        fit_warnings=merged(fit_warnings),
        notes=notes,
        clusters=list(zip(cluster_names(request.groups), result.clusters, strict=False)),
        use_t=use_t,
        wishart_df=wishart_df,
    )
    return inference, result.diagonals


def infer(point: WorkingFit, request: CovarianceRequest, layout: Layout, use_t: bool) -> Inference:
    return _infer(point, request, layout, use_t)[0]


def restore(rows: Rows, layout: Layout, fitted: RegressionFit, earlier: Estimates) -> WorkingFit:
    """A past fit in its working columns."""
    fitted_model, design_type = fitted.fitted_model, design_type_of(layout)
    working = design_type.fit_rows(
        rows, fitted_model.estimator, singletons=fitted.n_singletons > 0, tied=fitted.n_tied > 0
    )
    return design_type.restored(
        working, fitted_model, earlier.to_params, earlier.aliased, earlier.coefs, fitted.s_coefs
    )


@interruptible
def infer_again(
    data: Dataset, fitted: RegressionFit, earlier: Estimates, request: CovarianceRequest, use_t: bool
) -> Inference:
    """Another covariance for the same fit."""
    with Monitor(progress=None) as monitor:
        rows = rows_for(data, request, monitor.count_pass)
        inference = infer(restore(rows, data.layout, fitted, earlier), request, data.layout, use_t)
    return replace(inference, estimates=replace(inference.estimates, params=earlier.params))


def from_residuals(
    data: MemoryDataset, estimator: Estimator, norm: Norm, scale: float, request: CovarianceRequest
) -> tuple[Estimates, Array, list[FitWarning]]:
    """The covariance for `data` whose response is already a residual, with D and P as the rows of an array."""
    with Monitor() as monitor:
        rows = rows_for(data, request, monitor.count_pass).map(partial(with_leverage, fit=None, estimator=estimator))
        basis = find_basis(rows, data.layout.constant, resistant=estimator.resists_leverage, centre_y=False)
        zero = np.zeros(basis.rank)
        point = WorkingFit(basis, norm, estimator.weighting, zero, scale, zero if estimator.starts_from_s else None)
        inference, of_block = _infer(point, request, data.layout, True)
        pieces = basis.rows.sum(lambda block: [np.column_stack(of_block(block))])
    diagonals = np.zeros((len(data.block.x), 2))
    diagonals[active_rows(data.block)] = np.concatenate(pieces)
    return inference.estimates, diagonals.T, rank_warning(data.layout, basis) + inference.fit_warnings
