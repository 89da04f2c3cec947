"""This module implements `Rows` on Dask. Each pass over the data is one task graph, and only its sums come back.

A `Block` holds rows in memory: the design matrix, the response and the weights. `Rows` is the solvers' view of the
data: `reduce` applies a function to every block and sums the results, and `map` transforms the blocks. To sum is to
`merge`: numbers and arrays are added, lists are concatenated, and tuples are merged field by field.
"""

import uuid
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import dask
import numpy as np
import pandas as pd

from ..._core import Array, Block, Rows
from ..._core.rows import merge

T = TypeVar("T")

# A function of this type applies its argument to every partition, and returns the sum of the results.
PartitionSum = Callable[[Callable[[Any], Any]], Any]

_FAN_IN = 16  # partial sums added by one task; a heuristic that trades the number of tasks against memory per task


class Box:
    """A wrapper that keeps Dask from hashing a value or looking inside it, where it would mistake tuples for tasks."""

    def __init__(self, value: Any) -> None:
        self.value, self._token = value, uuid.uuid4().hex

    def __dask_tokenize__(self) -> str:
        return self._token


class _Watched(NamedTuple):
    """A result computed from some partitions, with a fingerprint of their rows that does not depend on row order."""

    value: Any
    fingerprint: Array  # the number of rows, followed by sums of their hashes modulo 2**64


def _watched(partition: pd.DataFrame, function: Callable[[Any], Any], widths: list[int]) -> _Watched:
    """Return `function` of a partition, with a fingerprint that hashes its first n columns for each n in `widths`."""
    hashes = [
        pd.util.hash_pandas_object(partition.iloc[:, :n], index=False).to_numpy().sum() if n else 0 for n in widths
    ]
    return _Watched(function(partition), np.array([len(partition), *hashes], dtype=np.uint64))


class Watch:
    """A guard that sums over partitions, and raises an error if the data differs from that of an earlier pass.

    A change in the order of the rows is not an error.
    """

    def __init__(self, width: int) -> None:
        self._width = width  # the number of the model's own columns; any further columns hold cluster labels
        self._rows: list[int] = []  # the row count and the hash of the model's columns, from the first pass
        self._groups: list[int] = []  # the hash that also covers the cluster labels

    def for_other_groups(self) -> "Watch":
        """Return a `Watch` that expects the same model data, but accepts a new set of cluster labels."""
        other = Watch(self._width)
        other._rows = self._rows
        return other

    def sum(self, frame: Any, function: Callable[[Any], Any]) -> Any:
        """Return the sum of `function` over the partitions of `frame`, after checking that the data is unchanged."""
        widths = sorted({self._width, len(frame.columns)})
        value, fingerprint = sum_partitions(frame, partial(_watched, function=function, widths=widths))
        # The first pass fills `_rows` and `_groups` in place, and later passes are compared with them.
        for known, current in ((self._rows, fingerprint[:2].tolist()), (self._groups, fingerprint[2:].tolist())):
            if known and current and known != current:
                before, now = self._rows[0], int(fingerprint[0])
                counts = f": it had {before:,} rows, and now has {now:,}" if before != now else ""
                raise ValueError(
                    f"The Dask data changed from one pass to the next{counts}. A fit reads it many times, so a random "
                    "step or a file that is overwritten spoils it. Call persist() on it first, or write it to files."
                )
            known[:] = current or known
        return value


def _on_partition(partition: Any, function: Box) -> pd.Series:
    """Return a boxed function's result on a partition, boxed in a one-element Series as `map_partitions` needs."""
    with np.errstate(all="ignore"):
        return pd.Series([Box(function.value(partition))], dtype=object)


def _merge_present(parts: list[Any]) -> Any:
    """Return the sum of the partial results that are not None, or None if there are none."""
    present = [part for part in parts if part is not None]
    if present and isinstance(present[0], _Watched):
        fingerprint = np.sum([part.fingerprint for part in present], axis=0)
        return _Watched(_merge_present([part.value for part in present]), fingerprint)
    return merge(present) if present else None


def _merge_boxes(*parts: pd.Series) -> pd.Series:
    """Return the sum of partial results, each of which, like the sum, is boxed in a one-element Series."""
    with np.errstate(all="ignore"):
        return pd.Series([Box(_merge_present([part.iloc[0].value for part in parts]))], dtype=object)


def sum_partitions(frame: Any, function: Callable[[Any], Any]) -> Any:
    """Compute `function` on every partition of `frame`, and return the results added up by `merge`.

    Results of None are skipped. The additions form a fixed tree, so rounding does not depend on the scheduler.
    """
    # As part of the frame's own graph, the function is fused with the reading, so no partition changes workers.
    boxes = frame.map_partitions(_on_partition, Box(function), meta=(None, object), enforce_metadata=False)
    parts = boxes.to_delayed()
    while len(parts) > 1:
        groups = (parts[i : i + _FAN_IN] for i in range(0, len(parts), _FAN_IN))
        parts = [dask.delayed(_merge_boxes, pure=False)(*group) for group in groups]
    return parts[0].compute().iloc[0].value


def _sum_blocks(partition: Any, read: Callable[[Any], Block], steps: tuple[Any, ...], function: Any) -> Any:
    """Return the sum of `function` over a partition's blocks.

    `read` converts the partition to a `Block`, and each of `steps` transforms a block before `function` sees it.
    """

    def on_block(block: Block) -> Any:
        """Return `function` of the block after all the steps, or None if no row is left."""
        for step in steps:
            block = step(block) if len(block.x) else block
        return function(block) if len(block.x) else None

    return _merge_present([on_block(block) for block in read(partition).split()])


class DaskRows(Rows):
    """Rows that are read from Dask partitions at every pass, so the data may be far larger than the cluster's memory.

    `total` sums a function over the partitions, `read` converts a partition to a `Block`, and `steps` are the
    transformations that `map` has added. `size` is an upper bound on the number of rows, and `on_pass` is called at
    each pass, to report progress.
    """

    # This bounds the number of per-row values that one pass may bring back, as for a median. It is a heuristic, and is
    # lower than in memory because the values cross the network.
    gather_limit = 2**14

    def __init__(
        self,
        total: PartitionSum,
        read: Callable[[Any], Block],
        size: int,
        on_pass: Callable[[], None],
        steps: tuple[Callable[[Block], Block], ...] = (),
    ) -> None:
        self._total, self._read, self._steps = total, read, steps
        self.size, self.on_pass = size, on_pass

    def reduce(self, function: Callable[[Block], T]) -> T:
        self.on_pass()
        total: T = self._total(partial(_sum_blocks, read=self._read, steps=self._steps, function=function))
        return total

    def map(self, function: Callable[[Block], Block]) -> "DaskRows":
        return DaskRows(self._total, self._read, self.size, self.on_pass, (*self._steps, function))

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle only the row count. A function sent to the workers may refer to this object, but needs no graph."""
        return DaskRows, (None, None, self.size, None)
