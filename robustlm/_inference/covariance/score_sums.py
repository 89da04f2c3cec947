"""The middle of a sandwich for rows that are not independent: sums of scores by cluster, or over lags."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..._core import Array, Block, GroupSums, MemoryRows, Rows

Scores = Callable[[Block], Array]  # one row of scores for each row of the block


def cluster_keys(groups: Array | None) -> list[Array]:
    """The keys of one way of clustering; or of two, and of their intersection."""
    assert groups is not None
    keys = list(groups.T)
    if len(keys) == 2:
        keys.append(keys[0] * np.uint64(2**32 + 15) + keys[1])  # exact for codes, and as good as a hash for hashes
    return keys


def by_cluster(rows: Rows, columns: Callable[[Block], list[Array]]) -> tuple[GroupSums, ...]:
    """The sums of `columns` over the clusters, for each of `cluster_keys`."""

    def sums(block: Block) -> tuple[GroupSums, ...]:
        values = list(map(block.weigh, columns(block)))
        return tuple(GroupSums.of(keys, values) for keys in cluster_keys(block.groups))

    keys = rows.data.groups if isinstance(rows, MemoryRows) else None
    if keys is not None and keys[: 2**15].max() > 2**13:  # a block meets most of its clusters once, and sums nothing
        values = np.hstack(rows.sum(lambda block: [np.array(list(map(block.weigh, columns(block))))]))
        ways = tuple(GroupSums.of(way, values) for way in cluster_keys(keys))
    else:
        ways = rows.sum(sums)
    if min(len(way.keys) for way in ways) < 2:
        raise ValueError("groups: the rows of the fit all lie in a single cluster; at least two are needed.")
    return ways


@dataclass(frozen=True)
class LagSums:
    """The Newey-West sum within a run of rows, and the scores at its ends, which reach into its neighbours."""

    total: Array
    head: Array
    tail: Array
    maxlags: int

    @classmethod
    def of(cls, s: Array, freq: Array | None, maxlags: int) -> "LagSums":
        total = np.zeros((s.shape[1],) * 2)
        if freq is not None:
            if (freq % 1).any():
                raise ValueError("cov_type='HAC' needs whole freq_weights: a row stands for that many in a row.")
            # Once a row fills the window, each further copy adds the same amount.
            copies = np.minimum(freq, maxlags + 1)
            total += (s.T * (freq - copies) * (maxlags + 1)) @ s
            s = s.repeat(copies.astype(np.intp), axis=0)
        total += s.T @ s
        for lag in range(1, min(maxlags + 1, len(s))):
            cross = s[lag:].T @ s[:-lag] * (1 - lag / (maxlags + 1))
            total += cross + cross.T
        return cls(total, s[:maxlags].copy(), s[max(len(s) - maxlags, 0) :].copy(), maxlags)

    @classmethod
    def merge(cls, parts: Sequence["LagSums"]) -> "LagSums":
        total, head, tail, maxlags = parts[0].total, parts[0].head, parts[0].tail, parts[0].maxlags
        for part in parts[1:]:
            lags = np.add.outer(np.arange(len(part.head)), np.arange(len(tail), 0, -1))
            cross = part.head.T @ np.maximum(1 - lags / (maxlags + 1), 0) @ tail
            total = total + part.total + cross + cross.T
            head, tail = np.vstack([head, part.head])[:maxlags], np.vstack([tail, part.tail])
            tail = tail[max(len(tail) - maxlags, 0) :]
        return cls(total, head, tail, maxlags)


def over_time(scores: Array, units: Array, times: Array, maxlags: int) -> Array:
    """The Newey-West sum over the pairs of rows of one unit, by their distance in time."""
    order = (units.astype(np.int64) * (int(times.max()) + 1) + times.astype(np.int64)).argsort()
    scores, units, times = scores.take(order, 0), units[order], times[order].astype(np.int64)
    total: Array = scores.T @ scores
    for back in range(1, min(maxlags + 1, len(scores))):
        weights = np.maximum(1 - (times[back:] - times[:-back]) / (maxlags + 1), 0) * (units[back:] == units[:-back])
        if not weights.any():
            break
        cross = (scores[back:] * weights[:, None]).T @ scores[:-back]
        total += cross + cross.T
    return total
