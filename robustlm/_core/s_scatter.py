"""The search for the S-estimate of location and scatter, from many starts at once."""

import numpy as np

from .bisquare import s_scales, weight
from .linalg import row_norms, whitener
from .order import median_of
from .rows import Block
from .sampling import batches, draw_rows
from .scatter import Frame, rough_frame
from .types import Array

_FINALISTS = 8
_CLUSTER_SHARE, _CLUSTER_ROWS = 0.12, 8  # the least that makes a cluster, and not a few stray rows


def search_size(width: int) -> int:
    return max(750, 20 * width)


class _EllipsoidSearch:
    """Roughly whitened rows, and operations on a stack of candidates, each given by its row weights."""

    def __init__(self, block: Block, breakdown: float) -> None:
        self.frame = rough_frame(block, centred=True)
        z = self.frame.standardise(block.x).T
        freq = block.weigh(np.ones(len(z)))
        centred = z - freq @ z / freq.sum()
        root = whitener((centred.T * freq) @ centred)
        self.sphered = z if root is None else centred @ root
        # Classical distances order the rows in a way that neither row order nor units can change.
        order = row_norms(self.sphered).argsort(kind="stable")
        self.z, self.freq, self.sphered = z[order], freq[order], self.sphered[order]
        self.target = breakdown * freq.sum()

    def shapes(self, weights: Array) -> tuple[Array, Array, Array]:
        """Each candidate's location, its transform scaled to determinant 1, and the rows' distances."""
        weights = weights * self.freq
        locations = weights @ self.z / (weights.sum(axis=1, keepdims=True) + 1e-300)
        centred = self.z.T - locations[:, :, None]
        scatter = (centred * weights[:, None, :]) @ np.swapaxes(centred, 1, 2)
        diagonal = np.einsum("kjj->kj", scatter)
        diagonal += 1e-13 * diagonal.max(axis=1, keepdims=True) + 1e-200
        factor = np.linalg.cholesky(scatter)
        size = np.exp(np.log(np.einsum("kjj->kj", factor)).mean(axis=1))
        transforms = np.tril(np.linalg.inv(factor / size[:, None, None]))
        return locations, transforms, row_norms(np.swapaxes(transforms @ centred, 1, 2))

    def lower_half(self, values: Array) -> Array:
        count = (len(self.z) + self.z.shape[1] + 1) // 2
        return (values <= np.partition(values, count - 1, axis=1)[:, count - 1, None]).astype(float)

    def starts(self, random: np.random.Generator) -> Array:
        count, width = self.z.shape
        # Once the rows are sphered, the direction of a row in a tight cluster is the direction of the
        # cluster, and the half of the rows that lies least far that way is clean.
        directions = np.vstack([self.sphered[draw_rows(random, self.freq, 40)], np.eye(width), -np.eye(width)])
        halves = self.lower_half(np.vstack([row_norms(self.z), directions[:80] @ self.sphered.T]))
        small = np.full((200 if width <= 12 else 40, count), 1e-9) / np.maximum(row_norms(self.z), 1) ** 2
        np.put_along_axis(small, draw_rows(random, self.freq, (len(small), width + 2)), 1, axis=1)
        return np.vstack([halves, small])

    def improve(self, weights: Array, concentrate: int, steps: int) -> tuple[Array, Array]:
        """Refit to the nearest half `concentrate` times, then reweight `steps` times; give weights and scales."""
        improved, scales = [], []
        for batch in batches(weights, self.z.size):
            for _ in range(concentrate):
                batch = self.lower_half(self.shapes(batch)[2])
            scale = None
            for _ in range(steps):
                distances = self.shapes(batch)[2]
                scale = s_scales(distances, self.freq, self.target, scale, 3)
                batch = weight(distances / scale[:, None])
            improved.append(batch)
            assert scale is not None
            scales.append(scale)
        return np.concatenate(improved), np.hstack(scales)

    def cluster(self, rows: Array, transform: Array, distances: Array, scale: float) -> bool:
        """Whether `rows` are many, well beyond a candidate's reach, and no more spread out than those within it."""
        freq, within = self.freq[rows], distances < scale
        if freq.sum() < max(_CLUSTER_SHARE * self.freq.sum(), _CLUSTER_ROWS):
            return False
        z = self.z[rows] @ transform.T
        spread = median_of(row_norms(z - freq @ z / freq.sum()), freq)
        tight = spread < 1.25 * median_of(distances[within], self.freq[within])
        return tight and median_of(distances[rows], freq) > 1.2 * scale


def search(block: Block, breakdown: float, tuning: float, extra: Frame | None) -> tuple[list[Frame], bool]:
    """A few distinct candidates for the least determinant with mean ρ(t/tuning) = breakdown, best first.

    With several columns, a thin ellipsoid that reaches out to a tight cluster can have a smaller determinant
    than the one round the majority, however far away the cluster is. So a local minimum that rejects such a
    cluster comes before one that absorbs it, and the second value says that this happened.
    """
    rows = _EllipsoidSearch(block, breakdown)
    weights, scales = rows.improve(rows.starts(np.random.default_rng(0)), 2, 2)
    least, strictest = scales.argsort(kind="stable"), np.lexsort([scales, -((weights == 0) @ rows.freq)])
    finalists = weights[np.r_[least[:_FINALISTS], strictest[: _FINALISTS // 2]]]
    if extra is not None:
        x = np.linalg.solve(rows.frame.transform, rows.z.T).T + rows.frame.location
        finalists = np.vstack([finalists, rows.lower_half(extra.distances(x)[None])])
    weights, _ = rows.improve(finalists, 0, 15)
    locations, transforms, distances = rows.shapes(weights)
    scales = s_scales(distances, rows.freq, rows.target, None, 10)

    def frame(i: int) -> Frame:
        return rows.frame.moved(transforms[i] * (tuning / scales[i]), locations[i])

    distinct: list[int] = []
    for i in scales.argsort(kind="stable"):
        if distinct and rows.cluster(
            (weights[i] == 0) & (weights[distinct[0]] > 0), transforms[i], distances[i], scales[i]
        ):
            return [frame(i)], True
        apart = all(np.abs(weights[i] - weights[other]).max() > 0.1 for other in distinct)
        if apart and scales[i] <= 1.05 * scales.min() and len(distinct) < 3:
            distinct.append(i)
    return [frame(i) for i in distinct], False
