"""The seam between solvers and data: rows that can be summed over, a block at a time.

A solver never sees more than a `Block`. `MemoryRows` serves blocks on threads and `DaskRows` (in the input
layer) serves them on a cluster. Order statistics are built on these sums, in `order.py`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .numerics.linalg import cross, symmetric_gram
from .threads import map_threaded
from .types import Array

T = TypeVar("T")

_BLOCK_CELLS = 2**18
_BLOCK_ROWS = 2**15
_WIDE = 48  # columns, below which BLAS is quicker at the full product than at half of it


class _Fields(NamedTuple):
    x: Array
    y: Array
    freq: Array | None = None  # how often each row counts
    root: Array | None = None  # square roots of the variance weights
    lev: Array | None = None  # leverage weights
    levels: Array | None = None  # a column of level codes for each factor
    groups: Array | None = None  # one or two columns of cluster keys
    variables: Array | None = None  # of a formula, where x holds only their powers, products or splines
    effects: Array | None = None  # a column of level codes for each absorbed factor


class Block(_Fields):
    """Consecutive rows. A column that does not apply is None."""

    __slots__ = ()

    def __init__(self, x: Array, y: Array, **columns: Array | None) -> None:
        """It only keeps the fields after `y` to keywords. Pickles fill them by position, and do not call it."""

    @classmethod
    def of_points(cls, x: Array, freq: Array | None = None) -> "Block":
        """Rows that have no response."""
        return cls(x, np.broadcast_to(0.0, len(x)), freq=freq)

    @property
    def nobs(self) -> float:
        return float(len(self.x) if self.freq is None else self.freq.sum())

    @property
    def ones(self) -> Array:
        """The constant column, once the rows have been scaled by `root`."""
        return np.ones(len(self.x)) if self.root is None else self.root

    def take(self, index: slice | Array) -> "Block":
        return Block._make([None if column is None else column[index] for column in self])

    def weigh(self, values: Array) -> Array:
        return values if self.freq is None else values * self.freq

    def rescaled(self, unit: float) -> "Block":
        return self if self.freq is None or unit == 1 else self._replace(freq=self.freq / unit)

    def scaled(self) -> "Block":
        """With x and y times `root`."""
        return self if self.root is None else self._replace(x=self.x * self.root[:, None], y=self.y * self.root)

    def with_constant(self) -> "Block":
        """With a first column of ones."""
        x = np.empty((len(self.x), self.x.shape[1] + 1), order="F")
        x[:, 0], x[:, 1:] = 1, self.x
        return self._replace(x=x)

    def total(self, values: Array) -> float:
        return float(self.weigh(values).sum())

    def gram(self, weights: Array | None = None) -> Array:
        """The sum of weight · x xᵀ."""
        weights = self.freq if weights is None else self.weigh(weights)
        if weights is not None and self.x.shape[1] >= _WIDE:
            return symmetric_gram(self.x, weights)
        return cross(self.x if weights is None else self.x * weights[:, None], self.x)

    def moment(self, values: Array) -> Array:
        """The sum of value · x."""
        return cross(self.weigh(values), self.x)

    def split(self) -> list["Block"]:
        """Pieces that fit the cache. Their bounds depend on the shape alone, never on the thread count."""
        count, width = self.x.shape
        step = max(min(_BLOCK_CELLS // max(width, 1), _BLOCK_ROWS), 8 * width)
        if count <= step:
            return [self]
        return [self.take(slice(start, start + step)) for start in range(0, count, step)]

    @staticmethod
    def merge(parts: Sequence["Block"]) -> "Block":
        return Block._make([_stack(column) for column in zip(*parts, strict=True)])


def _stack(parts: Sequence[Any]) -> Array | None:
    return None if parts[0] is None else np.concatenate(parts)


def merge(parts: Sequence[Any]) -> Any:
    """Add up the answers of blocks, in order.

    Numbers and arrays add, lists join, tuples merge field by field, and a class may define its own `merge`.
    """
    first = parts[0]
    if len(parts) == 1 or first is None:
        return first
    if hasattr(first, "merge"):
        return first.merge(parts)
    if isinstance(first, tuple):
        fields = [merge(field) for field in zip(*parts, strict=True)]
        return getattr(first, "_make", tuple)(fields)
    if isinstance(first, list):
        return [item for part in parts for item in part]
    return sum(parts[1:], first)


@dataclass(frozen=True)
class GroupSums:
    """Sums by integer key, for keys that are not known in advance."""

    keys: Array
    sums: Array  # one row per quantity, one column per key

    @classmethod
    def of(cls, keys: Array, values: Sequence[Array] | Array) -> "GroupSums":
        low = keys.min()
        if int(keys.max()) - int(low) < 4 * len(keys):  # dense enough to count without sorting
            codes = (keys - low).astype(np.intp)
            present = np.flatnonzero(np.bincount(codes))
            sums = [np.bincount(codes, row)[present] for row in values]
            return cls(present.astype(keys.dtype) + low, np.array(sums))
        distinct, codes = np.unique(keys, return_inverse=True)
        return cls(distinct, np.array([np.bincount(codes, row) for row in values]))

    @classmethod
    def merge(cls, parts: Sequence["GroupSums"]) -> "GroupSums":
        return cls.of(np.concatenate([part.keys for part in parts]), np.hstack([part.sums for part in parts]))


def _ignore() -> None:
    pass


class Rows(ABC):
    """All the rows of a problem, wherever they are kept."""

    size: int  # how many there are, at most
    gather_limit: int  # the most single values that one pass may bring back
    whole: Block | None = None  # the rows themselves, when they are so few that a pass costs nothing
    on_pass: Callable[[], None]

    @abstractmethod
    def sum(self, function: Callable[[Block], T]) -> T:
        """One pass: `merge` of `function` over the blocks, none of which is empty."""

    @abstractmethod
    def map(self, function: Callable[[Block], Block]) -> "Rows":
        """The rows with `function` applied to each block. It may drop rows."""

    def viewed(self, function: Callable[[Block], Block]) -> "Rows":
        """As `map`, for a `function` that drops no row. Many rows are not copied: each pass applies it anew."""
        return self.map(function)


class _ViewedRows(Rows):
    def __init__(self, source: Rows, view: Callable[[Block], Block]) -> None:
        self._source, self._view = source, view
        self.size, self.gather_limit, self.on_pass = source.size, source.gather_limit, source.on_pass

    def sum(self, function: Callable[[Block], T]) -> T:
        view = self._view
        return self._source.sum(lambda block: function(view(block)))

    def map(self, function: Callable[[Block], Block]) -> Rows:
        view = self._view
        return _ViewedRows(self._source, lambda block: function(view(block)))


class MemoryRows(Rows):
    gather_limit = 2**19

    def __init__(self, data: Block, on_pass: Callable[[], None] = _ignore) -> None:
        self.data = data
        self.size = len(data.x)
        self.on_pass = on_pass
        self._blocks = data.split()
        self.whole = data if len(self._blocks) == 1 else None

    def sum(self, function: Callable[[Block], T]) -> T:
        self.on_pass()
        if self.whole is not None:
            return function(self.whole)
        total: T = merge(map_threaded(function, self._blocks))
        return total

    def viewed(self, function: Callable[[Block], Block]) -> Rows:
        return self.map(function) if self.data.x.size <= 8 * _BLOCK_CELLS else _ViewedRows(self, function)

    def map(self, function: Callable[[Block], Block]) -> "MemoryRows":
        if self.whole is not None:
            return MemoryRows(function(self.whole), self.on_pass)
        parts = map_threaded(function, self._blocks)

        def column(j: int) -> Array | None:
            unchanged = all(new[j] is old[j] for new, old in zip(parts, self._blocks, strict=True))
            return self.data[j] if unchanged else _stack([part[j] for part in parts])

        return MemoryRows(Block._make(map(column, range(len(self.data)))), self.on_pass)
