"""Units and times: which row lies so many steps before another."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._core import Array
from .._support import quoted, warn
from . import columns
from .labels import check_column
from .per_row import RowSource

_MOST_KEYS = 2**62
# A period is taken from the short end of the spans between a unit's consecutive dates, since gaps lengthen the others.
_PERIOD_QUANTILE = 0.1
_LONGEST_PERIOD = 1.5  # in periods: halfway between a span with no gap and one that lacks a date

# A field of a date written in digits: ten to the power of its width, and its least and greatest values.
_YEAR, _MONTH, _DAY, _HOUR, _MINUTE = (10_000, 1700, 2199), (100, 1, 12), (100, 1, 31), (100, 0, 23), (100, 0, 59)
# For each form, the fields after the year, and code that converts a column t. The first form that fits is reported.
_DIGIT_FORMS = {
    "YYYYQ": ([(10, 1, 4)], "4 * (t // 10) + t % 10"),
    "YYYYMM": ([_MONTH], "pandas.to_datetime(t, format='%Y%m')"),
    "YYYYWW": ([(100, 0, 53)], "pandas.to_datetime(10 * t + 1, format='%G%V%u')"),
    "YYYYDDD": ([(1000, 1, 366)], "pandas.to_datetime(t, format='%Y%j')"),
    "YYYYMMDD": ([_MONTH, _DAY], "pandas.to_datetime(t, format='%Y%m%d')"),
    "YYYYMMDDhh": ([_MONTH, _DAY, _HOUR], "pandas.to_datetime(t, format='%Y%m%d%H')"),
    "YYYYMMDDhhmm": ([_MONTH, _DAY, _HOUR, _MINUTE], "pandas.to_datetime(t, format='%Y%m%d%H%M')"),
    "YYYYMMDDhhmmss": ([_MONTH, _DAY, _HOUR, _MINUTE, _MINUTE], "pandas.to_datetime(t, format='%Y%m%d%H%M%S')"),
}


class Clock(NamedTuple):
    """What a fit keeps of its units and times, so that new rows are read alike."""

    unit: str | None
    time: str
    step: int  # between whole numbers or periods
    calendar: Array | None  # the dates of a panel, in microseconds


def _name(argument: str, value: Any) -> str:
    name = value if isinstance(value, str) else getattr(value, "name", None)
    return f"({argument})" if name is None else str(name)


def _instants(name: str, times: pd.Index) -> tuple[Array, bool]:
    """Distinct times as integers, and whether they are dates."""
    times = (
        pd.Index(times.astype(object).tolist())
        if times.dtype.kind == "O" and not isinstance(times, pd.PeriodIndex)
        else times
    )
    if isinstance(times, pd.PeriodIndex):
        return times.asi8, False
    values = pd.Series(times)
    if columns.kind(values) == "date" and pd.api.types.infer_dtype(times) != "time":
        spans = times.dtype.kind == "m"
        found = pd.to_timedelta(times) if spans else pd.to_datetime(times, utc=True).tz_localize(None)
        return found.to_numpy().astype("m8[us]" if spans else "M8[us]").view(np.int64), True
    if times.dtype.kind in "iu":
        return times.to_numpy(dtype=np.int64), False
    if columns.kind(values) != "number" or ((numbers := columns.floats(values)) % 1 != 0).any():
        raise ValueError(
            f"time: {name!r} must hold whole numbers, periods or dates; it has values such as {quoted(times[:3])}. "
            "Parse text with pandas.to_datetime, and turn a fraction of a year into a count of quarters or months."
        )
    return numbers.astype(np.int64), False


def _warn_of_coded_dates(name: str, times: Array) -> None:
    """Warn of dates written as digits, if they cross the end of a year, month or day and so leap."""
    for form, (fields, remedy) in _DIGIT_FORMS.items():
        prefix, varying, valid = times, [], True
        for base, low, high in reversed([_YEAR, *fields]):
            value = prefix % base
            valid &= low <= value.min() and value.max() <= high
            varying += [prefix] if np.ptp(value) else []
            prefix = prefix // base
        if valid and not prefix.any() and len(varying) > 1:
            first = varying[1] == varying[1].min()
            warn(
                f"time: {name!r} looks like dates written as {form}, but is read as whole numbers. So "
                f"{times[first].max()} and {times[~first].min()} are far apart, which is a gap to lags, serial errors "
                f"and windows. Convert the column t with {remedy}."
            )
            return


def _warn_of_unaligned_dates(timeline: "Timeline", fitted: Clock | None) -> None:
    """Warn if one unit's dates fall between the consecutive dates of another, so that a period is several steps."""
    calendar, (owners, times) = timeline.clock.calendar, timeline.labels
    if calendar is None or owners is None:
        return
    rows = np.flatnonzero(~timeline.missing)
    rows = rows[timeline.keys[rows].argsort()]
    paired = (np.diff(timeline.units[rows]) == 0) & (np.diff(timeline.ticks[rows]) > 0)
    before, after = rows[:-1][paired], rows[1:][paired]
    start, stop = timeline.ticks[before], timeline.ticks[after]
    spans = calendar[stop] - calendar[start]
    # A few new rows cannot show how long a period is, but the dates of the fit do.
    usual = spans if fitted is None or fitted.calendar is None else np.diff(fitted.calendar)
    if not len(usual):
        return
    split = (stop - start > 1) & (spans < _LONGEST_PERIOD * np.quantile(usual, _PERIOD_QUANTILE))
    # If as many units do have the next date, the others merely lack a row.
    split_at, whole_at = (np.bincount(start[mask], minlength=len(calendar)) for mask in (split, stop - start == 1))
    if (split := split & (split_at > whole_at)[start]).any():
        i = split.argmax()
        warn(
            f"time: the units do not share their dates in {timeline.clock.time!r}. One step is to the next date that "
            f"any unit has, so {times.iloc[before[i]]} and {times.iloc[after[i]]} are {stop[i] - start[i]} steps "
            f"apart for {timeline.clock.unit} {quoted([owners.iloc[before[i]]])}. Lags, serial errors and windows "
            "then span less time than intended, or find no row. Give the units the same dates, or convert the "
            "column t to periods, as with t.dt.to_period('M') for months."
        )


