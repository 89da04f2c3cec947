"""Saved results: a versioned record of plain values, whose keys belong to the format and not to the code."""

from typing import Any

from . import format_2
from .plain_values import decode, encode

FORMAT_VERSION = 2
_MIGRATIONS = [format_2.migrate]  # from version 1 onwards


def pack(kind: str, **parts: Any) -> dict[str, Any]:
    return {"format_version": FORMAT_VERSION, "record": encode(format_2.KINDS[kind].write(parts), live=kind == "model")}


def unpack(kind: str, state: dict[str, Any]) -> dict[str, Any]:
    if state["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"This result was saved by a newer robustlm, in format version {state['format_version']}; this one reads "
            f"up to version {FORMAT_VERSION}. Upgrade robustlm to open it."
        )
    record = decode(state["record"])
    for migrate in _MIGRATIONS[state["format_version"] - 1 :]:
        migrate(kind, record)
    return dict(format_2.KINDS[kind].read(record))
