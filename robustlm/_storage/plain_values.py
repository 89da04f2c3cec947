"""Values as plain data, which outlives changes in NumPy, pandas and this package.

Tuples are tags, as in ("array", dtype, shape, bytes). Only the user's own objects are pickled as they are.
"""

import importlib
import pickle
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .choices import CHOICES, describe_choice

PROTOCOL = 4


class AsItIs(NamedTuple):
    """A value that is left to whichever pickler is at work."""

    value: Any


class _Unavailable:
    """Stands in for a user's object that this process cannot load. Only its use is an error."""

    def __init__(self, stored: tuple[Any, ...], reason: str) -> None:
        self.stored, self._reason = stored, reason

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        raise ValueError(
            f"The saved result uses {self.stored[1]}, which could not be loaded here ({self._reason}). Define or "
            "install it under the same name, and load the result again."
        )

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self()


def _encode_index(index: pd.Index) -> tuple[Any, ...]:
    if isinstance(index, pd.RangeIndex):
        return "range", index.start, index.stop, index.step
    if isinstance(index, pd.MultiIndex):
        return "multi", encode(list(index.levels)), encode([np.asarray(codes) for codes in index.codes])
    if isinstance(index, pd.CategoricalIndex):
        return "categories", encode(np.asarray(index.codes)), encode(index.categories), bool(index.ordered)
    if isinstance(index, pd.DatetimeIndex):
        naive = index if index.tz is None else index.tz_convert(None)
        return "dates", encode(naive.to_numpy()), None if index.tz is None else str(index.tz), index.freqstr
    plain = isinstance(index.dtype, np.dtype)
    return "values", encode(index.to_numpy() if plain else index.to_numpy(dtype=object)), str(index.dtype)


def _decode_index(kind: str, *parts: Any) -> pd.Index:
    if kind == "range":
        return pd.RangeIndex(*parts)
    if kind == "multi":
        return pd.MultiIndex(decode(parts[0]), decode(parts[1]))
    if kind == "categories":
        return pd.CategoricalIndex(pd.Categorical.from_codes(decode(parts[0]), decode(parts[1]), parts[2]))
    values = decode(parts[0])
    if kind == "dates":
        dates = pd.DatetimeIndex(values)
        dates = dates if parts[1] is None else dates.tz_localize("UTC").tz_convert(parts[1])
        return dates if parts[2] is None else pd.DatetimeIndex(dates, freq="infer")
    try:
        return pd.Index(
            values, dtype=object if parts[1] == "str" and pd.__version__ < "3" else parts[1], tupleize_cols=False
        )
    except (TypeError, ValueError, ImportError):  # a type that this installation lacks
        return pd.Index(values, tupleize_cols=False)


def encode(value: Any, live: bool = False) -> Any:
    """With `live`, the user's own objects are left to the pickler, which may be able to send them whole."""
    if value is None or type(value) in (bool, int, float, str, bytes):
        return value
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        return value.item()
    if type(value) is list:
        return [encode(item, live) for item in value]
    if type(value) is tuple:
        return "tuple", [encode(item, live) for item in value]
    if type(value) is dict:
        if all(type(key) is str for key in value):
            return {key: encode(item, live) for key, item in value.items()}
        return "dict", [[encode(key), encode(item, live)] for key, item in value.items()]
    if type(value) is np.ndarray and not value.dtype.names:
        data = encode(value.ravel().tolist()) if value.dtype == object else value.tobytes()
        return "array", value.dtype.str, list(value.shape), data
    if isinstance(value, pd.Index):
        return "index", encode(list(value.names)), list(_encode_index(value))
    if isinstance(value, pd.Interval):
        return "interval", encode(value.left), encode(value.right), value.closed
    if isinstance(value, pd.Timestamp):
        return "timestamp", encode(pd.DatetimeIndex([value]))
    if isinstance(value, pd.Period):
        return "period", str(value), value.freqstr
    if value is pd.NA or value is pd.NaT:
        return None
    if isinstance(value, ModuleType):
        return "module", value.__name__
    if isinstance(value, _Unavailable):
        return value.stored
    if isinstance(value, AsItIs):
        return "object", value.value
    if (choice := describe_choice(value)) is not None:
        return "choice", choice[0], encode(choice[1], live)
    if live:
        return "object", value
    label = getattr(value, "__qualname__", None) or type(value).__qualname__
    try:
        return "pickle", repr(label), pickle.dumps(value, PROTOCOL)
    except (pickle.PicklingError, AttributeError, TypeError):
        return "object", value  # joblib's pickler, for one, can send a lambda


def decode(value: Any) -> Any:
    match value:
        case list():
            return [decode(item) for item in value]
        case dict():
            return {key: decode(item) for key, item in value.items()}
        case ("tuple", items):
            return tuple(decode(items))
        case ("dict", items):
            return dict(decode(items))
        case ("array", dtype, shape, bytes() as data):
            return np.frombuffer(data, dtype).reshape(shape).copy(order="F")
        case ("array", _, shape, items):
            return np.fromiter(decode(items), object, len(items)).reshape(shape)
        case ("index", names, parts):
            index = _decode_index(*parts)
            index.names = decode(names)
            return index
        case ("object", item):
            return item
        case ("interval", left, right, closed):
            return pd.Interval(decode(left), decode(right), closed)
        case ("timestamp", index):
            return decode(index)[0]
        case ("period", text, frequency):
            return pd.Period(text, frequency)
        case ("choice", name, arguments):
            return CHOICES[name][0](**decode(arguments))
        case ("module" | "pickle" as kind, *parts):
            try:
                return importlib.import_module(parts[0]) if kind == "module" else pickle.loads(parts[1])
            except (ImportError, AttributeError) as error:
                return _Unavailable(value, str(error))
    return value
