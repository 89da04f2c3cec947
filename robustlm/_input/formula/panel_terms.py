"""The functions of a formula that serve panels: ``lag``, ``diff`` and ``i``."""

import ast
import re
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues

from ..._core import Array
from ..._support import checks, quoted
from .. import columns
from .values import Categorical, Value, unwrap

Earlier = Callable[[int], Array]  # from a number of steps to the position of the row so far back, or −1

_BY_LEVEL = "Write a term for each level instead, such as diff(k == 2) or diff((k == 2) * x)."
# The functions of a formula that compute with the values of their first argument.
_NUMERIC = {"diff", "center", "scale", "standardize", "poly", "bs", "cr", "cs", "cc", "log", "log2", "log10", "exp"}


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
    if isinstance(values, dict):  # the columns of a spline
        return {n: diff(v, k, _earlier=_earlier) for n, v in values.items() if not str(n).startswith("__")}
    if isinstance(values, pd.Series) and columns.kind(values) in ("text", "category"):
        raise ValueError(f"diff needs numbers, and was given a factor. {_BY_LEVEL}")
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


def refuse_lost_factor(text: str, code: str, overridden: Collection[str]) -> None:
    """Refuse an expression that computes with ``C(k)`` or ``i(k, x)``, which would use k as a number and ignore x.

    `code` is the expression as Python, and `overridden` names the functions that the user has replaced.
    """

    def called(node: ast.AST) -> str | None:
        name = getattr(node.func, "id", None) if isinstance(node, ast.Call) else None
        return None if name in overridden else name

    def is_factor(node: Any) -> bool:
        if called(node) in ("I", "lag"):
            return any(map(is_factor, node.args[:1]))
        return called(node) in ("C", "i")

    def operands(node: ast.AST) -> list[ast.expr]:
        match node:
            case ast.BinOp(left, _, right):
                return [left, right]
            case ast.UnaryOp(_, operand) | ast.Call(func=ast.Attribute(value=operand, attr="diff")) if is_factor(
                operand
            ):
                return [operand]
            case ast.Call(func, args, keywords):
                if called(node) in _NUMERIC or isinstance(vars(np).get(getattr(func, "attr", "")), np.ufunc):
                    return [*args, *(keyword.value for keyword in keywords)]
        return []

    root = ast.parse(code, mode="eval").body
    for node in ast.walk(root):
        if any(map(is_factor, operands(node))):
            remedy = _BY_LEVEL if "diff(" in code else "For an interaction write C(k):x; for the number, write k alone."
            raise ValueError(f"{text!r} computes with a factor, whose levels would be taken for numbers. {remedy}")
        if called(node) == "i" and node is not root:
            raise ValueError(
                f"{text!r}: i(...) must be a term, or a factor of one, and cannot stand inside an expression. Move "
                "the expression inside, as in i(lag(k), lag(x))."
            )


def never_treated_advice(text: str, code: str, value: Value) -> str | None:
    """Return the term that keeps never-treated units, if the factor looks like the time relative to an event.

    Such a factor has both negative and other numbers as levels, and is written with ``i`` or a negative reference.
    """
    if not isinstance(value, Categorical) or not re.match(r"i\(|C\(.*reatment\((\w+=)?-\d", text):
        return None
    levels = pd.to_numeric(pd.Series(value.levels, dtype=object), errors="coerce")
    call = ast.parse(code, mode="eval").body
    if not (levels.min() < 0 <= levels.max() and isinstance(call, ast.Call) and call.args):
        return None
    if (reference := reference_of(value)) is None:
        fill = re.split(r"reatment\((?:\w+=)?", text)[-1].partition(")")[0]
    else:
        fill = quoted(reference.levels[:1] if reference.levels else [value.levels[levels.where(levels < 0).argmax()]])
        call.keywords += [] if reference.levels else [ast.keyword("ref", ast.Name(fill))]
    factor = ast.unparse(call.args[0])
    chooses = re.search(r"\b(where|mask|select)\(", factor)  # fillna would leave the gaps in its condition
    filled = f"np.where(np.isnan({factor}), {fill}, {factor})" if chooses else f"({factor}).fillna({fill})"
    call.args[0] = ast.parse(filled, mode="eval").body
    return ast.unparse(call)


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
