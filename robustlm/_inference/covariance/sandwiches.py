"""Sandwich covariances, which take each row's own ψ and ψ′ and so allow errors that are not alike."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..._core import Array, Block, residuals
from ..._core.numerics.bisquare import s_chi
from ..._core.numerics.linalg import partial_whitener, row_norms, spectrum
from ..._estimation.fitted import WorkingFit
from ..._support import FitWarning
from . import score_sums
from .leave_out import ALONE, ClusterGrams
from .records import Covariance, CovarianceRequest, clear_of, inverse_bread, observed_diagonals, sandwich

_ENOUGH_TIMES = 10  # for each lag of "DK", and the time itself
# Under independence, HAC loses the share of the variance that is the mean Bartlett weight over all pairs of rows.
_MOST_HAC_LOSS = 0.2  # at this loss, 95% intervals cover about 88% in simulation
ONE_TIME = (
    "Some coefficients cannot be estimated without the rows of one particular time, as in an event study, so 'DK' "
    "cannot tell their variance. Their standard errors are NaN; the others keep theirs. In a panel, cluster by unit "
    "instead."
)
ONE_CLUSTER = (
    "Some coefficients cannot be estimated without one particular cluster, as with a single treated group, so "
    "clustering cannot tell their variance. Their standard errors are NaN; the others keep theirs. If they are only "
    "dummies for the clusters themselves, absorb them, as in y ~ x | firm."
)


@dataclass(frozen=True)
class Linearised:
    """A fit's equations near their root."""

    fit: WorkingFit
    bread: Array  # XᵀDX
    scores: score_sums.Scores
    power: float  # the mean of P
    kept: Array | None  # XᵀGX, with G the robustness weights, unless it was not asked for

    @cached_property
    def kept_root(self) -> Array:
        assert self.kept is not None
        return partial_whitener(self.kept)

    def covariance(self, label: str, meat: Array) -> Covariance:
        return sandwich(self.fit, label, partial(observed_diagonals, self.fit), self.bread, meat, self.power)

    def squares(self, block: Block, factors: Array | None = None) -> Array:
        """The sum of factor · score · scoreᵀ. A sampling weight is part of the score."""
        scores = self.scores(block)
        if self.fit.sampled:
            scores *= np.sqrt(self.fit.size(block))[:, None]
        return block._replace(x=scores).gram(factors)

    def hat(self, block: Block) -> Array:
        """Each row's leverage among the rows that keep some weight."""
        return np.asarray(self.fit.reweighting(block) * row_norms(block.x @ self.kept_root) ** 2)

    def alone(self, block: Block) -> list[Array]:
        """The rows that settle some direction by themselves. Their residuals are zero whatever their errors."""
        return list(block.x[self.hat(block) * self.fit.size(block) > 1 - ALONE])

    def disown_rows(self, result: Covariance, alone: list[Array], inverse: Array | None = None) -> Covariance:
        inverse = self.kept_root @ self.kept_root.T if inverse is None else inverse
        message = singletons_message(result.label, len(alone), self.fit.sampled)
        result.disown(inverse @ np.reshape(alone, (-1, len(inverse))).T, message)
        return result


def singletons_message(label: str, count: int, sampled: bool) -> str:
    other = "" if sampled else ", or use cov_type='H1'"  # which is refused under sampling weights
    return (
        f"{label} is undefined for {count:,} row(s) of leverage 1, such as the only row of a level that keeps its "
        f"weight. Standard errors that depend on them are NaN; pool such levels{other}."
    )