@dataclass(frozen=True)
class Timeline:
    """For all the rows as they were given. A row that lacks its unit or its time has a key of −1."""

    clock: Clock
    units: Array
    ticks: Array  # from 0, in which a step is `stride`
    stride: int
    labels: tuple[pd.Series | None, pd.Series]

    @classmethod
    def of(cls, source: RowSource, unit: Any, time: Any, fitted: Clock | None = None) -> "Timeline":
        times, units, owners = source.align("time", time, None), np.zeros(source.count, dtype=np.int64), None
        if unit is not None:
            ways = source.cells("unit", unit, None)
            owners, units = ways[0][0], source.clusters(unit, None, checked=False, argument="unit").astype(np.int64)
            for values in (values for values, meant in ways if not meant and fitted is None):
                if values.dtype.kind not in "iub":
                    how = f"write unit='C({values.name})'" if isinstance(unit, str) else "pass their codes"
                    check_column(_name("unit", values), values, values.dropna().unique(), how)
        codes, distinct = pd.factorize(times)
        distinct = pd.Index(np.asarray(distinct) if isinstance(times.dtype, pd.CategoricalDtype) else distinct)
        instants, dated = _instants(_name("time", time), distinct) if len(distinct) else (np.zeros(1, np.int64), False)
        calendar, step, stride = None, 1, 1
        if dated:
            calendar = np.unique(
                instants if fitted is None or fitted.calendar is None else np.r_[instants, fitted.calendar]
            )
            ticks = calendar.searchsorted(instants)
        else:
            if fitted is None and not isinstance(distinct, pd.PeriodIndex):
                _warn_of_coded_dates(_name("time", time), instants)
            own = int(np.gcd.reduce(instants - instants.min()))
            step = (own or 1) if fitted is None else fitted.step
            ticks, stride = (instants - instants.min()) // np.gcd(own, step), step // int(np.gcd(own, step))
        if (int(units.max(initial=0)) + 1) * (int(ticks.max()) + 1) > _MOST_KEYS:
            raise ValueError(
                f"time: {_name('time', time)!r} spans too many steps. Give it as dates, or as their ranks."
            )
        clock = Clock(
            None if unit is None else _name("unit", unit), _name("time", time), step, None if unit is None else calendar
        )
        timeline = cls(clock, units, np.r_[ticks, -1][codes], stride, (owners, times))
        _warn_of_unaligned_dates(timeline, fitted)
        return timeline

    @cached_property
    def missing(self) -> Array:
        return np.asarray((self.units < 0) | (self.ticks < 0))

    @property
    def gaps(self) -> dict[str, Array]:
        return {self.clock.time: self.ticks < 0, **({self.clock.unit: self.units < 0} if self.clock.unit else {})}

    @cached_property
    def keys(self) -> Array:
        return np.where(self.missing, -1, self.units * (self.ticks.max(initial=0) + 1) + self.ticks)

    def refuse_repeats(self, rows: Array | None) -> None:
        """Among the positions `rows`, or all."""
        keys = self.keys if rows is None else self.keys[rows]
        ordered = np.sort(keys)
        if not len(repeated := ordered[1:][(ordered[1:] == ordered[:-1]) & (ordered[1:] >= 0)]):
            return
        row, (owners, times) = int((self.keys == repeated[0]).argmax()), self.labels
        when = f"{self.clock.time} {quoted([times.iloc[row]])}"
        if owners is None:
            raise ValueError(
                f"There is more than one row for {when}. If the rows are of several series, give unit= too."
            )
        raise ValueError(
            f"There is more than one row for {self.clock.unit} {quoted([owners.iloc[row]])} at {when}. Each unit may "
            "have each time once: drop or merge the repeats."
        )

    def earlier(self, steps: int) -> Array:
        """The position of the row that lies `steps` before each, in its unit; or −1."""
        keys, ticks = self.keys, self.ticks - steps * self.stride
        inside = ~self.missing & (ticks >= 0) & (ticks <= self.ticks.max(initial=0))
        wanted, size = np.where(inside, keys - steps * self.stride, -1), int(keys.max(initial=0)) + 2
        if size <= 8 * len(keys):
            table = np.full(size, -1)
            table[keys] = np.arange(len(keys))
            table[-1] = -1  # for the rows that have no key, and for keys beyond the last
            return np.asarray(table[np.minimum(wanted, size - 1)])
        known = np.flatnonzero(~self.missing)
        return np.asarray(np.r_[known, -1][pd.Index(keys[known]).get_indexer(wanted)])

    def of_rows(self, positions: Array | None) -> Array:
        """A column of units and one of times."""
        both = np.column_stack([self.units, self.ticks])
        return both if positions is None else both[positions]


def read_timeline(source: RowSource, unit: Any, time: Any) -> Timeline | None:
    if time is None and unit is not None:
        raise ValueError("unit goes with time, which puts each unit's rows in order. Give time= too.")
    return None if time is None else Timeline.of(source, unit, time)


def new_timeline(clock: Clock, frame: pd.DataFrame) -> Timeline:
    if unnamed := [name for name in (clock.unit, clock.time) if name in ("(unit)", "(time)")]:
        raise ValueError(
            f"The fit's {unnamed[0][1:-1]} has no name, so lags cannot be taken in new rows. Name a column."
        )
    timeline = Timeline.of(RowSource(len(frame), frame.index, frame, "the new data"), clock.unit, clock.time, clock)
    timeline.refuse_repeats(None)
    return timeline


def disorder(index: pd.Index | None, absorbed: bool) -> str | None:
    """A sign that the rows are not one series in the order of time."""
    if absorbed:
        return "absorbed factors suggest a panel"
    if index is not None and index.nlevels > 1:
        return "an index of several levels suggests a panel"
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) and not (index.is_monotonic_increasing and index.is_unique):
        return "the dates of the index are not in order" if index.is_unique else "the dates of the index repeat"
    return None
