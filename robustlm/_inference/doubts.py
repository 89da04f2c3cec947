"""Reasons to doubt a fit that has converged."""

from typing import Any

import numpy as np

from .._core import Array, Block, Rows
from .._estimation.fitted import FittedPlane
from .._input.layout import Factor, Layout
from .._support import Trouble, quoted

_ALL_BUT_REJECTED = 0.1  # a weight below this leaves a row next to no say


def rejected_levels(rows: Rows, plane: FittedPlane, layout: Layout) -> list[Trouble]:
    """A warning for each factor with a level that has lost nearly all of its rows."""

    def counts(block: Block) -> tuple[Array, ...]:
        block = layout.counted(block)
        lost = block.weigh((plane.relative_weights(block) < _ALL_BUT_REJECTED) * 1.0)

        def by_level(factor: Factor) -> Any:
            codes, size = factor.codes(block), len(factor.labels)
            return np.array([np.bincount(codes, block.freq, size), np.bincount(codes, lost, size)])

        return tuple(map(by_level, layout.factors))

    troubles = []
    for factor, (sizes, lost) in zip(layout.factors, rows.sum(counts), strict=True):
        starved = np.flatnonzero((lost > 0) & (sizes - lost <= np.maximum(sizes / 4, 1)))
        if len(starved):
            message = (
                f"Nearly all the rows of {factor.name!r} at level {quoted([factor.labels[j] for j in starved])} are "
                f"rejected ({lost[starved].sum():g} of {sizes[starved].sum():g} have a weight below "
                f"{_ALL_BUT_REJECTED}), so the estimate for that level rests on almost nothing. Inspect those rows."
            )
            troubles.append(Trouble("level_rejected", message))
    return troubles
