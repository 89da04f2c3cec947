"""Medians and distributions of per-row values, computed from sums over blocks so that they also work on Dask.

A `Block` holds some rows in memory, with their frequency weights in `freq` (None if all are 1). `Rows` is the whole
data set, and its `reduce` makes one pass, adding up a function's results over the blocks. `rows.whole` is the only
block of small data, and otherwise None. `rows.gather_limit` is the largest number of per-row values that a pass may
bring back.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.interpolate import CubicSpline

from .rows import Block, GroupSums, Rows
from .types import Array

Side = Literal["left", "right"]
_SIDES: tuple[Side, Side] = ("left", "right")
_BIN_BITS = 11  # a histogram has 2¹¹ bins, so about six passes can isolate any 64-bit value
_HALF_TOL = 1e-13  # a relative tolerance, since fractional frequencies add up to one half only up to rounding


def _to_bits(value: float) -> int:
    """Return the bit pattern of a float as an integer.

    Non-negative floats sort as their bit patterns do, so bins of those integers can be narrowed to a single value.
    """
    return int(np.float64(value).view(np.int64))


def _from_bits(bits: int) -> float:
    """Return the float that has the given bit pattern."""
    return float(np.int64(bits).view(np.float64))


_INF_BITS = _to_bits(np.inf)


def _middle_rank(total: float, side: Side) -> float:
    """Return the cumulative count that the lower ("left") or upper ("right") middle value is the first to exceed."""
    return total / 2 * (1 - _HALF_TOL if side == "left" else 1 + _HALF_TOL)


def median_of(values: Array, freq: Array | None = None) -> float:
    """Return the median of `values`, each of which counts `freq` times."""
    if freq is None:
        middle = len(values) // 2
        values = np.partition(values, middle)
        return float(values[middle] if len(values) % 2 else (values[:middle].max() + values[middle]) / 2)
    order = values.argsort()
    cumulative = freq[order].cumsum()
    low, high = cumulative.searchsorted([_middle_rank(cumulative[-1], side) for side in _SIDES])
    return float(values[order[low]] + values[order[high]]) / 2


def median_near(values: Array, guess: float) -> float:
    """Return the exact median of `values`. This is faster than `median_of` if it lies within 5% of `guess`.

    Only the values within 5% of `guess`, which must not be negative, are then partitioned.
    """
    under = values < 0.95 * guess
    inside, place = values[(values <= 1.05 * guess) ^ under], len(values) // 2 - np.count_nonzero(under)
    if not 0 < place < len(inside):
        return median_of(values)
    inside.partition(place)
    return float(inside[place] if len(values) % 2 else (inside[:place].max() + inside[place]) / 2)


@dataclass(frozen=True)
class Window:
    """A histogram of the non-negative per-row values that lie in an interval, used to locate their median.

    `low` and `high` are the bit patterns of the interval's ends, and `counts` holds the frequencies in its bins.
    `total` counts all the observations, and `below` those under the interval. `values` and `freq` are the values inside
    the interval and their frequencies; merging discards them if there are more than `limit`.
    """

    low: int
    high: int
    limit: int
    total: float
    below: float
    counts: Array
    values: Array | None
    freq: Array | None

    @staticmethod
    def _shift(low: int, high: int) -> int:
        """Return the base-2 logarithm of the bin width for an interval of bit patterns."""
        return max((high - low).bit_length() - _BIN_BITS, 0)

    @classmethod
    def of(cls, block: Block, values: Array, low: float, high: float, limit: int) -> "Window":
        """Return the histogram on [low, high] of `values`, which has one entry for each row of the block."""
        under = values < low
        inside = np.flatnonzero((values <= high) ^ under)
        kept = values[inside]
        freq = None if block.freq is None else block.freq[inside]
        first, last = _to_bits(low), _to_bits(high)
        counts = np.bincount((kept.view(np.int64) - first) >> cls._shift(first, last), freq, 2**_BIN_BITS)
        below = float(np.count_nonzero(under)) if block.freq is None else block.total(under)
        return cls(first, last, limit, block.nobs, below, counts, kept, freq)

    @classmethod
    def merge(cls, parts: Sequence["Window"]) -> "Window":
        """Combine the histograms of several blocks on the same interval."""
        first = parts[0]
        pieces = [part.values for part in parts if part.values is not None]
        values = freq = None
        if len(pieces) == len(parts) and sum(map(len, pieces)) <= first.limit:
            values = np.concatenate(pieces)
            if first.freq is not None:
                freq = np.concatenate([part.freq for part in parts if part.freq is not None])
        total, below = sum(part.total for part in parts), sum(part.below for part in parts)
        counts = np.sum([part.counts for part in parts], axis=0)
        return cls(first.low, first.high, first.limit, total, below, counts, values, freq)

    def bin_of(self, count: float) -> tuple[float, float]:
        """Return the ends of the bin that holds the value of rank `count`.

        If that value lies outside the interval, the whole range below or above the interval is returned.
        """
        rank, cumulative = count - self.below, self.counts.cumsum()
        if rank <= 0 and self.low:
            return 0.0, _from_bits(self.low - 1)
        if rank > cumulative[-1]:
            return _from_bits(min(self.high + 1, _INF_BITS)), np.inf
        shift = self._shift(self.low, self.high)
        start = self.low + (int(cumulative.searchsorted(rank)) << shift)
        return _from_bits(start), _from_bits(min(start + (1 << shift) - 1, self.high, _INF_BITS))

    def narrow(self, side: Side) -> tuple[float, float]:
        """Return the narrowest range known to hold the lower ("left") or upper ("right") middle value.

        Both ends are equal if the value is known exactly.
        """
        rank = _middle_rank(self.total, side) - self.below
        if self.values is None or not 0 <= rank <= self.counts.sum():
            return self.bin_of(_middle_rank(self.total, side))
        if self.freq is None:
            value = np.partition(self.values, int(rank))[int(rank)]
        else:
            order = self.values.argsort()
            value = self.values[order[min(int(self.freq[order].cumsum().searchsorted(rank)), len(order) - 1)]]
        return float(value), float(value)


def median(rows: Rows, values: Callable[[Block], Array], window: Window | None = None) -> float:
    """Return the exact median of the non-negative numbers that `values` gives for the rows of each block.

    Each pass over the rows narrows an interval around the median. `window` is a histogram of the same values from an
    earlier pass, which saves the first one.
    """
    if rows.whole is not None:
        return median_of(values(rows.whole), rows.whole.freq)

    def histogram(low: float, high: float, limit: int = rows.gather_limit) -> Window:
        return rows.reduce(lambda block: Window.of(block, values(block), low, high, limit))

    windows = [window or histogram(0.0, np.inf)]
    middle = 0.0
    # Locate the lower and then the upper middle value, intersecting the ranges that all the histograms so far give.
    for side in _SIDES:
        while True:
            lows, highs = zip(*(seen.narrow(side) for seen in windows), strict=True)
            if max(lows) >= min(highs):
                break
            windows.append(histogram(max(lows), min(highs)))
        middle += max(lows) / 2
    return middle


@dataclass(frozen=True)
class Distribution:
    """A discrete distribution: sorted points, and their probabilities."""

    points: Array
    masses: Array

    def mean(self, values: Array) -> float:
        """Return the expectation of `values`, which has one entry for each point."""
        return float(self.masses @ values)

    def mean_of(self, function: Callable[[float], float], density: int) -> float:
        """Return the expectation of a smooth `function` that is costly to evaluate. The points must be positive.

        The points are clipped to [1e-6, 1e6]. If there are many, the function is interpolated by a cubic spline in
        their logarithm, from `density` evaluations per unit of that logarithm.
        """
        logs = np.log(np.clip(self.points, 1e-6, 1e6))
        distinct, index = np.unique(logs, return_inverse=True)
        # The five extra points ensure that even a narrow range has enough for a cubic.
        count = int((distinct[-1] - distinct[0]) * density) + 5
        if len(distinct) <= count:
            return self.mean(np.array([function(w) for w in np.exp(distinct)])[index])
        grid = np.linspace(distinct[0], distinct[-1], count)
        return self.mean(CubicSpline(grid, [function(w) for w in np.exp(grid)])(logs))


def distribution(rows: Rows, values: Callable[[Block], Array], limit: int, digits: int) -> Distribution:
    """Return the empirical distribution of the per-row `values`, which is exact for up to `limit` rows.

    With more rows, values that agree in their first `digits` binary digits are replaced by two points with the same
    mean and variance. The mean of a smooth function then has a relative error near 8^-digits. `GroupSums` adds up the
    bins' moments across blocks.
    """
    if rows.size <= limit:
        pieces = rows.reduce(lambda block: [(values(block), block.times_freq(np.ones(len(block.x))))])
        points, masses = (np.concatenate(column) for column in zip(*pieces, strict=True))
    else:
        # A float64 has 52 bits of mantissa, so dropping the last `shift` bits of a value gives its bin.
        shift = 52 - digits

        def moments(block: Block) -> GroupSums:
            """Return, for each bin, the count and the first two power sums about the bin's lower edge."""
            value = np.ascontiguousarray(values(block))
            keys = value.view(np.int64) >> shift
            offset = value - (keys << shift).view(np.float64)
            mass = block.times_freq(np.ones(len(value)))
            return GroupSums.of(keys, [mass, mass * offset, mass * offset**2])

        bins = rows.reduce(moments)
        mass, first, second = bins.sums
        mean = first / mass
        spread = np.sqrt(np.maximum(second / mass - mean**2, 0))
        centre = (bins.keys << shift).view(np.float64) + mean
        points, masses = np.r_[centre - spread, centre + spread], np.r_[mass, mass]
    order = points.argsort()
    return Distribution(points[order], masses[order] / masses.sum())
