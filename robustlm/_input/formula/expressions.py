"""The Python expressions in a formula, such as ``np.log(x)`` or ``center(x)``, and how they are run."""

import ast
import builtins
import copy
import operator
import re
import unicodedata
from collections.abc import Callable, Mapping
from functools import cached_property
from types import ModuleType
from typing import Any

import pandas as pd
from formulaic.transforms import TRANSFORMS

from . import arithmetic, gaps, library
from .calls import Calls
from .pickled_trees import HoldsSyntaxTree

# Called for a transform that learns from the data: (key, transform, arguments, keywords) -> its value.
Stateful = Callable[[str, Any, tuple[Any, ...], dict[str, Any]], Any]
Kinds = Mapping[str, str]  # of the columns that held numbers in the fit

ONE = "`1`"  # a column of that name, which formulaic would take for the intercept
ABSORBED = "| "  # starts the text of an absorbed factor, which is a factor whatever the user calls C
_QUOTING = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]*)`""")
_HOOKS = [f"_robustlm_{name}" for name in ("call", "operate", "compare", "source", "factor")]
_CALL, _OPERATE, _COMPARE, _SOURCE, _FACTOR = _HOOKS
_OPERATORS = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Pow: "pow", ast.LShift: "lshift", ast.BitXor: "xor"}


def as_python(text: str) -> str:
    """An expression with its backticks written as calls of Q."""
    return _QUOTING.sub(lambda match: match[1] or f"Q({match[2]!r})", text).strip()


def _hook(name: str, *args: Any, keywords: Any = ()) -> ast.Call:
    values = [ast.Constant(value) if isinstance(value, str) else value for value in args]
    return ast.Call(ast.Name(name, ast.Load()), values, list(keywords))


class _Aliaser(ast.NodeTransformer):
    """Turns quoted and dotted column names into identifiers."""

    def __init__(self, data_columns: list[str]) -> None:
        self.data_columns, self.aliases = data_columns, dict[str, str]()

    def alias(self, name: str, prefix: str) -> ast.Name:
        identifier = f"_{prefix}{len(self.aliases)}"
        self.aliases[identifier] = name
        return ast.Name(identifier, ast.Load())

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        name = ast.unparse(node)
        return self.alias(name, "value") if name in self.data_columns else self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        match node:
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str() | int() as name)]):
                return self.alias(str(name), "value")
        return self.generic_visit(node)


class _Router(ast.NodeTransformer):
    """Sends calls and arithmetic through our hooks."""

    def __init__(self, text: str, names: _Aliaser, plan: gaps.GapPlan) -> None:
        self.text, self.names, self.plan, self.count = text, names, plan, 0

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.count += 1
        key = f"{self.text}#{self.count}"  # its place in the text, which is the same in every version of Python
        named = node.func.id if isinstance(node.func, ast.Name) else None
        hidden = named is not None and (named in self.names.data_columns or named in library.LIBRARY)
        function = self.names.alias(str(named), "function") if hidden else self.visit(node.func)
        call = _hook(_CALL, key, function, *map(self.visit, node.args), keywords=map(self.visit, node.keywords))
        return _hook(_SOURCE, call) if node in self.plan.sources else call

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        name = _OPERATORS.get(type(node.op))
        return node if name is None else _hook(_OPERATE, name, node.left, node.right)

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        self.generic_visit(node)
        if node not in self.plan.comparisons:
            return node
        return _hook(_COMPARE, gaps.COMPARISONS[type(node.ops[0])], node.left, node.comparators[0])


class Expression(HoldsSyntaxTree):
    """One factor of a formula. A `lookup` is a bare name, which may hold any character."""

    def __init__(self, text: str, lookup: bool, data_columns: list[str]) -> None:
        self.text, self.lookup = text, lookup
        absorbed = not lookup and text.startswith(ABSORBED)
        self.is_factor = absorbed or (not lookup and bool(re.match(r"C\s*\(", text)))
        try:
            tree = ast.parse(
                f"Q({text!r})" if lookup and text != ONE else as_python(text.removeprefix(ABSORBED)), mode="eval"
            )
        except SyntaxError as error:
            raise ValueError(f"Cannot read {text!r} in the formula: {error.msg}.") from None
        aliaser = _Aliaser(data_columns)
        plan = gaps.GapPlan().visit(aliaser.visit(tree))
        body = _Router(text, aliaser, plan).visit(tree).body
        self._tree = ast.fix_missing_locations(ast.Expression(_hook(_FACTOR, body) if absorbed else body))
        self._aliases = aliaser.aliases  # identifier in the code -> the name that it stands for
        names = [node for node in ast.walk(self._tree) if isinstance(node, ast.Name | ast.arg)]
        bound = {node.arg for node in names if isinstance(node, ast.arg)}
        bound |= {node.id for node in names if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
        for node in names:
            if isinstance(node, ast.Name) and node.id not in {*bound, *_HOOKS, *self._aliases}:
                spelt = (
                    name for name in data_columns if unicodedata.normalize("NFKC", name) == node.id
                )  # as Python does
                self._aliases[node.id] = node.id if node.id in data_columns else next(spelt, node.id)
        read, tested = ({self._aliases.get(key) for key in keys} for keys in (plan.read, plan.tested))
        self.needs = read - tested  # the names without which a row is missing

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_code"}

    @cached_property
    def _code(self) -> Any:
        return compile(self._tree, "<formula>", "eval")

    def __deepcopy__(self, memo: dict[int, Any]) -> "Expression":
        """An expression never changes, and the tree of a long sum is too deep to copy."""
        return self

    @property
    def methods(self) -> set[str]:
        """The names that follow a dot in it."""
        return {node.attr for node in ast.walk(self._tree) if isinstance(node, ast.Attribute)}

    @property
    def variables(self) -> list[str]:
        """The names that it reads as values; a column of that name comes before any other meaning."""
        return list(dict.fromkeys(name for key, name in self._aliases.items() if not key.startswith("_function")))

    @property
    def functions(self) -> list[str]:
        """The names that it calls, and that a column of the same name therefore does not hide."""
        return [name for key, name in self._aliases.items() if key.startswith("_function")]

    def evaluate(
        self,
        data: Mapping[str, pd.Series],
        scope: Mapping[str, Any],
        kinds: Kinds | None,
        stateful: Stateful,
        calls: Calls,
    ) -> tuple[Any, list[Any]]:
        """Its value, and that of each call in it that deals with missing values.

        A design saved in format 1 has no `kinds`. It is run as it was fitted: on floats, and with no guards.
        """
        guarded = kinds is not None

        def call(key: str, function: Any, /, *args: Any, **kwargs: Any) -> Any:
            function, *given = map(library.from_patsy, (function, *args))
            args, kwargs = tuple(given), {name: library.from_patsy(value) for name, value in kwargs.items()}
            args, kwargs = library.data_first(function, args, kwargs)
            library.refuse_too_wide(function, args, kwargs)
            if getattr(function, "__is_stateful_transform__", False):
                return stateful(key, function, args, kwargs)
            return calls.call(function, args, kwargs) if guarded else function(*args, **kwargs)

        def run(integers: bool) -> tuple[Any, list[Any]]:
            sources: list[Any] = []

            def source(value: Any) -> Any:
                sources.append(value)
                return value

            operate = arithmetic.operate if guarded else lambda name, *sides: getattr(operator, name)(*sides)
            names: dict[str, Any] = {_CALL: call, _OPERATE: operate, _COMPARE: gaps.compare, _SOURCE: source}
            names[_FACTOR] = TRANSFORMS["C"]
            for key, name in self._aliases.items():
                if name in data and not key.startswith("_function"):
                    names[key] = self._column(data[name], (kinds or {}).get(name), integers)
                elif name in scope and (callable(scope[name]) or not key.startswith("_function")):
                    names[key] = scope[name]
                else:
                    names[key] = (library.LIBRARY if guarded else TRANSFORMS).get(name, getattr(builtins, name, None))
            return eval(self._code, names), sources

        try:
            return run(guarded or self.is_factor)
        except (TypeError, ValueError, IndexError, KeyError):  # not every function takes integers with gaps, or floats
            return run(not (guarded or self.is_factor))

    def _column(self, values: pd.Series, fitted: str | None, integers: bool) -> pd.Series:
        if self.lookup:
            return values
        own = arithmetic.number_kind(values)
        kind = fitted or own
        if self.is_factor and kind == own == "float":  # a level keeps the digits that it has
            return values.copy()
        return arithmetic.as_kind(values, "float" if kind == "integer" and not integers else kind)


def snapshot(value: Any) -> Any:
    """A value from the caller's scope, safe from later changes to it."""
    value = library.from_patsy(value)
    if isinstance(value, ModuleType) or callable(value):
        return value
    try:
        return copy.deepcopy(value)
    except (TypeError, copy.Error):
        return value
