"""Matching per-row values to a Dask frame, partition by partition, by the rules that hold in memory.

Dask's own `assign` joins by label whatever it is given, and makes missing values of the labels that it lacks.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd

from .. import arrays, columns
from ..per_row import RowSource
from .rows import Box

OURS = "__robustlm_"  # starts the name of each column that we add to the user's frame


@dataclass(frozen=True)
class Joined:
    """A frame, and per-row values by the name of their argument: column names, or Series partitioned like it."""

    frame: Any
    chunks: tuple[Any, ...] | None = None  # of the rows, if the frame was made of an array
    values: dict[str, Any] = field(default_factory=dict)
    positional: frozenset[str] = frozenset()  # those of the values that have no labels of their own
    response: Any = None  # beside an array, a Series that lends the rows its labels

    def with_value(self, name: str, value: Any) -> "Joined":
        if isinstance(value, str):
            columns.column(self.frame._meta, value, f"the data (for {name})")
            return replace(self, values={**self.values, name: value})
        value = value[value.columns[0]] if isinstance(value, dd.DataFrame) and len(value.columns) == 1 else value
        value = value[:, 0] if isinstance(value, da.Array) and value.shape[1:] == (1,) else value
        joined = self
        if self.chunks is not None and isinstance(value, dd.Series):
            if name == "endog":
                joined = replace(self, response=value.to_frame())
            elif self.response is not None:
                value = Joined(self.response).with_value(name, value).select([])[OURS + name]
        if self.chunks is not None and not np.isnan(self.chunks).any():
            value = _in_chunks(name, value, self.chunks)
        if not isinstance(value, dd.Series | da.Array):
            raise TypeError(
                f"With Dask data, {name} must be a column name or a Dask collection; got {type(value).__name__}."
            )
        if isinstance(value, da.Array) or self.chunks is not None:
            joined = replace(joined, positional=self.positional | {name})
        value = dd.from_dask_array(value) if isinstance(value, da.Array) else self._aligned(name, value)
        if value.npartitions != self.frame.npartitions:
            raise ValueError(
                f"{name} has {value.npartitions} partitions but the data has {self.frame.npartitions}. "
                "Partition them alike."
            )
        return replace(joined, values={**self.values, name: value})

    def _aligned(self, name: str, value: Any) -> Any:
        wanted, own = self.frame.divisions, value.divisions
        if self.chunks is not None or not (value.known_divisions and self.frame.known_divisions) or own == wanted:
            return value
        if name == "endog" and (own[0] < wanted[0] or own[-1] > wanted[-1]):
            raise arrays.indexes_disagree("endog", "exog")
        return value.repartition(
            divisions=[min(own[0], wanted[0]), *wanted[1:-1], max(own[-1], wanted[-1])], force=True
        )

    def select(self, needed: list[Any]) -> Any:
        """The `needed` columns of the frame and all the values, for the rows of the subset."""
        named = [value for value in self.values.values() if isinstance(value, str)]
        labels = list(dict.fromkeys(label for name in needed + named for label in columns.labels_of(self.frame, name)))
        frame = self.frame[labels or list(self.frame.columns[:1])]
        if not self.values and labels == needed:
            return frame
        others = [value for value in self.values.values() if not isinstance(value, str)]
        plan = Box(
            _Join(needed, {name: v if isinstance(v, str) else None for name, v in self.values.items()}, self.positional)
        )
        meta = _join(frame._meta, *(other._meta for other in others), plan=plan)
        if any(_sources(other) != _sources(frame) for other in others):
            frame, *others = map(_with_fixed_partitions, [frame, *others])
        # Divisions of arrays' frames differ with no meaning, and Dask would match the partitions by them.
        others = [other.clear_divisions() for other in others]
        return frame.map_partitions(_join, *others, plan=plan, meta=meta, enforce_metadata=False)


def _sources(collection: Any) -> set[str]:
    return {step._name for step in collection.expr.walk() if not step.dependencies()}


def _with_fixed_partitions(collection: Any) -> Any:
    """Dask may read several Parquet files as one partition, which would leave those of another source unpaired."""
    if collection.optimize(fuse=False).npartitions == collection.npartitions:
        return collection
    parts = collection.simplify().to_delayed(optimize_graph=False)
    return dd.from_delayed(parts, collection._meta, collection.divisions, verify_meta=False)


def _in_chunks(name: str, value: Any, chunks: tuple[int, ...]) -> Any:
    if isinstance(value, dd.Series):
        value = value.to_dask_array(lengths=True)
    value = value if isinstance(value, da.Array) else da.from_array(np.asarray(value))
    value = value[:, 0] if value.shape[1:] == (1,) else value
    value = value.copy().compute_chunk_sizes() if np.isnan(value.shape).any() else value
    if value.shape != (sum(chunks),):
        raise ValueError(
            f"{name} has shape {value.shape}, but the data has {sum(chunks):,} rows; their lengths must agree."
        )
    return value.rechunk((chunks,))


@dataclass(frozen=True)
class _Join:
    needed: list[Any]
    names: dict[str, str | None]  # of each value, unless it comes as a Series
    positional: frozenset[str]


def _join(partition: pd.DataFrame, *others: pd.Series, plan: Box) -> pd.DataFrame:
    join, series, index = plan.value, iter(others), partition.index
    values = {
        name: next(series) if label is None else columns.column(partition, label) for name, label in join.names.items()
    }
    for name in join.positional:
        if len(values[name]) != len(index):
            raise ValueError(
                f"{name} has {len(values[name]):,} values in a partition in which the data has {len(index):,} rows. "
                "Partition them alike."
            )
        values[name] = values[name].set_axis(index)
    if "endog" in values and not values["endog"].index.equals(index):
        raise arrays.indexes_disagree("endog", "exog")
    source, subset = RowSource(len(index), index, None), values.pop("subset", None)
    chosen = source.subset(subset) if subset is not None and len(index) else None
    found = {name: columns.column(partition, name) for name in join.needed}
    if chosen is not None:
        source.check_subset(subset, chosen[partition.notna().to_numpy().all(axis=1)[chosen]])
    for name, value in values.items():
        lacking = name.startswith("groups") and index.is_unique and value.index.is_unique
        found[OURS + name] = value.reindex(index) if lacking else value  # only the rows of the fit need a cluster
    aligned = {name: source.align(str(name).removeprefix(OURS), value, chosen).array for name, value in found.items()}
    return pd.DataFrame(aligned, index if chosen is None else index[chosen], copy=False)
