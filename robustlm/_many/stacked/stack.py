"""Sets of rows as arrays with one more axis."""

from typing import NamedTuple

import numpy as np

from ..._core import Array, Block
from ..._inference.diagnostics.replicates import numeric_predictors
from ..._input.layout import Layout


class Stack(NamedTuple):
    """Each set is padded with zeros to the length of the longest."""

    x: Array  # set, column, row
    y: Array
    present: Array
    levels: list[Array]  # the codes of each factor
    predictors: list[Array]  # the values of each numeric predictor

    @classmethod
    def of(cls, block: Block, layout: Layout, rows: Array, present: Array) -> "Stack":
        taken = block.take(rows.ravel())
        x = np.ascontiguousarray(taken.x.reshape(*rows.shape, -1).swapaxes(1, 2))
        x *= present[:, None]
        levels = [factor.codes(taken).reshape(rows.shape) for factor in layout.factors]
        predictors = [values.reshape(rows.shape) for values in numeric_predictors(taken, layout)]
        return cls(x, taken.y.reshape(rows.shape) * present, present, levels, predictors)

    @property
    def counts(self) -> Array:
        return np.asarray(self.present.sum(axis=1))

    def part(self, sets: Array, present: Array) -> "Stack":
        return Stack(self.x[sets] * present[:, None], self.y[sets] * present, present, [], [])


def ordered(values: Array, present: Array) -> Array:
    return np.sort(np.where(present, values, np.inf), axis=-1)


def at(values: Array, places: Array) -> Array:
    """Along the last axis, at one place for each set."""
    return np.asarray(values[np.arange(len(values)), ..., places])


def upper_median(values: Array, present: Array) -> Array:
    return at(ordered(values, present), present.sum(axis=-1).ravel() // 2)


def gram(q: Array, weights: Array) -> Array:
    return np.asarray((q * weights[:, None]) @ q.swapaxes(1, 2))
