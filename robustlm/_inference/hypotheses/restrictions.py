"""Parsing of linear hypotheses Rθ = q, which users give as text such as "x1 = 2 * x2, x3 = 0" or as matrices."""

import ast
import re
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from ..._core import Array
from ..._input.formula.syntax import normalize_expressions
from ..._support import checks


def parse(hypotheses: Any, names: list[str]) -> tuple[Array, Array]:
    """Return R and q of the linear hypotheses Rθ = q about the coefficients called `names`.

    `hypotheses` is text, a list of texts, a mapping from expressions to their values, a matrix R (with q = 0), or a
    pair (R, q). A pandas R whose labels are the `names` is matched by name, and any other by position.
    """
    if isinstance(hypotheses, Mapping):
        return parse((parse(list(hypotheses), names)[0], list(hypotheses.values())), names)
    if isinstance(hypotheses, list | tuple) and hypotheses and all(isinstance(part, str) for part in hypotheses):
        hypotheses = ", ".join(hypotheses)
    if isinstance(hypotheses, str):
        rows = _from_text(hypotheses, names)
        return rows[:, :-1], -rows[:, -1]
    paired = isinstance(hypotheses, tuple) and len(hypotheses) == 2 and np.ndim(hypotheses[0]) > 0
    matrix, values = hypotheses if paired else (hypotheses, 0.0)
    if isinstance(matrix, pd.Series | pd.DataFrame):
        frame = matrix.to_frame().T if isinstance(matrix, pd.Series) else matrix
        if set(map(str, frame.columns)) == set(names):
            matrix = frame.rename(columns=str)[names]
    count = len(matrix) if np.ndim(matrix) > 1 else 1
    matrix = checks.finite_array("r_matrix", matrix, (count, len(names)))
    values = np.full(count, np.ravel(values)[0]) if np.size(values) == 1 else np.ravel(values)
    return matrix, checks.finite_array("The right-hand side of r_matrix", values, (count,))


def _from_text(text: str, names: list[str]) -> Array:
    """Return one row (R, −q) for each of the comma-separated linear equations in `text`.

    The names of coefficients may hold any character, so each is replaced by an identifier _j_, where j is its position,
    before Python's parser reads the text.
    """
    alternatives = "|".join(re.escape(name) for name in sorted(names, key=len, reverse=True))
    # A name that is a number counts as a name only between backticks.
    pattern = rf"`({alternatives})`|(?<![\w.])(?![\d.]+\s*(?:$|[-+*/=,)]))({alternatives})(?![\w.])"
    code = re.sub(pattern, lambda match: f"_{names.index(match[1] or match[2])}_", text)
    # Row j is the linear form of coefficient j, and the last row is that of the constant 1.
    basis = np.eye(len(names) + 1)

    def linear_form(node: ast.expr) -> Array:
        """Return an expression's multiplier of each coefficient, then its constant; SyntaxError if it is not linear."""
        match node:
            case ast.Constant(value=int() | float() as value):
                return np.asarray(value * basis[-1])
            case ast.Name(id=name) if re.fullmatch(r"_\d+_", name):
                return np.asarray(basis[int(name[1:-1])])
            case ast.UnaryOp(op=ast.USub() | ast.UAdd()):
                return linear_form(node.operand) * (-1 if isinstance(node.op, ast.USub) else 1)
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                sign = -1 if isinstance(node.op, ast.Sub) else 1
                return np.asarray(linear_form(node.left) + sign * linear_form(node.right))
            case ast.BinOp(op=ast.Mult() | ast.Div()):
                left, right = linear_form(node.left), linear_form(node.right)
                if not right[:-1].any() and (right[-1] or isinstance(node.op, ast.Mult)):
                    return np.asarray(left * right[-1] if isinstance(node.op, ast.Mult) else left / right[-1])
                if not left[:-1].any() and isinstance(node.op, ast.Mult):
                    return np.asarray(right * left[-1])
        raise SyntaxError

    def equations(node: ast.expr) -> list[Array]:
        """Return a row (R, −q) for each equation. "a = b = c" is two equations, and a bare expression equals zero."""
        if isinstance(node, ast.Tuple):
            return [row for part in node.elts for row in equations(part)]
        if isinstance(node, ast.Compare) and all(isinstance(op, ast.Eq) for op in node.ops):
            return [left - right for left, right in pairwise(map(linear_form, [node.left, *node.comparators]))]
        return [linear_form(node)]

    try:
        return np.array(equations(ast.parse(re.sub("=+", "==", code).strip(), mode="eval").body), ndmin=2)
    except SyntaxError:
        # formulaic normalises the spaces and quotes in names such as I(x+1), so try again with its spelling.
        if (tidied := normalize_expressions(text, names)) != text:
            return _from_text(tidied, names)
        raise ValueError(
            f"Cannot read the hypothesis {text!r}. Write linear equations, separated by commas, in the names of "
            f"the coefficients: {checks.quoted(names, 20)}."
        ) from None


def independent(matrix: Array, values: Array) -> tuple[Array, Array]:
    """Return the hypotheses `matrix`·θ = `values` without those that the others imply.

    It is an error if they contradict each other. The rank comes from a pivoted QR decomposition, after the columns and
    the rows have been scaled so that their units do not matter.
    """
    column_sizes = np.abs(matrix).max(axis=0)
    scaled = matrix / np.where(column_sizes > 0, column_sizes, 1)
    row_sizes = np.abs(scaled).max(axis=1)
    row_sizes[row_sizes == 0] = 1
    scaled, targets = scaled / row_sizes[:, None], values / row_sizes
    r, pivots = linalg.qr(scaled.T, mode="r", pivoting=True)
    # The scaled entries are at most 1, so 1e-12 here and 1e-9 below are relative allowances for rounding error.
    kept = np.sort(pivots[: np.count_nonzero(np.abs(r.diagonal()) > 1e-12)])
    if not len(kept):
        raise ValueError("r_matrix: the hypothesis involves no coefficient, so there is nothing to test.")
    implied = scaled @ np.linalg.lstsq(scaled[kept], targets[kept], rcond=None)[0]
    if len(kept) < len(matrix) and np.abs(implied - targets).max() > 1e-9 * np.abs(targets).max():
        raise ValueError("r_matrix: the hypotheses contradict each other. Remove or correct one of them.")
    return matrix[kept], values[kept]
