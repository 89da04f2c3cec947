"""Reading the rows for which predictions are wanted."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._core import Array
from . import columns
from .arrays import complete_rows, read_matrix
from .formula.design import Design
from .frames import as_frame
from .layout import Layout


class NewRows(NamedTuple):
    x: Array  # the complete rows
    complete: Array
    row_labels: pd.Index | None


def read_new(layout: Layout, design: Design | None, new: Any) -> NewRows:
    """Columns are matched by name if both the fit and `new` have names, and by position otherwise."""
    new = columns.to_pandas(new)
    named = design is not None or layout.named
    wanted = design.evaluator.columns if design is not None else layout.names
    if isinstance(new, pd.Series):
        one_row = set(map(str, wanted)) <= set(map(str, new.index)) if named else len(wanted) > 1
        if one_row:
            new = pd.DataFrame(
                {name: [value] for name, value in new.items()}, index=[0 if new.name is None else new.name]
            )
        else:
            new = new.to_frame(wanted[0] if new.name is None else new.name)
    if design is not None:
        frame = as_frame(new, "The new data for a formula")
        return NewRows(*design.new_rows(frame), frame.index)
    if isinstance(new, dict):
        new = as_frame(new, "the new data")
    if isinstance(new, pd.DataFrame) and named:
        found = [columns.column(new, name, "the new data").array for name in wanted]
        new = pd.DataFrame(dict(enumerate(found)), new.index, copy=False).set_axis(wanted, axis=1)
    elif np.ndim(new) < 2 and not isinstance(new, pd.DataFrame):
        new = np.reshape(new, (1, -1) if len(wanted) > 1 else (-1, 1))
    x, _, index, _, _ = read_matrix("the new data", new)
    if x.shape[1] != len(wanted):
        raise ValueError(f"The new data has {x.shape[1]} columns, but the fit has {len(wanted)}: {wanted}.")
    complete = complete_rows(zip(wanted, x.T, strict=True), {}, index, "drop")
    return NewRows(x if complete.all() else x[complete], complete, index)