def linearise(fit: WorkingFit, with_hat: bool = True) -> Linearised:
    """The scores are w·ψ(t)·x. An MM fit's also carry a row's effect through σ (Croux, Dhaene and Hoorelbeke 2003)."""

    def scale_terms(block: Block, s_coefs: Array) -> tuple[Array, Array]:
        return s_chi(residuals(block, s_coefs) / fit.scale)

    def sums(block: Block) -> tuple[Array, Array | None, float, Any]:
        d, p = observed_diagonals(fit, block)
        through_scale = None
        if fit.s_coefs is not None:
            chi, chi_slope = scale_terms(block, fit.s_coefs)
            through_scale = block.moment(d * fit.t(block)), block.total(chi), block.total(chi_slope)
        kept = block.gram(fit.reweighting(block)) if with_hat else None
        return block.gram(d), kept, block.total(p), through_scale

    bread, kept, power, through_scale = fit.basis.rows.sum(sums)

    def scores(block: Block) -> Array:
        values: Array = block.x * fit.weighting.in_score(block, fit.norm.psi(fit.t(block)))[:, None]
        if fit.s_coefs is not None:
            drift, chi_total, chi_slope = through_scale
            values -= np.outer(scale_terms(block, fit.s_coefs)[0] - chi_total / fit.basis.nobs, drift / chi_slope)
        return values

    return Linearised(fit, bread, scores, power / fit.basis.nobs, kept)


def observed(fit: WorkingFit, request: CovarianceRequest, corrected: bool = False) -> Covariance:
    linear = linearise(fit)
    meat, alone = fit.basis.rows.sum(lambda block: (linear.squares(block), linear.alone(block)))
    return linear.disown_rows(linear.covariance(request.name, meat * (fit.small_sample if corrected else 1.0)), alone)


def hc3(fit: WorkingFit, request: CovarianceRequest) -> Covariance:
    linear = linearise(fit, with_hat=False)
    inverse, _ = inverse_bread(fit, linear.bread)
    along_x = fit.s_coefs is None and not fit.sampled  # the scores are then multiples of x, and need not be formed

    def leverage(block: Block) -> Array:
        return np.asarray(np.einsum("ji,ji->i", inverse @ block.x.T, block.x.T))

    def inflation(block: Block, d: Array) -> Array:
        """1/(1 − h)²; 0 for a row with h = 1, which alone determines some direction."""
        hat = leverage(block)
        if fit.effect_leverage is not None:
            hat += fit.effect_leverage(block)
        room = 1 - d * hat * fit.size(block)
        return np.where(np.abs(room) < ALONE, 0, 1 / (room * room))

    def diagonals(block: Block) -> tuple[Array, Array]:
        d, p = observed_diagonals(fit, block)
        return d, p * inflation(block, d)

    def sums(block: Block) -> tuple[Array, list[Array]]:
        d, p = observed_diagonals(fit, block)
        factors = inflation(block, d)
        alone = block.take(places := np.flatnonzero(factors == 0))
        in_slopes = d[places] * leverage(alone) * fit.size(alone) > ALONE  # and not in an effect alone
        return block.gram(p * factors) if along_x else linear.squares(block, factors), list(alone.x[in_slopes])

    meat, alone = fit.basis.rows.sum(sums)
    result = sandwich(fit, request.name, diagonals, linear.bread, meat, linear.power)

    def fourth_powers(root: Array) -> tuple[float, float]:
        loadings = fit.scale * inverse @ root

        def total(block: Block) -> float:
            d, p = observed_diagonals(fit, block)
            changes = loadings.T @ (block.x if along_x else linear.scores(block)).T
            squares = np.einsum("ji,ji->i", changes, changes) * (inflation(block, d) * (p if along_x else 1))
            return block.total(squares**2 * (fit.size(block) ** 3 if fit.sampled else 1))

        return fit.basis.rows.sum(total), fit.basis.nobs

    result.fourth_powers = fourth_powers
    return linear.disown_rows(result, alone, inverse)


def serial_sum(fit: WorkingFit, scores: score_sums.Scores, maxlags: int) -> Array:
    """The Newey-West sum: by unit and time if the rows have those as their keys, and otherwise by their order."""

    def in_order(block: Block) -> score_sums.LagSums:
        if fit.sampled:
            return score_sums.LagSums.of(scores(block) * fit.size(block)[:, None], None, maxlags)
        return score_sums.LagSums.of(scores(block), block.freq, maxlags)

    if fit.basis.sample.groups is None:
        return fit.basis.rows.sum(in_order).total
    pieces = fit.basis.rows.sum(lambda block: [(block.weigh(scores(block).T).T, block.groups)])
    values, keys = map(np.concatenate, zip(*pieces, strict=True))
    return score_sums.over_time(values, keys[:, 0], keys[:, 1], maxlags)


