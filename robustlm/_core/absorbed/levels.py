"""Estimates of one factor's fixed effects with all else held fixed: medians, or M-estimates of location by level.

A block's `root` holds the square roots of its variance weights, and `codes` gives each row's level. `weighting` applies
the leverage weights w, if there are any, in Mallows' or Schweppe's form.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..regression.equations import Loss, Weighting
from ..rows import Block
from ..types import Array

_MAX_STEPS = 80  # a heuristic cap on the iterations for one level; the outer IRLS continues from where they stop
_MIDWAY = 1e-5  # in σ: a level this near an unstable root is taken to be on it; far above rounding error


def level_medians(values: Array, codes: Array, weights: Array, count: int, lower: bool = False) -> Array:
    """Return the weighted median of each of `count` levels, or with `lower` the lower of its two middle values.

    A level without rows gets 0.
    """
    order = values.argsort()
    # Sort by level and then by value, with the level in the high 32 bits of one integer and the rank in the low.
    keys = codes[order].astype(np.int64) << 32 | np.arange(len(order))
    keys.sort()
    order = order[keys & 0xFFFFFFFF]
    running, counts = np.r_[0, weights[order].cumsum()], np.bincount(codes, minlength=count)
    ends = counts.cumsum()[counts > 0]
    starts = ends - counts[counts > 0]
    # Find the two middle values of each level. The margin of 1e-8 allows for rounding in the cumulative weights.
    mass = running[ends] - running[starts]
    low, high = (
        order[np.clip(running.searchsorted(running[starts] + mass * half) - 1, starts, ends - 1)]
        for half in (0.5 - 1e-8, 0.5 + 1e-8)
    )
    medians = np.zeros(count)
    medians[counts > 0] = values[low] if lower else (values[low] + values[high]) / 2
    return medians


@dataclass(frozen=True)
class LevelEquations:
    """The estimating equation Σ ψ(t) w = 0 of the fixed effect of each level.

    In the blocks that the methods take, y holds residuals that have not been scaled by the variance weights.
    """

    norm: Loss
    redescends: bool
    weighting: Weighting

    def t(self, block: Block, scale: float) -> Array:
        """Return the standardised residuals."""
        return self.weighting.standardise(block, block.y if block.root is None else block.y * block.root, scale)

    def scores(self, block: Block, t: Array, scale: float) -> Array:
        """Return each row's term σψ(t)w of the score, with its frequency and variance weights."""
        scores = block.times_freq(self.weighting.in_score(block, self.norm.psi(t))) * scale
        return scores if block.root is None else scores * block.root

    def curvature_weights(self, block: Block, slopes: Array) -> Array:
        """Return `slopes`, such as ψ′(t) or ψ(t)/t, weighted as in the derivative of the score."""
        slopes = block.times_freq(self.weighting.in_slope(block, slopes))
        return slopes if block.root is None else slopes * block.root**2

    @cached_property
    def _clip_point(self) -> float:
        """Return the t beyond which ψ is a positive constant, as Huber's is, or infinity if there is none."""
        top, low, high = self.norm.psi(np.array([1e6]))[0], 0.0, 1e3
        if not top > 0 or self.norm.psi(np.array([high]))[0] != top:
            return np.inf
        # Each round narrows the interval 64-fold, so 11 rounds reach the precision of a float.
        for _ in range(11):
            grid = np.linspace(low, high, 65)
            place = max(int((self.norm.psi(grid) == top).argmax()), 1)
            low, high = grid[place - 1], grid[place]
        return high

    def solve_levels(self, block: Block, codes: Array, count: int, scale: float, atol: float) -> Array:
        """Return the change in each of `count` effects that solves its level's equation, by safeguarded Newton steps.

        `codes` gives each row's level. A level is finished after a step below `atol`, or after a pure Newton step below
        0.03·σ, since the next would be far shorter. Twice an IRLS step cannot raise Σρ, so Newton's step is at first
        limited to that. The limit (`bound`) doubles with each step after the first or second, and once a level has
        changed direction it stays inside the bracket that it has found.
        """
        moves, levels, part, part_codes = np.zeros(count), np.arange(count), block, codes
        low, high, bound = np.full(count, -np.inf), np.full(count, np.inf), 2.0
        # σ/unit is the least change in an effect that can move a weighted residual by σ.
        unit = 1.0 if block.root is None else block.root.max()
        for _ in range(_MAX_STEPS):
            # Sum each level's score, and its derivative under Newton's weights and under those of IRLS.
            t, here = self.t(part, scale), moves[levels]
            score = np.bincount(part_codes, self.scores(part, t, scale), len(levels))
            slope = np.bincount(part_codes, self.curvature_weights(part, self.norm.psi_deriv(t)), len(levels))
            irls_slope = np.bincount(part_codes, self.curvature_weights(part, self.norm.weights(t)), len(levels))
            step = score / np.maximum(np.maximum(slope, irls_slope / bound), 1e-300)
            if self.redescends:  # a long step could overshoot until every row is rejected and the score is zero
                max_step = np.maximum(np.abs(score) / np.maximum(irls_slope, 1e-300), 0.5 * scale / unit)
                step = step.clip(-max_step, max_step)
            # Midway between two rows that disagree the root is unstable, and rounding error would choose a side. A pure
            # Newton step returns the level to that root.
            midway = (slope < -_MIDWAY * irls_slope) & (np.abs(score) <= _MIDWAY * scale / unit * irls_slope)
            step[midway] = score[midway] / slope[midway]
            step[np.abs(score) <= 1e-11 * scale * irls_slope] = 0  # such a score is only rounding error
            # Narrow the bracket, and bisect it where the step would leave it.
            low, high = np.where(step > 0, here, low), np.where(step < 0, here, high)
            outside = (here + step < low) | (here + step > high)
            step[outside], slope[outside] = ((low + high) / 2 - here)[outside], 0
            moves[levels] += step
            moving = np.abs(step) > np.where(slope >= irls_slope / bound, max(atol, 0.03 * scale / unit), atol)
            if not moving.any():
                break
            part = part._replace(y=part.y - step[part_codes])
            bound *= 2 if len(levels) < count or bound > 2 else 1.01
            # Once most levels have finished, go on with the rows of the others only.
            if 2 * np.count_nonzero(moving) < len(moving):
                rows = np.flatnonzero(moving[part_codes])
                part, part_codes = part.take(rows), (moving.cumsum() - 1)[part_codes[rows]]
                levels, low, high = levels[moving], low[moving], high[moving]
        if self._clip_point < np.inf:
            moves += self._to_midpoints(block._replace(y=block.y - moves[codes]), codes, count, scale)
        return moves

    def _to_midpoints(self, block: Block, codes: Array, count: int, scale: float) -> Array:
        """Return the changes that move each effect with an interval of solutions to its midpoint, and 0 for the others.

        The equation holds over an interval if ψ clips all of a level's rows and their scores cancel.
        """
        t, moves = self.t(block, scale), np.zeros(count)
        clipped = np.bincount(codes, np.abs(t) < 0.99 * self._clip_point, count) == 0
        if not clipped.any():
            return moves
        rows = np.flatnonzero(clipped[codes])
        block, codes, t = block.take(rows), codes[rows], t[rows]
        # Rows within 1% of the clip point count as clipped, and doubling t gives them the clipped value of ψ.
        scores = self.scores(block, 2 * t, 1.0)
        room = block.y * (1 - self._clip_point / np.abs(t))  # the move at which a row would cease to be clipped
        low, high = np.full(count, -np.inf), np.full(count, np.inf)
        np.maximum.at(low, codes[t < 0], room[t < 0])
        np.minimum.at(high, codes[t > 0], room[t > 0])
        balanced = np.abs(np.bincount(codes, scores, count)) < 1e-12 * np.bincount(codes, np.abs(scores), count)
        return np.where(balanced & (low <= high), (low + high) / 2, moves)
