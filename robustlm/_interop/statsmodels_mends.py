"""Two helpers of statsmodels 0.14 and 0.15 that have no hook for absorbed effects. Other results pass untouched."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import wrapt

from .table_makers import TableHooks


def _high_leverage(result: Any, cutoff: float) -> float:
    """Twice the mean hat value. statsmodels counts only the slopes, which would have every row labelled."""
    return float(2 * result.rank / result.nobs)


def _col_params(result: Any, column: Any) -> Any:
    """The column of `summary_col`, whose rows for R² are shared with fits that have the plain one."""
    fits = [row in (("R-squared", ""), ("R-squared Adj.", "")) for row in column.index]
    column.iloc[fits, 0] += " (within)"
    return column


def _mend(module: Any, mended: Callable[[Any, Any], Any]) -> None:
    def wrapper(original: Callable[..., Any], _: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        value, result = original(*args, **kwargs), args[0] if args else None
        return mended(result, value) if isinstance(result, TableHooks) and result.fixed_effects else value  # type: ignore[attr-defined]

    with suppress(AttributeError):  # a version that we do not know must still be importable
        wrapt.wrap_function_wrapper(module, mended.__name__, wrapper)


wrapt.register_post_import_hook(partial(_mend, mended=_high_leverage), "statsmodels.graphics.regressionplots")
wrapt.register_post_import_hook(partial(_mend, mended=_col_params), "statsmodels.iolib.summary2")
