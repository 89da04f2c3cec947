"""Levels of a factor whose estimates rest on little: on a single row, or on a minority of their rows."""

import numpy as np

from ..._core import Array, Block, Rows
from ..._core.regression.lone_rows import is_lone
from ..._estimation.fitted import RegressionFit
from ..._estimation.kinds import kind_of
from ..._input.layout import AbsorbedFactor, Factor, Layout
from ..._support import Trouble, quoted

ALL_BUT_REJECTED = 0.1  # a weight below this leaves a row next to no say


def _listed(found: list[tuple[Factor | AbsorbedFactor, Array]], most: int = 5) -> str:
    parts = [
        f"{factor.name!r} at level {quoted(np.asarray(factor.labels, dtype=object)[at])}"
        for factor, at in found
        if len(at)
    ]
    return "; ".join(parts[:most]) + (
        f"; and {len(parts) - most:,} more columns or factors" if len(parts) > most else ""
    )


def level_doubts(rows: Rows, fitted: RegressionFit, layout: Layout) -> list[Trouble]:
    plane = fitted.plane

    def classify(block: Block) -> Array:
        return np.asarray((plane.relative_weights(block) < ALL_BUT_REJECTED) + 2 * is_lone(block, plane.lone_marker))

    starved, single, lost_rows, all_rows = [], [], 0.0, 0.0
    for factor, table in kind_of(layout).level_counts(rows, classify, 4):
        sizes, lost = table.sum(axis=0), table[1]
        at = np.flatnonzero((lost > 0) & (2 * lost >= sizes))
        starved.append((factor, at))
        single.append((factor, np.flatnonzero((sizes == 1) & (table[2:].sum(axis=0) == 1))))
        lost_rows, all_rows = lost_rows + lost[at].sum(), all_rows + sizes[at].sum()
    troubles = []
    if lost_rows:
        message = (
            f"Half or more of the rows of {_listed(starved)} are rejected ({lost_rows:g} of {all_rows:g} have a weight "
            f"below {ALL_BUT_REJECTED}, in {sum(len(at) for _, at in starved):,} level(s)), so the estimate for such a "
            f"level describes only the rest. Inspect those rows."
        )
        troubles.append(Trouble("level_rejected", message))
    if fitted.n_lone:
        assert plane.lone_marker is not None
        where = _listed(single) or f"a combination of {quoted(layout.pick(np.flatnonzero(plane.lone_marker)))}"
        message = (
            f"{fitted.n_lone:,} row(s) are alone in their level: {where}. Such a row is fitted exactly, so it can "
            "never be down-weighted, and it takes no part in the scale or the other estimates. Check that it is data, "
            "and not a total or a misspelling; or pool such levels."
        )
        troubles.append(Trouble("single_row_level", message))
    return troubles
