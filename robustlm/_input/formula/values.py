"""What an expression in a formula comes to: columns of numbers, or a factor."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues

from ..._core import Array
from .. import columns
from ..layout import MOST_COLUMNS
from .arithmetic import number_kind


@dataclass(frozen=True)
class Numeric:
    values: Array  # one row per row, one column per name
    names: list[Any] | None  # None for a single column that needs no name
    metadata: Any = None
    boolean: bool = False  # whether the values were True and False

    @property
    def missing(self) -> Array:
        return np.asarray(np.isnan(self.values).any(axis=1))


@dataclass(frozen=True)
class Categorical:
    codes: Array  # -1 where missing
    levels: pd.Index
    fixed_order: bool  # else the levels are to be sorted
    declared: bool  # by C() or by the column's type, and not just for being text
    metadata: Any = None
    ordered: bool = False  # whether the column's type says that the order has a meaning

    @property
    def missing(self) -> Array:
        return self.codes < 0


Value = Numeric | Categorical


def unwrap(result: Any) -> tuple[Any, Any]:
    """A transform's value, and what formulaic knows about it."""
    return (result.__wrapped__, result.__formulaic_metadata__) if isinstance(result, FactorValues) else (result, None)


def _reordered(found: pd.Index, index: pd.Index) -> bool:
    comparable = len(found) == len(index) and found.nlevels == index.nlevels
    return bool(comparable and not found.equals(index) and index.is_unique and index.isin(found).all())


def to_value(text: str, result: Any, index: pd.Index) -> Value:
    """Sort the result of an expression into numbers or a factor."""
    result, metadata = unwrap(result)
    declared = metadata is not None and metadata.kind.value == "categorical"
    if isinstance(result, pd.Series | pd.DataFrame) and _reordered(result.index, index):
        result = result.loc[index]
    if isinstance(result, dict | pd.DataFrame):
        parts = {name: part for name, part in result.items() if not str(name).startswith("__")}
    elif np.ndim(result) == 2:
        names = (metadata and metadata.column_names) or range(np.shape(result)[1])
        parts = dict(zip(names, np.asarray(result).T, strict=True))
    else:
        parts = {None: result}
    if any(np.ndim(part) != 1 or len(part) != len(index) for part in parts.values()):
        raise ValueError(f"{text!r} in the formula does not give one value for each of the {len(index):,} rows.")
    if len(parts) > MOST_COLUMNS:
        raise ValueError(f"{text!r} gives {len(parts):,} columns; the limit for a design is {MOST_COLUMNS:,}.")
    series = [part if isinstance(part, pd.Series) else pd.Series(part) for part in parts.values()]
    if None not in parts:
        values = np.array([columns.numbers(text, part, "Use C(...) for a factor.") for part in series]).T
        return Numeric(values.reshape(len(index), len(parts)), list(parts), metadata)
    found = columns.kind(series[0])
    if not declared and found not in ("category", "text"):
        columns.refuse_special(text, series[0], found)
        return Numeric(columns.floats(series[0])[:, None], None, metadata, number_kind(series[0]) == "boolean")
    if isinstance(series[0].dtype, pd.CategoricalDtype):
        factor = series[0].cat
        return Categorical(factor.codes.to_numpy(), factor.categories, True, True, metadata, bool(factor.ordered))
    try:
        codes, levels = pd.factorize(series[0])
    except TypeError:
        raise TypeError(f"{text!r} holds lists or dicts. Give each of their parts a column of its own.") from None
    return Categorical(codes, pd.Index(levels), False, declared or found == "category", metadata)
