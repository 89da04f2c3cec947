"""One effect for each level of a factor, all else held: a median, or a root of the level's own equation."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..regression.equations import Loss, Weighting
from ..rows import Block
from ..types import Array

_STEPS = 80


def level_medians(values: Array, codes: Array, weights: Array, count: int, lower: bool = False) -> Array:
    """Return the weighted median of each of `count` levels, or with `lower` the lower of its two middle values."""
    order = values.argsort()
    keys = codes[order].astype(np.int64) << 32 | np.arange(len(order))
    keys.sort()
    order = order[keys & 0xFFFFFFFF]
    reached, sizes = np.r_[0, weights[order].cumsum()], np.bincount(codes, minlength=count)
    ends = sizes.cumsum()[sizes > 0]
    starts = ends - sizes[sizes > 0]
    mass = reached[ends] - reached[starts]
    low, high = (
        order[np.clip(reached.searchsorted(reached[starts] + mass * half) - 1, starts, ends - 1)]
        for half in (0.5 - 1e-8, 0.5 + 1e-8)
    )
    medians = np.zeros(count)
    medians[sizes > 0] = values[low] if lower else (values[low] + values[high]) / 2
    return medians


@dataclass(frozen=True)
class LevelEquations:
    """Σ ψ(t) w = 0 within each level. The y of a block is a residual, which variance weights have not scaled."""

    norm: Loss
    redescends: bool
    weighting: Weighting

    def t(self, block: Block, scale: float) -> Array:
        return self.weighting.standardise(block, block.y if block.root is None else block.y * block.root, scale)

    def scores(self, block: Block, t: Array, scale: float) -> Array:
        scores = block.weigh(self.weighting.in_score(block, self.norm.psi(t))) * scale
        return scores if block.root is None else scores * block.root

    def curved(self, block: Block, slopes: Array) -> Array:
        """`slopes` of ψ, weighted as they are in the derivative of the scores."""
        slopes = block.weigh(self.weighting.in_slope(block, slopes))
        return slopes if block.root is None else slopes * block.root**2

    @cached_property
    def _edge(self) -> float:
        """The t beyond which ψ is a positive constant, as Huber's is; infinite if there is none."""
        top, low, high = self.norm.psi(np.array([1e6]))[0], 0.0, 1e3
        if not top > 0 or self.norm.psi(np.array([high]))[0] != top:
            return np.inf
        for _ in range(11):
            grid = np.linspace(low, high, 65)
            place = max(int((self.norm.psi(grid) == top).argmax()), 1)
            low, high = grid[place - 1], grid[place]
        return high

    def settle(self, block: Block, codes: Array, count: int, scale: float, enough: float) -> Array:
        """How far to move each level. Levels drop out after a step below `enough`, or a short one of Newton's.

        Twice a reweighted step cannot raise Σρ, so that bounds Newton's. The bound doubles while a level keeps
        its direction, and once it has turned, it stays between the last points on either side.
        """
        moves, levels, part, own = np.zeros(count), np.arange(count), block, codes
        low, high, bound = np.full(count, -np.inf), np.full(count, np.inf), 2.0
        unit = 1.0 if block.root is None else block.root.max()
        for _ in range(_STEPS):
            t, here = self.t(part, scale), moves[levels]
            score, slope, mass = (
                np.bincount(own, values, len(levels))
                for values in (
                    self.scores(part, t, scale),
                    self.curved(part, self.norm.psi_deriv(t)),
                    self.curved(part, self.norm.weights(t)),
                )
            )
            step = score / np.maximum(np.maximum(slope, mass / bound), 1e-300)
            if self.redescends:  # a long step could leap past all the rows, from where none would pull the level back
                longest = np.maximum(2 * np.abs(score) / np.maximum(mass, 1e-300), 0.5 * scale / unit)
                step = step.clip(-longest, longest)
            step[np.abs(score) <= 1e-11 * scale * mass] = 0  # else rounding would pick one of two rows that disagree
            low, high = np.where(step > 0, here, low), np.where(step < 0, here, high)
            outside = (here + step < low) | (here + step > high)
            step[outside], slope[outside] = ((low + high) / 2 - here)[outside], 0
            moves[levels] += step
            moving = np.abs(step) > np.where(slope >= mass / bound, max(enough, 0.03 * scale / unit), enough)
            if not moving.any():
                break
            part, bound = part._replace(y=part.y - step[own]), bound * (2 if len(levels) < count or bound > 2 else 1.01)
            if 2 * np.count_nonzero(moving) < len(moving):
                rows = np.flatnonzero(moving[own])
                part, own = part.take(rows), (moving.cumsum() - 1)[own[rows]]
                levels, low, high = levels[moving], low[moving], high[moving]
        return (
            moves
            if self._edge == np.inf
            else moves + self._to_midpoints(block._replace(y=block.y - moves[codes]), codes, count, scale)
        )

    def _to_midpoints(self, block: Block, codes: Array, count: int, scale: float) -> Array:
        """Where all of a level's rows are clipped and they balance, its equation holds over an interval."""
        t, moves = self.t(block, scale), np.zeros(count)
        clipped = np.bincount(codes, np.abs(t) < 0.99 * self._edge, count) == 0
        if not clipped.any():
            return moves
        rows = np.flatnonzero(clipped[codes])
        block, codes, t = block.take(rows), codes[rows], t[rows]
        pulls = self.scores(block, 2 * t, 1.0)
        room = block.y * (1 - self._edge / np.abs(t))  # the move at which a row would cease to be clipped
        low, high = np.full(count, -np.inf), np.full(count, np.inf)
        np.maximum.at(low, codes[t < 0], room[t < 0])
        np.minimum.at(high, codes[t > 0], room[t > 0])
        balanced = np.abs(np.bincount(codes, pulls, count)) < 1e-12 * np.bincount(codes, np.abs(pulls), count)
        return np.where(balanced & (low <= high), (low + high) / 2, moves)
