"""Turning one Dask partition into a block of rows, by a design that is the same for all partitions."""

from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..._core import Array, Block
from ..._support import quoted
from .. import arrays, frames, per_row
from ..formula import transforms
from ..formula.design import Design
from ..formula.parsing import Formula
from .joining import OURS
from .rows import Watch, sum_partitions


def _weights(partition: pd.DataFrame, names: Collection[str]) -> arrays.RowWeights:
    """`names` are arguments. A dict gives the name of each one's column too, for messages."""
    shown = names if isinstance(names, dict) else {}
    return {
        name: per_row.weights(name, partition[OURS + name].rename(shown.get(name)), partition.index) for name in names
    }


@dataclass(frozen=True)
class ColumnReader:
    """Reads a partition whose columns are the design."""

    names: list[Any]
    response: str | None
    weights: Collection[str]
    missing: str
    unit: float = 1.0  # the mean of the sampling weights

    @property
    def needed(self) -> list[Any]:
        return self.names

    def __call__(self, partition: pd.DataFrame) -> tuple[Block, Array]:
        x, weights = arrays.read_matrix("exog", partition[self.names]).x, _weights(partition, self.weights)
        y = np.zeros(len(x))
        if self.response is not None:
            y = arrays.read_response(partition[OURS + "endog"].rename(self.response))[0]
        named = [(self.response, y), *zip(self.names, x.T, strict=True)]
        keep = arrays.complete_rows(named, weights, partition.index, self.missing)
        block = arrays.make_block(x, y, weights).take(slice(None) if keep.all() else keep)
        return block.rescaled(self.unit), keep


@dataclass(frozen=True)
class FormulaReader:
    """Reads a partition through a formula."""

    formula: Formula
    states: dict[str, transforms.State]
    weights: Collection[str]
    missing: str
    design: Design | None = None
    unit: float = 1.0  # the mean of the sampling weights

    @property
    def needed(self) -> list[Any]:
        return self.formula.evaluator.columns

    def learner(self, index: pd.Index) -> transforms.Learner:
        return transforms.Learner(dict(self.states), index, np.ones(len(index), dtype=bool))

    def _evaluate(self, partition: pd.DataFrame, stateful: Any) -> tuple[Any, Array, arrays.RowWeights]:
        weights = _weights(partition, self.weights)
        return *frames.evaluate(self.formula, partition, weights, self.missing, stateful), weights

    def __call__(self, partition: pd.DataFrame) -> tuple[Block, Array]:
        assert self.design is not None
        if not len(partition):
            return Block(np.empty((0, len(self.design.names))), np.empty(0)), np.empty(0, dtype=bool)
        evaluation, keep, weights = self._evaluate(partition, self.learner(partition.index))
        block = frames.fill(self.formula, self.design, evaluation, keep, weights, partition.index)
        return block.rescaled(self.unit), keep

    def survey(self, partition: pd.DataFrame, trial_rows: int) -> tuple[frames.Survey, list[pd.DataFrame]] | None:
        """What a partition shows, and a few of its rows on which to try the expressions."""
        if not len(partition):
            return None
        evaluation, keep, _ = self._evaluate(partition, self.learner(partition.index))
        if OURS + "unlisted" in partition:
            per_row.refuse_unlisted(keep & partition[OURS + "unlisted"].to_numpy(), partition.index)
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
        freq = arrays.frequencies(weights)
        return found, keep, np.ones(len(keep)) if freq is None else freq

    def transform_sum(self, partition: pd.DataFrame, key: str, function: Any) -> Any:
        if not len(partition):
            return None
        found, keep, freq = self.calls(partition)
        x = found[key][3]
        return function(x[keep & ~np.isnan(x)], freq[keep & ~np.isnan(x)])


Reader = ColumnReader | FormulaReader


def refusal(texts: list[str], why: str) -> ValueError:
    return ValueError(
        f"{quoted(texts)} cannot be computed from Dask partitions: {why}. Add it to the frame as a column first. "
        "center, scale, standardize and poly work, and so do splines whose knots= are given."
    )


def learn(reader: FormulaReader, partitions: Any, watch: Watch, on_pass: Callable[[], object]) -> dict[str, Any]:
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
        return watch.sum(partitions, partial(reader.transform_sum, key=key, function=function))

    each = (sum_partitions(partitions.get_partition(i), describe) for i in range(partitions.npartitions))
    described: list[dict[str, Any]] = next(filter(None, each), [{}])  # from the first partition that has rows
    texts = Counter(map(transforms.text_of, described[0]))
    if several := [text for text, count in texts.items() if count > 1]:
        raise refusal(several, "it holds more than one transform that learns from the data")
    states, sampled = {}, "sampling_weights" in reader.weights
    for key, (transform, args, kwargs, numeric) in described[0].items():
        with np.errstate(all="ignore"):
            states[key] = (
                transforms.from_sums(transform, args, kwargs, partial(total, key), sampled) if numeric else None
            )
        if states[key] is None:
            raise refusal([transforms.text_of(key)], "what it learns from the data is not a sum over rows")
    return states
