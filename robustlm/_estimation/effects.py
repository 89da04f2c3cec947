"""The absorbed effects that a fit has found."""

from dataclasses import dataclass, field

import numpy as np

from .._core import Array, Block
from .._core.absorbed.dummies import Dummies, Projector


@dataclass(frozen=True)
class Effects:
    values: list[Array]  # for each factor
    rank: int
    groups: list[list[Array]]  # for each later factor, the connected groups of the first one's levels and of its own
    aliases: list[Array]  # as `values`, with a column for each combination of predictors that the effects explain;
    # any further columns are changes of the effects that no row of the fit sees
    tied: list[Array] = field(default_factory=list)  # if any level was set aside: a mask of those, for each factor

    @classmethod
    def normalised(cls, dummies: Dummies, effects: Array, aliases: Array, tied: list[Array]) -> "Effects":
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
        if len(parts) > 2:  # connected groups tell all only of two factors
            drawn = np.random.default_rng(0).standard_normal((len(effects), 2))
            unseen = drawn - Projector(dummies, None).effects(dummies.spread(drawn))
            aliases = np.hstack([aliases, unseen])
        return cls(values, dummies.rank, groups, [aliases[part] for part in parts], tied)

    @property
    def n_tied(self) -> int:
        return sum(int(mask.sum()) for mask in self.tied)

    def in_tied_level(self, block: Block) -> Array:
        masks = [mask[codes] & (codes >= 0) for mask, codes in zip(self.tied, np.asarray(block.effects).T, strict=True)]
        return np.asarray(np.logical_or.reduce(masks))

    def added_to(self, values: Array, block: Block) -> Array:
        """`values`, plus the effects of each row."""
        if block.effects is None:
            return values
        total = sum(own.take(codes) for own, codes in zip(self.values, block.effects.T, strict=True))
        unseen = block.effects.min(initial=0) < 0
        return np.asarray(values + (np.where((block.effects < 0).any(axis=1), np.nan, total) if unseen else total))

    def estimable(self, block: Block, aliased: Array, slack: float) -> Array:
        """Which rows keep each dependence that held in the fit, among the columns and the dummies."""
        codes = [] if block.effects is None else list(block.effects.T)
        if codes:
            further = self.aliases[0].shape[1] - aliased.shape[1]
            aliased = np.pad(aliased, [(0, 0), (0, further)])
            slacks = np.r_[np.full(aliased.shape[1] - further, max(slack, 1e-7)), np.full(further, 1e-6)]
        parts = [values[own] for values, own in zip(self.aliases, codes, strict=True)]
        terms = np.abs(block.x) @ np.abs(aliased) + sum(np.abs(values).max(axis=0) for values in self.aliases)
        kept = (np.abs(block.x @ aliased - sum(parts)) <= (slacks if codes else slack) * terms).all(axis=1)
        linked = [first[codes[0]] == labels[own] for (first, labels), own in zip(self.groups, codes[1:], strict=True)]
        return np.asarray(np.logical_and.reduce([kept, *linked]))


NO_EFFECTS = Effects([], 0, [], [])
