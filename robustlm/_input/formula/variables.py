"""Find the variables that underlie a formula's numeric predictors.

Powers, products and spline bases are traced to their inputs: x underlies ``I(x**2)`` and ``bs(x)``. Any other function
makes a new variable, so the variable of ``np.log(x)`` is log x.

An `Expression` is one operand of a formula's term. Its `variables` are the names that it reads, and `lookup` is True if
it is a bare column name.
"""

import ast

from .expressions import Expression, as_python

# The functions that only shift or rescale a variable, and the functions that expand it into powers or a basis.
_AFFINE = {"I", "center", "scale", "standardize"}
_BASES = {"poly", "bs", "cr", "cs", "cc", "np.square", "numpy.square"}


def _is_power(exponent: ast.expr) -> bool:
    """Return whether an exponent is a constant whole number from 2 to 99, as in a polynomial."""
    return isinstance(exponent, ast.Constant) and exponent.value in range(2, 100)


def _by_position(node: ast.expr) -> ast.expr:
    """Rewrite a call that passes its data by keyword, such as ``center(data=x)``, as ``center(x)``."""
    if isinstance(node, ast.Call) and not node.args:
        return ast.Call(node.func, [keyword.value for keyword in node.keywords if keyword.arg in ("data", "x")], [])
    return node


def _base_expressions(node: ast.expr) -> list[ast.expr] | None:
    """Return the expressions of which `node` is a power, a product or a basis, or None if it is none of these.

    Rescaling and multiplying or dividing by a constant are looked through, so ``scale(x**2 / 2)`` gives x. On their own
    they do not count, so ``2 * x`` gives None.
    """
    match _by_position(node):
        case ast.Call(func, [first, *_]) if ast.unparse(func) in _AFFINE:
            return _base_expressions(first)
        case ast.Call(func, [first, *_]) if ast.unparse(func) in _BASES:
            parts = [first]
        case ast.Call(func=ast.Attribute(attr="power"), args=[base, exponent]) if _is_power(exponent):
            parts = [base]
        case ast.Call(func=ast.Attribute(attr="pow", value=base), args=[exponent]) if _is_power(exponent):
            parts = [base]
        case ast.BinOp(left=base, op=ast.Pow(), right=exponent) if _is_power(exponent):
            parts = [base]
        case ast.BinOp(core, ast.Mult() | ast.Div(), ast.Constant()) | ast.BinOp(ast.Constant(), ast.Mult(), core):
            return _base_expressions(core)
        case ast.BinOp(left, ast.Mult(), right):
            parts = [left, right]
        case _:
            return None
    return [core for part in parts for core in _base_expressions(part) or [_unscaled(part)]]


def _unscaled(node: ast.expr) -> ast.expr:
    """Return `node` without any enclosing calls of ``I``, ``center``, ``scale`` or ``standardize``."""
    match _by_position(node):
        case ast.Call(func, [first, *_]) if ast.unparse(func) in _AFFINE:
            return _unscaled(first)
    return node


def variables_behind(numeric: list[tuple[Expression, int]], columns: list[str]) -> list[Expression]:
    """Return one expression for each variable that underlies the numeric predictors.

    `numeric` pairs each predictor with its number of columns, and `columns` names the data's columns. An expression is
    kept only if it reads a data column that no earlier one reads. Single-column predictors that are not powers or
    products come first, the simplest of them leading.
    """
    # `direct` holds the predictors that are variables themselves, and `inner` the inputs of the other predictors.
    direct, inner = [], []
    for expression, width in numeric:
        cores = (
            None if expression.lookup else _base_expressions(ast.parse(as_python(expression.text), mode="eval").body)
        )
        if cores is not None:
            inner += [Expression(ast.unparse(core), False, columns) for core in cores]
        elif width == 1:
            direct.append(expression)
        else:
            inner += [Expression(name, True, columns) for name in expression.variables]

    def read(expression: Expression) -> set[str]:
        """Return the data columns that an expression reads."""
        return set(expression.variables) & set(columns)

    chosen, covered = [], set[str]()
    for expression in sorted(direct, key=lambda part: (len(read(part)), not part.lookup)) + inner:
        if read(expression) - covered:
            chosen.append(expression)
            covered |= read(expression)
    return chosen
