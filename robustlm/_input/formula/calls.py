"""Calling the functions in an expression: so that integers cannot overflow, and no more often than that takes."""

import copy
import inspect
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues

from . import arithmetic, library
from .panel_terms import Earlier, diff, indicators, lag

_Column = pd.Series | pd.DataFrame | np.ndarray
_MOST_REMEMBERED = 32  # a comprehension may make a call for every row


def _unbound(function: Any) -> tuple[Any, Any]:
    """A column and the name of its method; or None and any other function."""
    owner = getattr(function, "__self__", None)
    return (owner, function.__name__) if isinstance(owner, pd.Series | np.ndarray) else (None, function)


class Calls:
    earlier: Earlier | None = None  # for lags, if the model has times

    def __init__(self, earlier: Earlier | None = None) -> None:
        self.earlier = earlier

    def call(self, function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        if function is lag:  # which does no arithmetic
            return lag(*args, **kwargs, _earlier=self.earlier)
        if function is indicators:
            return indicators(*args, **kwargs)
        function = partial(diff, _earlier=self.earlier) if function is diff else function
        owner, target = _unbound(function)

        def run(owner: Any, *values: Any) -> Any:
            named = dict(zip(kwargs, values[len(args) :], strict=True))
            return (target if owner is None else getattr(owner, target))(*values[: len(args)], **named)

        return arithmetic.without_overflow(run, (owner, *args, *kwargs.values()))


class Unlagged(Calls):
    """For trials on a few rows, in which a lag is the row itself."""

    def call(self, function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        return args[0] if function is lag or function is diff else super().call(function, args, kwargs)


def _same(first: Any, second: Any) -> bool:
    if first is second or type(first) is not type(second):
        return first is second
    if isinstance(first, list | tuple):
        return len(first) == len(second) and all(map(_same, first, second))
    if isinstance(first, np.ndarray):
        return first.dtype == second.dtype and np.array_equal(first, second, equal_nan=first.dtype.kind == "f")
    if isinstance(first, pd.Series | pd.DataFrame):
        return bool(first.equals(second)) and _same(getattr(first, "name", None), getattr(second, "name", None))
    return (isinstance(first, str | int | float) or inspect.ismethod(first)) and bool(first == second)


def _own(value: Any) -> Any:
    """Safe from a function that writes to its argument."""
    if isinstance(value, FactorValues):
        return FactorValues(_own(value.__wrapped__), metadata=value.__formulaic_metadata__)
    return value.copy() if isinstance(value, _Column) else copy.copy(value) if isinstance(value, list | dict) else value


class RememberedCalls(Calls):
    """Reading a frame of `count` rows evaluates some expressions again. A user's function is spared that."""

    def __init__(self, count: int, earlier: Earlier | None) -> None:
        super().__init__(earlier)
        self._count, self._made = count, list[tuple[list[Any], Any]]()

    def call(self, function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        owner, target = _unbound(function)
        key = [target, list(kwargs), owner, *args, *kwargs.values()]
        mapped = any(map(callable, key[3:]))  # as in x.map(f)
        cheap = isinstance(target, np.ufunc) or library.is_built_in(target) or (owner is not None and not mapped)
        on_all_rows = any(isinstance(value, _Column) and value.shape[:1] == (self._count,) for value in key)
        if cheap or not on_all_rows:
            return super().call(function, args, kwargs)
        for made, result in self._made:
            if _same(made, key):
                return _own(result)
        key, result = list(map(_own, key)), super().call(function, args, kwargs)
        self._made = [*self._made[1 - _MOST_REMEMBERED :], (key, _own(result))]
        return result
