"""The door of the input layer: it sends data in memory one way, and Dask collections the other."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._core import Block
from .._core.threads import interruptible
from .._support import checks
from . import arrays, columns, frames
from .dataset import Dataset, PerRow
from .formula.design import Design
from .layout import Layout
from .new_data import as_table, read_new, read_new_weights


def is_dask(value: Any) -> bool:
    return columns.from_library(value, "dask")


def _missing(missing: Any) -> str:
    """statsmodels' "none" skips the check, and lets NaN through; here it is checked all the same."""
    return "raise" if missing == "none" else checks.choice("missing", missing, ("drop", "raise"))


def _captioned(data: Dataset, *tables: Any) -> Dataset:
    """With the variable labels of the first of `tables` that has any, as those read from Stata do."""
    for table in tables:
        table = table._meta if is_dask(table) else table
        labels = table.attrs.get("variable_labels") if isinstance(table, pd.DataFrame | pd.Series) else None
        if isinstance(labels, Mapping):
            captions = {str(name): label for name, label in labels.items() if isinstance(label, str)}
            return replace(data, layout=replace(data.layout, captions=captions))
    return data


def _with_weights_column(data: Dataset, given: dict[str, Any]) -> Dataset:
    """Record the name that `var_weights` was given as. A Series' name is no guide: ``1 / data.x`` is named "x"."""
    name = given.get("var_weights")
    return replace(data, layout=replace(data.layout, var_weights_column=name)) if isinstance(name, str) else data


@interruptible
def from_arrays(
    endog: Any,
    exog: Any,
    given: dict[str, Any],
    missing: Any,
    argument: str = "exog",
    absorb: Any = None,
    when: tuple[Any, Any] = (None, None),
) -> Dataset:
    """`given` holds per-row weights by the name of their argument. `endog` is ... if there is no response."""
    if is_dask(exog) or is_dask(endog) or is_dask(absorb):
        from .dask import reading

        if absorb is not None:
            raise reading.no_absorption()
        reading.refuse_times(when)
        dataset: Dataset = reading.from_arrays(endog, exog, given, _missing(missing), argument)
    else:
        dataset = arrays.from_arrays(endog, exog, given, _missing(missing), argument, absorb=absorb, when=when)
    return _with_weights_column(_captioned(dataset, exog, endog), given)


@interruptible
def table(data: Any, missing: Any) -> Dataset:
    """For a scatter. Whether there are rows enough for the columns is left to the caller."""
    missing = "raise" if missing == "none" else checks.choice("missing", missing, ("drop", "raise", "keep"))
    if not is_dask(data):
        return _captioned(arrays.table(data, missing), data)
    if missing == "keep":
        raise ValueError("missing='keep' is not available on Dask, since its rows are held in memory. Call compute().")
    return from_arrays(..., data, {}, missing, "data")


@interruptible
def from_formula(
    formula: Any,
    data: Any,
    subset: Any,
    given: dict[str, Any],
    missing: Any,
    caller: Mapping[str, Any],
    when: tuple[Any, Any],
) -> Dataset:
    if is_dask(data):
        from .dask import reading

        reading.refuse_times(when)
        dataset: Dataset = reading.from_formula(formula, data, subset, given, _missing(missing), caller)
    else:
        dataset = frames.from_formula(formula, data, subset, given, _missing(missing), caller, when)
    return _with_weights_column(_captioned(dataset, data), given)


def has_column(new: Any, name: str) -> bool:
    """Return whether new data, as `as_table` returns it, has a column or an index level of this name."""
    table = new._meta if is_dask(new) else new
    return isinstance(table, pd.DataFrame) and bool(columns.labels_of(table, name) or name in table.index.names)


@interruptible
def on_new_rows(
    layout: Layout,
    design: Design | None,
    new: Any,
    function: PerRow,
    names: list[str] | None = None,
    absorb: Any = None,
    lenient: bool = False,
    weights: Any = None,
) -> Any:
    """`function` of the design of new data, labelled as that is, and NaN for its incomplete rows.

    The result is a table if there are `names`, and is lazy if `new` is. If `lenient`, an unknown level is a gap.
    `weights` are the variance weights of the new rows.
    """

    def apply(data: Any, weights: Any) -> Any:
        data = as_table(layout, design, data)
        rows = read_new(layout, design, data, absorb, lenient)
        root = None if weights is None else np.sqrt(read_new_weights(weights, data, rows))
        values = np.full((len(rows.complete), len(names)) if names else len(rows.complete), np.nan)
        values[rows.complete] = function(Block(rows.x, np.zeros(len(rows.x)), root=root, effects=rows.effects))
        if names:
            return pd.DataFrame(values, rows.row_labels, names)
        return values if rows.row_labels is None else pd.Series(values, rows.row_labels)

    if not is_dask(new):
        return apply(new, weights)
    from .dask import joining, partitions, reading

    if layout.absorbed and design is None:
        raise reading.no_absorption()
    frame, chunks = reading.as_frame(new, "the new data")
    joined, needed = joining.Joined(frame, chunks), list(frame.columns)
    if per_row := weights is not None and not isinstance(weights, Real):
        joined = joined.with_value("weights", weights)
    if by_name := chunks is None and (design is not None or layout.named):
        needed = list(layout.names if design is None else design.evaluator.columns)
        for name in needed:
            columns.column(frame._meta, name, "the new data")
    frame = joined.select(needed) if by_name or per_row else frame
    if not by_name and design is None and len(needed) == len(layout.names):
        frame = frame.rename(columns=dict(zip(needed, layout.names, strict=True)))
    if design is not None and (varying := design.not_row_wise or design.evaluator.lagged):
        raise partitions.refusal(varying, "its value in one row depends on other rows")

    def on_partition(partition: pd.DataFrame) -> Any:
        label = joining.OURS + "weights"
        return (
            apply(partition.drop(columns=label), partition[label].rename(None))
            if per_row
            else apply(partition, weights)
        )

    lazy = reading.map_rows(frame, on_partition, names)
    return lazy if names or chunks is None else reading.to_array(lazy, chunks)
