"""Checks that the errors of a panel or of a series are not so correlated that the default covariance misleads."""

import numpy as np
from scipy import special

from ..._core import Array, Block, MemoryRows
from ..._estimation.design_types import DesignType
from ..._estimation.design_types.absorbed_solver import whole
from ..._estimation.fitted import WorkingFit
from ..._support import FitWarning
from .cov_types import compute_covariance
from .estimates import Estimates
from .few_clusters import one_way_cov_type
from .records import CovarianceRequest, inverse_bread, observed_slopes
from .sandwiches import linearise, most_lags

_MUCH_LARGER = 1.5
_CHANCE = 0.01  # a bound on that of a false alarm, over all the slopes
_LEAST_EXCESS = 1.2  # in short panels the ratios are a little off χ², which many clusters would show
_SERIAL_Z = 2.576  # the normal quantile of a one-sided test of autocorrelation at 0.5%
# Under AR(1) errors the variance of a mean grows by (1 + ρ)/(1 − ρ). This ρ makes its standard error `_MUCH_LARGER`.
_LEAST_AUTOCORRELATION = (_MUCH_LARGER**2 - 1) / (_MUCH_LARGER**2 + 1)


def _beyond_chance(squares: Array, shares: Array, chance: float) -> bool:
    """Whether the `squares` of clusters' sums exceed their `shares`, the sums of the rows' own squares.

    Without correlation each ratio is near χ²₁, however unequal the variances are. Their plain mean tells most when a
    few clusters dominate, and their weighted mean (with Satterthwaite's degrees of freedom) when only those have any.
    """
    df, count = shares.sum() ** 2 / (shares @ shares), len(shares)
    weighted = squares.sum() / shares.sum() > max(special.chdtri(df, chance / 2) / df, _LEAST_EXCESS)
    return bool(weighted or np.mean(squares / shares) > max(special.chdtri(count, chance / 2) / count, _LEAST_EXCESS))


def _clustered_ratios(changes: Array, codes: Array, chance: float) -> Array:
    """Return each slope's cluster-robust standard error over its default one, or 0 if that is small or could be chance.

    `changes` has a row for each slope, with each observation's influence on it in default standard errors.
    """
    sizes, ratios = np.bincount(codes), np.zeros(len(changes))
    count = np.count_nonzero(sizes)
    for j, own in enumerate(changes if count > 1 else []):
        squares = np.bincount(codes, own) ** 2
        if (ratio := np.sqrt(squares.sum() * count / (count - 1))) > _MUCH_LARGER:
            shares = np.bincount(codes, own * own) * sizes / np.maximum(sizes - 1, 1)
            ratios[j] = ratio * _beyond_chance(squares[shares > 0], shares[shares > 0], chance)
    return ratios


def _within_absorbed_factors(design_type: DesignType, fit: WorkingFit, bse: Array) -> list[FitWarning]:
    layout, swept = design_type.layout, design_type.for_covariance(fit, observed_slopes, "")
    linear, rows = linearise(swept, with_hat=False), whole(swept.basis.rows)
    loadings = fit.scale * fit.basis.to_params @ inverse_bread(swept, linear.bread)[0] / bse[:, None]
    changes = np.hstack(swept.basis.rows.sum(lambda block: [block.weigh(loadings @ linear.scores(block).T)]))
    chance = _CHANCE / len(bse) / len(layout.absorbed)
    found = [(factor, _clustered_ratios(changes, factor.codes(rows), chance)) for factor in layout.absorbed]
    factor, ratios = max(found, key=lambda each: each[1].max())
    if not ratios.any():
        return []
    codes = factor.codes(rows)
    sizes = np.bincount(codes)
    clustered = MemoryRows(whole(fit.basis.rows)._replace(groups=codes[:, None]))
    better = one_way_cov_type(design_type, clustered, sizes.sum() ** 2 / (sizes @ sizes.astype(float)))
    message = (
        f"The errors are correlated within {factor.name!r}, so the default standard errors are too small: clustered, "
        f"that of {layout.texts[ratios.argmax()]!r} is about {ratios.max():.1f} times as large. Use "
        f"fit(cov_type={better!r}, cov_kwds={{'groups': {factor.name!r}}})."
    )
    return [FitWarning("correlated_errors", message)]