def hac(fit: WorkingFit, request: CovarianceRequest) -> Covariance:
    linear = linearise(fit)
    result = linear.covariance(f"HAC (maxlags={request.maxlags})", serial_sum(fit, linear.scores, request.maxlags))
    result.fit_warnings += _too_many_lags(fit, request.maxlags)
    return linear.disown_rows(result, fit.basis.rows.sum(linear.alone))


def _too_many_lags(fit: WorkingFit, maxlags: int) -> list[FitWarning]:
    """Warn if the lags span much of the data. The scores sum to zero, so the Newey-West sum then tends to zero."""
    nobs, timed = fit.basis.nobs, fit.basis.sample.groups is not None
    count = fit.basis.rows.size if timed else nobs  # the copies of a timed row share its time
    if not maxlags or maxlags + 1 <= _MOST_HAC_LOSS * count:
        return []
    loss = serial_sum(fit, lambda block: np.ones((len(block.x), 1)), maxlags).item() / nobs**2
    if loss <= _MOST_HAC_LOSS:
        return []
    message = (
        f"maxlags={maxlags} is large for {count:,.0f} rows. Even with independent errors, the variances of 'HAC' would "
        f"be about {loss:.0%} too small, so the intervals are too short. Use maxlags={most_lags(count)} or fewer."
    )
    return [FitWarning("few_clusters", message)]


