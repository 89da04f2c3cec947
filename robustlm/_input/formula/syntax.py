"""Split a formula into its response, terms and absorbed fixed effects, and catch misleading ways to write one.

Absorbed fixed effects are the factors after ``|``, as in ``y ~ x | firm``, which get no dummy columns. formulaic calls
each operand of a term a "factor", even if it is numeric, and evaluates it as a "lookup" (a column name), a "literal" (a
constant) or Python code. Its "context" tokens are brackets.
"""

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


def _parse_error(text: str, error: Exception) -> ValueError:
    """Return the error for a formula that formulaic cannot parse, with advice on the likely cause."""
    advice = library.remedy("factor") if "as.factor(" in text else "Put names with spaces or symbols between backticks."
    if re.search(r"\)\.\w+\(", text):
        advice = f"Put a chain of calls inside I(...). {advice}"
    return ValueError(f"Cannot read the formula {text!r}: {str(error).splitlines()[0]} {advice}")


def _refuse_instruments(text: str) -> None:
    """Raise a ValueError if the formula has an IV first stage, in fixest's or linearmodels' syntax."""
    signs = "".join(token.token for token in _tokens(text) if token.kind.value in ("operator", "context"))
    # A first stage is a second ~ after a bar or an opening bracket, as in y ~ x | d ~ z or y ~ x + [d ~ z].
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
    """Return the error for a left-hand side `text` that has more than one column."""
    return ValueError(
        f"The response {text!r} has several columns, and must be a single one. Fit each in turn, or write "
        f"I({text if '+' in text else 'a + b'}) for a sum."
    )


def _nodes(tree: Any) -> Iterator[Any]:
    """Yield the operator nodes of formulaic's syntax tree. A long formula is too deep to walk by recursion."""
    todo = [tree]
    while todo:
        if isinstance(node := todo.pop(), ASTNode):
            yield node
            todo += node.args


def _as_code(factor: Any) -> str:
    """Return one of formulaic's factors as it must be written inside I(...), quoted if its name needs that."""
    is_column = factor.eval_method.value == "lookup" and "." not in factor.expr
    return columns.code_name(factor.expr) if is_column else str(factor.expr)


# Parsing is cached, because it takes as long as a small fit and users often fit one formula in a loop.
@lru_cache(maxsize=32)
def _tree(code: str) -> Any:
    """Return formulaic's syntax tree of a formula."""
    return DefaultFormulaParser().get_ast(code, context={})


def _context(available: Sequence[str]) -> dict[str, Any]:
    """Return the context that tells formulaic to expand a dot into the columns `available`."""
    return {"__formulaic_variables_available__": list(available), "__formulaic_variables_used_lhs__": []}


@lru_cache(maxsize=32)
def _right_side(code: str, available: tuple[str, ...]) -> Any:
    """Return formulaic's terms of the right-hand side, with a dot expanded into the columns `available`."""
    return formulaic.Formula.from_spec(code, context=_context(available)).rhs


@lru_cache(maxsize=32)
def _tokens(text: str) -> tuple[Any, ...]:
    """Return formulaic's tokens of a formula."""
    return tuple(tokenize(text))


