"""The middle of a sandwich for rows that are not independent: sums of scores by cluster, or over lags."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._core import Array, Block, GroupSums, Rows

Scores = Callable[[Block], Array]  # one row of scores for each row of the block


def _cluster_sums(block: Block, scores: Scores) -> tuple[GroupSums, ...]:
    assert block.groups is not None
    keys = list(block.groups.T)
    if len(keys) == 2:
        keys.append(keys[0] * np.uint64(2**32 + 15) + keys[1])  # exact for codes, and as good as a hash for hashes
    values = block.weigh(np.ascontiguousarray(scores(block).T))
    return tuple(GroupSums.of(key, values) for key in keys)


def clustered(rows: Rows, scores: Scores) -> tuple[Array, list[int]]:
    """Σ s_g s_gᵀ × G/(G − 1), or first + second − intersection; and the number of clusters each way."""
    ways = rows.sum(partial(_cluster_sums, scores=scores))
    counts = [len(way.keys) for way in ways]
    if min(counts) < 2:
        raise ValueError("groups: the rows of the fit all lie in a single cluster; at least two are needed.")
    terms = [way.sums @ way.sums.T * count / (count - 1) for way, count in zip(ways, counts, strict=True)]
    return terms[0] if len(terms) == 1 else terms[0] + terms[1] - terms[2], counts[:2]


@dataclass(frozen=True)
class _LagSums:
    """The Newey-West sum within a run of rows, and the scores at its ends, which reach into its neighbours."""

    total: Array
    head: Array
    tail: Array
    maxlags: int

    @classmethod
    def of(cls, block: Block, scores: Scores, maxlags: int) -> "_LagSums":
        s = scores(block)
        total = np.zeros((s.shape[1],) * 2)
        if block.freq is not None:
            if (block.freq % 1).any():
                raise ValueError("cov_type='HAC' needs whole freq_weights: a row stands for that many in a row.")
            # Once a row fills the window, each further copy adds the same amount.
            copies = np.minimum(block.freq, maxlags + 1)
            total += (s.T * (block.freq - copies) * (maxlags + 1)) @ s
            s = s.repeat(copies.astype(np.intp), axis=0)
        total += s.T @ s
        for lag in range(1, min(maxlags + 1, len(s))):
            cross = s[lag:].T @ s[:-lag] * (1 - lag / (maxlags + 1))
            total += cross + cross.T
        return cls(total, s[:maxlags].copy(), s[max(len(s) - maxlags, 0) :].copy(), maxlags)

    @classmethod
    def merge(cls, parts: Sequence["_LagSums"]) -> "_LagSums":
        total, head, tail, maxlags = parts[0].total, parts[0].head, parts[0].tail, parts[0].maxlags
        for part in parts[1:]:
            lags = np.add.outer(np.arange(len(part.head)), np.arange(len(tail), 0, -1))
            cross = part.head.T @ np.maximum(1 - lags / (maxlags + 1), 0) @ tail
            total = total + part.total + cross + cross.T
            head, tail = np.vstack([head, part.head])[:maxlags], np.vstack([tail, part.tail])
            tail = tail[max(len(tail) - maxlags, 0) :]
        return cls(total, head, tail, maxlags)


def newey_west(rows: Rows, scores: Scores, maxlags: int) -> Array:
    return rows.sum(partial(_LagSums.of, scores=scores, maxlags=maxlags)).total
