"""The functions that a formula has at hand: formulaic's, with a few of them mended, and patsy's under their names."""

import builtins
import inspect
from collections.abc import Sized
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS

from ..layout import MOST_CELLS, MOST_COLUMNS
from .panel_terms import diff, indicators, lag
from .values import unwrap


def _hashed(data: Any, levels: int, contrasts: Any = None, *, spans_intercept: bool = False, **options: Any) -> Any:
    """As a factor that keeps its levels, which formulaic's own does not."""
    bins = unwrap(TRANSFORMS["hashed"](data, levels, **options))[0] if len(data) else []
    return TRANSFORMS["C"](np.asarray(bins), contrasts, levels=list(range(levels)), spans_intercept=spans_intercept)


def _exp10(x: Any) -> Any:
    return 10.0**x


LIBRARY: dict[str, Any] = {**TRANSFORMS, "hashed": _hashed, "exp10": _exp10, "lag": lag, "diff": diff, "i": indicators}
_FROM_R = {
    **dict.fromkeys(["factor", "as.factor", "ordered", "as_factor"], "For a factor, write C(...)."),
    "offset": "For an offset z, take it from the response: I(y - z) ~ x.",
    "relevel": "To set the reference level, write C(g, Treatment('level')).",
    "ns": "For a natural spline, write cr(x, df=...).",
    "ifelse": "Write np.where(...).",
}


def is_known(name: str) -> bool:
    return (name in LIBRARY and name not in ("i", "diff")) or hasattr(builtins, name)


def is_built_in(function: Any) -> bool:
    return any(function is entry for entry in LIBRARY.values())


def remedy(name: str) -> str | None:
    """What was probably meant by a function that does not exist."""
    if name in _FROM_R:
        return _FROM_R[name]
    known = {entry.lower(): entry for entry in LIBRARY if entry != "i"}.get(name.lower())
    meant = known or (f"np.{name.lower()}" if isinstance(vars(np).get(name.lower()), np.ufunc) else None)
    return meant and f"Did you mean {meant}(...)?"


def from_patsy(value: Any) -> Any:
    """Our counterpart of a transform or a contrast of patsy's; anything else as it is."""
    if value is TRANSFORMS["lag"]:  # formulaic's own, if the user has imported it
        return lag
    kind = getattr(value, "__patsy_stateful_transform__", value) if inspect.isfunction(value) else value
    named = kind if inspect.isclass(kind) or inspect.isfunction(kind) else type(kind)
    if not str(named.__module__).startswith("patsy."):
        return value
    ours = LIBRARY.get(named.__name__) or LIBRARY.get(named.__name__.lower())
    if ours is None or named is kind:
        return ours or value
    return ours(**{name: option for name, option in vars(value).items() if option is not None})


def data_first(function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """The arguments of one of these functions, with its data by position even if that came by name."""
    if args or not is_built_in(function) or not inspect.isfunction(function):
        return args, kwargs
    first = next(iter(inspect.signature(function).parameters))
    rest = {name: value for name, value in kwargs.items() if name != first}
    return ((kwargs[first],), rest) if first in kwargs else (args, kwargs)


def refuse_too_wide(function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
    """A transform's arguments tell how many columns it would make, before it has spent time and memory on them."""
    if not is_built_in(function) or not inspect.isfunction(function):
        return
    given = {**dict(zip(inspect.signature(function).parameters, args, strict=False)), **kwargs}
    sizes = [given.get(name) for name in ("df", "degree", "knots", "levels")]
    width = max(len(size) if isinstance(size, Sized) else int(size or 0) for size in sizes)
    if width > MOST_COLUMNS:
        raise ValueError(f"it would give about {width:,} columns; the limit for a design is {MOST_COLUMNS:,}.")
    if args and isinstance(args[0], Sized) and width * len(args[0]) > MOST_CELLS:
        raise ValueError(
            f"it would give {len(args[0]):,} rows of {width:,} columns; the limit is {MOST_CELLS:,} cells."
        )
