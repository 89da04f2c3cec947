"""The search for the S-estimate of location and scatter, from many starts at once."""

import numpy as np

from ..numerics.bisquare import s_scales, weight
from ..rows import Block
from ..sampling import batches
from ..types import Array
from .ellipsoids import Ellipsoids
from .sums import Frame

_FINALISTS = 8  # starts that are followed to the end, beside half as many that reject the most rows
_RIVAL, _APART, _RIVALS = 1.05, 0.1, 3  # more rows may reverse scales this close, if some weight differs by that much
_SAME = 0.02  # the most by which a weight differs between candidates that have met
_CLUSTER_SHARE, _CLUSTER_ROWS = 0.12, 8  # the least that makes a cluster, and not a few stray rows


def _improve(rows: Ellipsoids, target: float, weights: Array, concentrate: int, steps: int) -> tuple[Array, Array]:
    """Refit to the nearest half `concentrate` times, then reweight `steps` times; give weights and scales."""
    improved, scales = [], []
    for batch in batches(weights, 4 * len(rows.z)):
        for _ in range(concentrate):
            batch = rows.lower_half(rows.shapes(batch).distances)
        scale = None
        for _ in range(steps):
            distances = rows.shapes(batch).distances
            scale = s_scales(distances, rows.freq, target, scale, 3)
            batch = weight(distances / scale[:, None])
        improved.append(batch)
        assert scale is not None
        scales.append(scale)
    return np.concatenate(improved), np.hstack(scales)


def _finish(rows: Ellipsoids, target: float, weights: Array) -> Array:
    """Fifteen steps. Where those are dear, candidates that have met are merged, and all stop once none moves."""
    if rows.batched:
        return _improve(rows, target, weights, 0, 15)[0]
    for _ in range(5):
        apart = [all(np.abs(own - other).max() > _SAME for other in weights[:i]) for i, own in enumerate(weights)]
        before = weights[apart]
        weights = _improve(rows, target, before, 0, 3)[0]
        if np.abs(weights - before).max() < _SAME / 20:
            break
    return weights


def search(block: Block, breakdown: float, tuning: float, extra: Frame | None) -> tuple[list[Frame], bool]:
    """A few distinct candidates for the least determinant with mean ρ(t/tuning) = breakdown, best first.

    With several columns, a thin ellipsoid that reaches out to a tight cluster can have a smaller determinant
    than the one round the majority, however far away the cluster is. So a local minimum that rejects such a
    cluster comes before one that absorbs it, and the second value says that this happened.
    """
    rows, target = Ellipsoids(block), breakdown * block.nobs
    weights, scales = _improve(rows, target, rows.starts(np.random.default_rng(0)), 2, 2)
    least, strictest = scales.argsort(kind="stable"), np.lexsort([scales, -((weights == 0) @ rows.freq)])
    finalists = weights[np.r_[least[:_FINALISTS], strictest[: _FINALISTS // 2]]]
    if extra is not None:
        finalists = np.vstack([finalists, rows.around(extra)])
    weights = _finish(rows, target, finalists)
    locations, transforms, distances, _ = rows.shapes(weights)
    scales = s_scales(distances, rows.freq, target, None, 10)

    def frame(i: int) -> Frame:
        return rows.frame.moved(transforms[i] * (tuning / scales[i]), locations[i])

    distinct: list[int] = []
    many = max(_CLUSTER_SHARE * block.nobs, _CLUSTER_ROWS)
    for i in scales.argsort(kind="stable"):
        if distinct and rows.cluster(
            (weights[i] == 0) & (weights[distinct[0]] > 0), transforms[i], distances[i], scales[i], many
        ):
            return [frame(i)], True
        apart = all(np.abs(weights[i] - weights[other]).max() > _APART for other in distinct)
        if apart and scales[i] <= _RIVAL * scales.min() and len(distinct) < _RIVALS:
            distinct.append(i)
    return [frame(i) for i in distinct], False
