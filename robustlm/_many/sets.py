"""Which rows each of many fits has: groups, or windows."""

from dataclasses import dataclass, replace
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


def grouped(columns: list[pd.Series]) -> RowSets:
    """By the sorted cells of these columns. Rows that lack a label are in no set."""
    codes, levels = zip(*(pd.factorize(values, sort=True) for values in columns), strict=True)
    labelled = np.flatnonzero(np.logical_and.reduce([own >= 0 for own in codes]))
    order = labelled[np.lexsort([own[labelled] for own in reversed(codes)])]
    starts = np.flatnonzero(np.logical_or.reduce([np.diff(own[order], prepend=-1) != 0 for own in codes]))
    keys = [
        pd.Index(own[at[order[starts]]], name=values.name)
        for own, at, values in zip(levels, codes, columns, strict=True)
    ]
    return RowSets(
        keys[0] if len(keys) == 1 else pd.MultiIndex.from_arrays(keys),
        order,
        starts,
        np.r_[starts[1:], len(order)][: len(starts)],
    )


def groups(data: MemoryDataset, by: Any) -> RowSets:
    columns = []
    for way in ways_of(by):
        for values, meant in data.source.cells("by", way, data.positions):
            if not meant and values.dtype.kind not in "iub":
                check_keys(values, values.dropna().unique(), isinstance(way, str))
            columns.append(values)
    return grouped(columns)


def windows(data: MemoryDataset, window: int) -> tuple[RowSets, Array]:
    """One for each row, and the mask of those that reach back before the first row of their unit."""
    count, layout = len(data.block.x), data.layout
    if data.times is not None:
        units, ticks = data.times.T
    else:  # a row that was dropped as missing keeps its place, unless a subset hides which those are
        placed = data.positions is not None and count + layout.n_missing == data.source.count
        units, ticks = np.zeros(count, dtype=np.int64), np.arange(count) if not placed else np.asarray(data.positions)
    keys = units * (int(ticks.max()) + window + 1) + ticks
    order = keys.argsort(kind="stable")
    starts, stops = keys[order].searchsorted(keys - window, side="right"), keys[order].searchsorted(keys, side="right")
    firsts = np.zeros(count, np.int64) if data.times is None else ticks[order[units[order].searchsorted(units)]]
    index = pd.RangeIndex(count) if data.index is None else data.index
    return RowSets(index, order, starts, stops, window), ticks - firsts + 1 < window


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
