"""Saved results: a versioned record of plain values, whose keys belong to the format and not to the code."""

import copyreg
from typing import Any

from . import format_2, format_3, format_4
from .plain_values import decode, encode

FORMAT_VERSION = 4
_MIGRATIONS = [format_2.migrate, format_3.migrate, format_4.migrate]  # from version 1 onwards


def pack(kind: str, /, **parts: Any) -> dict[str, Any]:
    live = kind not in ("regression", "scatter", "many")  # only those are meant to outlive the user's functions
    return {"format_version": FORMAT_VERSION, "record": encode(format_4.KINDS[kind].write(parts), live)}


def unpack(kind: str, state: dict[str, Any]) -> dict[str, Any]:
    if state["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"This result was saved by a newer robustlm, in format version {state['format_version']}; this one reads "
            f"up to version {FORMAT_VERSION}. Upgrade robustlm to open it."
        )
    record = decode(state["record"])
    for migrate in _MIGRATIONS[state["format_version"] - 1 :]:
        migrate(kind, record)
    return dict(format_4.KINDS[kind].read(record))


def pickle_as(cls: type, kind: str) -> None:
    """Have the attributes of such objects pickled as a record. Their older, plain pickles open as they did."""
    copyreg.pickle(cls, lambda value: (restore, (cls, kind, pack(kind, **vars(value)))))


def restore(cls: type, kind: str, state: dict[str, Any]) -> Any:
    """Files name this function, so it must stay here."""
    value: Any = object.__new__(cls)
    vars(value).update(unpack(kind, state))
    return value
