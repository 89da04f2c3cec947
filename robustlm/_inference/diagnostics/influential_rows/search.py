"""The search for an alternative fit, and for the group of rows that keeps the reported fit away from it.

The *reported fit* is the one that the user gets, and an *alternative fit* suits the majority of the rows better. The
*group* is the influential rows: the outliers of the alternative fit that the reported fit follows. It has *captured*
the reported fit if that fit passes through it, and *pulls* the fit if it only draws the fit some way towards it.

The response here is the residual of the reported fit, so a candidate's coefficients are a change to that fit. A row's
*shift* is the resulting change in its fitted value, and its *remoteness* is its greatest distance from the median of a
continuous column, in robust standard deviations. `Tuning` holds the thresholds.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import special

from ...._core import Array, Block
from ...._core.half_samples import MAX_REMOTENESS, N_HALF_SAMPLES, high_median
from ...._core.numerics.bisquare import s_scales
from ...._core.numerics.linalg import partial_whitener, solve_each
from ...._estimation.alternative_fit import AlternativeFit
from .candidates import CandidateFits, StandardizedRows
from .tuning import Tuning


def group_mask(alternative: AlternativeFit, resid: Array, shifts: Array, weights: Array) -> Array:
    """Return a mask of the outliers of an `alternative` fit that lie nearer the reported fit and carry weight in it.

    `resid` and the robustness `weights` are those of the reported fit, and `shifts` are the alternative's fitted values
    less the reported ones.

    A row carries weight if its robustness weight exceeds `Tuning.group_weight`. Any positive weight will do if its
    shift is unusual, which shows that it has high leverage in the direction in which the fits differ.
    """
    high_leverage = np.abs(shifts - alternative.centre) > Tuning.group_leverage_sds * alternative.spread
    outlying = np.abs(resid - shifts) > np.maximum(alternative.limit, np.abs(resid))
    return np.asarray(outlying & ((weights > Tuning.group_weight) | (high_leverage & (weights > 0))))


def needs_search(
    z: Array, resid: Array, weights: Array, remoteness: Array, freq: Array, median: Callable[[Array], Array]
) -> Array:
    """Return whether a fit, or each of a stack of fits, shows a sign of influential rows and so is worth searching.

    The signs are that rows which are remote in x have large residuals, that such rows hold much of the variance of x,
    or that a score test on the half of the rows that is most central in x rejects the fit. The arrays are as in
    `StandardizedRows`, though `z` may be any basis of the columns. `median` works along the last axis.
    """
    remote_shares = freq * ((remoteness > Tuning.remote_sds) & (weights > 0)) / freq.sum(axis=-1, keepdims=True)
    missed = np.abs(resid) > Tuning.screen_miss_medians * median(np.abs(resid))[..., None]
    remote_miss = (remote_shares * missed).sum(axis=-1) > Tuning.screen_miss_share
    remote_variance = (remote_shares * np.minimum(remoteness, MAX_REMOTENESS) ** 2).sum(axis=-1)
    central, psi = freq * (remoteness <= median(remoteness)[..., None]), resid * weights
    central_z = z * central[..., None, :]
    score, gram = (central_z @ psi[..., None])[..., 0], central_z @ np.swapaxes(z, -1, -2)
    statistic = (score * solve_each(gram, score)).sum(axis=-1)
    critical = special.chdtri(z.shape[-2], Tuning.screen_level) * (central * psi**2).sum(axis=-1) / central.sum(axis=-1)
    return np.asarray(remote_miss | (remote_variance > Tuning.screen_remote_variance) | (statistic > critical))


class AlternativeSearch:
    """The search for an alternative fit in one sample of rows.

    The `block` must need no fixed effects, and have the reported fit's residuals as y. `weights` are that fit's
    robustness weights, and `continuous` lists the continuous columns. The attribute `columns` lists the columns whose
    coefficients may change, and `rows` holds them, standardized by `centres` and `spreads`.
    """

    def __init__(self, block: Block, weights: Array, continuous: list[int], has_constant: bool) -> None:
        median_rows: Array | slice = slice(None)
        if block.freq is not None:  # Resample rows in proportion to frequency, so that plain medians are weighted.
            order = np.abs(block.y).argsort()
            cumulative, count = block.freq[order].cumsum(), max(len(order), 200)
            median_rows = order[cumulative.searchsorted((np.arange(count) + 0.5) * (cumulative[-1] / count))]
        x = np.ascontiguousarray(block.x.T)
        centres = high_median(x, median_rows) if has_constant else np.zeros(len(x))
        deviations = np.abs(centred := x - centres[:, None])
        spreads, varies = 1.4826 * high_median(deviations, median_rows), deviations.max(axis=1) > 0
        for j in np.flatnonzero((spreads == 0) & varies):  # A mostly tied column is scaled by its other values.
            spreads[j] = high_median(deviations[j], deviations[j] > 0)
        columns, numeric = np.flatnonzero(varies), np.array([j for j in continuous if varies[j]], dtype=np.intp)
        distances = deviations[numeric] / spreads[numeric, None]
        if len(columns) > Tuning.max_columns:
            longest_tails = np.argsort(-distances.clip(max=MAX_REMOTENESS).std(axis=1))[: Tuning.max_columns]
            columns, distances = numeric[longest_tails], distances[longest_tails]
        ones, remoteness = np.ones(len(block.y)), distances.max(axis=0, initial=0)
        z = np.vstack([centred[columns] / spreads[columns, None], *[ones] * has_constant]) * block.sqrt_weights
        is_numeric = np.isin([*columns, *[-1] * has_constant], numeric)
        self.block, self.columns, self.centres, self.spreads = block, columns, centres, spreads
        resid, freq = block.y * block.sqrt_weights, block.times_freq(ones)
        self.rows = StandardizedRows(z, resid, weights, remoteness, is_numeric, freq, median_rows)

    def _alternative_and_group(self, coefs: Array, scale: float, captured: bool) -> tuple[AlternativeFit, Array]:
        """Return the candidate with `coefs` and `scale` in the original columns, and the mask of its group.

        A row is an outlier of the candidate beyond `Tuning.outlier_cutoff` scales. If some row has a huge shift, mild
        outliers are not to blame, so the limit rises with that shift, up to `Tuning.max_outlier_cutoff` scales.
        """
        rows, width = self.rows, len(self.columns)
        change, shifts = np.zeros(len(self.centres)), coefs @ rows.z
        change[self.columns] = coefs[:width] / self.spreads[self.columns]
        centre = float(rows.median(shifts)) if len(coefs) > width else 0.0
        deviations = np.abs(shifts - centre)
        spread = float(1.4826 * rows.median(deviations) or deviations.mean())
        limit = max(deviations.max() / Tuning.remote_row_ratio, Tuning.outlier_cutoff * scale)
        limit = float(min(limit, Tuning.max_outlier_cutoff * scale))
        offset = float(coefs[width:].sum() - self.centres @ change)
        alternative = AlternativeFit(change, offset, float(scale), limit, centre, spread, captured)
        return alternative, group_mask(alternative, rows.resid, shifts, rows.weights)

    def _holds_most_of_a_level(self, group: Array) -> bool:
        """Return whether the `group` holds most of some level, so that the candidate sides with its outliers.

        The greatest eigenvalue of the group's part of the dummies' Gram matrix, relative to the whole, is its greatest
        share of any level, however the factor is coded. With fewer than two such columns, counting the constant, there
        are no levels.
        """
        z, freq = self.rows.z[~self.rows.continuous], self.rows.freq
        # Standardized dummies are small, so this keeps them, and drops the columns of slopes by level.
        z = z[np.abs(z / self.block.sqrt_weights).max(axis=1) <= 2]
        if len(z) < 2:
            return False
        z = partial_whitener((z * freq) @ z.T).T @ z
        return bool(np.linalg.eigvalsh((z * (freq * group)) @ z.T)[-1] > Tuning.max_level_share)

    def _group_distance(self, coefs: Array, inliers: Array, group: Array) -> float:
        """Return the group's median absolute residual from a candidate, each divided by √(1 + its leverage).

        The divisor allows for the error of predicting the `group` from the `inliers`, which may be far from it in x.
        """
        rows = self.rows
        gram = (rows.z * (inliers * rows.bounded_freq)) @ rows.z.T
        whitened = partial_whitener(gram + 1e-9 * np.diag(gram.diagonal() + rows.freq[0])).T @ rows.z[:, group]
        return float(high_median(np.abs(rows.resid - coefs @ rows.z)[group] / np.sqrt(1 + (whitened**2).sum(axis=0))))

    def _has_captured(self, coefs: Array, inliers: Array, group: Array) -> bool:
        """Return whether the `group` is large, and the candidate has a clearly lower S-scale on the other rows.

        The group must also outnumber the candidate's `inliers` that the reported fit rejects. Otherwise a cluster of
        outliers that was rightly rejected would be reported, since some candidate passes through it too.
        """
        rows, freq = self.rows, self.rows.freq
        size, rejected = freq @ group, freq @ (inliers & (rows.weights < Tuning.rejected_weight))
        if size < max(Tuning.min_group_share * freq.sum(), Tuning.min_group_rows) or size <= rejected:
            return False
        abs_resid = np.abs([rows.resid - coefs @ rows.z, rows.resid])[:, ~group]
        candidate_scale, reported_scale = s_scales(abs_resid, freq[~group], freq[~group].sum() / 2, None, 8)
        gain = Tuning.scale_gain * np.clip((Tuning.scale_gain_rows / freq.sum()) ** 0.5, 0.5, 1)
        return bool(candidate_scale < (1 - gain) * reported_scale)

    def select(self, candidates: CandidateFits, high_breakdown: bool, noise: float = 0.0) -> AlternativeFit | None:
        """Return the candidate of least scale whose group has captured or pulls the reported fit, or None.

        Candidates after the first `N_HALF_SAMPLES` are tried last. A `high_breakdown` fit can be captured, but not
        pulled. `noise` is the root mean square shift, in the candidate's scale, that can arise just because these rows
        are a sample; it is 0 if they are all the rows.

        A candidate is eligible if it moves its inliers' fitted values enough, and those inliers are a majority, but not
        all, of the rows, and number at least three for each column (or 90% of the rows). Capture needs a large shift, a
        group beyond the outlier cut-off, and `_has_captured`. Pulling needs a smaller shift, but a more distant group.
        """
        rows, (coefs, scales, inliers) = self.rows, candidates
        shifts, n_inliers, nobs, width = coefs @ rows.z, inliers @ rows.freq, rows.freq.sum(), len(rows.z)
        if not high_breakdown and width > len(self.columns):  # Outliers are known to move such a fit's intercept.
            shifts -= ((shifts * inliers) @ rows.bounded_freq / n_inliers)[:, None]
        rms_shift = np.sqrt(np.where(inliers, shifts, 0) ** 2 @ rows.bounded_freq / n_inliers) / scales
        eligible = (n_inliers >= max(Tuning.majority * nobs, min(3 * width, 0.9 * nobs))) & (n_inliers < nobs)
        eligible &= ~(rms_shift < (Tuning.captured_shift if high_breakdown else Tuning.pulled_shift) + noise)
        order, tried = np.lexsort([scales, np.arange(len(scales)) >= N_HALF_SAMPLES]), set[bytes]()
        for i in order[eligible[order]]:
            if (key := inliers[i].tobytes()) in tried:
                continue
            tried.add(key)
            alternative, group = self._alternative_and_group(coefs[i], scales[i], captured=True)
            if not group.any() or self._holds_most_of_a_level(group):
                continue
            distance = self._group_distance(coefs[i], inliers[i], group) / scales[i]
            distance /= 1 + Tuning.selection_bias * width / nobs
            far_apart = rms_shift[i] > Tuning.captured_shift and distance > Tuning.outlier_cutoff
            if far_apart and self._has_captured(coefs[i], inliers[i], group):
                return alternative
            if not high_breakdown and distance > Tuning.pulled_distance:
                return alternative._replace(captured=False)
        if high_breakdown or not noise:
            return None
        # The row that pulls the fit may be missing from the sample, so a large shift counts even without a group.
        best = int(np.argmin(np.where(n_inliers >= Tuning.majority * nobs, scales, np.inf)))
        alternative, group = self._alternative_and_group(coefs[best], scales[best], captured=False)
        is_large = rms_shift[best] > Tuning.captured_shift + noise
        return alternative if is_large and not self._holds_most_of_a_level(group) else None

    def refine(self, alternative: AlternativeFit) -> AlternativeFit:
        """Refit an `alternative` that was found in a smaller sample to its inliers in this one."""
        shifts = (self.block.x @ alternative.change + alternative.offset) * self.block.sqrt_weights
        inliers = np.abs(self.rows.resid - shifts) <= Tuning.inlier_cutoff * alternative.scale
        coefs, scales, _ = self.rows.refit_to_inliers(inliers[None], Tuning.final_steps)
        return self._alternative_and_group(coefs[0], scales[0], alternative.captured)[0]


def find_alternatives(searches: dict[int, AlternativeSearch], high_breakdown: bool) -> dict[int, AlternativeFit | None]:
    """Run several `searches`, and return each one's alternative fit or None under its key.

    Each search must hold all the rows of its fit, without frequency weights. Those of one shape have their candidates
    computed in one stack, which is faster. A search in which no column varies is left out of the result.
    """
    by_shape, alternatives = defaultdict(list), {}
    for key, search in searches.items():
        if len(search.columns):
            by_shape[search.rows.z.shape].append(key)
    for keys in by_shape.values():
        each, fields = [searches[key].rows for key in keys], ("z", "resid", "weights", "remoteness", "continuous")
        stacked = replace(each[0], **{name: np.stack([getattr(rows, name) for rows in each]) for name in fields})
        for key, *candidates in zip(keys, *stacked.candidates(), strict=True):
            alternatives[key] = searches[key].select(CandidateFits(*candidates), high_breakdown)
    return alternatives