class Syntax:
    """The structure of a formula, as far as it can be determined without the data.

    `response` is formulaic's factor for the left-hand side. `absorbed` maps the name of each fixed effect after the
    ``|`` to the expressions whose interaction defines it. `declared` holds the absorbed expressions that the user
    wrapped in ``C(...)``.
    """

    def __init__(self, text: Any) -> None:
        if not isinstance(text, str):
            raise TypeError(f"formula must be a string such as 'y ~ x1 + x2'; got {text!r}.")
        self.text = self._code = text
        try:
            _refuse_instruments(text)
            _refuse_random_effects(text)
            # Put braces around a column named `1`, so that formulaic does not take it for the intercept.
            ones = [token for token in _tokens(text) if token.token == "1" and token.kind.value == "name"]
            for token in reversed(ones):
                start = text.index(ONE, max(token.source_start - 1, 0))
                self._code = f"{self._code[:start]}{{{ONE}}}{self._code[start + len(ONE) :]}"
            tree = _tree(self._code)
        except (FormulaicError, SyntaxError) as error:
            raise _parse_error(text, error) from None
        if not isinstance(tree, ASTNode) or tree.operator.symbol != "~" or len(tree.args) != 2:
            raise self._form_error()
        left, self._right = tree.args
        self.absorbed: dict[str, list[str]] = {}
        self.declared = frozenset[str]()
        if isinstance(self._right, ASTNode) and self._right.operator.symbol == "|":
            self._right, effects = self._right.args
            self._read_effects(effects)
            self._code = self._code[: self._position("|", self._code)] + " + 1"  # fixed effects span the intercept
        if isinstance(left, ASTNode):
            self._refuse_arithmetic({node.operator.symbol for node in _nodes(left)})
        self.response = left.to_factor()
        if self.response.eval_method.value == "literal":
            raise self._form_error()

    @staticmethod
    def _position(symbol: str, text: str) -> int:
        """Return the position in `text` of the first formula operator `symbol`, ignoring quotes and calls."""
        token = next(token for token in _tokens(text) if token.kind.value == "operator" and symbol in token.token)
        return text.index(symbol, token.source_start)

    def _read_effects(self, node: Any) -> None:
        """Fill `absorbed` and `declared` from `node`, the tree after the ``|``, or raise if it is not valid."""

        def leaves(node: Any, symbols: tuple[str, ...]) -> list[Any]:
            """Return the operands that the operators `symbols` join in the tree `node`."""
            joins = isinstance(node, ASTNode) and node.operator.symbol in symbols
            return [leaf for part in node.args for leaf in leaves(part, symbols)] if joins else [node]

        for term in leaves(node, ("+",))[1:]:  # formulaic puts an intercept first
            # Stop, and raise below, at another operator, a constant, or a varying slope such as firm[x].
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
            # Every absorbed expression is categorical, so C(g) is stored as g, behind the marker prefix `ABSORBED`.
            bare = [re.sub(r"^C\(([^(),]*)\)$", r"\1", code) for code in codes]
            self.absorbed[":".join(code.strip("`") for code in bare)] = [ABSORBED + code for code in bare]
            self.declared |= {ABSORBED + name for name, code in zip(bare, codes, strict=True) if code.startswith("C(")}
        else:
            if self.absorbed and not any(node.operator.symbol == "|" for node in _nodes(self._right)):
                return
        raise ValueError(
            f"Cannot read the absorbed effects in {self.text!r}. After a single |, list factors or their interactions, "
            "as in y ~ x | firm + industry:year. Varying slopes and instruments are not available."
        )

    def _form_error(self) -> ValueError:
        """Return the error for a formula that is not of the form ``response ~ predictors``."""
        return ValueError(f"formula must have the form 'response ~ predictors'; got {self.text!r}.")

    def _refuse_arithmetic(self, symbols: set[str]) -> None:
        """Raise the error that suits a left-hand side with the formula operators `symbols`, as in ``y - z ~ x``."""
        if symbols & {"~", "|", "."}:
            raise self._form_error()
        left = self.text[: self._position("~", self.text)].strip()
        if symbols == {"+"}:
            raise several_responses(left)
        as_python = "".join(part if i % 2 else part.replace("^", "**") for i, part in enumerate(_QUOTED.split(left)))
        raise ValueError(
            f"The response {left!r} would not be computed as it is written: in a formula, operators join terms. "
            f"Write I({as_python}) ~ ... to have the arithmetic done."
        )

    def terms(self, others: list[str], responses: list[str]) -> list[Any]:
        """Return formulaic's terms of the right-hand side.

        A dot stands for the columns `others`. `responses` names the variables of the response and the absorbed effects,
        which may be subtracted from a dot without a warning.
        """
        available = [ONE if name == "1" else name for name in others]
        try:
            right = _right_side(self._code, tuple(available) if "." in self._code else ())
        except (FormulaicError, SyntaxError) as error:
            raise _parse_error(self.text, error) from None
        if not isinstance(right, formulaic.SimpleFormula):
            raise self._form_error()
        if not len(right):
            raise ValueError(f"The formula {self.text!r} has no predictor and no intercept.")
        if self.absorbed and len(right) == 1:  # the only term is the intercept that `__init__` added
            raise ValueError(f"The formula {self.text!r} has no predictor before the |.")
        self._warn_of_ineffective_operators(_context(available), responses)
        return list(right)

    def _warn_of_ineffective_operators(self, context: dict[str, Any], responses: list[str]) -> None:
        """Warn of operators that look like arithmetic but have no effect on the model.

        These are the removal of a term that is not there (``a - b``), and a term crossed with itself (``x**2``,
        ``x:x``).
        """
        absent, collapsed = [], []
        nodes = list(_nodes(self._right))
        harmless = {"1", *(responses if any(node.operator.symbol == "." for node in nodes) else [])}
        binary = [node for node in nodes if node.operator.symbol in ("-", "**", "^", ":", "*") and len(node.args) == 2]
        for node in binary:
            left, right = (list(side.to_terms(context=context)) for side in node.args)
            if node.operator.symbol == "-":
                absent += [str(term) for term in right if term not in left and str(term) not in harmless]
            elif node.operator.symbol in ("**", "^"):
                if len(left) == 1 and str(right[0]) != "1":
                    base = " * ".join(map(_as_code, left[0].factors))
                    collapsed.append(f"I({f'({base})' if len(left[0].factors) > 1 else base}**{right[0]})")
            elif len(left) == 1 or set(left) != set(right):  # (a + b):(a + b) is a way to write all the interactions
                first, second = ({f for term in side for f in term.factors} for side in (left, right))
                repeated = sorted(f for f in first & second if f.eval_method.value != "literal")
                collapsed += [f"I({_as_code(f)}**2)" for f in repeated]
        if absent:
            warn(
                f"The formula removes {quoted(absent)}, but has no such term, so that has no effect. For a difference, "
                "write I(a - b)."
            )
        if collapsed:
            warn(
                "In a formula, a term crossed with itself or raised to a power is just that term again, so the model "
                f"has no such power. Write {', '.join(dict.fromkeys(collapsed))}."
            )


def normalize_expressions(text: str, names: list[str]) -> str:
    """Return `text` with its expressions spaced and quoted as they are in the coefficient or term `names`.

    formulaic normalizes expressions, so a user's ``I(x**2)`` must become ``I(x ** 2)`` to match a name.
    """
    pieces, start = [], 0
    while opening := re.compile(r"[A-Za-z_][\w.]*\(|\{").search(text, start):
        end, normalized = opening.end(), opening[0]
        # The call ends at the first closing bracket up to which the text parses.
        for close in re.compile(r"[)}]").finditer(text, end):
            try:
                (term,) = formulaic.Formula("0 + " + text[opening.start() : close.end()])
            except (FormulaicError, SyntaxError, ValueError):
                continue
            if any(term.factors[0].expr in name for name in names):
                end, normalized = close.end(), term.factors[0].expr
            break
        pieces += [text[start : opening.start()], normalized]
        start = end
    return "".join([*pieces, text[start:]])
