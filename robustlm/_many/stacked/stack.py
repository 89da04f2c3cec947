"""A stack holds many sets of rows (groups or windows) in arrays whose first axis is the set, to fit them at once."""

from typing import NamedTuple

import numpy as np

from ..._core import Array, Block
from ..._inference.diagnostics.replicates import numeric_predictors
from ..._input.layout import Layout


class Stack(NamedTuple):
    """The data of many sets of rows, each padded with zeros to the length of the longest."""

    x: Array  # indexed by set, column and row
    y: Array  # indexed by set and row
    present: Array  # like y; False for the padding
    levels: list[Array]  # the codes of each factor
    predictors: list[Array]  # the values of each numeric predictor

    @classmethod
    def of(cls, block: Block, layout: Layout, rows: Array, present: Array) -> "Stack":
        """Stack the rows of `block`. Set i has the row numbers `rows[i]` at which `present[i]` is True."""
        taken = block.take(rows.ravel())
        x = np.ascontiguousarray(taken.x.reshape(*rows.shape, -1).swapaxes(1, 2))
        x *= present[:, None]
        levels = [factor.codes(taken).reshape(rows.shape) for factor in layout.factors]
        predictors = [values.reshape(rows.shape) for values in numeric_predictors(taken, layout)]
        return cls(x, taken.y.reshape(rows.shape) * present, present, levels, predictors)

    @property
    def counts(self) -> Array:
        """Return the number of rows in each set."""
        return np.asarray(self.present.sum(axis=1))

    def part(self, sets: Array, present: Array) -> "Stack":
        """Return the given `sets` with only the rows marked `present`, and without `levels` and `predictors`."""
        return Stack(self.x[sets] * present[:, None], self.y[sets] * present, present, [], [])


def ordered(values: Array, present: Array) -> Array:
    """Return the values sorted along the last axis, with the padding as infinities at the end."""
    return np.sort(np.where(present, values, np.inf), axis=-1)


def at(values: Array, places: Array) -> Array:
    """Return, for each set i, its values at position `places[i]` of the last axis."""
    return np.asarray(values[np.arange(len(values)), ..., places])


def upper_median(values: Array, present: Array) -> Array:
    """Return each set's median along the last axis; of two middle values, the upper one."""
    return at(ordered(values, present), present.sum(axis=-1).ravel() // 2)


def gram(q: Array, weights: Array) -> Array:
    """Return the weighted Gram matrix QᵀWQ of each set. `q` is indexed by set, column and row."""
    return np.asarray((q * weights[:, None]) @ q.swapaxes(1, 2))
