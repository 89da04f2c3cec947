"""The terms of a formula, and the ways of writing one that do not mean what they seem to."""

import re
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any

import formulaic
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import ASTNode

from ..._support import quoted, warn
from .. import columns
from . import library
from .expressions import ABSORBED, ONE

_QUOTED = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|`[^`]*`)""")


def _unreadable(text: str, error: Exception) -> ValueError:
    advice = library.remedy("factor") if "as.factor(" in text else "Put names with spaces or symbols between backticks."
    if re.search(r"\)\.\w+\(", text):
        advice = f"Put a chain of calls inside I(...). {advice}"
    return ValueError(f"Cannot read the formula {text!r}: {str(error).splitlines()[0]} {advice}")


def _refuse_instruments(text: str) -> None:
    """As fixest spells them, after a bar; or as linearmodels does, in brackets."""
    signs = "".join(token.token for token in _tokens(text) if token.kind.value in ("operator", "context"))
    if re.search(r"~.*[|[(].*~", signs):
        raise ValueError(
            f"The formula {text!r} has a first stage, but instruments are not supported. For two-stage least squares, "
            "use linearmodels or pyfixest."
        )


def _refuse_random_effects(text: str) -> None:
    """Refuse a bar inside parentheses, which is how lme4 writes a random effect."""
    depth = 0
    for token in _tokens(text):
        depth += (token.kind.value == "context") * {"(": 1, ")": -1}.get(token.token, 0)
        if depth > 0 and token.kind.value == "operator" and "|" in token.token:
            named = re.search(r"\|\s*(\w+|`[^`]*`)", text[token.source_start :])
            group = named[1] if named else "g"
            raise ValueError(
                f"The formula {text!r} has a random effect, but mixed models are not supported. For a fixed effect of "
                f"each group, write y ~ x | {group}. To allow for correlation within groups, call "
                f"fit(cov_type='cluster', cov_kwds={{'groups': {group.strip('`')!r}}}). For random effects, use "
                "statsmodels' MixedLM."
            )


def several_responses(text: str) -> ValueError:
    return ValueError(
        f"The response {text!r} has several columns, and must be a single one. Fit each in turn, or write "
        f"I({text if '+' in text else 'a + b'}) for a sum."
    )


def _nodes(tree: Any) -> Iterator[Any]:
    """The operators of a tree, which may be too deep for recursion."""
    todo = [tree]
    while todo:
        if isinstance(node := todo.pop(), ASTNode):
            yield node
            todo += node.args


def _written(factor: Any) -> str:
    return (
        columns.code_name(factor.expr)
        if factor.eval_method.value == "lookup" and "." not in factor.expr
        else str(factor.expr)
    )


# Parsing takes as long as a small fit, and loops repeat one formula.
@lru_cache(maxsize=32)
def _tree(code: str) -> Any:
    return DefaultFormulaParser().get_ast(code, context={})


def _context(available: Sequence[str]) -> dict[str, Any]:
    return {"__formulaic_variables_available__": list(available), "__formulaic_variables_used_lhs__": []}


@lru_cache(maxsize=32)
def _right_side(code: str, available: tuple[str, ...]) -> Any:
    return formulaic.Formula.from_spec(code, context=_context(available)).rhs


@lru_cache(maxsize=32)
def _tokens(text: str) -> tuple[Any, ...]:
    return tuple(tokenize(text))


