"""Deterministic subsamples, from which iterations on many rows start."""

from functools import partial
from typing import NamedTuple

import numpy as np

from .numerics.linalg import partial_whitener
from .order import median_of
from .rows import Block, MemoryRows, Rows
from .threads import map_threaded
from .types import Array

_GOLDEN = (5**0.5 - 1) / 2
_ROWS_PER_DIRECTION = 30


def sample_size(width: int) -> int:
    return max(16_000, 40 * width)


def share(rows: Rows, size: int) -> float:
    """The share of rows to take for a sample of `size`: all of them, unless that is far more."""
    return 1.0 if rows.size <= 2 * size else size / rows.size


def _jitter(count: int) -> Array:
    """Numbers spread evenly over (0, 1) with no period, which a panel's rows could fall in step with."""
    steps = np.arange(1, count + 1) * _GOLDEN
    return np.asarray(steps - np.floor(steps))


def spread_rows(block: Block, fraction: float) -> Block:
    """One row from each of equal stretches of the block."""
    if fraction >= 1:
        return block
    count = int(np.ceil(len(block.x) * fraction))
    return block.take(((np.arange(count) + _jitter(count)) * (len(block.x) / count)).astype(np.intp))


def lots(sresid: Array) -> Array:
    """Numbers from 0 to 1 that are as good as random, yet the same in any order and units: far digits of residuals."""
    values = 997 * np.log1p(np.abs(sresid))
    return np.asarray(values - np.floor(values))


class Sample(NamedTuple):
    rows: MemoryRows
    pivotal: Block | None = None  # every row of all the data that holds much of some direction, if any does
    original_x: Array | None = None  # the rows' predictors as the user gave them, if the sample was drawn by content


def leverages(block: Block, gram: Array) -> Array:
    """Return the hat values of the rows in a design whose Gram matrix is `gram`."""
    z = partial_whitener(gram).T @ block.x.T
    return block.weigh(np.einsum("ji,ji->i", z, z))


def leverage_chances(leverage: Array, fraction: Array | float) -> Array:
    """Return probabilities of selection that are at least `fraction`, and that cover every direction of X.

    A rare level, or a predictor with heavy tails, rests on rows that an even sample misses. Those rows have high
    leverage, so they are taken more often and counted for less.
    """
    return np.asarray(np.maximum(_ROWS_PER_DIRECTION * leverage, fraction).clip(max=1))


def covers_design(sample: Block, gram: Array, fraction: float) -> bool:
    """Return whether an even `fraction` of the rows represents every direction of X well."""
    root = partial_whitener(gram)
    coverage = np.linalg.eigvalsh(root.T @ sample.gram() @ root) / fraction
    highest = leverage_chances(leverages(sample, gram).max(), fraction)
    return bool(coverage.min(initial=1) > 0.5 and highest < 4 * fraction)


def thinned(block: Block, gram: Array, fraction: float) -> Block:
    """Take a `fraction` of the rows by position, and more of those with high leverage if the design needs them."""
    even = spread_rows(block, fraction)
    if fraction >= 1 or covers_design(even, gram, fraction):
        return even
    return unequal_sample(block, leverage_chances(leverages(block, gram), fraction), fraction)


def unequal_sample(block: Block, chances: Array, fraction: float) -> Block:
    """Rows taken by their `chances`, and weighted to stand for a `fraction` of the block. The first is always taken."""
    taken = np.flatnonzero(np.r_[0, _jitter(len(chances) - 1)] < chances)
    drawn = block.take(taken)
    return drawn._replace(freq=drawn.weigh(fraction / chances[taken]))


def centre_and_spread(values: Array, freq: Array | None = None) -> tuple[float, float]:
    """The median, and the median distance from it among the values that differ from it."""
    centre = median_of(values, freq)
    distance = np.abs(values - centre)
    spread = median_of(distance, freq)
    if spread == 0 and (apart := distance > 0).any():
        spread = median_of(distance[apart], None if freq is None else freq[apart])
    return centre, spread


def column_centres(block: Block) -> tuple[Array, Array]:
    each = partial(centre_and_spread, freq=block.freq)
    found = map_threaded(each, block.x.T) if len(block.x) > 50_000 else map(each, block.x.T)
    centres, spreads = zip(*found, strict=True)
    return np.array(centres), np.array(spreads)


def draw_rows(random: np.random.Generator, freq: Array, shape: int | tuple[int, ...]) -> Array:
    """Row numbers drawn as if each row stood `freq` times."""
    if (freq == 1).all():
        return (random.random(shape) * len(freq)).astype(np.intp)
    reached = freq.cumsum()
    drawn: Array = reached.searchsorted(random.random(shape) * reached[-1], side="right")
    return drawn


def batches(candidates: Array, cells: int) -> list[Array]:
    """A stack of candidates in pieces that fit the cache, when the work on each takes `cells` numbers."""
    step = max(2**19 // max(cells, 1), 1)
    return [candidates[start : start + step] for start in range(0, len(candidates), step)]
