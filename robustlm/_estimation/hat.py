"""Hat values under a fit's own weights, and the design-adaptive scale that follows from them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._core import Array, Block, Rows
from .._core.numerics.linalg import partial_whitener, row_norms
from .._core.regression.design_scale import design_scale
from .._input.dataset import PerRow
from .design_types import DesignType, Sweep


@dataclass(frozen=True)
class Hat:
    """Each row's leverage in the least-squares fit that has the `weights` G."""

    columns: Sweep
    weights: PerRow
    root: Array  # whitens XᵀGX
    of_effects: Callable[[Block], Array | float]

    def whitened(self, block: Block) -> Array:
        return np.asarray(self.columns(block) @ self.root)

    def __call__(self, block: Block) -> Array:
        weights, spread = self.weights(block), row_norms(self.whitened(block)) ** 2
        values = weights * (spread + np.maximum(self.of_effects(block), 0))
        return np.where(weights == 0, 0, values)  # a rejected row may be far enough out to overflow


class DesignScale(NamedTuple):
    scale: float
    hat: Hat


def design_scale_of(
    design_type: DesignType, rows: Rows, columns: PerRow, resid: PerRow, weights: PerRow, start: float
) -> DesignScale:
    """`columns` are working ones. They and `resid` are scaled by the variance weights."""
    sweep = design_type.sweep(rows, columns, weights)
    gram = rows.sum(lambda block: block._replace(x=sweep(block)).gram(weights(block)))
    hat = Hat(sweep, weights, partial_whitener(gram), sweep.leverage())
    return DesignScale(design_scale(rows, resid, hat, start), hat)
