"""Which missing values cost an expression a row, as its syntax tree tells.

A comparison or a cast can hide a missing input, so gaps are looked for at the source. That is the column itself,
unless a call such as ``fillna`` or ``lag`` deals with them: then it is that call's result.
"""

import ast
import operator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

_TESTS = {"isna", "isnan", "isnull", "notna", "notnull", "isfinite"}
_FILLS = {
    "fillna", "ffill", "bfill", "interpolate", "combine_first", "fmax", "fmin", "nan_to_num", "nansum", "nanprod",
    "nanmean", "nanmedian", "nanmax", "nanmin", "nancumsum", "lag", "shift", "diff", "pct_change",
}  # fmt: skip
_CHOICES = {"where", "mask", "select"}
_APPLIERS = {"apply", "map", "pipe", "transform"}
COMPARISONS = {ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge", ast.Eq: "eq", ast.NotEq: "ne"}


def _last_name(node: ast.AST) -> Any:
    return getattr(node, "attr", None) or getattr(node, "id", None)


def _calls(node: ast.AST, names: set[str]) -> bool:
    return any(isinstance(part, ast.Call) and _last_name(part.func) in names for part in ast.walk(node))


def _fills(call: ast.Call) -> bool:
    name, both = _last_name(call.func), _FILLS | _TESTS
    if name in _APPLIERS:
        named = {getattr(part, "attr", None) or getattr(part, "value", None) for part in call.args}
        return bool(named & both) or any(_calls(part, both) for part in call.args)
    if name == "replace":
        return any(_last_name(node) in ("nan", "NA") for part in call.args for node in ast.walk(part))
    return name in _FILLS or any(keyword.arg == "fill_value" for keyword in call.keywords)


@dataclass
class GapPlan:
    read: set[str] = field(default_factory=set)  # names that are read with nothing to deal with their gaps
    tested: set[str] = field(default_factory=set)  # names whose gaps are asked about, and so allowed for
    sources: set[ast.AST] = field(default_factory=set)  # the outermost calls that deal with gaps
    comparisons: set[ast.AST] = field(default_factory=set)  # inside those, where they must pass gaps on

    def visit(self, node: ast.AST, covered: bool = False) -> "GapPlan":
        children = list(ast.iter_child_nodes(node))
        match node:
            case ast.Name() if not covered:
                self.read.add(node.id)
            case ast.Compare(ops=[op]) if covered and type(op) in COMPARISONS:
                self.comparisons.add(node)
            case ast.ListComp() if _calls(node, _TESTS):
                return self
            case ast.Call() if _last_name(node.func) in _TESTS:
                self.tested |= {part.id for part in ast.walk(node) if isinstance(part, ast.Name)}
                return self
            case ast.Call():
                children = children[isinstance(node.func, ast.Name) :]
                chooses = _last_name(node.func) in _CHOICES and bool(node.args)
                if chooses:
                    self.visit(node.args[0])
                    children.remove(node.args[0])
                if not covered and (_fills(node) or (chooses and _calls(node.args[0], _TESTS))):
                    self.sources.add(node)
                    covered = True
        for child in children:
            self.visit(child, covered)
        return self


def gaps_of(value: Any, count: int) -> Any:
    """The mask of the rows in which `value` is missing; False if it is not a value for each row."""
    value = getattr(value, "__wrapped__", value)  # formulaic's proxy, which pandas takes for one value
    if isinstance(value, dict):  # the columns of a spline
        return np.logical_or.reduce(np.broadcast_arrays(False, *(gaps_of(part, count) for part in value.values())))
    if not isinstance(value, pd.Series | pd.DataFrame | np.ndarray) or value.shape[:1] != (count,) or not count:
        return False
    return np.asarray(pd.isna(value)).reshape(count, -1).any(axis=1)


def compare(name: str, left: Any, right: Any) -> Any:
    """A comparison that is missing where either side is."""
    result = getattr(operator, name)(left, right)
    if not isinstance(result, pd.Series):
        return result
    missing = gaps_of(left, len(result)) | gaps_of(right, len(result))
    return result.astype("boolean").mask(missing) if np.any(missing) else result
