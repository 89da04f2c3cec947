"""The meat of a sandwich covariance for dependent rows: sums of scores by cluster, and Newey-West sums over lags.

A row's *score* is its term in the estimating equations, and the *meat* is the estimated variance of their sum.
`block.groups` holds each row's integer cluster key, with a column for each dimension of clustering.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..._core import Array, Block, GroupSums, MemoryRows, Rows

Scores = Callable[[Block], Array]  # one row of scores for each row of the block
_FEW_LAGS = 16  # up to about this maxlags, a product for each lag was timed as quicker than a moving window


def cluster_keys(groups: Array | None) -> list[Array]:
    """Return the cluster keys of each column of `groups`; for two columns, also the keys of their intersection."""
    assert groups is not None
    keys = list(groups.T)
    if len(keys) == 2:
        keys.append(keys[0] * np.uint64(2**32 + 15) + keys[1])  # exact for codes, and as good as a hash for hashes
    return keys


def by_cluster(rows: Rows, columns: Callable[[Block], list[Array]]) -> tuple[GroupSums, ...]:
    """Sum the values that `columns` gives within each cluster, once for each set of `cluster_keys`."""

    def sums(block: Block) -> tuple[GroupSums, ...]:
        """Return one block's weighted sums by cluster."""
        values = list(map(block.times_freq, columns(block)))
        return tuple(GroupSums.of(keys, values) for keys in cluster_keys(block.groups))

    keys = rows.data.groups if isinstance(rows, MemoryRows) else None
    # Keys in memory are consecutive codes, so a large one among the first rows shows that there are many clusters.
    # With this many clusters, a block holds about one row of each, so summing by block would save nothing.
    if keys is not None and keys[: 2**15].max() > 2**13:
        values = np.hstack(rows.reduce(lambda block: [np.array(list(map(block.times_freq, columns(block))))]))
        ways = tuple(GroupSums.of(way, values) for way in cluster_keys(keys))
    else:
        ways = rows.reduce(sums)
    if min(len(way.keys) for way in ways) < 2:
        raise ValueError("groups: the rows of the fit lie in a single cluster. Give groups with at least two.")
    return ways


@dataclass(frozen=True)
class LagSums:
    """The Newey-West sum of a run of consecutive rows, in a form that can be merged with the adjacent runs.

    `head` and `tail` hold the first and last `maxlags` scores, which pair with rows of the adjacent runs.
    """

    total: Array
    head: Array
    tail: Array
    maxlags: int

    @classmethod
    def of(cls, s: Array, freq: Array | None, maxlags: int) -> "LagSums":
        """Compute the sum for the scores `s`. A row of frequency f stands for f consecutive copies."""
        total = np.zeros((s.shape[1],) * 2)
        if freq is not None:
            if (freq % 1).any():
                raise ValueError("cov_type='HAC' needs integer freq_weights, which count consecutive copies of a row.")
            # Once a row fills the window, each further copy adds the same amount.
            copies = np.minimum(freq, maxlags + 1)
            total += (s.T * (freq - copies) * (maxlags + 1)) @ s
            s = s.repeat(copies.astype(np.intp), axis=0)
        total += _bartlett_sum(s, np.ones(len(s) - 1), maxlags)
        return cls(total, s[:maxlags].copy(), s[max(len(s) - maxlags, 0) :].copy(), maxlags)

    @classmethod
    def merge(cls, parts: Sequence["LagSums"]) -> "LagSums":
        """Combine consecutive runs, adding the products of the pairs that straddle their boundaries."""
        total, head, tail, maxlags = parts[0].total, parts[0].head, parts[0].tail, parts[0].maxlags
        for part in parts[1:]:
            runs = (np.vstack([tail, part.head]), tail, part.head)
            joined, *apart = (_bartlett_sum(s, np.ones(len(s) - 1), maxlags) if len(s) else 0.0 for s in runs)
            total = total + part.total + (joined - sum(apart))
            head, tail = np.vstack([head, part.head])[:maxlags], np.vstack([tail, part.tail])
            tail = tail[max(len(tail) - maxlags, 0) :]
        return cls(total, head, tail, maxlags)


def over_time(scores: Array, units: Array, times: Array, maxlags: int) -> Array:
    """Return the Newey-West sum over pairs of rows of the same unit, with the lag measured by their `times`."""
    order = (units.astype(np.int64) * (int(times.max()) + 1) + times.astype(np.int64)).argsort()
    gaps = np.where(np.diff(units[order]) == 0, np.diff(times[order].astype(np.int64)), np.inf)
    return _bartlett_sum(scores.take(order, 0), gaps, maxlags)


def _bartlett_sum(scores: Array, gaps: Array, maxlags: int) -> Array:
    """Return the sum of (1 − lag/(maxlags + 1))·s·sᵀ over pairs of rows (Newey and West 1987).

    The rows are in the order of time, and `gaps` holds the steps from each row to the next.
    """
    width = maxlags + 1.0
    times = np.r_[0, np.minimum(gaps, width).cumsum()]
    if maxlags <= _FEW_LAGS:
        total: Array = scores.T @ scores
        for back in range(1, min(maxlags + 1, len(scores))):
            weights = np.maximum(1 - (times[back:] - times[:-back]) / width, 0)
            if np.ptp(weights):
                cross = (scores[back:] * weights[:, None]).T @ scores[:-back]
            else:  # evenly spaced rows need no weighted copy
                cross = scores[back:].T @ scores[:-back] * weights[0]
            total += cross + cross.T
        return total
    # The same sum is that of the squared totals of a moving window, which change only when a row enters or leaves it.
    events = np.r_[times, times + width]
    order = events.argsort(kind="stable")
    windows = np.vstack([scores, -scores]).take(order[:-1], 0).cumsum(axis=0)
    return np.asarray((windows.T * (np.diff(events[order]) / width)) @ windows)
