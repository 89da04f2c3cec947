"""What is known about a data set's columns, and the pass over its rows that finds it out."""

from collections.abc import Collection, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._core import Array, Block
from .._core.numerics.linalg import cross
from .._core.threads import serial_blas
from .._support import FitWarning, quoted, warn

MOST_COLUMNS = 5_000
MOST_CELLS = 2_000_000_000
_MANY = frozenset(["three", "or", "more"])


def few_values(values: Array) -> frozenset[Any]:
    """The distinct values of a column if there are at most two, and otherwise a set of three."""
    if len(set(values[:16].tolist())) > 2:
        return _MANY
    values = np.ascontiguousarray(values)
    rest = values[values != values[0]] if len(values) else values
    return _MANY if len(rest) and (rest != rest[0]).any() else frozenset([*values[:1].tolist(), *rest[:1].tolist()])


class Factor(NamedTuple):
    """Rows that share a level: from a column of `Block.levels`, or from a two-valued column of x."""

    name: str
    labels: list[str]
    column: int
    upper: float | None  # the greater value of a two-valued column

    def codes(self, block: Block) -> Array:
        if self.upper is not None:
            return np.asarray(block.x[:, self.column] == self.upper, dtype=np.intp)
        assert block.levels is not None
        return block.levels[:, self.column]


class AbsorbedFactor(NamedTuple):
    name: str
    labels: pd.Index  # a MultiIndex for the cells of several columns
    column: int  # of `Block.effects`

    def codes(self, block: Block) -> Array:
        assert block.effects is not None
        return block.effects[:, self.column]


@dataclass(frozen=True)
class Profile:
    """The size of some rows, the values of their near-constant columns, and a checksum."""

    size: int
    nobs: float
    values: list[frozenset[Any]]
    checksum: Array  # not finite if any x is not
    fractional: bool  # whether some frequency is not a whole number
    sampled: bool = False

    @classmethod
    def of(cls, block: Block) -> "Profile":
        fractional = block.freq is not None and bool((np.abs(block.freq - block.freq.round()) > 1e-9).any())
        return cls(len(block.x), block.nobs, [few_values(column) for column in block.x.T], checksum(block), fractional)

    @classmethod
    def merge(cls, parts: Sequence["Profile"]) -> "Profile":
        joined = [frozenset().union(*sets) for sets in zip(*(part.values for part in parts), strict=True)]
        return cls(
            sum(part.size for part in parts),
            sum(part.nobs for part in parts),
            [values if len(values) < 3 else _MANY for values in joined],
            sum((part.checksum for part in parts[1:]), parts[0].checksum),
            any(part.fractional for part in parts),
        )

    def settled(self, weights: Collection[str]) -> tuple["Profile", float]:
        """The profile once sampling weights, if any are among `weights`, have been divided by the second value."""
        if "sampling_weights" in weights:
            return replace(self, nobs=float(self.size), sampled=True), self.nobs / self.size if self.size else 1.0
        if self.fractional:
            warn(
                "freq_weights are not all whole numbers, yet they count as repeated rows, so standard errors shrink as "
                "they grow. For survey weights use sampling_weights; for precisions, var_weights."
            )
        return self, 1.0


def checksum(block: Block) -> Array:
    """A sum that any change to x is likely to alter, and that the number of BLAS threads does not."""
    with serial_blas if block.x.size > 2**16 else nullcontext():
        return cross(np.arange(1.0, len(block.x) + 1), block.x)


