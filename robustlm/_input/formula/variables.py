"""The variables behind a formula's predictors: x for ``I(x**2)`` and ``bs(x)``, but log x for its log."""

import ast

from .expressions import Expression, as_python

_AFFINE = {"I", "center", "scale", "standardize"}
_BASES = {"poly", "bs", "cr", "cs", "cc", "np.square", "numpy.square"}


def _is_power(exponent: ast.expr) -> bool:
    return isinstance(exponent, ast.Constant) and exponent.value in range(2, 100)


def _by_position(node: ast.expr) -> ast.expr:
    """``center(data=x)`` as ``center(x)``."""
    if isinstance(node, ast.Call) and not node.args:
        return ast.Call(node.func, [keyword.value for keyword in node.keywords if keyword.arg in ("data", "x")], [])
    return node


def _cores(node: ast.expr) -> list[ast.expr] | None:
    """What `node` is a power, a product or a basis of. None if it is no such thing."""
    match _by_position(node):
        case ast.Call(func, [first, *_]) if ast.unparse(func) in _AFFINE:
            return _cores(first)
        case ast.Call(func, [first, *_]) if ast.unparse(func) in _BASES:
            parts = [first]
        case ast.Call(func=ast.Attribute(attr="power"), args=[base, exponent]) if _is_power(exponent):
            parts = [base]
        case ast.Call(func=ast.Attribute(attr="pow", value=base), args=[exponent]) if _is_power(exponent):
            parts = [base]
        case ast.BinOp(left=base, op=ast.Pow(), right=exponent) if _is_power(exponent):
            parts = [base]
        case ast.BinOp(core, ast.Mult() | ast.Div(), ast.Constant()) | ast.BinOp(ast.Constant(), ast.Mult(), core):
            return _cores(core)
        case ast.BinOp(left, ast.Mult(), right):
            parts = [left, right]
        case _:
            return None
    return [core for part in parts for core in _cores(part) or [_unscaled(part)]]


def _unscaled(node: ast.expr) -> ast.expr:
    match _by_position(node):
        case ast.Call(func, [first, *_]) if ast.unparse(func) in _AFFINE:
            return _unscaled(first)
    return node


def variables_behind(numeric: list[tuple[Expression, int]], columns: list[str]) -> list[Expression]:
    """One expression for each variable, given the numeric factors of a formula and the columns that each gives."""
    own, inner = [], []
    for expression, width in numeric:
        cores = None if expression.lookup else _cores(ast.parse(as_python(expression.text), mode="eval").body)
        if cores is not None:
            inner += [Expression(ast.unparse(core), False, columns) for core in cores]
        elif width == 1:
            own.append(expression)
        else:
            inner += [Expression(name, True, columns) for name in expression.variables]

    def read(expression: Expression) -> set[str]:
        return set(expression.variables) & set(columns)

    chosen, covered = [], set[str]()
    for expression in sorted(own, key=lambda part: (len(read(part)), not part.lookup)) + inner:
        if read(expression) - covered:
            chosen.append(expression)
            covered |= read(expression)
    return chosen
