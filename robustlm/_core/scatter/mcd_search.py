"""The search for the minimum covariance determinant, on rows that are few enough to hold.

It starts from the six estimates of Hubert, Rousseeuw and Verdonck (2012), and from seeded directions and sets of rows.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from ..numerics.linalg import row_norms
from ..rows import Block
from ..sampling import batches, column_centres
from ..types import Array
from .ellipsoids import BEYOND, WIDE, Ellipsoids
from .sums import Frame

_FINALISTS = 10  # seeded starts that are followed to the end
_STEPS, _WIDE_STEPS = 100, 8  # the most that they take; with many columns steps are dear, and the rest do them
_PAIRWISE_CELLS = 800_000  # beyond which the pairwise start is taken from a sample of the rows
_CORE = 0.8  # of the median distance of the joined rows; nearer ones are the clean rows' tail, and not the cluster


class _Cluster(NamedTuple):
    """The least that makes a cluster, and its greatest spread over that of the rows that are kept."""

    share: float
    rows: int
    width: float


_ANY_CLUSTER = _Cluster(0.05, 5, 1.25)  # which disqualifies a seeded start
_PLAIN_CLUSTER = _Cluster(0.12, 8, 0.5)  # which can overrule a deterministic one


def nearest(distances: Array, freq: Array | None, count: float) -> Array:
    """Weights for the `count` rows of least distance, in each row of `distances`. Rows that tie for last share it."""
    if freq is None:
        place = min(max(int(np.ceil(count - 1e-9)), 1), distances.shape[1]) - 1
        edge, freq = np.partition(distances, place, axis=1)[:, place, None], np.ones(distances.shape[1])
    else:
        order = distances.argsort(axis=1)
        places = (freq[order].cumsum(axis=1)[:, :-1] < count * (1 - 1e-12)).sum(axis=1, keepdims=True)
        edge = np.take_along_axis(distances, np.take_along_axis(order, places, 1), 1)
    inside, tied = (distances < edge * (1 - 1e-11)) * 1.0, (distances <= edge * (1 + 1e-11)) * 1.0
    tied -= inside
    return np.asarray(inside + tied * ((count - inside @ freq) / (tied @ freq))[:, None])


def _medians(values: Array) -> Array:
    """Of each row. For many short rows a sort is quicker than `np.median`."""
    ordered, count = np.sort(values, axis=1), values.shape[1]
    return np.asarray((ordered[:, (count - 1) // 2, None] + ordered[:, count // 2, None]) / 2)


def _spreads(values: Array) -> Array:
    """The τ scale of each row (Maronna and Zamar 2002), up to a constant."""
    apart = values - _medians(values)
    mad = _medians(np.abs(apart)) + 1e-100
    apart = np.clip(apart / mad, -1e6, 1e6)
    weights = np.maximum(1 - (apart / 4.5) ** 2, 0) ** 2
    apart -= (weights * apart).sum(axis=1, keepdims=True) / weights.sum(axis=1, keepdims=True)
    return np.asarray(mad[:, 0] * np.sqrt(np.minimum(apart * apart, 9).mean(axis=1)) + 1e-100)


def _rough_shapes(z: Array) -> Iterator[Array]:
    count, width = z.shape
    ranks, norms = stats.rankdata(z, axis=0), row_norms(z)
    for values in (np.tanh(z), ranks, special.ndtri((ranks - 1 / 3) / (count + 1 / 3))):
        yield np.corrcoef(values.T)
    signs = z / np.maximum(norms, 1e-100)[:, None]
    yield signs.T @ signs
    yield np.cov(z[norms <= np.median(norms)].T)
    few = np.ascontiguousarray(z[:: count * width**2 // _PAIRWISE_CELLS + 1].T)
    if few.shape[1] >= min(count, 100):
        pairwise, (j, k) = np.eye(width), np.tril_indices(width, -1)
        pairwise[j, k] = pairwise[k, j] = (_spreads(few[j] + few[k]) ** 2 - _spreads(few[j] - few[k]) ** 2) / 4
        yield pairwise


def _deterministic(rows: Ellipsoids) -> Array:
    """For each rough shape, the half of the rows that is nearest under its axes, with robust spreads along those."""
    reached = rows.freq.cumsum()
    typical = reached.searchsorted((np.arange(len(reached)) + 0.5) * rows.freq.mean())  # as often as each counts
    centres, spreads = column_centres(Block.of_points(rows.x[typical]))
    z = (rows.x - centres) / np.where(spreads > 0, 1.4826 * spreads, 1)
    if z.shape[1] == 1:  # the best rows are a run of the sorted ones
        distances = np.abs(z.T - np.quantile(z[typical], np.linspace(0.2, 0.8, 13))[:, None])
        return np.asarray(distances <= np.sort(distances[:, typical])[:, len(z) // 2, None], dtype=float)
    found = []
    for shape in _rough_shapes(z[typical]):
        axes = np.linalg.eigh(np.nan_to_num(shape))[1]
        along = axes.T @ z.T
        sphered = axes @ (along / _spreads(along[:, typical])[:, None])
        found.append(row_norms(sphered.T - np.median(sphered[:, typical], axis=1)))
    distances = np.array(found)
    return np.asarray(distances <= np.median(distances[:, typical], axis=1, keepdims=True), dtype=float)


class _Concentrator:
    def __init__(self, block: Block, share: float) -> None:
        self.rows, self.count = Ellipsoids(block), share * block.nobs
        self._freq = None if block.freq is None else self.rows.freq

    def steps(self, weights: Array, most: int) -> tuple[Array, Array]:
        """Candidates after at `most` concentration steps, and their sizes before the last."""
        weights, sizes, moving = weights.copy(), np.zeros(len(weights)), np.arange(len(weights))
        for _ in range(most if len(weights) else 0):
            still = []
            for batch in batches(moving, 4 * weights.shape[1]):
                shapes = self.rows.shapes(weights[batch])
                moved = nearest(shapes.distances, self._freq, self.count)
                still.append(batch[np.abs(moved - weights[batch]).max(axis=1) > 1e-6])
                weights[batch], sizes[batch] = moved, shapes.sizes
            if not len(moving := np.concatenate(still)):
                break
        return weights, sizes

    def sound(self, candidates: Array, trusted: Array, cluster: _Cluster = _ANY_CLUSTER) -> Array:
        """Which `candidates` do not owe their size to joining a tight cluster, far from `trusted`, to other rows.

        A thin ellipsoid that does so can have the least determinant of all, and random starts are good at finding it.
        """
        rows, (_, transforms, (distances,), _) = self.rows, self.rows.shapes(trusted[None])
        tails = special.chdtri(rows.z.shape[1], [0.025, max(1 - self.count / rows.freq.sum(), 0.025)])
        reach = distances[trusted > 0].max() * (tails[0] / tails[1]) ** 0.5
        joined = (candidates > 0) & (distances > BEYOND * reach)
        counts, least = joined @ rows.freq, max(cluster.share * rows.freq.sum(), cluster.rows)
        verdicts = (counts < least) | (counts > 0.95 * self.count)
        for i in np.flatnonzero(~verdicts):
            core = joined[i] & (distances > _CORE * np.median(distances[joined[i]]))
            verdicts[i] = not rows.cluster(core, transforms[0], distances, reach, least, cluster.width)
        return np.asarray(verdicts)


def _distinct(sizes: Array, most: int) -> Array:
    """The places of the least `sizes`, each taken once."""
    order = sizes.argsort(kind="stable")
    return np.asarray(order[np.diff(sizes[order], prepend=0) > 1e-10 * sizes[order]][:most])


def search(block: Block, share: float, extra: Frame | None, count: int, wary: bool) -> tuple[list[Frame], bool]:
    """Up to `count` candidates for the `share` of the rows whose covariance has the least determinant, best first.

    A `wary` search prefers a deterministic start that rejects a plain cluster to those that absorb it. The second
    value says that this happened.
    """
    steps, wide = _Concentrator(block, share), block.x.shape[1] > WIDE
    rows, most = steps.rows, _WIDE_STEPS if wide else _STEPS
    fixed, fixed_sizes = steps.steps(np.vstack([_deterministic(rows), *([rows.around(extra)] if extra else [])]), most)
    overruled = False
    for i in _distinct(fixed_sizes, len(fixed))[1:] if wary else []:
        if not steps.sound(fixed[[fixed_sizes.argmin()]], fixed[i], _PLAIN_CLUSTER)[0]:
            kept = steps.sound(fixed, fixed[i])
            fixed, fixed_sizes, overruled = fixed[kept], fixed_sizes[kept], True
            break
    others = rows.starts(np.random.default_rng(0))
    for stage, places in ((2, 3 * _FINALISTS), (2, _FINALISTS), (most, _FINALISTS)):
        others, sizes = steps.steps(others, stage)
        chosen = np.flatnonzero(steps.sound(others, fixed[fixed_sizes.argmin()]))
        chosen = chosen[_distinct(sizes[chosen], places // (1 + 3 * wide))]
        others, sizes = others[chosen], sizes[chosen]
    finalists = np.vstack([fixed, others])[_distinct(np.r_[fixed_sizes, sizes], count)]
    finalists = finalists[steps.sound(finalists, fixed[fixed_sizes.argmin()])]
    locations, transforms, _, sizes = rows.shapes(finalists)
    return [rows.frame.moved(transforms[i] / sizes[i], locations[i]) for i in sizes.argsort(kind="stable")], overruled
