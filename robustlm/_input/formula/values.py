"""The value of a formula expression, which is either numeric columns or a categorical factor."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues

from ..._core import Array
from .. import columns
from ..layout import MAX_COLUMNS
from .arithmetic import number_kind


@dataclass(frozen=True)
class Numeric:
    """The value of a numeric expression: one column, or several as for a spline basis."""

    values: Array  # float64, of shape (rows, columns)
    names: list[Any] | None  # None for a single column that needs no name
    metadata: Any = None  # formulaic's, if one of its transforms gave the value
    boolean: bool = False  # whether the values were True and False

    @property
    def missing(self) -> Array:
        """A mask of the rows in which any column is NaN."""
        return np.asarray(np.isnan(self.values).any(axis=1))


@dataclass(frozen=True)
class Categorical:
    """The value of a categorical expression, as integer codes into its `levels`."""

    codes: Array  # -1 where missing
    levels: pd.Index
    fixed_order: bool  # whether the column's dtype fixes the order of the levels; if not, they are sorted later
    declared: bool  # whether C() or the column's dtype makes it categorical, as opposed to merely holding text
    metadata: Any = None  # formulaic's, which holds the contrasts
    ordered: bool = False  # whether the column is an ordered pandas Categorical

    @property
    def missing(self) -> Array:
        """A mask of the rows that have no level."""
        return self.codes < 0

    def to_series(self, index: pd.Index) -> pd.Series:
        """Return the factor as a categorical Series with this `index`."""
        return pd.Series(pd.Categorical.from_codes(self.codes, self.levels), index)


Value = Numeric | Categorical


def unwrap(result: Any) -> tuple[Any, Any]:
    """Return the plain value of a result and formulaic's metadata on it, which is None if it has none."""
    return (result.__wrapped__, result.__formulaic_metadata__) if isinstance(result, FactorValues) else (result, None)


def _reordered(result_index: pd.Index, index: pd.Index) -> bool:
    """Return whether `result_index` holds the unique labels of `index` in a different order."""
    comparable = len(result_index) == len(index) and result_index.nlevels == index.nlevels
    return bool(comparable and not result_index.equals(index) and index.is_unique and index.isin(result_index).all())


def to_value(text: str, result: Any, index: pd.Index) -> Value:
    """Convert the result of the expression `text` to a `Numeric` or `Categorical` with the rows of `index`.

    A result with several or named columns must be numeric. A single column is categorical if it holds text or
    categories, or came from C() or i(). A pandas result whose rows were reordered is put back in the order of `index`.
    """
    result, metadata = unwrap(result)
    declared = metadata is not None and metadata.kind.value == "categorical"
    if isinstance(result, pd.Series | pd.DataFrame) and _reordered(result.index, index):
        result = result.loc[index]
    # Split the result into columns by name. Keys that start with two underscores are formulaic's own and hold no data.
    if isinstance(result, dict | pd.DataFrame):
        parts = {name: part for name, part in result.items() if not str(name).startswith("__")}
    elif np.ndim(result) == 2:
        names = (metadata and metadata.column_names) or range(np.shape(result)[1])
        parts = dict(zip(names, np.asarray(result).T, strict=True))
    else:
        parts = {None: result}
    if any(np.ndim(part) != 1 or len(part) != len(index) for part in parts.values()):
        raise ValueError(f"{text!r} in the formula does not give one value for each of the {len(index):,} rows.")
    if len(parts) > MAX_COLUMNS:
        raise ValueError(f"{text!r} gives {len(parts):,} columns; the limit for a design is {MAX_COLUMNS:,}.")
    series = [part if isinstance(part, pd.Series) else pd.Series(part) for part in parts.values()]
    if None not in parts:
        values = np.array([columns.numbers(text, part, "Use C(...) for a factor.") for part in series]).T
        return Numeric(values.reshape(len(index), len(parts)), list(parts), metadata)
    column_kind = columns.kind(series[0])
    if not declared and column_kind not in ("category", "text"):
        columns.refuse_dates_and_complex(text, series[0], column_kind)
        return Numeric(columns.floats(series[0])[:, None], None, metadata, number_kind(series[0]) == "boolean")
    if isinstance(series[0].dtype, pd.CategoricalDtype):
        factor = series[0].cat
        return Categorical(factor.codes.to_numpy(), factor.categories, True, True, metadata, bool(factor.ordered))
    try:
        codes, levels = pd.factorize(series[0])
    except TypeError:
        raise TypeError(f"{text!r} holds lists or dicts. Give each of their parts a column of its own.") from None
    return Categorical(codes, pd.Index(levels), False, declared or column_kind == "category", metadata)
