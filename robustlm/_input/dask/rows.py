"""The row-block seam served by Dask: each pass is one graph, and only its sums come back."""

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

PartitionSum = Callable[[Callable[[Any], Any]], Any]  # merges a function of each partition

_FAN_IN = 16


class Box:
    """Keeps Dask from hashing a value or looking inside it, where it would take tuples for tasks."""

    def __init__(self, value: Any) -> None:
        self.value, self._token = value, uuid.uuid4().hex

    def __dask_tokenize__(self) -> str:
        return self._token


class _Watched(NamedTuple):
    value: Any
    fingerprint: Array  # of the rows behind it: their number, and sums of their hashes, which wrap round


def _watched(partition: pd.DataFrame, function: Callable[[Any], Any], widths: list[int]) -> _Watched:
    hashes = [
        pd.util.hash_pandas_object(partition.iloc[:, :n], index=False).to_numpy().sum() if n else 0 for n in widths
    ]
    return _Watched(function(partition), np.array([len(partition), *hashes], dtype=np.uint64))


class Watch:
    """Sums over partitions, and notices if their rows are not those of an earlier pass, in whatever order."""

    def __init__(self, width: int) -> None:
        self._width = width  # of the model's own columns; any more hold groups
        self._rows: list[int] = []
        self._groups: list[int] = []

    def for_other_groups(self) -> "Watch":
        other = Watch(self._width)
        other._rows = self._rows
        return other

    def sum(self, frame: Any, function: Callable[[Any], Any]) -> Any:
        widths = sorted({self._width, len(frame.columns)})
        value, fingerprint = sum_partitions(frame, partial(_watched, function=function, widths=widths))
        for known, found in ((self._rows, fingerprint[:2].tolist()), (self._groups, fingerprint[2:].tolist())):
            if known and found and known != found:
                counts = f": it had {self._rows[0]:,} rows, and now has {fingerprint[0]:,}" * (
                    self._rows[0] != int(fingerprint[0])
                )
                raise ValueError(
                    f"The Dask data changed from one pass to the next{counts}. A fit reads it many times, so a random "
                    "step or a file that is overwritten spoils it. Call persist() on it first, or write it to files."
                )
            known[:] = found or known
        return value


def _on_partition(partition: Any, function: Box) -> pd.Series:
    with np.errstate(all="ignore"):
        return pd.Series([Box(function.value(partition))], dtype=object)


def _merge_present(parts: list[Any]) -> Any:
    present = [part for part in parts if part is not None]
    if present and isinstance(present[0], _Watched):
        fingerprint = np.sum([part.fingerprint for part in present], axis=0)
        return _Watched(_merge_present([part.value for part in present]), fingerprint)
    return merge(present) if present else None


def _merge_boxes(*parts: pd.Series) -> pd.Series:
    with np.errstate(all="ignore"):
        return pd.Series([Box(_merge_present([part.iloc[0].value for part in parts]))], dtype=object)


def sum_partitions(frame: Any, function: Callable[[Any], Any]) -> Any:
    """`merge` of `function` over a frame's partitions, in a tree of fixed shape. A result of None is left out."""
    # As part of the frame's own graph, the function is fused with the reading, so no partition changes workers.
    boxes = frame.map_partitions(_on_partition, Box(function), meta=(None, object), enforce_metadata=False)
    parts = boxes.to_delayed()
    while len(parts) > 1:
        groups = (parts[i : i + _FAN_IN] for i in range(0, len(parts), _FAN_IN))
        parts = [dask.delayed(_merge_boxes, pure=False)(*group) for group in groups]
    return parts[0].compute().iloc[0].value


def _sum_blocks(partition: Any, read: Callable[[Any], Block], steps: tuple[Any, ...], function: Any) -> Any:
    def through(block: Block) -> Any:
        for step in steps:
            block = step(block) if len(block.x) else block
        return function(block) if len(block.x) else None

    return _merge_present([through(block) for block in read(partition).split()])


class DaskRows(Rows):
    """Nothing is kept between passes, so the data may be far larger than the cluster's memory."""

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

    def sum(self, function: Callable[[Block], T]) -> T:
        self.on_pass()
        total: T = self._total(partial(_sum_blocks, read=self._read, steps=self._steps, function=function))
        return total

    def map(self, function: Callable[[Block], Block]) -> "DaskRows":
        return DaskRows(self._total, self._read, self.size, self.on_pass, (*self._steps, function))

    def __reduce__(self) -> tuple[Any, ...]:
        """A function sent to the workers may close over its rows. They need the numbers, not the graph."""
        return DaskRows, (None, None, self.size, None)
