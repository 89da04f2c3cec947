"""A model's data: rows for the solvers, and the labels to put on what comes back."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._core import Array, Block, MemoryRows, Rows
from .._core.threads import interruptible, map_threaded
from .formula.design import Design
from .layout import Layout, checksum
from .per_row import RowSource, split_groups

PerRow = Callable[[Block], Array]


def active_rows(block: Block) -> Array | slice:
    """Those that take part in a fit: the ones with no weight of zero."""
    zeros = [weights == 0 for weights in (block.freq, block.root, block.lev) if weights is not None]
    return ~np.logical_or.reduce(zeros) if any(zero.any() for zero in zeros) else slice(None)


def active(block: Block) -> Block:
    return block if isinstance(rows := active_rows(block), slice) else block.take(rows)


def pair(first: Block, second: Block) -> Block:
    """Two designs for the same rows, side by side."""
    for mine, theirs in zip([*first[1:4], first.effects], [*second[1:4], second.effects], strict=True):
        if (mine is None) != (theirs is None) or (mine is not None and not np.array_equal(mine, theirs)):  # type: ignore[arg-type]
            raise different_rows()
    return first._replace(x=np.hstack([first.x, second.x]))


def different_rows() -> ValueError:
    return ValueError(
        "The two models were not fitted to the same rows, response and weights. If one dropped more missing rows, "
        "drop those from the data first and fit both again."
    )


@dataclass(frozen=True)
class Dataset(ABC):
    layout: Layout
    design: Design | None

    @property
    def passes(self) -> int:
        """How many passes over the rows it took to read them, if passes are what they cost."""
        return 0

    @property
    def index(self) -> pd.Index | None:
        """The labels of the rows, if they are in memory and have any."""
        return None

    @abstractmethod
    def rows(self, on_pass: Callable[[], None], groups: Any = None, *, fitting: bool = False) -> Rows:
        """The `active` rows, with their cluster keys if there are `groups`; for a new fit, or for a past one."""

    @abstractmethod
    def paired(self, other: "Dataset") -> Rows:
        """The `active` rows, with the columns of `other` after ours."""

    @abstractmethod
    def per_row(self, function: PerRow, columns: list[str] | None = None) -> Any:
        """A value for every row, active or not, labelled as the input was; a table if there are `columns`."""

    @abstractmethod
    def column(self, name: str) -> Any:
        """A field of `Block`, for every row."""

    def in_time(self, rows: Rows, by_unit: bool) -> Rows:
        """Our `rows`, with their units if `by_unit` and then their times in the place of cluster keys."""
        raise NotImplementedError

    def by_column(self, values: Array) -> Any:
        """A copy of a vector or a square matrix over the columns, labelled as the input was."""
        if not self.layout.labelled:
            return values.copy()
        names = pd.Index(self.layout.names)
        return (
            pd.Series(values, names, copy=True) if values.ndim == 1 else pd.DataFrame(values, names, names, copy=True)
        )

    def without_rows(self) -> "Dataset":
        return NoRows(self.layout, self.design)


class NoRows(Dataset):
    def _gone(self, *args: Any, **kwargs: Any) -> Any:
        raise ValueError(
            "This needs the rows of the data, which are gone: remove_data() was called, or the result was saved from "
            "a Dask fit. Fit the model again."
        )

    rows = paired = per_row = _gone

    def column(self, name: str) -> None:
        return None


class Loan:
    """Notices a change to a large array of the user's, which we use in place to spare the memory of a copy."""

    def __init__(self, x: Array, total: Array) -> None:
        self._checksum, self._stride = total, len(x) // 500 + 1
        self._spots = x[:: self._stride].copy()

    def verify(self, block: Block, thorough: bool) -> None:
        same = np.array_equal(block.x[:: self._stride], self._spots)
        if not same or (thorough and not np.array_equal(MemoryRows(block).sum(checksum), self._checksum)):
            raise ValueError(
                "The data array has been changed since the model was made. A large array is not copied, so pass a "
                "copy if you go on to reuse it."
            )


@dataclass(frozen=True)
class MemoryDataset(Dataset):
    block: Block
    source: RowSource
    positions: Array | None  # of our rows in the source, unless we have them all
    borrowed: Loan | None = None
    times: Array | None = None  # of a model that has any: each row's unit, and its time in steps
    subset: Array | None = None  # the positions in the source that a subset chose, if some were then dropped

    def in_time(self, rows: Rows, by_unit: bool) -> Rows:
        assert self.times is not None and isinstance(rows, MemoryRows)
        keys = self.times[active_rows(self.block), 0 if by_unit else 1 :].astype(np.uint64)
        return MemoryRows(rows.data._replace(groups=keys), rows.on_pass)

    @property
    def index(self) -> pd.Index | None:
        index = self.source.index
        return index if index is None or self.positions is None else index[self.positions]

    @property
    def active_positions(self) -> Array:
        """Of the rows that take part, in the source."""
        everything = np.arange(len(self.block.x)) if self.positions is None else self.positions
        return np.asarray(everything[active_rows(self.block)])

    @property
    def dropped_positions(self) -> Array:
        """The positions in the source of the rows that were dropped as missing, and not left out by a subset."""
        if self.positions is None or not self.layout.n_missing:
            return np.empty(0, dtype=np.intp)
        dropped = np.setdiff1d(np.arange(self.source.count) if self.subset is None else self.subset, self.positions)
        return dropped if len(dropped) <= self.layout.n_missing else dropped[:0]  # an old file lacks its subset

    @interruptible
    def checked(self, thorough: bool = True) -> Block:
        if self.borrowed is not None:
            self.borrowed.verify(self.block, thorough)
        return self.block

    def rows(self, on_pass: Callable[[], None], groups: Any = None, *, fitting: bool = False) -> Rows:
        block = self.checked(thorough=not fitting)  # a fit reads the rows afresh, and need only know their kind
        if groups is None:
            return MemoryRows(active(block), on_pass)
        block = active(block)

        def keys(way: Any) -> Array:
            if (factor := self.layout.absorbed_named(way)) is not None:
                return factor.codes(block)
            return self.source.cluster_codes(way, self.active_positions)

        return MemoryRows(block._replace(groups=np.array(list(map(keys, split_groups(groups))), np.uint64).T), on_pass)

    def paired(self, other: Dataset) -> Rows:
        if isinstance(other, NoRows):
            return other.paired(self)  # type: ignore[no-any-return]
        if not isinstance(other, MemoryDataset):
            raise different_rows()
        if self.index is not None and other.index is not None and not self.index.equals(other.index):
            raise different_rows()
        return MemoryRows(active(pair(self.checked(), other.checked())))

    @interruptible
    def per_row(self, function: PerRow, columns: list[str] | None = None) -> Any:
        with np.errstate(all="ignore"):
            values = np.concatenate(map_threaded(function, self.checked().split()))
        return self.by_row(values) if columns is None else pd.DataFrame(values, self.index, columns)

    def by_row(self, values: Array) -> Any:
        return pd.Series(values, self.index) if self.layout.labelled else values

    def column(self, name: str) -> Array | None:
        values: Array | None = getattr(self.block, name)
        if values is not None:
            values = values.view()
            values.flags.writeable = False
        return values
