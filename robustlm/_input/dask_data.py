"""Reading a model's data from Dask collections, one partition at a time and without gathering rows."""

import itertools
import uuid
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter
from typing import Any

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd

from .._checks import quoted
from .._core.rows import Block, Rows
from .._core.types import Array
from . import arrays, columns, frames, per_row, transforms
from .dask_rows import DaskRows, sum_partitions
from .dataset import Dataset, PerRow, active, different_rows, pair
from .design import Design
from .formula import Formula, parse
from .layout import Profile, lay_out

_OURS = "__robustlm_"  # starts the name of each column that we add to the user's frame


def _attach(frame: Any, name: str, value: Any) -> Any:
    """`frame` with a per-row value as a column of our own."""
    if isinstance(value, str):
        value = columns.column(frame, value, f"the data (for {name})")
    elif isinstance(value, dd.DataFrame) and len(value.columns) == 1:
        value = value[value.columns[0]]
    if not isinstance(value, dd.Series | da.Array):
        raise TypeError(
            f"With Dask data, {name} must be a column name or a Dask collection; got {type(value).__name__}."
        )
    count = value.npartitions
    if count != frame.npartitions and not (
        isinstance(value, dd.Series) and value.known_divisions and frame.known_divisions
    ):
        raise ValueError(f"{name} has {count} partitions but the data has {frame.npartitions}. Partition them alike.")
    return frame.assign(**{_OURS + name: value})


def _weights(partition: pd.DataFrame, names: list[str]) -> arrays.Weights:
    source = per_row.RowSource(len(partition), partition.index, partition)
    return arrays.read_weights(source, {name: _OURS + name for name in names}, None)


@dataclass(frozen=True)
class _Columns:
    """Reads a partition whose columns are the design."""

    names: list[Any]
    response: str | None
    weights: list[str]
    missing: str

    @property
    def needed(self) -> list[Any]:
        return [*self.names, *(_OURS + name for name in ["endog"] * (self.response is not None) + self.weights)]

    def __call__(self, partition: pd.DataFrame) -> tuple[Block, Array]:
        x, weights = arrays.read_matrix("exog", partition[self.names]).x, _weights(partition, self.weights)
        y = np.zeros(len(x))
        if self.response is not None:
            y = arrays.read_response(partition[_OURS + "endog"].rename(self.response))[0]
        named = {self.response: y, **dict(zip(self.names, x.T, strict=True)), **weights}
        keep = arrays.complete_rows(named, partition.index, self.missing)
        return arrays.make_block(x, y, weights).take(slice(None) if keep.all() else keep), keep


