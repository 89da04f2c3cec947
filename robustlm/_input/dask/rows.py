"""The row-block seam served by Dask: each pass is one graph, and only its sums come back."""

import uuid
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import dask
import numpy as np
import pandas as pd

from ..._core import Block, Rows
from ..._core.rows import merge

T = TypeVar("T")

_FAN_IN = 16


class Box:
    """Keeps Dask from hashing a value or looking inside it, where it would take tuples for tasks."""

    def __init__(self, value: Any) -> None:
        self.value, self._token = value, uuid.uuid4().hex

    def __dask_tokenize__(self) -> str:
        return self._token


def _on_partition(partition: Any, function: Box) -> pd.Series:
    with np.errstate(all="ignore"):
        return pd.Series([Box(function.value(partition))], dtype=object)


def _merge_present(parts: list[Any]) -> Any:
    present = [part for part in parts if part is not None]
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
        frame: Any,
        read: Callable[[Any], Block],
        size: int,
        on_pass: Callable[[], None],
        steps: tuple[Callable[[Block], Block], ...] = (),
    ) -> None:
        self._frame, self._read, self._steps = frame, read, steps
        self.size, self.on_pass = size, on_pass

    def sum(self, function: Callable[[Block], T]) -> T:
        self.on_pass()
        total: T = sum_partitions(
            self._frame, partial(_sum_blocks, read=self._read, steps=self._steps, function=function)
        )
        return total

    def map(self, function: Callable[[Block], Block]) -> "DaskRows":
        return DaskRows(self._frame, self._read, self.size, self.on_pass, (*self._steps, function))

    def __reduce__(self) -> tuple[Any, ...]:
        """A function sent to the workers may close over its rows. They need the numbers, not the graph."""
        return DaskRows, (None, None, self.size, None)
