"""Exact fits: so many rows lie on one plane that the scale is zero."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..numerics.linalg import partial_whitener
from ..rows import Block, Rows
from ..types import EPS, Array

ROUNDING = 16 * EPS  # the error of a residual, relative to the terms that cancel in it


@dataclass(frozen=True)
class ExactFit:
    coefs: Array
    tolerance: float  # a residual within this, or within the row's own rounding, counts as zero


def snap(block: Block, coefs: Array, tolerance: float) -> Array:
    """The residuals, with those that are only rounding set to zero."""
    resid = block.y - block.x @ coefs
    return np.where(np.abs(resid) <= tolerance + ROUNDING * (np.abs(block.x) @ np.abs(coefs)), 0, resid)


def _near_sums(block: Block, start: Array, radius: float, coefs: Array) -> tuple[float, Array, Array]:
    near = block.take(np.abs(snap(block, start, radius)) == 0)
    return near.nobs, near.gram(), near.moment(near.y - near.x @ coefs)


def find_exact_fit(rows: Rows, start: Array, radius: float, hidden: float) -> ExactFit | None:
    """The plane through all the rows within `radius` of `start`, if there is one.

    `hidden` is the size of the terms that cancelled before the rows reached the solver.
    """
    radius += ROUNDING * hidden
    coefs = start
    for _ in range(2):  # least squares, and one refinement
        count, gram, score = rows.sum(partial(_near_sums, start=start, radius=radius, coefs=coefs))
        if not count:
            return None
        root = partial_whitener(gram)
        coefs = coefs + root @ (score @ root)
    terms = np.sqrt(gram.diagonal() / count) * np.abs(coefs)
    tolerance = ROUNDING * (hidden + radius + terms.sum())
    coefs = np.where((terms < tolerance / (4 * len(terms))) & (gram.diagonal() > 0), 0, coefs)

    def strays(block: Block) -> int:
        return int(np.count_nonzero((snap(block, start, radius) == 0) & (snap(block, coefs, tolerance) != 0)))

    return None if rows.sum(strays) else ExactFit(coefs, tolerance)