@dataclass(frozen=True)
class Layout:
    names: list[Any]
    named: bool  # whether the names are the user's
    response: str
    labelled: bool  # whether results are to be pandas objects
    nobs: float
    n_rows: int
    n_missing: int
    n_unweighted: int  # rows whose weight is zero
    constant: int | None
    flat: list[int]  # columns with a single value
    continuous: list[int]  # columns that involve no factor and no two-valued variable
    factors: list[Factor]
    lazy: bool = False  # whether the rows are Dask's
    sampled: bool = False  # whether `Block.freq` holds sampling weights, with a mean of 1
    variables: list[int] | None = None  # of a formula: columns that are variables, as those of `Block.variables` are
    absorbed: Sequence[AbsorbedFactor] = ()
    n_alone: int = 0  # rows that were dropped for being alone in an absorbed level
    captions: dict[str, str] | None = None  # the data's ``attrs["variable_labels"]``
    n_gaps: int | None = None  # missing cells, if the rows that have them are kept
    timed: bool = False  # whether the model has times
    disorder: str | None = None  # a sign that the rows are not one series in the order of time
    by_position: Sequence[str] = ()  # expressions that take the order of the rows for that of time
    var_weights_column: str | None = None  # the column of the variance weights, if they were given by its name

    @property
    def texts(self) -> list[str]:
        return [str(name) for name in self.names]

    @property
    def effect_sizes(self) -> list[int]:
        return [len(factor.labels) for factor in self.absorbed]

    def absorbed_named(self, name: Any) -> AbsorbedFactor | None:
        return next((factor for factor in self.absorbed if isinstance(name, str) and factor.name == name), None)

    def counted(self, block: Block) -> Block:
        """The rows as observations: a sampling weight does not make several of one."""
        return block._replace(freq=None) if self.sampled else block

    def whole_count(self, nobs: float) -> float:
        """Sampling weights have a mean of 1, but for rounding."""
        return float(round(nobs)) if self.sampled else nobs

    def many_dropped(self, remedy: str = "") -> list[FitWarning]:
        """A warning if the fit has lost over half of its rows. `remedy` is one more for missing values."""
        if self.n_missing + self.n_alone <= self.n_rows:
            return []
        message = f"Only {self.n_rows:,} of the {self.n_rows + self.n_missing + self.n_alone:,} rows are in the fit."
        if self.n_alone:
            message += (
                f" {self.n_alone:,} were dropped as alone in their level of {quoted([f.name for f in self.absorbed])}. "
                "Each value of an absorbed variable is a level, so it must be a factor, and not a measurement or an "
                "instrument. If it is a measurement, do not absorb it: make it a predictor."
            )
        if self.n_missing:
            message += (
                f" {self.n_missing:,} were dropped for a missing value, and those that are left may not be typical. "
                f"Look for a column that is mostly missing{remedy}."
            )
        return [FitWarning("many_dropped", message)]

    def row_order(self, what: str) -> list[FitWarning]:
        """A warning, if there is reason for one, about `what` goes by the order of the rows."""
        if not what or self.disorder is None:
            return []
        remedy = (
            "Use lag() and diff(), which go by unit and time."
            if self.timed
            else "Give the model time=, and unit= for a panel. Write any lag or difference with lag() or diff()."
        )
        return [
            FitWarning(
                "row_order", f"{what} takes the order of the rows for that of time, but {self.disorder}. {remedy}"
            )
        ]

    def pick(self, positions: Any) -> list[Any]:
        return [self.names[j] for j in positions]


def lay_out(
    profile: Profile,
    names: list[Any] | None,
    response: str,
    labelled: bool,
    n_rows: int,
    n_missing: int,
    discrete: frozenset[int] = frozenset(),
    coded: frozenset[int] = frozenset(),
    factors: Sequence[Factor] = (),
) -> Layout:
    """`discrete` columns involve a factor or a two-valued variable; the `coded` ones are covered by `factors`."""
    flat = [j for j, values in enumerate(profile.values) if len(values) == 1]
    constant = next((j for j in flat if 0 not in profile.values[j]), None)
    named = names is not None
    if names is None:  # as statsmodels names them
        names = [f"x{j + 1}" for j in range(len(profile.values) - (constant is not None))]
        if constant is not None:
            names.insert(constant, "const")
    two_valued = [
        Factor(str(names[j]), [f"{value:g}" for value in sorted(values)], j, max(values))
        for j, values in enumerate(profile.values)
        if len(values) == 2 and j not in coded
    ]
    continuous = [j for j, values in enumerate(profile.values) if len(values) > 2 and j not in discrete]
    return Layout(
        names,
        named,
        response,
        labelled,
        profile.nobs,
        n_rows,
        n_missing,
        n_rows - profile.size,
        constant,
        flat,
        continuous,
        [*factors, *two_valued],
        sampled=profile.sampled,
    )
