"""Order statistics of per-row values, from sums over blocks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np
from scipy.interpolate import CubicSpline

from .rows import Block, GroupSums, Rows
from .types import Array

Side = Literal["left", "right"]
_SIDES: tuple[Side, Side] = ("left", "right")
_BIN_BITS = 11
_TIE = 1e-13  # fractional frequencies reach exactly one half only up to rounding


def _bits(value: float) -> int:
    """Non-negative floats sort as their bit patterns do, so integer bins can narrow to a single value."""
    return int(np.float64(value).view(np.int64))


def _value(bits: int) -> float:
    return float(np.int64(bits).view(np.float64))


_TOP = _bits(np.inf)


def _half(total: float, side: Side) -> float:
    """The count that the lower ("left") or the upper middle value is the first to pass."""
    return total / 2 * (1 - _TIE if side == "left" else 1 + _TIE)


def median_of(values: Array, freq: Array | None = None) -> float:
    """The ordinary median of `values`, each repeated `freq` times."""
    if freq is None:
        middle = len(values) // 2
        values = values.copy()
        values.partition(middle)
        return float(values[middle] if len(values) % 2 else (values[:middle].max() + values[middle]) / 2)
    order = values.argsort()
    reached = freq[order].cumsum()
    low, high = reached.searchsorted([_half(reached[-1], side) for side in _SIDES])
    return float(values[order[low]] + values[order[high]]) / 2


def median_near(values: Array, guess: float) -> float:
    """The median, which is found sooner if it lies within a twentieth of `guess`."""
    under = values < 0.95 * guess
    inside, place = values[(values <= 1.05 * guess) ^ under], len(values) // 2 - np.count_nonzero(under)
    if not 0 < place < len(inside):
        return median_of(values)
    inside.partition(place)
    return float(inside[place] if len(values) % 2 else (inside[:place].max() + inside[place]) / 2)


@dataclass(frozen=True)
class Window:
    """What one pass learns about a bracket: the counts in its bins, and the values inside if they are few."""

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
        return max((high - low).bit_length() - _BIN_BITS, 0)

    @classmethod
    def of(cls, block: Block, values: Array, low: float, high: float, limit: int) -> "Window":
        under = values < low
        inside = np.flatnonzero((values <= high) ^ under)
        kept = values[inside]
        freq = None if block.freq is None else block.freq[inside]
        first, last = _bits(low), _bits(high)
        counts = np.bincount((kept.view(np.int64) - first) >> cls._shift(first, last), freq, 2**_BIN_BITS)
        below = float(np.count_nonzero(under)) if block.freq is None else block.total(under)
        return cls(first, last, limit, block.nobs, below, counts, kept, freq)

    @classmethod
    def merge(cls, parts: Sequence["Window"]) -> "Window":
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
        """The range that the counts give for the value at which `count` rows are reached."""
        rank, reached = count - self.below, self.counts.cumsum()
        if rank <= 0 and self.low:
            return 0.0, _value(self.low - 1)
        if rank > reached[-1]:
            return _value(min(self.high + 1, _TOP)), np.inf
        shift = self._shift(self.low, self.high)
        start = self.low + (int(reached.searchsorted(rank)) << shift)
        return _value(start), _value(min(start + (1 << shift) - 1, self.high, _TOP))

    def narrow(self, side: Side) -> tuple[float, float]:
        """The narrowest range known to hold one of the two middle values. It is a point if that is known."""
        rank = _half(self.total, side) - self.below
        if self.values is None or not 0 <= rank <= self.counts.sum():
            return self.bin_of(_half(self.total, side))
        if self.freq is None:
            found = np.partition(self.values, int(rank))[int(rank)]
        else:
            order = self.values.argsort()
            found = self.values[order[min(int(self.freq[order].cumsum().searchsorted(rank)), len(order) - 1)]]
        return float(found), float(found)


def median(rows: Rows, values: Callable[[Block], Array], window: Window | None = None) -> float:
    """The exact median of non-negative per-row `values`. `window` is an earlier look at them."""
    if rows.whole is not None:
        return median_of(values(rows.whole), rows.whole.freq)

    look = partial(_look, values=values, limit=rows.gather_limit)
    windows = [window or rows.sum(partial(look, low=0.0, high=np.inf))]
    middle = 0.0
    for side in _SIDES:
        while True:
            lows, highs = zip(*(seen.narrow(side) for seen in windows), strict=True)
            if max(lows) >= min(highs):
                break
            windows.append(rows.sum(partial(look, low=max(lows), high=min(highs))))
        middle += max(lows) / 2
    return middle


def _look(block: Block, values: Callable[[Block], Array], low: float, high: float, limit: int) -> Window:
    return Window.of(block, values(block), low, high, limit)


@dataclass(frozen=True)
class Distribution:
    """Sorted points, with masses that sum to one."""

    points: Array
    masses: Array

    def mean(self, values: Array) -> float:
        return float(self.masses @ values)

    def mean_of(self, function: Callable[[float], float], density: int) -> float:
        """The mean of a costly smooth `function` of positive points, from `density` values per e-fold."""
        logs = np.log(np.clip(self.points, 1e-6, 1e6))
        distinct, index = np.unique(logs, return_inverse=True)
        count = int((distinct[-1] - distinct[0]) * density) + 5
        if len(distinct) <= count:
            return self.mean(np.array([function(w) for w in np.exp(distinct)])[index])
        grid = np.linspace(distinct[0], distinct[-1], count)
        return self.mean(CubicSpline(grid, [function(w) for w in np.exp(grid)])(logs))


def distribution(rows: Rows, values: Callable[[Block], Array], limit: int, digits: int) -> Distribution:
    """The distribution of per-row `values`: exact up to `limit` rows.

    Beyond that, values that agree in their first `digits` binary digits are replaced by two points with
    their mean and variance. The mean of a smooth function then has a relative error near 8^-digits.
    """
    if rows.size <= limit:
        pieces = rows.sum(lambda block: [(values(block), block.weigh(np.ones(len(block.x))))])
        points, masses = (np.concatenate(column) for column in zip(*pieces, strict=True))
    else:
        shift = 52 - digits

        def moments(block: Block) -> GroupSums:
            value = np.ascontiguousarray(values(block))
            keys = value.view(np.int64) >> shift
            offset = value - (keys << shift).view(np.float64)
            mass = block.weigh(np.ones(len(value)))
            return GroupSums.of(keys, [mass, mass * offset, mass * offset**2])

        bins = rows.sum(moments)
        mass, first, second = bins.sums
        mean = first / mass
        spread = np.sqrt(np.maximum(second / mass - mean**2, 0))
        centre = (bins.keys << shift).view(np.float64) + mean
        points, masses = np.r_[centre - spread, centre + spread], np.r_[mass, mass]
    order = points.argsort()
    return Distribution(points[order], masses[order] / masses.sum())
