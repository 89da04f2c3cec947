"""The Python expressions in a formula, such as ``np.log(x)`` or ``center(x)``, and their values."""

import ast
import builtins
import copy
import re
import unicodedata
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues
from formulaic.transforms import TRANSFORMS

from ..._core import Array
from .. import columns

# Called for a transform that learns from the data: (key, transform, arguments, keywords) -> its value.
Stateful = Callable[[str, Any, tuple[Any, ...], dict[str, Any]], Any]

_QUOTING = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]*)`""")
_TAKES_MISSING = re.compile(
    r"\b(fillna|ffill|bfill|interpolate|nan_to_num|isna|isnan|isnull|notna|notnull|lag|shift)\b"
)
_CALL = "_robustlm_call"


@dataclass(frozen=True)
class Numeric:
    values: Array  # one row per row, one column per name
    names: list[Any] | None  # None for a single column that needs no name
    metadata: Any = None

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

    @property
    def missing(self) -> Array:
        return self.codes < 0


Value = Numeric | Categorical


def as_python(text: str) -> str:
    """An expression with its backticks written as calls of Q."""
    return _QUOTING.sub(lambda match: match[1] or f"Q({match[2]!r})", text).strip()


class Expression:
    """One factor of a formula. A `lookup` is a bare name, which may hold any character."""

    def __init__(self, text: str, lookup: bool, data_columns: list[str]) -> None:
        self.text, self.lookup = text, lookup
        self.is_factor = not lookup and bool(re.match(r"C\s*\(", text))
        self._aliases: dict[str, str] = {}  # identifier in the code -> the name that it stands for
        self._data_columns = data_columns
        quoted = f"Q({text!r})" if lookup else as_python(text)
        try:
            self._tree = self._rewrite(ast.parse(quoted, mode="eval"))
        except SyntaxError as error:
            raise ValueError(f"Cannot read {text!r} in the formula: {error.msg}.") from None
        names = [node for node in ast.walk(self._tree) if isinstance(node, ast.Name | ast.arg)]
        bound = {node.arg for node in names if isinstance(node, ast.arg)}
        bound |= {node.id for node in names if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
        known = {unicodedata.normalize("NFKC", name): name for name in data_columns}  # as Python reads identifiers
        for node in names:
            if isinstance(node, ast.Name) and node.id not in bound | {_CALL}:
                self._aliases.setdefault(node.id, node.id if node.id in data_columns else known.get(node.id, node.id))

    def _alias(self, name: str, prefix: str) -> ast.Name:
        identifier = f"_{prefix}{len(self._aliases)}"
        self._aliases[identifier] = name
        return ast.Name(identifier, ast.Load())

    def _rewrite(self, tree: ast.Expression) -> ast.Expression:
        """Turn quoted and dotted column names into identifiers, and route every call through `_CALL`."""
        expression = self

        class Rewriter(ast.NodeTransformer):
            def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
                name = ast.unparse(node)
                return (
                    expression._alias(name, "value") if name in expression._data_columns else self.generic_visit(node)
                )

            def visit_Call(self, node: ast.Call) -> ast.AST:
                match node:
                    case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str() as name)]):
                        return expression._alias(name, "value")
                key = ast.Constant(expression._call_key(node))
                named = node.func.id if isinstance(node.func, ast.Name) else None
                if named is not None and (named in expression._data_columns or named in TRANSFORMS):
                    function: Any = expression._alias(named, "function")
                else:
                    function = self.visit(node.func)
                arguments = [key, function, *map(self.visit, node.args)]
                return ast.Call(ast.Name(_CALL, ast.Load()), arguments, list(map(self.visit, node.keywords)))

        self._calls = 0
        return ast.fix_missing_locations(Rewriter().visit(tree))  # type: ignore[no-any-return]

    def _call_key(self, node: ast.Call) -> str:
        """A name for one call that stays the same in every version of Python: its place in the text."""
        self._calls += 1
        return f"{self.text}#{self._calls}"

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_code"}

    @cached_property
    def _code(self) -> Any:
        return compile(self._tree, "<formula>", "eval")

    @property
    def variables(self) -> list[str]:
        """The names that it reads as values; a column of that name comes before any other meaning."""
        return list(dict.fromkeys(name for key, name in self._aliases.items() if not key.startswith("_function")))

    @property
    def functions(self) -> list[str]:
        """The names that it calls, and that a column of the same name therefore does not hide."""
        return [name for key, name in self._aliases.items() if key.startswith("_function")]

    @property
    def takes_missing(self) -> bool:
        """Whether it can give a meaningful value where one of its columns is missing."""
        return not self.lookup and bool(_TAKES_MISSING.search(self.text))

    def evaluate(self, data: Mapping[str, pd.Series], scope: Mapping[str, Any], stateful: Stateful) -> Any:
        def call(key: str, function: Any, /, *args: Any, **kwargs: Any) -> Any:
            if getattr(function, "__is_stateful_transform__", False):
                return stateful(key, function, args, kwargs)
            return function(*args, **kwargs)

        def run(keep_integers: bool) -> Any:
            names: dict[str, Any] = {_CALL: call}
            for key, name in self._aliases.items():
                if name in data and not key.startswith("_function"):
                    names[key] = data[name] if self.lookup else _for_arithmetic(data[name], keep_integers)
                elif name in scope and (callable(scope[name]) or not key.startswith("_function")):
                    names[key] = scope[name]
                else:
                    names[key] = TRANSFORMS.get(name, getattr(builtins, name, None))
            return eval(self._code, names)

        try:
            return run(self.is_factor)
        except (TypeError, IndexError, KeyError):
            return run(not self.is_factor)  # indexing and bit operations need the integers as they were


def _for_arithmetic(values: pd.Series, keep_integers: bool) -> pd.Series:
    """Numbers as float64, so that ``x**3`` neither overflows an integer nor rounds to float32."""
    if values.dtype == np.dtype(float) or columns.kind(values) != "number":
        return values.copy()  # a user's function may write to its argument
    inferred = pd.api.types.infer_dtype(values, skipna=True)
    if inferred == "boolean":
        return values.astype("boolean" if values.hasnans else bool)
    if keep_integers:
        return values.astype("Int64" if values.hasnans else np.int64) if inferred == "integer" else values.copy()
    return pd.Series(columns.floats(values), index=values.index, name=values.name)


def is_known(name: str) -> bool:
    return name in TRANSFORMS or hasattr(builtins, name)


def snapshot(value: Any) -> Any:
    """A value from the caller's scope, safe from later changes to it."""
    if isinstance(value, ModuleType) or callable(value):
        return value
    try:
        return copy.deepcopy(value)
    except (TypeError, copy.Error):
        return value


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
    series = [part if isinstance(part, pd.Series) else pd.Series(part) for part in parts.values()]
    if None not in parts:
        values = np.array([columns.numbers(text, part, "Use C(...) for a factor.") for part in series]).T
        return Numeric(values.reshape(len(index), len(parts)), list(parts), metadata)
    found = columns.kind(series[0])
    if not declared and found not in ("category", "text"):
        columns.refuse_special(text, series[0], found)
        return Numeric(columns.floats(series[0])[:, None], None, metadata)
    if isinstance(series[0].dtype, pd.CategoricalDtype):
        return Categorical(series[0].cat.codes.to_numpy(), series[0].cat.categories, True, True, metadata)
    codes, levels = pd.factorize(series[0])
    return Categorical(codes, pd.Index(levels), False, declared or found == "category", metadata)
