"""Which rows each of many fits has: groups, or windows."""

from contextlib import suppress
from dataclasses import dataclass, replace
from enum import Enum
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._core import Array
from .._input.arrays import profile_of
from .._input.columns import split_table
from .._input.dataset import MemoryDataset
from .._input.labels import check_column
from .._input.layout import lay_out
from .._input.per_row import RowSource


@dataclass(frozen=True)
class RowSets:
    """Set i has the rows ``order[starts[i]:stops[i]]`` of a data set."""

    keys: pd.Index
    order: Array
    starts: Array
    stops: Array
    window: int | None = None

    def rows(self, i: int) -> Array:
        return self.order[self.starts[i] : self.stops[i]]

    def totals(self, values: Array) -> Array:
        """Sum a value for each row over each set."""
        reached = np.r_[0, values[self.order].cumsum()]
        return np.asarray(reached[self.stops] - reached[self.starts])


def ways_of(by: Any) -> list[Any]:
    if table := split_table(by):
        return table
    several = isinstance(by, list | tuple) and all(isinstance(way, str) or hasattr(way, "__len__") for way in by[:9])
    if several and not by:
        raise ValueError("by must name one column at least.")
    return list(by) if several and len(by) < 10 else [by]


def check_keys(values: pd.Series, levels: Any, named: bool) -> None:
    how = f"write by='C({values.name})'" if named else "pass their codes, pandas.factorize(labels)[0]"
    check_column("by" if values.name is None else str(values.name), values, levels, how)


def _sort_key(label: Any) -> tuple[int, str, Any]:
    """Order labels that Python cannot compare: numbers, then text, then each other type. Enums keep their own order."""
    if isinstance(label, Real | str):
        return isinstance(label, str), "", label
    return 2, type(label).__name__, list(type(label)).index(label) if isinstance(label, Enum) else str(label)


def _sorted_codes(values: pd.Series) -> tuple[Array, pd.Index]:
    """Return the codes of a column's labels, with −1 for a missing one, and the labels in sorted order."""
    with suppress(TypeError):
        return pd.factorize(values, sort=True)  # type: ignore[no-any-return]
    codes, levels = pd.factorize(values)
    order = np.array(sorted(range(len(levels)), key=lambda i: _sort_key(levels[i])))
    return np.r_[order.argsort(), -1][codes], levels[order]


def grouped(columns: list[pd.Series], complete: Array) -> RowSets:
    """Group rows by the sorted cells of these columns. Rows that lack a label are in no set.

    The sets number the `complete` rows alone, so a cell that has no complete row is an empty set.
    """
    codes, levels = zip(*map(_sorted_codes, columns), strict=True)
    labelled = np.flatnonzero(np.logical_and.reduce([own >= 0 for own in codes]))
    order = labelled[np.lexsort([own[labelled] for own in reversed(codes)])]
    starts = np.flatnonzero(np.logical_or.reduce([np.diff(own[order], prepend=-1) != 0 for own in codes]))
    keys = [
        pd.Index(own[at[order[starts]]], name=values.name)
        for own, at, values in zip(levels, codes, columns, strict=True)
    ]
    bounds = np.r_[0, complete[order].cumsum()][np.r_[starts, len(order)]]
    return RowSets(
        keys[0] if len(keys) == 1 else pd.MultiIndex.from_arrays(keys),
        (complete.cumsum() - 1)[order[complete[order]]],
        bounds[:-1],
        bounds[1:],
    )


def groups(data: MemoryDataset, by: Any) -> RowSets:
    def labels(rows: Array | None) -> list[tuple[pd.Series, bool, bool]]:
        return [(*cell, isinstance(way, str)) for way in ways_of(by) for cell in data.source.cells("by", way, rows)]

    found, count = labels(data.positions), len(data.block.x)
    for values, meant, named in found:
        try:
            levels = [] if values.dtype.kind in "iub" else values.dropna().unique()
        except TypeError:
            raise TypeError("by holds lists or dicts, which cannot be labels. Give a column for each part.") from None
        if not meant and len(levels):
            check_keys(values, levels, named)
    if len(dropped := data.dropped_positions):
        with suppress(ValueError):  # a Series need not cover the dropped rows
            found = labels(np.r_[data.positions, dropped])
    return grouped([values for values, _, _ in found], np.arange(len(found[0][0])) < count)


def windows(data: MemoryDataset, window: int) -> tuple[RowSets, Array, Array]:
    """Return the window that ends at each row, and two arrays over the windows.

    The first marks the windows that reach back before the first row of their unit. The second is how many rows each
    could hold: its length, less any part before the start of the data.
    """
    count, layout = len(data.block.x), data.layout
    if data.times is not None:
        units, ticks = data.times.T
    else:  # a row that was dropped as missing keeps its place, unless a subset hides which those are
        placed = data.positions is not None and count + layout.n_missing == data.source.count
        units, ticks = np.zeros(count, dtype=np.int64), np.arange(count) if not placed else np.asarray(data.positions)
    span = min(window, int(ticks.max()) + 2)  # a longer window holds no more rows, and could overflow
    keys = units * (int(ticks.max()) + span + 1) + ticks
    order = keys.argsort(kind="stable")
    starts, stops = keys[order].searchsorted(keys - span, side="right"), keys[order].searchsorted(keys, side="right")
    firsts = np.zeros(count, np.int64) if data.times is None else ticks[order[units[order].searchsorted(units)]]
    index = pd.RangeIndex(count) if data.index is None else data.index
    return RowSets(index, order, starts, stops, window), ticks - firsts + 1 < span, np.minimum(ticks + 1, span)


def part_of(data: MemoryDataset, rows: Array) -> MemoryDataset:
    """Some rows as a data set of their own, with the columns of the whole."""
    block, whole = data.block.take(rows), data.layout
    profile, unit = profile_of(block), 1.0
    if whole.sampled:
        profile, unit = profile.settled(["sampling_weights"])
    coded = [factor for factor in whole.factors if factor.upper is None]
    discrete = frozenset(range(len(whole.names))) - set(whole.continuous)
    plain = {factor.column for factor in whole.factors if factor.upper is not None}
    found = lay_out(
        profile, whole.names, whole.response, whole.labelled, len(rows), 0, discrete, discrete - plain, coded
    )
    counts = {name: getattr(found, name) for name in ("nobs", "n_rows", "n_missing", "n_unweighted")}
    columns = {name: getattr(found, name) for name in ("constant", "flat", "continuous", "factors")}
    layout = replace(whole, lazy=False, by_position=(), **counts, **columns)
    positions, times = (
        rows if data.positions is None else data.positions[rows],
        None if data.times is None else data.times[rows],
    )
    return MemoryDataset(layout, data.design, block.rescaled(unit), data.source, positions, None, times)


def unlabelled(count: int) -> RowSource:
    return RowSource(count, pd.RangeIndex(count), None)
