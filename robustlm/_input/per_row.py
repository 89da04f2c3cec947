"""Values that come one per row (weights, groups, `subset`), matched to the rows of the data."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._core import Array
from . import columns
from .labels import check_column, parts_of


@dataclass(frozen=True)
class RowSource:
    """The rows as the user gave them, before any was dropped."""

    count: int
    index: pd.Index | None  # None for plain arrays
    frame: pd.DataFrame | None  # where names are looked up
    where: str = "the data"

    def align(self, name: str, value: Any, needed: Array | None) -> pd.Series:
        """`value` at the positions `needed` (None for all): a column name, a Series by index, or an array."""
        value = columns.to_pandas(value).to_numpy() if columns.from_library(value, "polars") else value
        if isinstance(value, pd.DataFrame) and value.shape[1] == 1:
            value = value.iloc[:, 0]
        if isinstance(value, str):
            in_frame = self.frame is not None and columns.labels_of(self.frame, value)
            if not in_frame and self.index is not None and value in self.index.names:
                return self.align(name, columns.index_level(self.index, value), needed)
            if self.frame is None:
                raise ValueError(f"{name}={value!r} names a column, but there is no frame here. Pass the values.")
            value = columns.column(self.frame, value, f"{self.where} (for {name})")
        elif isinstance(value, pd.Series) and self.index is not None and not value.index.equals(self.index):
            return _by_label(name, value, self.index if needed is None else self.index[needed])
        elif not isinstance(value, pd.Series):
            value = _vector(name, value)
        if len(value) != self.count:
            raise ValueError(
                f"{name} has {len(value):,} values, but the data has {self.count:,} rows. Give one value for every "
                "row, counting those that are missing or outside the subset."
            )
        return value if needed is None else value.iloc[needed]

    def subset(self, subset: Any) -> Array:
        """The positions that `subset` selects: by a mask, or by a list of row labels."""
        listed = isinstance(subset, pd.Index | list | range | np.ndarray)
        if listed and pd.api.types.infer_dtype(subset, skipna=True) != "boolean":
            return self._listed(subset)
        if isinstance(subset, pd.Series) and subset.dtype == bool and self.index is not None:
            matchable = subset.index.is_unique and self.index.is_unique and subset.index.nlevels == self.index.nlevels
            # A mask from a result lacks the rows that were dropped. `check_subset` makes sure that they are again.
            subset = subset.reindex(self.index, fill_value=True) if matchable else subset
        mask = self.align("subset", subset, None)
        if pd.api.types.infer_dtype(mask, skipna=True) != "boolean":
            raise TypeError(f"subset must be True or False for each row; got values of type {mask.dtype}.")
        return np.flatnonzero(columns.floats(mask) == 1)

    def check_subset(self, subset: Any, kept: Array | None) -> None:
        """Refuse a mask that has no value for some row of the fit. `kept` holds the positions of those rows."""
        if isinstance(subset, pd.Series):
            self.align("subset", subset, kept)

    def _listed(self, subset: Any) -> Array:
        assert self.index is not None
        labels = pd.Index(subset)
        if labels.dtype.kind in "iuf" and len(labels) == self.count > 2 and labels.isin([0, 1]).all():
            raise TypeError("subset holds only 0 and 1. If it is a mask, convert it with .astype(bool).")
        if labels.dtype.kind in "iu" and self.index.dtype.kind not in "iuf" and not isinstance(subset, pd.Index):
            return RowSource(self.count, pd.RangeIndex(self.count), None)._listed(labels)
        if not (known := labels.isin(self.index)).all():
            raise ValueError(f"subset names {columns.row_name(labels, known.argmin())}, which is not in the data.")
        if not self.index.is_unique:
            raise ValueError("subset lists row labels, but the data's index has duplicates. Pass a boolean mask.")
        return np.asarray(self.index.get_indexer(labels))

    def cells(self, name: str, value: Any, needed: Array | None) -> list[tuple[pd.Series, bool]]:
        """As `align`, but a name may stand for the cells of several columns. Each says whether it is in C(...)."""
        parts = parts_of(value, self.frame, self.index)
        return [(self.align(name, part, needed), meant) for part, meant in parts]

    def clusters(self, way: Any, needed: Array | None, checked: bool = True, argument: str = "groups") -> Array:
        """The codes of one way of clustering, with −1 for a missing label."""
        codes = np.zeros(0, dtype=np.int64)
        for values, meant in self.cells(argument, way, needed):
            own, levels = pd.factorize(values)
            if checked and not meant:
                check_cluster_labels(way, values, levels)
            if len(codes):
                own = pd.factorize(np.where((codes < 0) | (own < 0), np.nan, codes * float(len(levels)) + own))[0]
            codes = own
        return codes

    def cluster_codes(self, way: Any, needed: Array) -> Array:
        """At the positions `needed`, each of which must have a label."""
        if (codes := self.clusters(way, needed)).min() < 0:
            index = self.index if self.index is not None else pd.RangeIndex(self.count)
            refuse_missing_group(codes < 0, index[needed])
        return codes


def check_cluster_labels(way: Any, values: pd.Series, levels: Any) -> None:
    named = isinstance(way, str)
    how = f"write groups={f'C({values.name})'!r}" if named else "pass their codes, pandas.factorize(labels)[0]"
    check_column("groups" if values.name is None else str(values.name), values, levels, how)


def split_groups(groups: Any) -> list[Any]:
    groups = columns.to_pandas(groups) if hasattr(groups, "get_columns") else groups
    if isinstance(groups, pd.DataFrame):
        ways = [groups.iloc[:, j] for j in range(groups.shape[1])]
    elif isinstance(groups, np.ndarray) and groups.ndim == 2:
        ways = list(groups.T)
    elif isinstance(groups, list | tuple) and len(groups) <= 3:
        ways = list(groups) if all(isinstance(way, str) or hasattr(way, "__len__") for way in groups) else [groups]
    else:
        ways = [groups]
    if len(ways) not in (1, 2):
        raise ValueError(f"groups must be one or two columns of cluster labels; got {len(ways)}.")
    return ways


def refuse_missing_group(missing: Array, index: pd.Index) -> None:
    if missing.any():
        raise ValueError(
            f"groups: the cluster label is missing in {columns.row_name(index, missing.argmax())}. Give every row of "
            "the fit a label, or drop those rows first."
        )


def _vector(name: str, value: Any) -> pd.Series:
    if isinstance(value, np.ma.MaskedArray):
        value = pd.Series(value.data).mask(np.ma.getmaskarray(value))
    if np.ndim(value) == 2 and np.shape(value)[1] == 1:
        value = np.asarray(value)[:, 0]
    if np.ndim(value) != 1:
        raise ValueError(f"{name} must be a column name, a Series or a 1-D array; got shape {np.shape(value)}.")
    return pd.Series(value, copy=False)


def _by_label(name: str, values: pd.Series, index: pd.Index) -> pd.Series:
    if values.index.equals(index):
        return values
    remedy = "Give it the data's index, or pass an array (.to_numpy(), or .values on Dask) to match by position."
    if not (values.index.is_unique and index.is_unique):
        raise ValueError(
            f"The index of {name} differs from the data's, and duplicate labels prevent matching. {remedy}"
        )
    same_depth = values.index.nlevels == index.nlevels
    positions = values.index.get_indexer(index) if same_depth else np.full(len(index), -1)
    if (positions < 0).any():
        raise ValueError(
            f"The index of {name} lacks {columns.row_name(index, positions.argmin())} of the data. {remedy}"
        )
    return values.iloc[positions]


def weights(argument: str, values: pd.Series, index: pd.Index | None) -> Array:
    """Weights as float64. Missing ones stay NaN, for the caller's `missing` rule."""
    name = argument if values.name in (None, argument) else f"{argument} (the column {values.name!r})"
    try:
        numbers = columns.numbers(argument if values.name is None else values.name, values, "Weights must be numbers.")
    except (TypeError, ValueError) as error:
        raise (error if name == argument else type(error)(f"{argument}: {error}")) from None
    bad = numbers < 0 if argument == "leverage" else (numbers < 0) | np.isinf(numbers)
    if bad.any():
        place = bad.argmax()
        problem = "negative" if numbers[place] < 0 else "infinite"
        raise ValueError(
            f"{name} is {problem} ({numbers[place]:g}) in {columns.row_name(index, place)}; weights must be finite and "
            "not negative. A weight of 0 leaves a row out."
        )
    return numbers.copy()
