"""The sums of the scatter equations in a given frame, z = A(x − θ)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from ..numerics.linalg import cross, row_norms
from ..rows import Block, MemoryRows, Rows
from ..types import Array

ScatterWeights = tuple[Array, Array | None, Array | None]  # u, w and v; None for no location, and for v = 1

AT_CENTRE = 1e-9  # a row this near the location has no direction that rounding leaves intact
_MOST_OUTER = 0.35  # of the rows; beyond that a copy of them costs much memory and saves little time
_CORE = 0.93  # of the distance at which weights leave 1


@dataclass(frozen=True)
class Equations:
    weights: Callable[[Array], ScatterWeights]
    slopes: Callable[[Array], ScatterWeights] | None = None  # their derivatives, for Newton's step
    flat: float = 0.0  # within this distance every weight is 1
    width: int | None = None  # the number of the data's columns, if the rows are given in fewer coordinates


class Frame(NamedTuple):
    location: Array
    transform: Array

    def standardise(self, x: Array) -> Array:
        """z, with one column per row."""
        z: Array = self.transform @ x.T
        if self.location.any():
            z -= (self.transform @ self.location)[:, None]
        return z

    def distances(self, x: Array) -> Array:
        return row_norms(self.standardise(x).T)

    def moved(self, stretch: Array, shift: Array) -> "Frame":
        """The frame in which z becomes stretch·(z − shift)."""
        location = self.location + solve_triangular(self.transform, shift, lower=True, check_finite=False)
        return Frame(location, stretch @ self.transform)


class Nearest(NamedTuple):
    """The row nearest the location, and how often it occurs."""

    distance: float
    z: Array
    copies: float

    @staticmethod
    def merge(parts: Sequence["Nearest"]) -> "Nearest":
        best = min(parts, key=lambda part: part.distance)
        return best._replace(copies=sum(part.copies for part in parts if np.array_equal(part.z, best.z)))


class ScatterSums(NamedTuple):
    scatter: Array  # Σ u z zᵀ
    volume: float  # Σ v
    pull: Array  # Σ w z
    mass: float  # Σ w
    central: float  # rows at the location, which the other sums leave out
    nearest: Nearest | None


def _sums(block: Block, frame: Frame, equations: Equations, track_nearest: bool) -> ScatterSums:
    z = frame.standardise(block.x)
    t = row_norms(z.T)
    central, nearest = 0.0, None
    if t.min() < AT_CENTRE:
        central, away = block.total(t < AT_CENTRE), t >= AT_CENTRE
        block, z, t = block.take(away), z[:, away], t[away]
    if track_nearest:
        nearest = Nearest(np.inf, frame.location, 0)
        if len(t):
            closest = z[:, t.argmin()].copy()
            nearest = Nearest(t.min(), closest, block.total((closest == z.T).all(axis=1)))
    u, w, v = equations.weights(t)
    pull, mass = (np.zeros(len(z)), 1.0) if w is None else (cross(block.weigh(w), z.T), block.total(w))
    return ScatterSums(
        Block.of_points(z.T, block.freq).gram(u),
        block.nobs if v is None else block.total(v),
        pull,
        mass,
        central,
        nearest,
    )


class Summer:
    """Takes the sums of a frame.

    Many rows in memory are parted once into a core, whose weights stay 1 and whose moments therefore serve for every
    frame nearby, and the few that need to be looked at again.
    """

    def __init__(self, rows: Rows, equations: Equations, located: bool) -> None:
        self._rows, self._equations, self._located = rows, equations, located
        self._parts = equations.flat and isinstance(rows, MemoryRows) and rows.size > 100_000
        self._core: tuple[Frame, ScatterSums, MemoryRows] | None = None

    def _part(self, block: Block, frame: Frame) -> tuple[ScatterSums, list[Block | None]]:
        z = frame.standardise(block.x)
        outer = np.flatnonzero(np.einsum("ji,ji->i", z, z) > (_CORE * self._equations.flat) ** 2)
        rest = Block(block.x[outer], block.y[outer], freq=None if block.freq is None else block.freq[outer])
        z[:, outer] = 0
        weighted, count = z.copy() if block.freq is None else z * block.freq, block.nobs - rest.nobs
        core = ScatterSums(cross(weighted.T, z.T), count, weighted.sum(axis=1), count, 0.0, None)
        return core, [rest if len(outer) <= _MOST_OUTER * len(block.x) + 100 else None]

    def __call__(self, frame: Frame, pole: bool) -> ScatterSums:
        of_block = partial(_sums, frame=frame, equations=self._equations, track_nearest=pole)
        if self._parts and self._core is None:
            core, rests = self._rows.sum(partial(self._part, frame=frame))
            self._parts, kept = False, [rest for rest in rests if rest is not None]
            if len(kept) == len(rests):
                self._core = frame, core, MemoryRows(Block.merge(kept), self._rows.on_pass)
        if self._core is None or not self._core[2].size:
            return self._rows.sum(of_block)
        anchor, core, rest = self._core
        stretch = solve_triangular(anchor.transform.T, frame.transform.T, check_finite=False).T
        shift = anchor.transform @ (frame.location - anchor.location)
        if not np.linalg.norm(stretch, 2) * (_CORE + np.linalg.norm(shift) / self._equations.flat) <= 1:
            return self._rows.sum(of_block)
        pull = core.pull - core.mass * shift
        scatter = stretch @ (core.scatter - np.outer(shift, core.pull) - np.outer(pull, shift)) @ stretch.T
        sums = rest.sum(of_block)
        sums = sums._replace(scatter=sums.scatter + scatter, volume=sums.volume + core.volume)
        return sums._replace(pull=sums.pull + stretch @ pull, mass=sums.mass + core.mass) if self._located else sums