class Syntax:
    """A formula, read as far as it can be without the data."""

    def __init__(self, text: Any) -> None:
        if not isinstance(text, str):
            raise TypeError(f"formula must be a string such as 'y ~ x1 + x2'; got {text!r}.")
        self.text = self._code = text
        try:
            _refuse_instruments(text)
            _refuse_random_effects(text)
            for token in reversed(
                [token for token in _tokens(text) if token.token == "1" and token.kind.value == "name"]
            ):
                start = text.index(ONE, max(token.source_start - 1, 0))
                self._code = f"{self._code[:start]}{{{ONE}}}{self._code[start + len(ONE) :]}"
            tree = _tree(self._code)
        except (FormulaicError, SyntaxError) as error:
            raise _unreadable(text, error) from None
        if not isinstance(tree, ASTNode) or tree.operator.symbol != "~" or len(tree.args) != 2:
            raise self._shapeless()
        left, self._right = tree.args
        self.absorbed: dict[str, list[str]] = {}  # by name, the expressions whose cells are a factor's levels
        self.meant = frozenset[str]()  # those of the expressions that were written in C(...)
        if isinstance(self._right, ASTNode) and self._right.operator.symbol == "|":
            self._right, effects = self._right.args
            self._read_effects(effects)
            self._code = self._code[: self._position("|", self._code)] + " + 1"  # the effects hold a constant
        if isinstance(left, ASTNode):
            self._refuse_arithmetic({node.operator.symbol for node in _nodes(left)})
        self.response = left.to_factor()
        if self.response.eval_method.value == "literal":
            raise self._shapeless()

    @staticmethod
    def _position(symbol: str, text: str) -> int:
        token = next(token for token in _tokens(text) if token.kind.value == "operator" and symbol in token.token)
        return text.index(symbol, token.source_start)

    def _read_effects(self, node: Any) -> None:
        def leaves(node: Any, symbols: tuple[str, ...]) -> list[Any]:
            joins = isinstance(node, ASTNode) and node.operator.symbol in symbols
            return [leaf for part in node.args for leaf in leaves(part, symbols)] if joins else [node]

        for term in leaves(node, ("+",))[1:]:  # formulaic puts an intercept first
            parts = leaves(term, (":", "^"))
            if any(
                isinstance(part, ASTNode) or part.kind.value == "value" or re.match(r"\w+\[\w+]", part.token)
                for part in parts
            ):
                break
            factors = [part.to_factor() for part in parts]
            codes = [
                f"`{f.expr}`" if f.eval_method.value == "lookup" and not f.expr.isidentifier() else f.expr
                for f in factors
            ]
            bare = [re.sub(r"^C\(([^(),]*)\)$", r"\1", code) for code in codes]
            self.absorbed[":".join(code.strip("`") for code in bare)] = [ABSORBED + code for code in bare]
            self.meant |= {ABSORBED + own for own, code in zip(bare, codes, strict=True) if code.startswith("C(")}
        else:
            if self.absorbed and not any(node.operator.symbol == "|" for node in _nodes(self._right)):
                return
        raise ValueError(
            f"Cannot read the absorbed effects in {self.text!r}. After a single |, list factors or their cells, as in "
            "y ~ x | firm + industry:year. Varying slopes and instruments are not available."
        )

    def _shapeless(self) -> ValueError:
        return ValueError(f"formula must have the form 'response ~ predictors'; got {self.text!r}.")

    def _refuse_arithmetic(self, symbols: set[str]) -> None:
        if symbols & {"~", "|", "."}:
            raise self._shapeless()
        left = self.text[: self._position("~", self.text)].strip()
        if symbols == {"+"}:
            raise several_responses(left)
        meant = "".join(part if i % 2 else part.replace("^", "**") for i, part in enumerate(_QUOTED.split(left)))
        raise ValueError(
            f"The response {left!r} would not be computed as it is written: in a formula, operators join terms. "
            f"Write I({meant}) ~ ... to have the arithmetic done."
        )

    def terms(self, others: list[str], responses: list[str]) -> list[Any]:
        """Those on the right, where a dot stands for the `others` of the data's columns."""
        available = [ONE if name == "1" else name for name in others]
        try:
            right = _right_side(self._code, tuple(available) if "." in self._code else ())
        except (FormulaicError, SyntaxError) as error:
            raise _unreadable(self.text, error) from None
        if not isinstance(right, formulaic.SimpleFormula):
            raise self._shapeless()
        if not len(right):
            raise ValueError(f"The formula {self.text!r} has no predictor and no intercept.")
        if self.absorbed and len(right) == 1:
            raise ValueError(f"The formula {self.text!r} has no predictor before the |.")
        self._warn_of_idle_operators(_context(available), responses)
        return list(right)

    def _warn_of_idle_operators(self, context: dict[str, Any], responses: list[str]) -> None:
        absent, collapsed = [], []
        nodes = list(_nodes(self._right))
        harmless = {"1", *(responses if any(node.operator.symbol == "." for node in nodes) else [])}
        for node in (
            node for node in nodes if node.operator.symbol in ("-", "**", "^", ":", "*") and len(node.args) == 2
        ):
            left, right = (list(side.to_terms(context=context)) for side in node.args)
            if node.operator.symbol == "-":
                absent += [str(term) for term in right if term not in left and str(term) not in harmless]
            elif node.operator.symbol in ("**", "^"):
                if len(left) == 1 and str(right[0]) != "1":
                    base = " * ".join(map(_written, left[0].factors))
                    collapsed.append(f"I({f'({base})' if len(left[0].factors) > 1 else base}**{right[0]})")
            elif len(left) == 1 or set(left) != set(right):  # (a + b):(a + b) is a way to write all the interactions
                first, second = ({f for term in side for f in term.factors} for side in (left, right))
                collapsed += [
                    f"I({_written(f)}**2)" for f in sorted(first & second) if f.eval_method.value != "literal"
                ]
        if absent:
            warn(
                f"The formula removes {quoted(absent)}, which is not among its terms, so that has no effect. For a "
                "difference, write I(a - b)."
            )
        if collapsed:
            warn(
                "In a formula, a term crossed with itself or raised to a power is just that term again, so the model "
                f"has no such power. Write {', '.join(dict.fromkeys(collapsed))}."
            )


def respelt(text: str, names: list[str]) -> str:
    """`text` with each expression spaced and quoted as it is in `names`, which formulaic has tidied."""
    pieces, start = [], 0
    while found := re.compile(r"[A-Za-z_][\w.]*\(|\{").search(text, start):
        end, tidy = found.end(), found[0]
        for close in re.compile(r"[)}]").finditer(text, end):
            try:
                (term,) = formulaic.Formula("0 + " + text[found.start() : close.end()])
            except (FormulaicError, SyntaxError, ValueError):
                continue
            if any(term.factors[0].expr in name for name in names):
                end, tidy = close.end(), term.factors[0].expr
            break
        pieces += [text[start : found.start()], tidy]
        start = end
    return "".join([*pieces, text[start:]])
