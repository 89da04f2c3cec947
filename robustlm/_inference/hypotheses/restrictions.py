"""Linear hypotheses, given as text such as "x1 = 2 * x2, x3 = 0" or as matrices."""

import ast
import re
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from ..._core import Array
from ..._input.formula.syntax import respelt
from ..._support import checks


def parse(hypotheses: Any, names: list[str]) -> tuple[Array, Array]:
    """R and q, for the hypotheses Rθ = q."""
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
    """One row (R, −q) per hypothesis. Names may hold any character, so they are swapped out before parsing."""
    alternatives = "|".join(re.escape(name) for name in sorted(names, key=len, reverse=True))
    # A name that is a number counts as a name only between backticks.
    pattern = rf"`({alternatives})`|(?<![\w.])(?![\d.]+\s*(?:$|[-+*/=,)]))({alternatives})(?![\w.])"
    code = re.sub(pattern, lambda match: f"_{names.index(match[1] or match[2])}_", text)
    unit = np.eye(len(names) + 1)

    def linear(node: ast.expr) -> Array:
        match node:
            case ast.Constant(value=int() | float() as value):
                return np.asarray(value * unit[-1])
            case ast.Name(id=name) if re.fullmatch(r"_\d+_", name):
                return np.asarray(unit[int(name[1:-1])])
            case ast.UnaryOp(op=ast.USub() | ast.UAdd()):
                return linear(node.operand) * (-1 if isinstance(node.op, ast.USub) else 1)
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                return np.asarray(linear(node.left) + linear(node.right) * (-1 if isinstance(node.op, ast.Sub) else 1))
            case ast.BinOp(op=ast.Mult() | ast.Div()):
                left, right = linear(node.left), linear(node.right)
                if not right[:-1].any() and (right[-1] or isinstance(node.op, ast.Mult)):
                    return np.asarray(left * right[-1] if isinstance(node.op, ast.Mult) else left / right[-1])
                if not left[:-1].any() and isinstance(node.op, ast.Mult):
                    return np.asarray(right * left[-1])
        raise SyntaxError

    def equations(node: ast.expr) -> list[Array]:
        if isinstance(node, ast.Tuple):
            return [row for part in node.elts for row in equations(part)]
        if isinstance(node, ast.Compare) and all(isinstance(op, ast.Eq) for op in node.ops):
            return [linear(left) - linear(right) for left, right in pairwise([node.left, *node.comparators])]
        return [linear(node)]

    try:
        return np.array(equations(ast.parse(re.sub("=+", "==", code).strip(), mode="eval").body), ndmin=2)
    except SyntaxError:
        if (tidied := respelt(text, names)) != text:
            return _from_text(tidied, names)
        raise ValueError(
            f"Cannot read the hypothesis {text!r}. Write linear equations, separated by commas, in the names of "
            f"the coefficients: {checks.quoted(names, 20)}."
        ) from None


def independent(matrix: Array, values: Array) -> tuple[Array, Array]:
    """The hypotheses without those that the others imply."""
    sizes = np.abs(matrix).max(axis=0)
    scaled = matrix / np.where(sizes > 0, sizes, 1)
    lengths = np.abs(scaled).max(axis=1)
    lengths[lengths == 0] = 1
    scaled, targets = scaled / lengths[:, None], values / lengths
    r, pivots = linalg.qr(scaled.T, mode="r", pivoting=True)
    kept = np.sort(pivots[: np.count_nonzero(np.abs(r.diagonal()) > 1e-12)])
    if not len(kept):
        raise ValueError("r_matrix: the hypothesis involves no coefficient.")
    implied = scaled @ np.linalg.lstsq(scaled[kept], targets[kept], rcond=None)[0]
    if len(kept) < len(matrix) and np.abs(implied - targets).max() > 1e-9 * np.abs(targets).max():
        raise ValueError("r_matrix: the hypotheses contradict each other.")
    return matrix[kept], values[kept]