def most_lags(count: float) -> int:
    """Return the largest maxlags that a message recommends for a series of `count` times."""
    return max(int(count) // _ENOUGH_TIMES - 1, 0)


def driscoll_kraay(fit: WorkingFit, request: CovarianceRequest) -> Covariance:
    linear = linearise(fit)
    if fit.basis.rows.sum(lambda block: [np.ptp(np.asarray(block.groups))]) == [0]:
        raise ValueError("cov_type='DK' needs rows at two times at least.")
    (way,) = score_sums.by_cluster(fit.basis.rows, lambda block: [*linear.scores(block).T, linear.hat(block)])
    count = len(way.keys)
    meat = score_sums.over_time(way.sums[:-1].T, np.zeros(count), way.keys, request.maxlags)
    result = linear.covariance(f"DK (maxlags={request.maxlags}, {count:,} times)", meat)
    result.df = count - 1.0
    result.disown(_resting_on_one(linear, 0, way.keys[way.sums[-1] > 1 - ALONE]), ONE_TIME)
    if count < (enough := _ENOUGH_TIMES * (request.maxlags + 1)):
        fewer = f"Use maxlags={most_lags(count)} or fewer. " * (count >= _ENOUGH_TIMES)
        message = (
            f"There are few times: with maxlags={request.maxlags}, 'DK' needs about {enough}, and with {count} its "
            f"standard errors tend to be too small. {fewer}In a panel, you can cluster by unit instead."
        )
        result.fit_warnings.append(FitWarning("few_clusters", message))
    return result


def _resting_on_one(linear: Linearised, way: int, suspects: Array) -> Array:
    """The directions that rest on one cluster. Only `suspects`, whose hat values add up to 1, can hold any."""
    if not len(suspects):
        return linear.kept_root[:, :0]

    def grams(block: Block) -> ClusterGrams:
        block = block.take(np.isin(score_sums.cluster_keys(block.groups)[way], suspects))
        keys = score_sums.cluster_keys(block.groups)[way]
        return ClusterGrams.of(keys, block.x @ linear.kept_root, block.weigh(linear.fit.reweighting(block)))

    width = linear.kept_root.shape[1]
    lost = linear.fit.basis.rows.sum(grams).solve_without(np.ones(width), suspects, np.zeros((len(suspects), width)))[1]
    return np.asarray(linear.kept_root @ lost.T)


def _combine(linear: Linearised, name: str, counts: list[int], meats: list[Array], lost: list[Array]) -> Covariance:
    """One way of clustering, or first + second − intersection. `lost` are directions that rest on one cluster."""
    meat, fit_warnings = meats[0], []
    if len(meats) > 1:
        meat = meats[0] + meats[1] - meats[2]
        # Eigenvalues are taken relative to XᵀX, so that the repair does not depend on the columns' units.
        gram = linear.fit.basis.gram
        root = partial_whitener(gram)
        values, vectors = np.linalg.eigh(root.T @ meat @ root)
        if values[0] < -1e-10 * np.abs(values).max():
            back = gram @ root @ vectors
            meat = (back * np.maximum(values, 0)) @ back.T
            message = (
                "The two-way cluster covariance was not positive semi-definite, and was repaired by setting its "
                "negative eigenvalues to zero, which makes some standard errors larger. One way may have too few "
                "clusters; compare with clustering by each way alone."
            )
            fit_warnings.append(FitWarning("covariance_repaired", message))
    result = linear.covariance(f"{name} ({' x '.join(f'{count:,}' for count in counts[:2])} groups)", meat)
    result.df, result.clusters, result.fit_warnings = min(counts) - 1.0, counts[:2], result.fit_warnings + fit_warnings
    result.disown(np.hstack(lost), ONE_CLUSTER)
    return result


def cluster(fit: WorkingFit, request: CovarianceRequest) -> Covariance:
    linear, basis = linearise(fit), fit.basis

    def columns(block: Block) -> list[Array]:
        return [*np.ascontiguousarray(linear.scores(block).T), linear.hat(block), block.ones**2]

    ways = score_sums.by_cluster(basis.rows, columns)
    counts, factor = [len(way.keys) for way in ways], (basis.nobs - 1) / (fit.df_resid + fit.nested)
    meats = [way.sums[:-2] @ way.sums[:-2].T * (factor * g / (g - 1)) for way, g in zip(ways, counts, strict=True)]

    lost = [_resting_on_one(linear, j, way.keys[way.sums[-2] > 1 - ALONE]) for j, way in enumerate(ways[:2])]
    result = _combine(linear, request.name, counts, meats, lost)
    result.effective_clusters = [way.sums[-1].sum() ** 2 / (way.sums[-1] ** 2).sum() for way in ways[:2]]
    return result


def jackknife(fit: WorkingFit, request: CovarianceRequest) -> Covariance:
    """CR3: the spread of the one-step changes δ = σ(B − B_g)⁻¹s_g from leaving out each cluster g."""
    linear, rows = linearise(fit, with_hat=False), fit.basis.rows
    values, vectors, null = spectrum(linear.bread)
    root, signs = clear_of(null, fit.basis.gram, vectors) / np.sqrt(np.abs(values)), np.sign(values)

    def grams(block: Block) -> tuple[ClusterGrams, ...]:
        z, d = block.x @ root, block.weigh(observed_diagonals(fit, block)[0])
        return tuple(ClusterGrams.of(keys, z, d) for keys in score_sums.cluster_keys(block.groups))

    ways = score_sums.by_cluster(rows, lambda block: list(root.T @ linear.scores(block).T))
    counts, meats, lost = [len(way.keys) for way in ways], [], []
    back = linear.bread @ root
    for way, parts, count in zip(ways, rows.sum(grams), counts, strict=True):
        changes, directions = parts.solve_without(signs, way.keys, way.sums.T)
        meats.append(back @ (changes.T @ changes) @ back.T * ((count - 1) / count))
        lost.append(root @ directions.T)
    result, terms = _combine(linear, request.name, counts, meats, lost[:2]), changes @ root.T * fit.scale

    def fourth_powers(root: Array) -> tuple[float, float] | None:
        squares = row_norms(terms[:, : len(root)] @ root) ** 2 * ((count - 1) / count)
        return (float(squares @ squares), count) if len(ways) == 1 else None

    result.fourth_powers = fourth_powers
    return result
