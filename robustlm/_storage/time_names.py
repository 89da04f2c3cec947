"""Time zones and frequencies under names that every version of pandas, on any machine, can turn back into them."""

import ast
import datetime
import re
from contextlib import suppress
from typing import Any
from zoneinfo import ZoneInfo

import pandas as pd
from dateutil import tz

from .._support import warn

_RENAMED_UNITS = {"A": "Y", "H": "h", "T": "min", "S": "s", "L": "ms", "U": "us", "N": "ns"}  # by pandas 2.2
_CALL = re.compile(r"([\w.]+)\((.*)\)", re.DOTALL)


def zone_name(zone: datetime.tzinfo | None) -> str | None:
    """An IANA key, or the call that makes the zone."""
    if isinstance(zone, datetime.timezone) and str(zone) != str(datetime.timezone(zone.utcoffset(None))):
        return f"timezone({str(zone)!r}, {zone.utcoffset(None).total_seconds()})"
    if isinstance(zone, ZoneInfo) and zone.key:  # pandas 2 would take the bare key for pytz's
        return f"ZoneInfo({zone.key!r})"
    return None if zone is None else str(zone)


def _pytz_offset(minutes: int) -> Any:
    try:
        import pytz
    except ImportError:  # pandas 3 does not bring it
        return datetime.timezone(datetime.timedelta(minutes=minutes))
    return pytz.FixedOffset(minutes)


def _from_file(path: str) -> Any:
    """The folder of zones may be another here; and pandas 2.1 cannot use those of dateutil 4."""
    key = path.rpartition("zoneinfo/")[2]
    with suppress(AttributeError):
        if zone := tz.gettz(key) or tz.gettz(path):
            return pd.Timestamp("2000", tz=zone).tz
    return key


_MAKERS: dict[str, Any] = {
    "timezone": lambda name, seconds: datetime.timezone(datetime.timedelta(seconds=seconds), name),
    "ZoneInfo": ZoneInfo,
    "pytz.FixedOffset": _pytz_offset,
    "tzoffset": tz.tzoffset,
    "tzutc": tz.tzutc,
    "tzlocal": tz.tzlocal,
    "tzfile": _from_file,
}


def in_zone(instants: Any, name: str | None) -> Any:
    """A Timestamp or a DatetimeIndex of naive UTC, in the zone of that name."""
    if name is None:
        return instants
    utc, call = instants.tz_localize("UTC"), _CALL.fullmatch(name)
    with suppress(LookupError, ValueError, SyntaxError, TypeError, OSError):
        return utc.tz_convert(_MAKERS[call[1]](*ast.literal_eval(f"[{call[2]}]")) if call else name)
    warn(
        f"The saved time zone {name!r} is not known here, so its times are given in UTC. They are the same instants; "
        "tz_convert shows them in another zone."
    )
    return utc


def period_frequency(name: str) -> str:
    """As the installed pandas spells it."""
    renamed = tuple(map(int, pd.__version__.split(".")[:2])) >= (2, 2)
    spellings = _RENAMED_UNITS if renamed else {new: old for old, new in _RENAMED_UNITS.items()}
    return re.sub("[A-Za-z]+", lambda unit: spellings.get(unit[0], unit[0]), name, count=1)


def describe_step(step: Any) -> tuple[str, int, dict[str, Any]] | None:
    """An index's `freq` by its class, whose name has outlived its aliases."""
    return step and (type(step).__name__, step.n, {key: value for key, value in step.kwds.items() if key != "calendar"})


def with_step(index: Any, step: tuple[str, int, dict[str, Any]] | str | None) -> Any:
    """Format 2 has an alias for `step`, whose meaning depends on the pandas that wrote it."""
    if isinstance(step, tuple):
        with suppress(AttributeError, TypeError, ValueError):
            return type(index)(index, freq=getattr(pd.offsets, step[0])(step[1], **step[2]))
    return index if step is None else type(index)(index, freq="infer")