@dataclass(frozen=True)
class _Formula:
    """Reads a partition through a formula."""

    formula: Formula
    states: dict[str, transforms.State]
    weights: list[str]
    missing: str
    design: Design | None = None

    @property
    def needed(self) -> list[Any]:
        return [*self.formula.evaluator.columns, *(_OURS + name for name in self.weights)]

    def learner(self, index: pd.Index) -> transforms.Learner:
        return transforms.Learner(dict(self.states), index, np.ones(len(index), dtype=bool))

    def _evaluate(self, partition: pd.DataFrame, stateful: Any) -> tuple[Any, Array, arrays.Weights]:
        weights = _weights(partition, self.weights)
        return *frames.evaluate(self.formula, partition, weights, self.missing, stateful), weights

    def __call__(self, partition: pd.DataFrame) -> tuple[Block, Array]:
        assert self.design is not None
        if not len(partition):
            return Block(np.empty((0, len(self.design.names))), np.empty(0)), np.empty(0, dtype=bool)
        evaluation, keep, weights = self._evaluate(partition, self.learner(partition.index))
        return frames.fill(self.formula, self.design, evaluation, keep, weights, partition.index), keep

    def survey(self, partition: pd.DataFrame, trial_rows: int) -> tuple[frames.Survey, list[pd.DataFrame]] | None:
        """What a partition shows, and a few of its rows on which to try the expressions."""
        if not len(partition):
            return None
        evaluation, keep, _ = self._evaluate(partition, self.learner(partition.index))
        rows = np.flatnonzero(keep)
        trial = partition.iloc[rows[:: max(len(rows) // trial_rows, 1)]].copy()
        return frames.Survey.of(self.formula, partition, evaluation, keep), [trial]

    def calls(self, partition: pd.DataFrame) -> tuple[dict[str, Any], Array, Array]:
        """Each call of a stateful transform, the rows of the fit, and how often each counts."""
        found: dict[str, Any] = {}

        def note(key: str, transform: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
            x = transforms.numeric_argument(key, args, partition.index)
            found[key] = (transform, args[1:], kwargs, x)
            return args[0]  # a stand-in that is missing in the same rows

        _, keep, weights = self._evaluate(partition, note)
        keep = np.logical_and.reduce([keep, *(values != 0 for values in weights.values())])
        return found, keep, weights.get("freq_weights", np.ones(len(keep)))

    def transform_sum(self, partition: pd.DataFrame, key: str, function: Any) -> Any:
        if not len(partition):
            return None
        found, keep, freq = self.calls(partition)
        x = found[key][3]
        return function(x[keep & ~np.isnan(x)], freq[keep & ~np.isnan(x)])


Reader = _Columns | _Formula


def refusal(texts: list[str], why: str) -> ValueError:
    return ValueError(
        f"{quoted(texts)} cannot be computed from Dask partitions: {why}. Add it to the frame as a column first. "
        "center, scale, standardize and poly work, and so do splines whose knots= are given."
    )


def _learn(reader: _Formula, partitions: list[Any], on_pass: Callable[[], object]) -> dict[str, Any]:
    """The state of each stateful transform, from sums over all the partitions."""
    evaluator = reader.formula.evaluator
    if all(expression.lookup for expression in evaluator.expressions.values()):
        return {}

    def describe(partition: pd.DataFrame) -> list[Any] | None:
        if not len(partition):
            return None
        return [{key: (*call[:3], call[3] is not None) for key, call in reader.calls(partition)[0].items()}]

    def total(key: str, function: Any) -> Any:
        on_pass()
        return sum_partitions(partitions, partial(reader.transform_sum, key=key, function=function))

    described: list[dict[str, Any]] = next(
        filter(None, (sum_partitions([partition], describe) for partition in partitions)), [{}]
    )
    texts = Counter(map(transforms.text_of, described[0]))
    if several := [text for text, count in texts.items() if count > 1]:
        raise refusal(several, "it holds more than one transform that learns from the data")
    states = {}
    for key, (transform, args, kwargs, numeric) in described[0].items():
        with np.errstate(all="ignore"):
            states[key] = transforms.from_sums(transform, args, kwargs, partial(total, key)) if numeric else None
        if states[key] is None:
            raise refusal([transforms.text_of(key)], "what it learns from the data is not a sum over rows")
    return states


def _active_rows(partition: pd.DataFrame, reader: Reader, ways: int) -> Block:
    block, keep = reader(partition)
    if not ways or not len(block.x):
        return active(block)
    needed = active(block._replace(x=block.x[:, :0], y=np.flatnonzero(keep))).y
    keys = []
    for way in range(ways):
        labels = partition[f"{_OURS}groups {way}"].iloc[needed]
        per_row.refuse_missing_group(labels, labels.index)
        codes, distinct = pd.factorize(labels)
        # As text, so that a label hashes alike whether its partition holds integers or floats.
        texts = [str(int(label) if isinstance(label, float) and label.is_integer() else label) for label in distinct]
        keys.append(pd.util.hash_array(np.array(texts, dtype=object), categorize=False)[codes])
    return active(block)._replace(groups=np.array(keys, dtype=np.uint64).T)


def _profile(partition: pd.DataFrame, reader: Reader) -> tuple[int, int, list[Profile]]:
    block, keep = reader(partition)
    fitted = active(block)
    return len(block.x), len(keep) - len(block.x), [Profile.of(fitted)] if len(fitted.x) else []


def _per_row(partition: pd.DataFrame, reader: Reader, function: Any, names: list[str] | None) -> Any:
    block, keep = reader(partition)
    with np.errstate(all="ignore"):
        values = function.value(block) if len(block.x) else np.empty((0, len(names)) if names else 0)
    return pd.DataFrame(values, partition.index[keep], names) if names else pd.Series(values, partition.index[keep])


def _paired_partition(mine: pd.DataFrame, theirs: pd.DataFrame, readers: Any) -> pd.Series:
    (first, first_keep), (second, second_keep) = readers.value[0](mine), readers.value[1](theirs)
    if not mine.index[first_keep].equals(theirs.index[second_keep]):
        raise different_rows()
    return pd.Series([_Opaque(active(pair(first, second)))], dtype=object)


class _Opaque:
    """An argument that Dask is to pass along without hashing it or looking inside."""

    def __init__(self, value: Any) -> None:
        self.value, self._token = value, uuid.uuid4().hex

    def __dask_tokenize__(self) -> str:
        return self._token


def map_rows(frame: Any, function: Callable[[pd.DataFrame], Any], names: list[str] | None) -> Any:
    """A lazy Series, or a DataFrame with columns `names`, from a function of each partition."""
    index = frame._meta.index
    meta = pd.DataFrame(np.empty((0, len(names))), index, names) if names else pd.Series([], index, float)
    return frame.map_partitions(_call, _Opaque(function), meta=meta)


def _call(partition: pd.DataFrame, function: _Opaque) -> Any:
    return function.value(partition)


@dataclass(frozen=True)
class DaskDataset(Dataset):
    frame: Any
    reader: Reader
    size: int
    prepare: Callable[[Any], Any]  # brings a per-row value into line with the frame's partitions
    chunks: tuple[Any, ...] | None  # of the rows, if the input was arrays
    reading_passes: int

    @property
    def passes(self) -> int:
        return self.reading_passes

    def rows(self, on_pass: Callable[[], None], groups: Any = None, *, fitting: bool = False) -> Rows:
        frame, extra = self.frame, []
        if isinstance(groups, dd.DataFrame | da.Array) and groups.ndim == 2:
            groups = [
                groups[:, j] if isinstance(groups, da.Array) else groups.iloc[:, j] for j in range(groups.shape[1])
            ]
        for way, labels in enumerate([] if groups is None else per_row.split_groups(groups)):
            frame = _attach(frame, f"groups {way}", self.prepare(labels))
            extra.append(f"{_OURS}groups {way}")
        read = partial(_active_rows, reader=self.reader, ways=len(extra))
        return DaskRows(_partitions(frame, self.reader.needed + extra), read, self.size, on_pass)

    def paired(self, other: Dataset) -> Rows:
        if not isinstance(other, DaskDataset) or other.frame.npartitions != self.frame.npartitions:
            raise different_rows()
        mine, theirs = _selected(self.frame, self.reader.needed), _selected(other.frame, other.reader.needed)
        readers = _Opaque((self.reader, other.reader))
        pairs = mine.map_partitions(_paired_partition, theirs, readers, meta=(None, object), enforce_metadata=False)
        return DaskRows(pairs.to_delayed(), lambda pair: pair.iloc[0].value, self.size, lambda: None)

    def per_row(self, function: PerRow, columns: list[str] | None = None) -> Any:
        read = partial(_per_row, reader=self.reader, function=_Opaque(function), names=columns)
        values = map_rows(_selected(self.frame, self.reader.needed), read, columns)
        return (
            values
            if columns or self.chunks is None
            else to_array(values, None if self.layout.n_missing else self.chunks)
        )

    def column(self, name: str) -> Any:
        reads = {"freq": "freq_weights", "root": "var_weights", "lev": "leverage"}
        if name in reads and reads[name] not in self.reader.weights:
            return None
        return self.per_row(attrgetter(name), self.layout.texts if name == "x" else None)


def to_array(values: Any, chunks: tuple[Any, ...] | None) -> Any:
    return values.to_dask_array(lengths=None if chunks is None or np.isnan(chunks).any() else list(chunks))


def _selected(frame: Any, needed: list[Any]) -> Any:
    """The columns that are read, for the rows of the subset."""
    if _OURS + "subset" not in frame.columns:
        return frame[needed] if needed else frame
    return frame[[*needed, _OURS + "subset"]].map_partitions(_subset, meta=frame._meta[needed])


def _subset(partition: pd.DataFrame) -> pd.DataFrame:
    source = per_row.RowSource(len(partition), partition.index, partition)
    return partition.iloc[source.subset(_OURS + "subset") if len(partition) else slice(None), :-1]


def _partitions(frame: Any, needed: list[Any]) -> list[Any]:
    return list(_selected(frame, needed).to_delayed())


def from_formula(
    text: Any, frame: Any, subset: Any, given: dict[str, Any], missing: str, caller: Mapping[str, Any]
) -> DaskDataset:
    if not isinstance(frame, dd.DataFrame):
        raise TypeError(f"data must be a DataFrame; got {type(frame).__name__}.")
    formula = parse(text, list(frame.columns), caller, None)
    for name in formula.evaluator.columns:
        columns.column(frame._meta, name)
    for name, value in {**given, **({} if subset is None else {"subset": subset})}.items():
        frame = _attach(frame, name, value)
    reader, passes = _Formula(formula, {}, list(given), missing), itertools.count()
    partitions = _partitions(frame, reader.needed)
    reader = replace(reader, states=_learn(reader, partitions, passes.__next__))

    surveyed = sum_partitions(partitions, partial(reader.survey, trial_rows=max(256 // len(partitions), 2)))
    arrays.check_count(surveyed is not None, 0, 0)
    survey, trials = surveyed
    if varying := formula.evaluator.not_row_wise(pd.concat(trials, ignore_index=True), reader.learner):
        raise refusal(varying, "its value in one row depends on other rows")
    design = survey.design(formula, reader.states, [], "freq_weights" in given)
    reader = replace(reader, design=design)
    _, _, profiles = sum_partitions(partitions, partial(_profile, reader=reader))
    survey.check_count(len(profiles), 0)
    profile = Profile.merge(profiles)
    layout = survey.layout(formula, design, profile)
    return DaskDataset(
        replace(layout, lazy=True), design, frame, reader, profile.size, lambda value: value, None, next(passes) + 2
    )


def as_frame(exog: Any, argument: str) -> tuple[Any, tuple[Any, ...] | None]:
    """A Dask table as a DataFrame, with the sizes of its chunks if it was an array."""
    if isinstance(exog, dd.Series):
        return exog.to_frame("x1" if exog.name is None else exog.name), None
    if isinstance(exog, dd.DataFrame):
        return exog, None
    if not isinstance(exog, da.Array) or exog.ndim not in (1, 2):
        raise TypeError(f"With Dask data, {argument} must be a Dask DataFrame or a 2-D Dask array; got {exog!r}.")
    exog = exog[:, None] if exog.ndim == 1 else exog.rechunk({1: -1})
    return dd.from_dask_array(exog, columns=[f"{argument}[:, {j}]" for j in range(exog.shape[1])]), exog.chunks[0]


def _chunked(value: Any, chunks: tuple[Any, ...] | None) -> Any:
    """A per-row array in the same chunks as the design."""
    value = value[:, 0] if isinstance(value, da.Array) and value.shape[1:] == (1,) else value
    if chunks is None or np.isnan(chunks).any() or isinstance(value, str | dd.Series):
        return value
    value = value if isinstance(value, da.Array) else da.from_array(np.asarray(value))
    if value.shape != (sum(chunks),):
        raise ValueError(f"A per-row array has shape {value.shape}, but the data has {sum(chunks):,} rows.")
    return value.rechunk((chunks,))


def from_arrays(endog: Any, exog: Any, given: dict[str, Any], missing: str, argument: str = "exog") -> DaskDataset:
    frame, chunks = as_frame(exog, argument)
    names, prepare = list(frame.columns), partial(_chunked, chunks=chunks)
    arrays.read_matrix(argument, frame._meta.astype(object))  # checks the names
    response = None
    if endog is not ...:
        if isinstance(endog, dd.DataFrame | da.Array) and endog.ndim > 1 and endog.shape[1] != 1:
            raise ValueError(f"endog must be a single column; got {endog.shape[1]}. Fit one response at a time.")
        frame = _attach(frame, "endog", prepare(endog))
        response = str(endog.name) if isinstance(endog, dd.Series) and endog.name is not None else "y"
    for name, value in given.items():
        frame = _attach(frame, name, prepare(value))
    reader = _Columns(names, response, list(given), missing)
    n_rows, n_missing, profiles = sum_partitions(_partitions(frame, reader.needed), partial(_profile, reader=reader))
    arrays.check_count(sum(profile.nobs for profile in profiles), len(names), n_missing)
    profile = Profile.merge(profiles)
    layout = lay_out(profile, names if chunks is None else None, response or "", chunks is None, n_rows, n_missing)
    return DaskDataset(replace(layout, lazy=True), None, frame, reader, profile.size, prepare, chunks, 1)
