"""The absorbed effects that a fit has found."""

from dataclasses import dataclass

import numpy as np

from .._core import Array, Block
from .._core.absorbed.dummies import Dummies


@dataclass(frozen=True)
class Effects:
    values: list[Array]  # for each factor
    rank: int
    groups: list[list[Array]]  # for each later factor, the connected groups of the first one's levels and of its own
    aliases: list[Array]  # as `values`, with a column for each combination of predictors that the effects explain

    @classmethod
    def normalised(cls, dummies: Dummies, effects: Array, aliases: Array) -> "Effects":
        """The first factor holds the constant: in each connected group, a later factor's first level is zero."""
        parts = [dummies.of(j) for j in range(len(dummies.sizes))]
        values, groups = (
            [effects[part].copy() for part in parts],
            [list(dummies.groups(0, j)) for j in range(1, len(parts))],
        )
        for own, (of_first, labels) in zip(values[1:], groups, strict=True):
            distinct, firsts = np.unique(labels, return_index=True)
            shifts = np.zeros(max(labels.max(), of_first.max()) + 2)
            shifts[distinct] = own[firsts]
            own -= shifts[labels]
            values[0] += shifts[of_first]
        empty = dummies.sums(np.ones(len(dummies.codes))) == 0
        values = [np.where(empty[part], np.nan, own) for part, own in zip(parts, values, strict=True)]
        return cls(values, dummies.rank, groups, [aliases[part] for part in parts])

    def added_to(self, values: Array, block: Block) -> Array:
        """`values`, plus the effects of each row."""
        if block.effects is None:
            return values
        total = sum(own.take(codes) for own, codes in zip(self.values, block.effects.T, strict=True))
        unseen = block.effects.min(initial=0) < 0
        return np.asarray(values + (np.where((block.effects < 0).any(axis=1), np.nan, total) if unseen else total))

    def estimable(self, block: Block, aliased: Array) -> Array:
        """Which rows keep each dependence that held in the fit, among the columns and the dummies."""
        codes = [] if block.effects is None else list(block.effects.T)
        parts = [values[own] for values, own in zip(self.aliases, codes, strict=True)]
        terms = np.abs(block.x) @ np.abs(aliased) + sum(np.abs(values).max(axis=0) for values in self.aliases)
        kept = (np.abs(block.x @ aliased - sum(parts)) <= (1e-7 if codes else 1e-9) * terms).all(axis=1)
        linked = [first[codes[0]] == labels[own] for (first, labels), own in zip(self.groups, codes[1:], strict=True)]
        return np.asarray(np.logical_and.reduce([kept, *linked]))


NO_EFFECTS = Effects([], 0, [], [])
