"""Save results as versioned records of plain values, so that they open in every later release.

The `format_N` modules map each kind of result ("regression", "scatter", ...) to a nested dict whose keys never change,
even if the code's names do. `plain_values` then reduces the contents of that dict to built-in types.
"""

import copyreg
from typing import Any

from . import format_2, format_3, format_4
from .plain_values import decode, encode

FORMAT_VERSION = 4
_MIGRATIONS = [format_2.migrate, format_3.migrate, format_4.migrate]  # entry i upgrades version i + 1


def pack(kind: str, /, **parts: Any) -> dict[str, Any]:
    """Return the state to pickle for a result of this `kind`, whose components are `parts`."""
    # These three kinds ("many" is fits by group or window) must open even where a user's own function cannot be
    # imported, so such functions are pickled separately. With `live`, they are left to the outer pickler.
    live = kind not in ("regression", "scatter", "many")
    return {"format_version": FORMAT_VERSION, "record": encode(format_4.KINDS[kind].write(parts), live)}


def unpack(kind: str, state: dict[str, Any]) -> dict[str, Any]:
    """Return the components of a result from the `state` that `pack` gave, upgrading an older format first."""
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
    """Make instances of `cls` pickle their attributes as a record of this `kind`. Older pickles still open."""
    copyreg.pickle(cls, lambda value: (restore, (cls, kind, pack(kind, **vars(value)))))


def restore(cls: type, kind: str, state: dict[str, Any]) -> Any:
    """Rebuild an instance of `cls` from its pickled record. Saved files name this function, so it must not move."""
    value: Any = object.__new__(cls)
    vars(value).update(unpack(kind, state))
    return value
