"""A parsed formula, and the values of its factors on a frame."""

import importlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from ..._core import Array
from ..._support import warn
from .. import columns
from . import library
from .arithmetic import number_kind
from .calls import Calls, RememberedCalls
from .expressions import ABSORBED, ONE, Expression, Kinds, Stateful, as_python, snapshot
from .gaps import gaps_of
from .panel_terms import Earlier, refuse_lost_factor, variable_of
from .syntax import Syntax, several_responses
from .values import Categorical, Numeric, Value, to_value, unwrap

_SHIFTS = {
    "shift", "diff", "pct_change", "roll", "rolling", "expanding", "ewm", "ffill", "bfill", "interpolate", "cumsum",
    "cumprod", "cummax", "cummin", "cumcount",
}  # fmt: skip


@dataclass(frozen=True)
class Evaluation:
    values: dict[str, Value]
    missing: dict[str, Array]  # by column or expression, in the order in which to blame them
    invalid: dict[str, Array]  # the part of that where an expression made NaN out of numbers, as log(-1) does
    frame: pd.DataFrame
    taken_from: tuple[pd.DataFrame, Array] | None = None  # the rows on which it was computed, and the places of its own

    def take(self, rows: Array) -> "Evaluation":
        values: dict[str, Value] = {
            text: replace(v, values=v.values[rows]) if isinstance(v, Numeric) else replace(v, codes=v.codes[rows])
            for text, v in self.values.items()
        }
        missing, invalid = (
            {name: mask[rows] for name, mask in masks.items()} for masks in (self.missing, self.invalid)
        )
        return Evaluation(values, missing, invalid, self.frame.iloc[rows], (self.frame, rows))

    def labels(self, absorbed: dict[str, list[str]]) -> dict[str, list[Any]]:
        return {name: [self.values[text] for text in texts] for name, texts in absorbed.items()}

    def incomplete(self) -> Array:
        return np.asarray(np.logical_or.reduce([np.zeros(len(self.frame), dtype=bool), *self.missing.values()]))

    def lost_to_factor(self, expression: Expression) -> int:
        """Count the rows that lack a level of this factor and would otherwise be complete."""
        value = self.values[expression.text]
        if not isinstance(value, Categorical) or not value.missing.any():
            return 0
        own = {expression.text, *expression.variables}
        others = replace(self, missing={name: part for name, part in self.missing.items() if name not in own})
        return int((value.missing & ~others.incomplete()).sum())

    def lost_to_invalid(self) -> dict[str, int]:
        """How many rows each invalid expression costs that would otherwise be complete."""
        if not self.invalid:
            return {}
        others = {
            name: part & ~self.invalid[name] if name in self.invalid else part for name, part in self.missing.items()
        }
        complete = ~replace(self, missing=others).incomplete()
        return {text: int((part & complete).sum()) for text, part in self.invalid.items()}


