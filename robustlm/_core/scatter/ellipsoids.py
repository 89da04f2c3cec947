"""What the searches for high-breakdown scatter share: a stack of candidate ellipsoids, each given by row weights."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..numerics.grams import Grams
from ..numerics.linalg import row_norms, whitener
from ..order import median_of
from ..progress import pulse
from ..rows import Block
from ..sampling import draw_rows
from ..types import Array
from .irls import rough_frame
from .sums import Frame

WIDE = 60  # columns, beyond which a random set of rows is all but never clean
BEYOND = 1.2  # times a candidate's reach, past which rows are not merely its tail
_DIRECTIONS = 40  # random ones; one of them must point to a cluster
_NARROW, _NARROW_SETS, _SETS = 12, 200, 40  # up to so many columns a random set is often clean, so more are drawn


def search_size(width: int) -> int:
    return max(750, 20 * width)


def least_determinant(frames: list[Frame], refine: Callable[[Frame], Frame]) -> Frame:
    """The best of a search's candidates. Rivals are first refined, on more rows than the search had."""
    refined = map(refine, frames) if len(frames) > 1 else frames
    return max(refined, key=lambda frame: np.log(frame.transform.diagonal()).sum())


class Shapes(NamedTuple):
    locations: Array
    transforms: Array  # scaled to a determinant of 1
    distances: Array
    sizes: Array  # the geometric mean of the standard deviations along the axes


class Ellipsoids:
    """Roughly whitened rows, in an order that neither row order nor units can change."""

    def __init__(self, block: Block) -> None:
        self.frame = rough_frame(block, centred=True)
        z = self.frame.standardise(block.x).T
        freq = block.weigh(np.ones(len(z)))
        centred = z - freq @ z / freq.sum()
        root = whitener((centred.T * freq) @ centred)
        sphered = z if root is None else centred @ root
        order = row_norms(sphered).argsort(kind="stable")
        self.x, self.z, self.freq, self.sphered = block.x[order], z[order], freq[order], sphered[order]
        self._grams = Grams(np.column_stack([np.ones(len(z)), self.z]))
        self.batched = self._grams.batched

    def shapes(self, weights: Array) -> Shapes:
        pulse()
        weights = weights * self.freq
        moments = self._grams.of(weights) / (weights.sum(axis=1) + 1e-300)[:, None, None]
        locations = moments[:, 0, 1:]
        ridge = 1e-13 * np.einsum("kjj->kj", moments)[:, 1:].max(axis=1, keepdims=True) + 1e-200
        scatter = moments[:, 1:, 1:] - locations[:, :, None] * locations[:, None, :]
        np.einsum("kjj->kj", scatter)[:] += ridge
        factors = np.linalg.cholesky(scatter)
        sizes = np.exp(np.log(np.einsum("kjj->kj", factors)).mean(axis=1))
        factors /= sizes[:, None, None]
        transforms = np.array([lapack.dtrtri(factor, lower=1)[0] for factor in factors])
        shifted = np.concatenate([-transforms @ locations[:, :, None], transforms], axis=2)
        return Shapes(locations, transforms, np.sqrt(self._grams.squares(shifted)), sizes)

    def lower_half(self, values: Array) -> Array:
        count = (len(self.z) + self.z.shape[1] + 1) // 2
        return (values <= np.partition(values, count - 1, axis=1)[:, count - 1, None]).astype(float)

    def starts(self, random: np.random.Generator) -> Array:
        count, width = self.z.shape
        # Once the rows are sphered, the direction of a row in a tight cluster is the direction of the
        # cluster, and the half of the rows that lies least far that way is clean.
        directions = np.vstack([self.sphered[draw_rows(random, self.freq, _DIRECTIONS)], np.eye(width), -np.eye(width)])
        halves = self.lower_half(
            np.vstack([row_norms(self.z), directions[: _DIRECTIONS * (1 if width > WIDE else 2)] @ self.sphered.T])
        )
        small = (
            np.full((_NARROW_SETS if width <= _NARROW else _SETS * (width <= WIDE), count), 1e-9)
            / np.maximum(row_norms(self.z), 1) ** 2
        )
        np.put_along_axis(small, draw_rows(random, self.freq, (len(small), width + 2)), 1, axis=1)
        return np.vstack([halves, small])

    def around(self, frame: Frame) -> Array:
        """The half of the rows that is nearest in `frame`."""
        return self.lower_half(frame.distances(self.x)[None])

    def cluster(
        self, rows: Array, transform: Array, distances: Array, scale: float, least: float, width: float = 1.25
    ) -> bool:
        """Whether `rows` are `least` or more, well beyond a candidate's reach, and at most `width` times as
        spread out as those within it."""
        freq, within = self.freq[rows], distances < scale
        if freq.sum() < least:
            return False
        z = self.z[rows] @ transform.T
        spread = median_of(row_norms(z - freq @ z / freq.sum()), freq)
        tight = spread < width * median_of(distances[within], self.freq[within])
        return tight and median_of(distances[rows], freq) > BEYOND * scale
