"""The functions of a formula that serve panels: ``lag``, ``diff`` and ``i``."""

import ast
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues

from ..._core import Array
from ..._support import checks, quoted
from .values import Categorical, Value, unwrap

Earlier = Callable[[int], Array]  # from a number of steps to the position of the row so far back, or −1


def _steps(k: Any, offset: Any) -> int:
    steps = checks.number("The number of steps", k if offset is None else offset)
    if not steps.is_integer():
        raise ValueError(f"the number of steps must be whole; got {steps}.")
    return int(steps)


def lag(data: Any, k: int = 1, *, offset: int | None = None, _earlier: Earlier | None = None) -> Any:
    """The value `k` steps before; by the order of the rows, unless the model has times. formulaic calls k `offset`."""
    (values, metadata), steps = unwrap(data), _steps(k, offset)
    if isinstance(values, dict):
        moved: Any = {n: v if str(n).startswith("__") else lag(v, steps, _earlier=_earlier) for n, v in values.items()}
    else:
        table = values if isinstance(values, pd.Series | pd.DataFrame) else None
        table = (pd.DataFrame if np.ndim(values) == 2 else pd.Series)(values) if table is None else table
        if _earlier is None:
            moved = table.shift(steps)
        elif len(rows := _earlier(steps)) != len(table):
            raise ValueError("lag and diff need a value for each row of the data.")
        else:
            moved = table.reset_index(drop=True).reindex(rows).set_axis(table.index)
        moved = moved if table is values else moved.to_numpy()
    return moved if metadata is None else FactorValues(moved, metadata=metadata)


def diff(data: Any, k: int = 1, *, _earlier: Earlier | None = None) -> Any:
    """The change over `k` steps."""
    values = unwrap(data)[0]
    values = (
        values * 1.0
        if np.asarray(values).dtype.kind in "bu" or str(getattr(values, "dtype", "")) == "boolean"
        else values
    )
    return values - lag(values, k, _earlier=_earlier)


class Reference(NamedTuple):
    """Marks a factor as one of ``i``. It rides in formulaic's metadata."""

    levels: list[Any] | None


def indicators(factor: Any, variable: Any = None, ref: Any = None) -> Any:
    """``i``: the factor alone, since the design multiplies its columns by the variable."""
    levels = None if ref is None else list(ref) if pd.api.types.is_list_like(ref) else [ref]
    return FactorValues(unwrap(factor)[0], kind="categorical", drop_field=Reference(levels))


def reference_of(value: Value) -> Reference | None:
    found = getattr(value.metadata, "drop_field", None) if isinstance(value, Categorical) else None
    return found if isinstance(found, Reference) else None


def variable_of(code: str) -> str | None:
    """The text of the variable in ``i(factor, variable)``."""
    match ast.parse(code, mode="eval").body:
        case ast.Call(func=ast.Name(id="i"), args=args, keywords=keywords):
            given = [*args[1:2], *(keyword.value for keyword in keywords if keyword.arg == "variable")]
            if given and ast.unparse(given[0]) != "None":
                return ast.unparse(given[0])
    return None


def kept_levels(text: str, levels: list[Any], reference: Reference, drop_first: bool) -> list[int]:
    """The positions of the levels that get a column."""
    if reference.levels is None:
        return list(range(drop_first, len(levels)))
    dated = bool(levels) and isinstance(levels[0], pd.Timestamp | pd.Period)
    places = pd.Index(levels).get_indexer(
        pd.Index(reference.levels).astype(pd.Index(levels).dtype) if dated else reference.levels
    )
    if places.min(initial=0) < 0:
        absent = reference.levels[places.argmin()]
        raise ValueError(
            f"{text!r}: the reference {absent!r} is not among the levels of the fit, {quoted(levels, 12)}."
        )
    return [j for j in range(len(levels)) if j not in places]