@dataclass(frozen=True)
class Evaluator:
    """Expressions, with the columns and the names from the caller's scope that they use."""

    expressions: dict[str, Expression]
    columns: list[str]
    scope: dict[str, Any]
    kinds: Kinds | None = None
    calls: Calls = Calls()

    def __getstate__(self) -> dict[str, Any]:
        """Modules go by name, since they can be neither pickled nor copied."""
        modules = {name: value.__name__ for name, value in self.scope.items() if isinstance(value, ModuleType)}
        return {**vars(self), "scope": {**self.scope, **modules}, "modules": list(modules)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state["scope"].update(
            {name: importlib.import_module(state["scope"][name]) for name in state.pop("modules", [])}
        )
        vars(self).update(state)

    def only(self, texts: Sequence[str]) -> "Evaluator":
        kept = {text: self.expressions[text] for text in texts}
        used = {name for part in kept.values() for name in (*part.variables, *part.functions)}
        read = {name for part in kept.values() for name in part.variables}
        return Evaluator(
            kept,
            [name for name in self.columns if name in read],
            {name: value for name, value in self.scope.items() if name in used},
            self.kinds,
            self.calls,
        )

    def _calls(self, expression: Expression, ours: bool) -> bool:
        """Whether it calls our `lag` or `diff`; or else the user's own of those names."""
        return any(
            (name in self.scope and callable(self.scope[name])) != ours
            for name in expression.functions
            if name in ("lag", "diff")
        )

    @property
    def lagged(self) -> list[str]:
        return [text for text, part in self.expressions.items() if self._calls(part, True)]

    @property
    def shifted(self) -> list[str]:
        """The expressions that go by the order of the rows, whatever their times."""
        return [text for text, part in self.expressions.items() if part.methods & _SHIFTS or self._calls(part, False)]

    def evaluate(self, frame: pd.DataFrame, stateful: Stateful, where: str = "the data") -> Evaluation:
        data = {name: columns.column(frame, name, where) for name in self.columns}
        result = Evaluation({}, {}, {}, frame)
        for text, expression in self.expressions.items():
            inputs = {name: data[name] for name in expression.variables if name in data}
            with np.errstate(all="ignore"):
                computed, sources = self._run(expression, inputs, stateful)
                result.values[text] = value = to_value(text, computed, frame.index)
            own = value.missing
            if not expression.lookup:
                passed_on = np.logical_or.reduce([own & False | gaps_of(part, len(frame)) for part in [None, *sources]])
                own, invalid = own | passed_on, own & ~passed_on
                for name, values in inputs.items():
                    gone = np.asarray(values.isna())
                    invalid = invalid & ~gone
                    if name in expression.needs:
                        result.missing[name], own = gone, own & ~gone
                if invalid.any():
                    result.invalid[text] = invalid
            if own.any():
                result.missing[text] = own | result.missing.get(text, False)
        return result

    def _run(self, expression: Expression, inputs: dict[str, pd.Series], stateful: Stateful) -> Any:
        try:
            return expression.evaluate(inputs, self.scope, self.kinds, stateful, self.calls)
        except Exception as error:
            for name, values in inputs.items():
                if columns.kind(values) == "text":
                    columns.refuse_misread_column(name, values)
            raise ValueError(f"Cannot evaluate {expression.text!r} in the formula: {error}") from error

    def not_row_wise(self, frame: pd.DataFrame, stateful: Callable[[pd.Index], Stateful]) -> list[str]:
        """The expressions, such as ``x - x.mean()``, whose value in a row depends on the other rows.

        They are found by trial: on the few rows of `frame` together, and on parts of those.
        """

        def run(expression: Expression, positions: Any) -> Array:
            part = frame.iloc[positions]
            inputs = {name: columns.column(part, name) for name in expression.variables if name in self.columns}
            with np.errstate(all="ignore"):
                computed, _ = expression.evaluate(inputs, self.scope, self.kinds, stateful(part.index), self.calls)
                value = to_value("", computed, part.index)
            if isinstance(value, Numeric):
                return value.values
            return np.array([*map(str, value.levels), ""], dtype=object)[value.codes, None]

        def row_wise(expression: Expression) -> bool:
            whole = run(expression, slice(None))
            numeric = whole.dtype != object
            order = np.argsort(whole[:, 0] if numeric else whole[:, 0].astype(str), kind="stable")
            for positions in (order[:1], order[-1:], order[: len(order) // 2 + 1], order[len(order) // 2 :]):
                part = run(expression, positions)
                if not (
                    np.allclose(part, whole[positions], 1e-9, 0, True) if numeric else (part == whole[positions]).all()
                ):
                    return False
            return True

        found = []
        for text, expression in self.expressions.items():
            try:
                if not expression.lookup and len(frame) and not row_wise(expression):
                    found.append(text)
            except Exception:  # it works on all the rows, so it fails here for want of the others
                found.append(text)
        return found


@dataclass(frozen=True)
class Formula:
    text: str
    response: str
    terms: list[Any]  # formulaic's
    evaluator: Evaluator
    per_row: dict[str, Any]  # what the caller's scope supplies one row at a time
    absorbed: dict[str, list[str]]  # as in `Syntax`
    meant: frozenset[str] = frozenset()  # likewise
    multipliers: dict[str, str] = field(default_factory=dict)  # the variable of each i(factor, variable)

    def labels(self, evaluation: Evaluation) -> dict[str, list[Any]]:
        """Those of the absorbed factors, which are `declared` if the user wrote C(...)."""
        values = evaluation.values
        return {
            name: [replace(values[text], declared=text in self.meant) for text in texts]  # type: ignore[arg-type]
            for name, texts in self.absorbed.items()
        }

    @property
    def predictors(self) -> list[str]:
        return list(dict.fromkeys([*_factors(self.terms), *self.multipliers.values()]))

    @property
    def right(self) -> Evaluator:
        """For the predictors and the absorbed factors."""
        return self.evaluator.only([*self.predictors, *(text for texts in self.absorbed.values() for text in texts)])

    def for_frame(self, values: dict[str, Any], count: int, earlier: Earlier | None) -> "Formula":
        """With more `values` in its scope, and for repeated use on the same `count` rows."""
        scope = {**self.evaluator.scope, **values}
        return replace(self, evaluator=replace(self.evaluator, scope=scope, calls=RememberedCalls(count, earlier)))

    def response_values(self, evaluation: Evaluation) -> Array:
        value = evaluation.values[self.response]
        if isinstance(value, Categorical):
            words = pd.Series(pd.Categorical.from_codes(value.codes, value.levels), evaluation.frame.index)
            columns.numbers(
                self.response, words if value.declared else words.astype(object), "The response must be a number."
            )
            return np.full(len(value.codes), np.nan)  # it has no value at all
        if value.values.shape[1] != 1:
            raise several_responses(self.response)
        return value.values[:, 0]


def _factors(terms: list[Any]) -> list[str]:
    return list(dict.fromkeys(f.expr for term in terms for f in term.factors if f.eval_method.value != "literal"))


def _is_column(value: Any, count: int, bare: bool) -> bool:
    """Whether a value from the caller's scope has one entry per row, and is not, say, a list of knots."""
    if isinstance(value, pd.Series):
        return bare or len(value) >= count
    flat = isinstance(value, list | pd.Categorical | pd.Index) or (isinstance(value, np.ndarray) and value.ndim == 1)
    return flat and len(value) == count


def _absent(name: str, expression: Expression, frame: pd.DataFrame) -> ValueError:
    error = columns.absent(name, list(frame.columns), "the data, nor a value for each row in the calling scope")
    remedy = library.remedy(name) if f"{name}(" in expression.text else None
    return ValueError(f"{name!r} is not a column of the data, nor a known function. {remedy}") if remedy else error


def _hides_level(name: str, value: Any, frame: pd.DataFrame, count: int | None) -> bool:
    """Whether the caller's scope has a value for each row under the name of an index level. That comes first."""
    if count is None or not _is_column(value, count, False):
        return False
    level = frame.index.get_level_values(name)
    if (
        isinstance(value, pd.Series)
        and frame.index.is_unique
        and value.index.is_unique
        and frame.index.isin(value.index).all()
    ):
        value = value.loc[frame.index]
    if list(value) == list(level):
        return False
    warn(
        f"{name!r} is both a level of the index and a variable in the calling scope, and they differ. "
        "The variable is used."
    )
    return True


def parse(text: Any, frame: pd.DataFrame, caller: Mapping[str, Any], count: int | None) -> Formula:
    """Parse a formula for `frame`, which stands for one of `count` rows (None if that is unknown)."""
    try:
        return _parse(text, frame, caller, count)
    except RecursionError:
        raise ValueError(
            f"The formula {text[:40]!r}... has an expression with more operations than Python can nest. Write a long "
            "sum as I(sum([a, b, ...])), or add it to the data as a column: data[columns].sum(axis=1, skipna=False)."
        ) from None


def _parse(text: Any, frame: pd.DataFrame, caller: Mapping[str, Any], count: int | None) -> Formula:
    syntax = Syntax(text)
    own = [str(name) for name in frame.columns]
    levels = [name for name in frame.index.names if isinstance(name, str) and name not in own and name in text]
    available = own + [name for name in levels if not _hides_level(name, caller.get(name), frame, count)]

    def expression_of(factor: Any) -> Expression:
        owner, dot, _ = factor.expr.partition(".")
        attribute = dot and owner in caller and factor.expr not in available
        return Expression(
            factor.expr, factor.expr == ONE or (factor.eval_method.value == "lookup" and not attribute), available
        )

    response = expression_of(syntax.response)
    effects = {code: Expression(code, False, available) for codes in syntax.absorbed.values() for code in codes}
    taken = [name for expression in (response, *effects.values()) for name in expression.variables]
    terms = syntax.terms([name for name in own if name not in taken], taken)
    factors = {f.expr: f for term in terms for f in term.factors if f.eval_method.value != "literal"}
    calls_i = [name for name in factors if name.startswith("i(") and not callable(caller.get("i"))]
    multipliers = {name: variable for name in calls_i if (variable := variable_of(as_python(name)))}
    expressions = {
        response.text: response,
        **{variable: Expression(variable, False, available) for variable in multipliers.values()},
        **{name: expression_of(factor) for name, factor in factors.items()},
        **effects,
    }
    used: dict[str, None] = {}
    scope, per_row = {}, {}
    for expression in expressions.values():
        for name in expression.variables:
            value = unwrap(caller.get(name))[0]
            if name in available:
                used[name] = None
            elif count is not None and _is_column(value, count, expression.lookup):
                used[name], per_row[name] = None, value
            elif isinstance(value, pd.DataFrame | np.ndarray) and value.shape[:1] == (count,):
                per_row[name] = value
            elif expression.lookup or not (name in caller or library.is_known(name)):
                raise _absent(name, expression, frame)
            elif name in caller:
                scope[name] = snapshot(caller[name])
        # A module or a number that happens to be called `scale` or `C` does not hide the transform.
        scope.update({name: snapshot(caller[name]) for name in expression.functions if callable(caller.get(name))})
    scope = {name: value for name, value in scope.items() if value is not library.LIBRARY.get(name, ...)}
    for expression in expressions.values():
        if {"C", "i"} & set(expression.functions):
            overridden = [name for name in expression.functions if callable(scope.get(name))]
            refuse_lost_factor(expression.text, as_python(expression.text.removeprefix(ABSORBED)), overridden)
    found = {
        name: number_kind(pd.Series(per_row[name]) if name in per_row else columns.column(frame, name)) for name in used
    }
    kinds = {name: kind for name, kind in found.items() if kind}
    return Formula(
        text,
        response.text,
        terms,
        Evaluator(expressions, list(used), scope, kinds),
        per_row,
        syntax.absorbed,
        syntax.meant,
        multipliers,
    )
