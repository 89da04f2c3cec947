"""A parsed formula, and the values of its factors on a frame."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError

from ..._core import Array
from .. import columns
from .expressions import Categorical, Expression, Numeric, Stateful, Value, is_known, snapshot, to_value, unwrap


@dataclass(frozen=True)
class Evaluation:
    values: dict[str, Value]
    missing: dict[str, Array]  # by column or expression, in the order in which to blame them
    invalid: list[str]  # expressions that made NaN out of numbers, as log(-1) does
    frame: pd.DataFrame

    def incomplete(self, count: int, ignoring: Sequence[str] = ()) -> Array:
        mask = np.zeros(count, dtype=bool)
        for name, part in self.missing.items():
            if name not in ignoring:
                mask |= part
        return mask

    def lost_to_invalid(self, count: int) -> dict[str, int]:
        """How many rows each invalid expression costs that would otherwise be complete."""
        complete = ~self.incomplete(count, self.invalid)
        return {text: int((self.missing[text] & complete).sum()) for text in self.invalid}


@dataclass(frozen=True)
class Evaluator:
    """Expressions, with the columns and the names from the caller's scope that they use."""

    expressions: dict[str, Expression]
    columns: list[str]
    scope: dict[str, Any]

    def only(self, texts: Sequence[str]) -> "Evaluator":
        kept = {text: self.expressions[text] for text in texts}
        used = {name for part in kept.values() for name in (*part.variables, *part.functions)}
        read = {name for part in kept.values() for name in part.variables}
        return Evaluator(
            kept,
            [name for name in self.columns if name in read],
            {name: value for name, value in self.scope.items() if name in used},
        )

    def evaluate(self, frame: pd.DataFrame, stateful: Stateful, where: str = "the data") -> Evaluation:
        data = {name: columns.column(frame, name, where) for name in self.columns}
        result = Evaluation({}, {}, [], frame)
        for text, expression in self.expressions.items():
            inputs = {name: data[name] for name in expression.variables if name in data}
            with np.errstate(all="ignore"):
                value = to_value(text, self._run(expression, inputs, stateful), frame.index)
            own = value.missing
            if not expression.lookup and not expression.takes_missing:
                # A comparison or a cast can hide a missing input, so it is looked for at the source.
                for name, values in inputs.items():
                    result.missing[name] = gone = np.asarray(values.isna())
                    own = own & ~gone
            if own.any():
                result.missing[text] = own | result.missing.get(text, False)
                if not expression.lookup and not expression.takes_missing:
                    result.invalid.append(text)
            result.values[text] = value
        return result

    def _run(self, expression: Expression, inputs: dict[str, pd.Series], stateful: Stateful) -> Any:
        try:
            return expression.evaluate(inputs, self.scope, stateful)
        except Exception as error:
            for name, values in inputs.items():
                if columns.kind(values) == "text":
                    columns.refuse_misread(name, values.dropna().unique(), as_factor=False)
            raise ValueError(f"Cannot evaluate {expression.text!r} in the formula: {error}") from error

    def not_row_wise(self, frame: pd.DataFrame, stateful: Callable[[pd.Index], Stateful]) -> list[str]:
        """The expressions, such as ``x - x.mean()``, whose value in a row depends on the other rows.

        They are found by trial: on the few rows of `frame` together, and on parts of those.
        """

        def run(expression: Expression, positions: Any) -> Array:
            part = frame.iloc[positions]
            inputs = {name: part[name] for name in expression.variables if name in self.columns}
            with np.errstate(all="ignore"):
                value = to_value("", expression.evaluate(inputs, self.scope, stateful(part.index)), part.index)
            if isinstance(value, Numeric):
                return value.values
            return np.asarray(value.levels.astype(str).to_numpy(dtype=object)[value.codes, None])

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

    @property
    def predictors(self) -> list[str]:
        return _factors(self.terms)

    def with_scope(self, values: dict[str, Any]) -> "Formula":
        return replace(self, evaluator=replace(self.evaluator, scope={**self.evaluator.scope, **values}))

    def response_values(self, evaluation: Evaluation) -> Array:
        value = evaluation.values[self.response]
        if isinstance(value, Categorical):
            levels = pd.Series(value.levels, dtype="category" if value.declared else object)
            columns.numbers(self.response, levels, "The response must be a number.")
            return np.full(len(value.codes), np.nan)  # it has no value at all
        if value.values.shape[1] != 1:
            raise _several_responses(self.response)
        return value.values[:, 0]


def _factors(terms: list[Any]) -> list[str]:
    return list(dict.fromkeys(f.expr for term in terms for f in term.factors if f.eval_method.value != "literal"))


def _several_responses(text: str) -> ValueError:
    return ValueError(
        f"The response {text!r} has several columns, and must be a single one. Fit each in turn, or write "
        "I(a + b) for a sum."
    )


def _is_column(value: Any, count: int, bare: bool) -> bool:
    """Whether a value from the caller's scope has one entry per row, and is not, say, a list of knots."""
    if isinstance(value, pd.Series):
        return bare or len(value) >= count
    flat = isinstance(value, list | pd.Categorical | pd.Index) or (isinstance(value, np.ndarray) and value.ndim == 1)
    return flat and len(value) == count


def parse(text: Any, names: Sequence[Any], caller: Mapping[str, Any], count: int | None) -> Formula:
    """Parse a formula for a frame with columns `names` and `count` rows (None if that is unknown)."""
    if not isinstance(text, str):
        raise TypeError(f"formula must be a string such as 'y ~ x1 + x2'; got {text!r}.")
    available = [name for name in names if isinstance(name, str)]
    try:
        parsed = formulaic.Formula.from_spec(text, context={"__formulaic_variables_available__": available})
    except (FormulaicError, SyntaxError) as error:
        raise ValueError(
            f"Cannot read the formula {text!r}: {str(error).splitlines()[0]} Put names with spaces or symbols "
            "between backticks."
        ) from None
    left, right = getattr(parsed, "lhs", None), getattr(parsed, "rhs", None)
    if not isinstance(left, formulaic.SimpleFormula) or not isinstance(right, formulaic.SimpleFormula) or not left:
        raise ValueError(f"formula must have the form 'response ~ predictors'; got {text!r}.")
    if len(left) > 1 or len(left[0].factors) > 1:
        raise _several_responses(text.partition("~")[0].strip())
    if not len(right):
        raise ValueError(f"The formula {text!r} has no predictor and no intercept.")

    def is_name(factor: Any) -> bool:
        owner, dot, _ = factor.expr.partition(".")
        attribute = dot and owner in caller and factor.expr not in available
        return factor.eval_method.value == "lookup" and not attribute

    expressions = {
        factor.expr: Expression(factor.expr, is_name(factor), available)
        for term in (*left, *right)
        for factor in term.factors
        if factor.eval_method.value != "literal"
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
            elif expression.lookup or not (name in caller or is_known(name)):
                raise columns.absent(name, names, "the data, nor a value for each row in the calling scope")
            elif name in caller:
                scope[name] = snapshot(caller[name])
        # A module or a number that happens to be called `scale` or `C` does not hide the transform.
        scope.update({name: caller[name] for name in expression.functions if callable(caller.get(name))})
    return Formula(text, left[0].factors[0].expr, list(right), Evaluator(expressions, list(used), scope), per_row)
