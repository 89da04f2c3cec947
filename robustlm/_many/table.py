"""The records that hold the estimates and the warning flags of many fits.

A flag is the short name of a warning, such as "not_converged". Few combinations of flags occur, so each fit stores only
the number of its combination.
"""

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
    """The estimates of many fits. Each array has a row for each of the `keys`, which label the groups or windows."""

    keys: pd.Index
    params: Array
    bse: Array
    scale: Array
    nobs: Array
    rsquared: Array
    df: Array  # the degrees of freedom of t tests
    converged: Array
    flags: Array  # each fit's index into `kinds`
    kinds: list[tuple[str, ...]]  # the distinct combinations of flags
    examples: dict[str, str]  # for each flag, the message of one fit that raised it

    @classmethod
    def empty(cls, keys: pd.Index, width: int) -> "FitTable":
        """Return a table of NaN without flags, for fits of `width` coefficients."""
        params, bse = np.full((2, len(keys), width), np.nan)
        scale, nobs, rsquared, df = np.full((4, len(keys)), np.nan)
        converged, flags = np.zeros(len(keys), dtype=bool), np.zeros(len(keys), dtype=np.int32)
        return cls(keys, params, bse, scale, nobs, rsquared, df, converged, flags, [()], {})

    def flag(self, at: int | Array, fit_warnings: Sequence[FitWarning]) -> None:
        """Replace the flags of the fits `at` these positions by the flags of `fit_warnings`."""
        names = tuple(dict.fromkeys(fit_warning.flag for fit_warning in fit_warnings))
        if names not in self.kinds:
            self.kinds.append(names)
        self.flags[at] = self.kinds.index(names)
        for flag, message in fit_warnings:
            self.examples.setdefault(flag, message)

    def add_flag(self, mask: Array, fit_warning: FitWarning) -> None:
        """Give the fits in `mask` one more flag, after any that they have."""
        for code in np.unique(self.flags[mask]).tolist():
            earlier = [FitWarning(flag, self.examples[flag]) for flag in self.kinds[code]]
            self.flag(mask & (self.flags == code), [*earlier, fit_warning])

    def flagged(self, flag: str) -> Array:
        """Return a mask of the fits that have `flag`."""
        return np.asarray(np.array([flag in names for names in self.kinds])[self.flags])

    @classmethod
    def merge(cls, parts: Sequence["FitTable"]) -> "FitTable":
        """Join the tables of several Dask partitions into one, sorted by key."""
        kinds = list(dict.fromkeys(names for part in parts for names in part.kinds))
        # Renumber each part's `flags` to index the joint list of combinations.
        parts = [replace(p, flags=np.array(list(map(kinds.index, p.kinds)), dtype=np.int32)[p.flags]) for p in parts]
        keys = parts[0].keys.append([part.keys for part in parts[1:]])
        key_columns = [pd.Series(keys.get_level_values(j)) for j in range(keys.nlevels)]
        order = grouped(key_columns, np.ones(len(keys), bool)).order
        values = {name: np.concatenate([getattr(part, name) for part in parts])[order] for name in _FIELDS}
        return cls(keys[order], kinds=kinds, examples={k: v for p in parts for k, v in p.examples.items()}, **values)

    def fit_warnings(self, expected: Mapping[str, Array] | None = None) -> list[FitWarning]:
        """Return one warning for each flag, which counts the fits that have it and quotes one's message.

        `expected` maps a flag to a mask of the fits in which it needs no warning.
        """
        summaries = []
        for flag, message in self.examples.items():
            raised = self.flagged(flag) & ~(expected or {}).get(flag, np.False_)
            if count := raised.sum():
                which = f"{count:,} of the {len(raised):,} fits {'has' if count == 1 else 'have'} the flag {flag!r}"
                summaries.append(
                    FitWarning(flag, f"{which} (see {quoted(self.keys[raised], 4)}). For example: {message}")
                )
        return summaries


@dataclass(frozen=True)
class ManyFits:
    """The outcome of `fit_groups` or `fit_rolling`. `window` is the length of the windows, or None for groups."""

    table: FitTable
    fit_warnings: list[FitWarning]
    window: int | None
    sets: RowSets | None = None  # the rows of each fit, while the data are in memory
    resid: Array | None = None  # for groups: each row's residual
    weights: Array | None = None  # for groups: each row's robustness weight
    times: Array | None = None  # for windows: the unit and the time at which each ends, if the model has them
