"""Least squares on the rows of a robust fit, and the test of whether their slopes differ."""

from operator import attrgetter
from typing import NamedTuple

import numpy as np
from scipy import stats

from ..._core import Array, Block, Rows, residuals
from ..._core.numerics.linalg import invert, partial_whitener
from ..._core.threads import interruptible
from ..._estimation import regression
from ..._estimation.design_types import DesignType, design_type_of
from ..._estimation.estimators import check_choices
from ..._estimation.fitted import FittedModel, RegressionFit, WorkingFit
from ..._estimation.stages import Options
from ..._input.dataset import Dataset
from ..._support import Monitor, announce, warn
from ..covariance import score_sums
from ..covariance.cov_types import rows_for
from ..covariance.estimates import Estimates
from ..covariance.records import CovarianceRequest
from ..covariance.sandwiches import serial_sum
from ..covariance.standard_errors import Inference, infer, restore, slope_loadings
from ..unequal_weights import warn_if_unequal

_NO_DIFFERENCE = 1e-10  # a variance of the difference, relative to that of the slopes, which is only rounding


class Difference(NamedTuple):
    least_squares: Estimates
    statistic: float
    pvalue: float
    df: tuple[int, float]


def fit_least_squares(data: Dataset, rows: Rows, fitted_model: FittedModel) -> tuple[RegressionFit, WorkingFit]:
    """To those of the `rows` that take part in `plane`."""
    plain = rows.map(lambda block: fitted_model.taking_part(block)._replace(lev=None))
    return regression.fit(
        data, plain, check_choices("ls", "m", None)[0], Options(None, None, 0.0, 1e-10, 50), Monitor()
    )


def _changes(design_type: DesignType, fit: WorkingFit) -> tuple[Array, score_sums.Scores, Array]:
    """Least squares less the fit, in working columns; each row's part in that; and σ²(XᵀX)⁻¹."""
    rows = fit.basis.rows

    def with_resid(block: Block) -> Array:
        return np.column_stack([block.x, residuals(block, fit.coefs)])

    plain = design_type.sweep(rows, with_resid, lambda block: np.ones(len(block.x)))
    weighted = design_type.sweep(rows, attrgetter("x"), fit.reweighting)

    def sums(block: Block) -> tuple[Array, Array, float, float]:
        g, slopes = fit.reweighting(block), fit.weighting.in_slope(block, fit.norm.psi_deriv(fit.t(block)))
        grams = block._replace(x=plain(block)).gram(), block._replace(x=weighted(block)).gram(g)
        return *grams, block.total(g), block.total(slopes)

    gram, kept, mass, slope = rows.sum(sums)
    inverse, robust = invert(gram[:-1, :-1])[0], invert(kept)[0] * (fit.scale * mass / slope)
    difference = inverse @ gram[:-1, -1]

    def parts(block: Block) -> Array:
        x, pulls = plain(block), fit.weighting.in_score(block, fit.norm.psi(fit.t(block)))
        errors = x[:, -1] - x[:, :-1] @ difference
        return np.asarray(x[:, :-1] @ inverse * errors[:, None] - weighted(block) @ robust * pulls[:, None])

    return difference, parts, inverse * fit.scale**2


def _variance(fit: WorkingFit, parts: score_sums.Scores, request: CovarianceRequest) -> tuple[Array, float]:
    """Of a sum of `parts`, which are as independent as `request` takes the rows to be; and its degrees of freedom."""
    if request.name == "HAC":
        return serial_sum(fit, parts, request.maxlags) * fit.small_sample, fit.df_resid

    def squares(block: Block) -> Array:
        return block._replace(x=parts(block)).gram(fit.size(block) if fit.sampled else None)

    if fit.basis.sample.groups is None:
        return fit.basis.rows.sum(squares) * fit.small_sample, fit.df_resid
    ways = score_sums.by_cluster(fit.basis.rows, lambda block: list(parts(block).T))
    counts = [len(way.keys) for way in ways]
    each = [
        score_sums.over_time(
            way.sums.T, np.zeros(count), np.arange(count) if not request.maxlags else way.keys, request.maxlags
        )
        * (count / (count - 1))
        for way, count in zip(ways, counts, strict=True)
    ]
    return each[0] if len(each) == 1 else each[0] + each[1] - each[2], min(counts) - 1.0


@interruptible
def compare(data: Dataset, fitted: RegressionFit, inference: Inference) -> Difference:
    request, layout = inference.request._replace(default=False), data.layout
    if fitted.fitted_model.least_squares:
        raise ValueError("This fit is least squares itself. Call compare_ols on a robust one.")
    with Monitor(progress=None) as monitor:
        rows = rows_for(data, request, monitor.count_pass)
        if inference.clusters and request.groups is None:
            raise ValueError("This needs the fit's clusters, which were not saved. Call get_robustcov_results first.")
        theirs = infer(fit_least_squares(data, rows, fitted.fitted_model)[1], request, layout, inference.use_t)
        point = restore(rows, layout, fitted, inference.estimates)
        loadings = slope_loadings(point, np.empty((point.basis.rank, 0)))
        if not fitted.fitted_model.scale or not loadings.size:
            warn(
                "There is no test, since "
                + ("the model has no slope." if fitted.fitted_model.scale else "the scale is zero.")
            )
            return Difference(theirs.estimates, np.nan, np.nan, (loadings.shape[1], point.df_resid))
        difference, parts, yardstick = _changes(design_type_of(layout), point)
        loadings = loadings @ partial_whitener(loadings.T @ yardstick @ loadings)
        variance, df = _variance(point, lambda block: parts(block) @ loadings, request)
    known = {fit_warning.flag for fit_warning in inference.fit_warnings}
    announce(
        t._replace(message=f"Under least squares: {t.message}") for t in theirs.fit_warnings if t.flag not in known
    )
    if fitted.minority is not None and fitted.minority.alternative.captured:
        warn("The rows that influential_rows marks decide the robust fit too, so an agreement shows nothing.")
    warn_if_unequal(data, point.basis.rank + point.n_effects, "The test of compare_ols")
    values, axes = np.linalg.eigh(variance)
    varies, count = values > max(_NO_DIFFERENCE, 1e-13 * values[-1]), len(values)
    if count >= df and inference.clusters:
        warn(f"There is no test: {df + 1:g} clusters are too few for {count} slopes.")
        return Difference(theirs.estimates, np.nan, np.nan, (count, df))
    statistic = float(((difference @ loadings @ axes[:, varies]) ** 2 / values[varies]).sum() / count)
    return Difference(theirs.estimates, statistic, float(stats.f.sf(statistic, count, df)), (count, df))