def serial_correlation(scores: Array, keys: Array, present: Array) -> Array:
    """Return the lag-1 autocorrelation of each series of scores ψ, or 0 if it is small or could be chance.

    `scores` and the mask `present` have a row for each series, and `keys` adds an axis for the unit and the time.
    Rows of several units give 0. The test is self-normalised, so it holds its level under unequal variances.
    """
    units, times = keys[..., 0], keys[..., 1]
    order = np.where(present, times, np.inf).argsort(axis=1)
    scores = np.take_along_axis(scores * present, order, axis=1)
    products = scores[:, 1:] * scores[:, :-1]
    total = products.sum(axis=1)
    correlation = total / np.maximum((scores * scores).sum(axis=1), 1e-300)
    found = (correlation > _LEAST_AUTOCORRELATION) & (total > _SERIAL_Z * np.sqrt((products * products).sum(axis=1)))
    return np.asarray(correlation * (found & ((units == units[:, :1]) | ~present).all(axis=1)))


def suggested_lags(rho: float, times: Array) -> int:
    """Return the bandwidth of Andrews (1991) for AR(1) errors with autocorrelation `rho`, in steps of time."""
    rows = min(1.1447 * (4 * rho**2 / (1 - rho**2) ** 2 * len(times)) ** (1 / 3), max(most_lags(len(times)), 1))
    return int(rows * np.median(np.diff(np.sort(times))))


def serial_warning(maxlags: int, example: str = "") -> FitWarning:
    """Return the warning for autocorrelated errors. `example` is a clause that says by how much they matter."""
    message = (
        "The errors are correlated over time, so the default standard errors of coefficients and predictions can be "
        f"too small{example}. If the series trend or wander, fit their differences instead. Otherwise use "
        f"fit(cov_type='HAC', cov_kwds={{'maxlags': {maxlags}}})."
    )
    return FitWarning("correlated_errors", message)


def _over_time(design_type: DesignType, fit: WorkingFit, bse: Array) -> list[FitWarning]:
    def scores(block: Block) -> list[tuple[Array, Array]]:
        return [(fit.weighting.in_score(block, fit.norm.psi(fit.t(block))), np.asarray(block.groups))]

    if np.ptp(np.asarray(fit.basis.sample.groups)[:, 0]):  # a panel
        return []
    layout, (values, keys) = design_type.layout, map(np.concatenate, zip(*fit.basis.rows.sum(scores), strict=True))
    if not (rho := serial_correlation(values[None], keys[None], np.ones((1, len(keys)), dtype=bool)).item()):
        return []
    request = CovarianceRequest("HAC", maxlags=suggested_lags(rho, keys[:, 1]))
    ratios = np.nan_to_num(Estimates.of(fit.basis, fit.coefs, compute_covariance(design_type, fit, request)).bse / bse)
    # With a constant or a factor, predictions are affected whatever the coefficients' ratios in this coding are.
    if ratios.max() <= _LEAST_EXCESS and layout.constant is None and all(f.upper is not None for f in layout.factors):
        return []
    ratio = f": under 'HAC', that of {layout.texts[ratios.argmax()]!r} is {ratios.max():.1f} times as large"
    return [serial_warning(request.maxlags, ratio * bool(ratios.max() > _LEAST_EXCESS))]


def correlated_errors(design_type: DesignType, fit: WorkingFit, bse: Array) -> list[FitWarning]:
    """Warn of errors that are correlated within an absorbed factor, or over time in a single series."""
    found = _within_absorbed_factors(design_type, fit, bse) if design_type.layout.absorbed else []
    return found or (_over_time(design_type, fit, bse) if design_type.layout.timed else [])
