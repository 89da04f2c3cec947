"""The values of many fits."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._core import Array
from .._support import FitWarning, quoted
from .sets import RowSets, grouped

_FIELDS = ("params", "bse", "scale", "nobs", "rsquared", "df", "converged", "flags")


@dataclass(frozen=True)
class FitTable:
    """Each array has a row for each key."""

    keys: pd.Index
    params: Array
    bse: Array
    scale: Array
    nobs: Array
    rsquared: Array
    df: Array  # for tests
    converged: Array
    flags: Array  # as codes among `kinds`
    kinds: list[tuple[str, ...]]  # of sets of flags
    examples: dict[str, str]  # the message of the first fit that raised each flag

    @classmethod
    def empty(cls, keys: pd.Index, width: int) -> "FitTable":
        tables, columns = np.full((2, len(keys), width), np.nan), np.full((4, len(keys)), np.nan)
        return cls(
            keys, *tables, *columns, np.zeros(len(keys), dtype=bool), np.zeros(len(keys), dtype=np.int32), [()], {}
        )  # type: ignore[call-arg]

    def flag(self, at: int | Array, fit_warnings: Sequence[FitWarning]) -> None:
        own = tuple(dict.fromkeys(fit_warning.flag for fit_warning in fit_warnings))
        if own not in self.kinds:
            self.kinds.append(own)
        self.flags[at] = self.kinds.index(own)
        for flag, message in fit_warnings:
            self.examples.setdefault(flag, message)

    def add_flag(self, mask: Array, fit_warning: FitWarning) -> None:
        """Give the fits in `mask` one more flag, after any that they have."""
        for code in np.unique(self.flags[mask]).tolist():
            earlier = [FitWarning(flag, self.examples[flag]) for flag in self.kinds[code]]
            self.flag(mask & (self.flags == code), [*earlier, fit_warning])

    def flagged(self, flag: str) -> Array:
        return np.asarray(np.array([flag in own for own in self.kinds])[self.flags])

    @classmethod
    def merge(cls, parts: Sequence["FitTable"]) -> "FitTable":
        """Under the sorted keys of them all."""
        kinds = list(dict.fromkeys(own for part in parts for own in part.kinds))
        parts = [replace(p, flags=np.array(list(map(kinds.index, p.kinds)), dtype=np.int32)[p.flags]) for p in parts]
        keys = parts[0].keys.append([part.keys for part in parts[1:]])
        order = grouped(
            [pd.Series(keys.get_level_values(j)) for j in range(keys.nlevels)], np.ones(len(keys), bool)
        ).order
        values = {name: np.concatenate([getattr(part, name) for part in parts])[order] for name in _FIELDS}
        return cls(keys[order], kinds=kinds, examples={k: v for p in parts for k, v in p.examples.items()}, **values)

    def fit_warnings(self, expected: Mapping[str, Array] | None = None) -> list[FitWarning]:
        """Return one warning for each flag. `expected` marks, by flag, the fits in which that flag is no news."""
        found = []
        for flag, message in self.examples.items():
            raised = self.flagged(flag) & ~(expected or {}).get(flag, np.False_)
            if raised.any():
                which = f"{raised.sum():,} of the {len(raised):,} fits have the flag {flag!r}"
                found.append(FitWarning(flag, f"{which}: {quoted(self.keys[raised], 4)}. For example: {message}"))
        return found


@dataclass(frozen=True)
class ManyFits:
    table: FitTable
    fit_warnings: list[FitWarning]
    window: int | None
    sets: RowSets | None = None  # while the rows are at hand
    resid: Array | None = None  # of groups, for each row
    weights: Array | None = None
    times: Array | None = None  # of windows: the unit and the time of each, if the model has those
