"""The table of covariances, and the one that a `cov_type` asks for."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from ..._choices.norm import redescends, relative_weights
from ..._core import Array, Block, MemoryRows, Rows, residuals
from ..._core.numerics.linalg import row_norms
from ..._core.regression.exact_fits import ROUNDING
from ..._estimation.design_types import DesignType, design_type_of
from ..._estimation.estimators import Estimator, names_with
from ..._estimation.fitted import WorkingFit
from ..._input.dataset import Dataset, PerRow
from ..._input.layout import Layout
from ..._support import FitWarning, checks, quoted
from . import averaged, sandwiches
from .few_clusters import few_clusters
from .records import Covariance, CovarianceRequest, observed_diagonals, observed_slopes, undefined
from .sole_support import disown_sole_support


class _Method(NamedTuple):
    compute: Callable[[WorkingFit, CovarianceRequest], Covariance]
    sandwich: bool = False  # whether it takes each row's own score, as sampling weights need
    keyword: str | None = None  # the entry of cov_kwds that it needs
    plain_loss: bool = False  # whether it needs an estimator that has one
    slopes: Callable[[WorkingFit], PerRow] = observed_slopes  # its D, up to a factor: effects are swept out under it
    leaves_out: str = ""  # "rows" or "clusters", for a jackknife
    by_time: bool = False  # whether it needs the model's times, and sums the scores of each


_METHODS = {
    "H1": _Method(partial(averaged.average, k_power=2), slopes=averaged.slopes),
    "fH": _Method(partial(averaged.average, k_power=1), slopes=averaged.slopes),
    "weighted": _Method(
        partial(averaged.average, k_power=2, weighted=True), plain_loss=True, slopes=attrgetter("reweighting")
    ),
    "H2": _Method(partial(averaged.huber, sandwiched=False), plain_loss=True),
    "H3": _Method(partial(averaged.huber, sandwiched=True), plain_loss=True),
    "average": _Method(averaged.average, slopes=averaged.slopes),
    "observed": _Method(sandwiches.observed, True),
    "HC0": _Method(sandwiches.observed, True),
    "HC1": _Method(partial(sandwiches.observed, corrected=True), True),
    "HC3": _Method(sandwiches.hc3, True, leaves_out="rows"),
    "cluster": _Method(sandwiches.cluster, True, "groups"),
    "CR3": _Method(sandwiches.jackknife, True, "groups", leaves_out="clusters"),
    "HAC": _Method(sandwiches.hac, True, "maxlags"),
    "DK": _Method(sandwiches.driscoll_kraay, True, "maxlags", by_time=True),
}


_ONLY_REJECTED = FitWarning(
    "singular_s1",
    "Only rows that the fit rejects bear on some coefficients, so those are arbitrary and their standard errors NaN. "
    "Inspect those rows, or use estimator='m' with M='huber', which rejects none.",
)


def check_covariance(
    cov_type: Any, cov_kwds: Any, estimator: Estimator, layout: Layout | None = None
) -> CovarianceRequest:
    default, sampled = cov_type is None, layout is not None and layout.sampled
    fallback = estimator.fallback_cov if default and not sampled else None
    if default:
        absorbed = estimator.absorbed_cov if layout is not None and layout.absorbed else None
        cov_type = "HC1" if sampled else absorbed or estimator.default_cov
    name = checks.choice("cov_type", cov_type, _METHODS)
    method = _METHODS[name]
    if method.plain_loss and not estimator.plain_loss:
        raise ValueError(
            f"cov_type={name!r} is defined for the estimators {names_with('plain_loss')} only; got {estimator.name!r}."
        )
    if sampled and not method.sandwich:
        allowed = quoted([other for other, entry in _METHODS.items() if entry.sandwich])
        raise ValueError(f"cov_type={name!r} does not hold under sampling_weights. Use a sandwich: {allowed}.")
    if method.by_time and (layout is None or not layout.timed):
        raise ValueError(f"cov_type={name!r} needs to know each row's time. Give the model unit= and time=.")
    if cov_kwds is not None and not isinstance(cov_kwds, Mapping):
        raise TypeError(f"cov_kwds must be a dict; got {cov_kwds!r}.")
    given, needed = dict(cov_kwds or {}), method.keyword
    if unknown := [key for key in given if key != needed]:
        takes = f"only {needed!r}" if needed else "none"
        raise ValueError(f"Unknown cov_kwds {quoted(unknown)}: cov_type={name!r} takes {takes}.")
    if needed and given.get(needed) is None:
        raise ValueError(f"cov_type={name!r} needs {needed!r}: give cov_kwds={{{needed!r}: ...}}.")
    maxlags = checks.whole("maxlags", given.get("maxlags", 0), 0)
    return CovarianceRequest(name, given.get("groups"), maxlags, fallback, default)


def rows_for(data: Dataset, request: CovarianceRequest, on_pass: Callable[[], None], fitting: bool = False) -> Rows:
    """The rows with the keys that the covariance needs, once it is known that it can be had at their size."""
    rows, method = data.rows(on_pass, request.groups, fitting=fitting), _METHODS[request.name]
    design_type_of(data.layout).check_size(rows, method.leaves_out)
    if data.layout.timed and (method.keyword == "maxlags" or request.default):  # a default is checked against HAC
        rows = data.in_time(rows, not method.by_time)
    if request.maxlags >= (nobs := data.layout.nobs) and request.maxlags > _time_span(rows):
        raise ValueError(
            f"maxlags={request.maxlags} must be less than the number of rows, which is {nobs:,.0f}: no two rows are so "
            f"far apart. Use maxlags={sandwiches.most_lags(nobs)} or fewer. To allow for any correlation within the "
            "units of a panel, use cov_type='cluster'."
        )
    return rows


def _time_span(rows: Rows) -> int:
    """Return the steps from the first time to the last, or 0 if the rows have no times."""
    keys = rows.data.groups if isinstance(rows, MemoryRows) else None
    return 0 if keys is None else int(np.ptp(keys[:, -1]))


def _no_spread(fit: WorkingFit, total: Callable[[Callable[[Block], Array]], Array]) -> bool:
    """Whether the rows that keep some weight lie on the plane, as any k rows do. Under a fixed σ they can."""

    def sums(block: Block) -> Array:
        t = fit.t(block)
        g, y = relative_weights(fit.norm, t), block.y / fit.scale
        resid = residuals(block, fit.coefs) / fit.scale
        return np.array([block.total(g), block.total(g == 0), block.total((g * resid) ** 2), block.total((g * y) ** 2)])

    kept, rejected, squares, terms = total(sums)
    return bool(squares <= (100 * ROUNDING) ** 2 * terms < np.inf or (rejected and squares <= 1e-14 * kept))


def _of_slopes(result: Covariance, gram: Array, width: int) -> Covariance:
    """The part of a covariance that concerns the first `width` columns."""
    scaled, own = result.unknown * np.sqrt(gram.diagonal())[:, None], (slice(width), slice(width))
    unknown = result.unknown[:width, row_norms(scaled[:width].T) > 1e-6 * row_norms(scaled.T)]
    fit_warnings = [
        fit_warning for fit_warning in result.fit_warnings if unknown.size or fit_warning.flag != "full_leverage"
    ]
    return replace(
        result, matrix=result.matrix[own], yardstick=result.yardstick[own], unknown=unknown, fit_warnings=fit_warnings
    )


def compute_covariance(design_type: DesignType, fit: WorkingFit, request: CovarianceRequest) -> Covariance:
    if fit.scale == 0:  # the fit has said so already
        return undefined(fit, request.name, partial(observed_diagonals, fit))
    if _no_spread(fit, lambda function: function(fit.basis.sample)) and _no_spread(fit, fit.basis.rows.sum):
        return undefined(fit, request.name, partial(observed_diagonals, fit), averaged.ZERO_CORRECTION)
    method = _METHODS[request.name]
    swept = design_type.for_covariance(fit, method.slopes, method.leaves_out)
    result = method.compute(swept, request)
    if fit.n_effects and method.sandwich and not method.leaves_out:
        by_cluster = sandwiches.ONE_CLUSTER if method.keyword == "groups" else None
        disown_sole_support(design_type, fit, swept, result, sandwiches.ONE_TIME if method.by_time else by_cluster)
    counts_rejected = method.slopes is averaged.slopes and redescends(fit.norm)
    if counts_rejected and (null := design_type.undetermined(fit, fit.reweighting)).size:
        result.unknown = np.hstack([result.unknown, null])
        result.fit_warnings.append(_ONLY_REJECTED)
    if method.keyword == "maxlags" and request.maxlags and not design_type.layout.timed:
        result.fit_warnings += design_type.layout.row_order(f"cov_type={request.name!r}")
    if not swept.swept_in_full:
        message = (
            "The effects could not be taken out of the predictors in full, so the standard errors are inexact. Few "
            "rows connect the levels of the absorbed factors. Absorb fewer or coarser factors."
        )
        result.fit_warnings.append(FitWarning("not_converged", message))
    if swept.basis.rank > fit.basis.rank:
        result = _of_slopes(result, swept.basis.gram, fit.basis.rank)
    result.fit_warnings += few_clusters(design_type, fit, result)
    return result
