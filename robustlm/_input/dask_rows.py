"""The row-block seam served by Dask: each pass is one graph, and only its sums come back."""

import uuid
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import dask
import numpy as np

from .._core.rows import Block, Rows, merge

T = TypeVar("T")

_FAN_IN = 16


class Box:
    """Keeps Dask from hashing a value or looking inside it, where it would take tuples for tasks."""

    def __init__(self, value: Any) -> None:
        self.value, self._token = value, uuid.uuid4().hex

    def __dask_tokenize__(self) -> str:
        return self._token


def _on_partition(function: Box, partition: Any) -> Box:
    with np.errstate(all="ignore"):
        return Box(function.value(partition))


def _merge_present(parts: list[Any]) -> Any:
    present = [part for part in parts if part is not None]
    return merge(present) if present else None


def _merge_boxes(*boxes: Box) -> Box:
    with np.errstate(all="ignore"):
        return Box(_merge_present([box.value for box in boxes]))


def sum_partitions(partitions: list[Any], function: Callable[[Any], Any]) -> Any:
    """`merge` of `function` over delayed partitions, in a tree of fixed shape. A result of None is left out."""
    shared = dask.delayed(Box(function), traverse=False)  # one copy in the graph, not one for each partition
    parts = [dask.delayed(_on_partition, pure=False)(shared, partition) for partition in partitions]
    while len(parts) > 1:
        parts = [dask.delayed(_merge_boxes, pure=False)(*parts[i : i + _FAN_IN]) for i in range(0, len(parts), _FAN_IN)]
    return parts[0].compute().value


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
        partitions: list[Any],
        read: Callable[[Any], Block],
        size: int,
        on_pass: Callable[[], None],
        steps: tuple[Callable[[Block], Block], ...] = (),
    ) -> None:
        self._partitions, self._read, self._steps = partitions, read, steps
        self.size, self.on_pass = size, on_pass

    def sum(self, function: Callable[[Block], T]) -> T:
        self.on_pass()
        total: T = sum_partitions(
            self._partitions, partial(_sum_blocks, read=self._read, steps=self._steps, function=function)
        )
        return total

    def map(self, function: Callable[[Block], Block]) -> "DaskRows":
        return DaskRows(self._partitions, self._read, self.size, self.on_pass, (*self._steps, function))

    def __reduce__(self) -> tuple[Any, ...]:
        """A function sent to the workers may close over its rows. They need the numbers, not the graph."""
        return DaskRows, ([], None, self.size, None)
