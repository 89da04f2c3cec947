"""Absorbed factors: their levels, the rows that are alone in one, and the codes of new rows."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._core import Array
from .._support import quoted
from . import columns
from .formula.values import Categorical
from .labels import check_labels, insisting
from .layout import AbsorbedFactor
from .per_row import RowSource

Labels = dict[str, list[Categorical]]  # by a factor's name, the one or more columns whose cells are its levels


def _factor(values: pd.Series, meant: bool) -> Categorical:
    if isinstance(values.dtype, pd.CategoricalDtype):
        return Categorical(values.cat.codes.to_numpy(), values.cat.categories, True, meant)
    codes, levels = pd.factorize(values)
    return Categorical(codes, pd.Index(levels), False, meant)


def read_labels(absorb: Any, source: RowSource) -> Labels:
    """The `absorb` argument: a table, one column, or a list of columns and names."""
    if columns.from_library(absorb, "polars") and hasattr(absorb, "get_columns"):
        absorb = {column.name: column for column in absorb.get_columns()}
    if isinstance(absorb, pd.MultiIndex):
        absorb = {name or f"factor {j + 1}": absorb.get_level_values(j) for j, name in enumerate(absorb.names)}
    if isinstance(absorb, pd.DataFrame | Mapping):
        named = list(absorb.items())
    else:
        ways = list(absorb.T) if isinstance(absorb, np.ndarray) and absorb.ndim == 2 else [absorb]
        if isinstance(absorb, list | tuple) and len(absorb) < source.count - 1:
            ways = list(absorb) if all(hasattr(way, "__len__") for way in absorb) else ways
        names = [way if isinstance(way, str) else getattr(way, "name", None) for way in ways]
        named = [
            (f"factor {j + 1}" if name is None else name, way)
            for j, (name, way) in enumerate(zip(names, ways, strict=True))
        ]
    labels = {str(name): [_factor(*part) for part in source.cells("absorb", way, None)] for name, way in named}
    if not 0 < len(labels) == len(named):
        raise ValueError(
            f"absorb must hold one or more factors, under different names; got "
            f"{quoted([n for n, _ in named]) or 'none'}."
        )
    return labels


def check(labels: Labels, keep: Array, in_formula: bool) -> None:
    """The labels of the rows `keep`, but for those that are `declared` to be meant."""
    for name, ways in labels.items():
        for part, way in zip(columns.cell_names(name) if len(ways) > 1 else [name], ways, strict=False):
            if not way.declared and way.levels.dtype.kind not in "iub":
                occurs = np.bincount(way.codes[keep], minlength=len(way.levels)) > 0
                how = (
                    f"write | C({columns.code_name(part)})"
                    if in_formula
                    else "pass their codes, pandas.factorize(labels)[0]"
                )
                check_labels(part, way.levels[occurs], way.fixed_order, insisting(how))


def gaps(labels: Labels) -> dict[str, Array]:
    return {name: np.logical_or.reduce([way.missing for way in ways]) for name, ways in labels.items()}


def _sorted(way: Categorical) -> Categorical:
    if not way.fixed_order:
        with suppress(TypeError):  # labels of several types stay in their order of appearance
            order = way.levels.argsort()
            return Categorical(np.r_[order.argsort(), -1].astype(np.int32)[way.codes], way.levels[order], True, True)
    return way


def _cells(ways: Sequence[Categorical], keep: Array | slice) -> tuple[Array, pd.Index]:
    ways = list(map(_sorted, ways))
    codes = ways[0].codes[keep]
    if len(ways) == 1:
        return codes, ways[0].levels
    for way in ways[1:]:
        codes = pd.factorize(codes.astype(np.int64) * len(way.levels) + way.codes[keep], sort=True)[0]
    rows = np.zeros(codes.max(initial=-1) + 1, dtype=np.intp)
    rows[codes] = np.arange(len(codes))
    return codes, pd.MultiIndex([way.levels for way in ways], [way.codes[keep][rows] for way in ways])


class Absorption(NamedTuple):
    factors: list[AbsorbedFactor]
    codes: Array  # of the rows that stay; −1 for a row of no weight whose level has no other
    keep: Array
    n_alone: int


def absorption(labels: Labels, keep: Array, weights: Mapping[str, Array]) -> Absorption:
    """Drop from `keep` the rows that are alone in a level, again and again until none is left."""
    rows = slice(None) if keep.all() else keep
    cells = [_cells(ways, rows) for ways in labels.values()]
    counted = np.logical_and.reduce([keep, *(values != 0 for values in weights.values())])[rows]
    copies = counted * (1.0 + (weights["freq_weights"][rows] > 1) if "freq_weights" in weights else 1.0)
    while True:
        sizes = [np.bincount(codes, copies, len(levels)) for codes, levels in cells]
        alone = [(size == 1)[codes] for size, (codes, _) in zip(sizes, cells, strict=True) if (size == 1).any()]
        if not alone:
            break
        copies[np.logical_or.reduce(alone)] = 0
    stay = ~counted | (copies > 0)
    if counted.any() and not copies.any():
        raise ValueError(
            f"No rows left to fit: each is alone in its level of {quoted(labels)}, or becomes so once the others are "
            "dropped. A level needs two rows to say anything about the slopes."
        )
    factors, table = [], np.empty((np.count_nonzero(stay), len(cells)), dtype=np.int32)
    for j, (name, size, (codes, levels)) in enumerate(zip(labels, sizes, cells, strict=True)):
        codes = codes if stay.all() else codes[stay]
        table[:, j] = codes if size.all() else np.where(size > 0, (size > 0).cumsum() - 1, -1)[codes]
        parts = columns.cell_names(name) if levels.nlevels > 1 else [name]
        factors.append(
            AbsorbedFactor(
                name, levels[size > 0].set_names(parts) if len(parts) == levels.nlevels else levels[size > 0], j
            )
        )
    keep = keep.copy()
    keep[rows] = stay
    return Absorption(factors, table, keep, int(np.count_nonzero(~stay)))


def new_codes(
    factors: Sequence[AbsorbedFactor], labels: Labels, keep: Array, index: pd.Index | None, lenient: bool
) -> Array:
    """The codes of the new rows `keep`. If `lenient`, a level that the fit lacks gets −1."""
    names = [factor.name for factor in factors]
    given = [labels[name] for name in names] if set(names) <= set(labels) else list(labels.values())
    if [len(ways) for ways in given] != [factor.labels.nlevels for factor in factors]:
        raise ValueError(f"absorb must hold the fit's factors, {quoted(names)}; got {quoted(labels)}.")
    table = []
    for factor, ways in zip(factors, given, strict=True):
        codes, levels = _cells(ways, keep)
        known = factor.labels
        if isinstance(known, pd.IntervalIndex):  # which would match by containment, and only in its own unit of time
            known, levels = known.astype(object), levels.astype(object)
        table.append(known.get_indexer(levels)[codes])
        if table[-1].min(initial=0) < 0 and not lenient:
            row = table[-1].argmin()
            raise ValueError(
                f"{factor.name!r} has the level {quoted(levels[[codes[row]]].tolist())} in "
                f"{columns.row_name(index, np.flatnonzero(keep)[row])}, which the fit never saw, or dropped for having "
                f"one row. It has no effect to predict with; drop such rows, or pass unknown='nan'."
            )
    return np.array(table, dtype=np.int32).T
