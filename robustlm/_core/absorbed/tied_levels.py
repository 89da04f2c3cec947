"""Absorbed levels whose rows are all alike. Like a lone row, they are fitted exactly whatever the slopes are."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..rows import Block
from ..types import Array
from .dummies import Dummies


class TiedLevels(NamedTuple):
    rows: Array  # a mask of those that are set aside
    rounds: list[tuple[int, Block]]  # in the order in which they were found: a factor, and a row of each such level

    def codes(self) -> Array:
        return np.vstack([np.asarray(block.effects) for _, block in self.rounds])

    def masks(self, sizes: list[int]) -> list[Array]:
        """Of each factor's tied levels."""
        masks = [np.zeros(size, dtype=bool) for size in sizes]
        for j, block in self.rounds:
            masks[j][np.asarray(block.effects)[:, j]] = True
        return masks

    def completed(self, dummies: Dummies, effects: Array, target: Callable[[Block], Array]) -> Array:
        """The `effects` of the other levels, with those under which the tied rows' effects add up to `target`."""
        effects = effects.copy()
        for j, block in reversed(self.rounds):
            codes = np.asarray(block.effects)
            effects[dummies.starts[j] + codes[:, j]] += target(block) - dummies.sum_at(effects, codes)
        return effects


def _alike(block: Block, j: int, size: int) -> tuple[Array, Array]:
    """The rows whose level of factor `j` has only one distinct row, and one of them for each such level."""
    codes = np.asarray(block.effects)
    own, some = codes[:, j], np.empty(size)
    some[own] = block.y
    varies = np.zeros(size, dtype=bool)
    varies[own[some[own] != block.y]] = True
    rows = np.flatnonzero(~varies[own])
    first = np.zeros(size, dtype=np.intp)
    first[own[rows]] = rows
    twins = first[own[rows]]
    varies[own[rows[(block.x[rows] != block.x[twins]).any(axis=1) | (codes[rows] != codes[twins]).any(axis=1)]]] = True
    rows = rows[~varies[own[rows]]]
    return rows, np.unique(first[own[rows]])


def find_tied_levels(block: Block, sizes: list[int]) -> TiedLevels | None:
    """Setting one level aside can leave another with a single row, so the factors are tried by turns."""
    aside, rounds, rest, j, quiet = np.zeros(len(block.x), dtype=bool), [], block, 0, 0
    while quiet < len(sizes):
        rows, chosen = _alike(rest, j, sizes[j])
        if len(rows):
            rounds.append((j, rest.take(chosen)))
            aside[np.flatnonzero(~aside)[rows]] = True
            rest = block.take(~aside)
        j, quiet = (j + 1) % len(sizes), 1 if len(rows) else quiet + 1
    return TiedLevels(aside, rounds) if rounds and len(rest.x) else None
