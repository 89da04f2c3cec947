"""Patches to two private functions of statsmodels 0.14 and 0.15 that cannot be told about absorbed fixed effects.

Each patch is applied when its statsmodels module is imported. It changes the outcome only for a result of this package
that has fixed effects.

`TableHooks` is a base class of `RobustLMResults`, and serves here to recognise such a result.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import wrapt

from .table_makers import TableHooks


def _high_leverage(result: Any, cutoff: float) -> float:
    """Return the leverage above which ``influence_plot`` labels a row: twice the mean hat value.

    statsmodels' own `cutoff` counts the slopes but not the fixed effects, so it would label every row.
    """
    return float(2 * result.rank / result.nobs)


def _col_params(result: Any, column: Any) -> Any:
    """Mark the R² in a `column` of ``summary_col`` as a within R², since other fits share its rows."""
    is_rsquared = [row in (("R-squared", ""), ("R-squared Adj.", "")) for row in column.index]
    column.iloc[is_rsquared, 0] += " (within)"
    return column


def _patch(module: Any, correction: Callable[[Any, Any], Any]) -> None:
    """Wrap the function of `module` that has the same name as `correction`.

    For a result with fixed effects, the wrapper returns correction(result, the original function's value).
    """

    def wrapper(original: Callable[..., Any], _: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        """Call the original function, and correct its value if its first argument has fixed effects."""
        value, result = original(*args, **kwargs), args[0] if args else None
        return correction(result, value) if isinstance(result, TableHooks) and result.fixed_effects else value  # type: ignore[attr-defined]

    with suppress(AttributeError):  # a version of statsmodels without that function must still be importable
        wrapt.wrap_function_wrapper(module, correction.__name__, wrapper)


wrapt.register_post_import_hook(partial(_patch, correction=_high_leverage), "statsmodels.graphics.regressionplots")
wrapt.register_post_import_hook(partial(_patch, correction=_col_params), "statsmodels.iolib.summary2")
