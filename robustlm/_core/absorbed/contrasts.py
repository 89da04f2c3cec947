"""Rows that need no effects: each less the mean of some others of its level, its references.

A bad reference spoils every contrast that it enters. So the references are the rows that lie near the plane which
suits most rows best, and a bad row then spoils its own contrast alone.
"""

import numpy as np

from ..numerics.grams import Grams
from ..numerics.linalg import solve_each
from ..regression.rival_search import KEPT, Trials
from ..regression.rivals import MAJORITY, Contest, Contestants
from ..rows import Block
from ..types import Array
from .levels import level_medians

_SEARCHED = 1000  # rows, or up to twice that
_LEAST_SPARE = 60  # degrees of freedom. With fewer, picking references makes planes by chance
_STEPS, _NEAR = 6, 2.5  # refits of each start, to the rows within so many σ
_BY_MEDIANS, _NEAR_SPREAD = 2, 0.9546  # later steps take the mean square, which a tight cluster cannot shrink
_CENTRAL = 0.01  # by how much the row that is most central in x outweighs the others of its level


def side_weights(block: Block, moves: Array, scale: float) -> Array:
    """Weights for medians, by which a level whose rows split evenly sides with those that a rival `moves` least."""
    return np.asarray(block.weigh(block.ones) * (1 + _CENTRAL / (1 + np.abs(moves - np.median(moves)) / scale)))


def _closest(own: Trials, codes: Array, ones: Array) -> tuple[Array, float]:
    """Of planes with an effect for each level, the one of least scale that keeps a majority; and that scale."""
    _, firsts, places = np.unique(codes, return_index=True, return_inverse=True)
    joint = np.vstack([own.z, own.y])
    grams, kept = Grams(joint.T), own.starts()
    for step in range(_STEPS):
        weights = kept * own.credible
        masses = np.add.reduceat(weights * ones**2, firsts, -1) + 1e-12
        sums = np.add.reduceat((weights * ones)[:, None] * joint, firsts, -1)
        means, plain = sums / masses[:, None], grams.of(weights)
        within = plain - means @ sums.swapaxes(1, 2)
        np.einsum("sjj->sj", within)[:] += 1e-9 * (np.einsum("sjj->sj", plain) + own.freq[0])
        coefs = solve_each(within[:, :-1, :-1], within[:, :-1, -1])
        effects = means[:, -1] - np.einsum("sj,sjl->sl", coefs, means[:, :-1])
        hat = np.minimum(ones**2 / masses[:, places], 1)
        spreads = np.where(weights > 0, 1 - hat, 1 + hat)
        sizes = np.abs(own.y - coefs @ own.z - effects[:, places] * ones) / np.sqrt(np.maximum(spreads, 1e-6))
        told = weights * (np.add.reduceat(weights > 0, firsts, -1) > 1)[:, places] + 1e-12  # a lone row has no residual
        if step < _BY_MEDIANS:
            each = np.repeat(np.arange(len(kept)), len(codes))
            scales = 1.4826 * level_medians(sizes.ravel(), each, told.ravel(), len(kept))
        else:
            scales = np.sqrt((told * sizes.clip(max=1e100) ** 2).sum(axis=1) / told.sum(axis=1)) / _NEAR_SPREAD
        kept = (sizes <= _NEAR * scales[:, None]) & (masses > 1e-12)[:, places]
    best = np.lexsort([scales, kept @ own.freq < MAJORITY * own.freq.sum()])[0]
    return coefs[best], float(scales[best])


def references(rows: Block, codes: Array, weights: Array, continuous: list[int]) -> Array:
    """The mask of those among `rows`, which are in the order of their levels and have a fit's residuals as y."""
    everyone, (levels, places) = np.ones(len(codes), dtype=bool), np.unique(codes, return_inverse=True)
    if len(codes) - len(levels) - rows.x.shape[1] < _LEAST_SPARE:
        return everyone
    few = np.flatnonzero(places % (len(codes) // _SEARCHED or 1) == 0)
    some, own = rows.take(few), places[few]
    centres = np.array([level_medians(column, own, some.weigh(some.ones), len(levels)) for column in some.x.T]).T
    contest = Contest.of(Contestants(some._replace(x=some.x - centres[own]), weights[few]), continuous, False)
    if not len(contest.columns):
        return everyone
    coefs, scale = _closest(contest.trials, own, some.ones)
    if not scale:
        return everyone
    left = rows.y - (moves := rows.x[:, contest.columns] @ (coefs / contest.spreads[contest.columns]))
    left -= level_medians(left, places, side_weights(rows, moves, scale), len(levels))[places]
    return np.asarray(np.abs(left) * rows.ones <= KEPT * scale)


def _earlier_sums(values: Array, codes: Array) -> Array:
    """For each row, the sum of those before it in its level. By doubling, so no level's rounding reaches another."""
    ranks = np.arange(len(codes)) - codes.searchsorted(codes)
    sums, span = np.zeros_like(values), 1
    sums[1:] = np.where(ranks[1:, None] > 0, values[:-1], 0)
    while span < ranks.max(initial=0):
        sums[span:] += np.where(ranks[span:, None] >= span, sums[:-span], 0)
        span *= 2
    return sums


def contrasts(rows: Block, codes: Array, weights: Array, trusted: Array) -> tuple[Block, Array, Array]:
    """Helmert's: each row less the mean of the `trusted` ones before it in its level, who come first.

    The other values are the robustness `weights` that go with them, and the places of the rows that have one.
    """
    order = np.lexsort([~trusted, codes])
    rows, weights, ones = rows.take(order), weights[order], np.ones(len(order))
    values = np.column_stack([ones, rows.weigh(ones), weights, rows.y, rows.x])
    sums = _earlier_sums(values * (trusted[order] * rows.ones**2)[:, None], codes[order])
    at = np.flatnonzero(sums[:, 0] > 0)
    rows, precision = rows.take(at), sums[at, 0]
    means = sums[at, 1:] / precision[:, None]
    (mean_freq, mean_weight, mean_y), mean_x = means[:, :3].T, means[:, 3:]
    freq = None if rows.freq is None else np.sqrt(rows.freq * mean_freq)
    x, root = rows.x - mean_x, (rows.ones**-2 + 1 / precision) ** -0.5
    x[np.abs(x) <= 1e-13 * np.abs(rows.x)] = 0
    return Block(x, rows.y - mean_y, freq=freq, root=root), np.minimum(weights[at], mean_weight), order[at]
