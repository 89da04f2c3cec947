"""The equations of a regression as a function of θ: one pass gives σ, the score and, if asked, the curvature."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..numerics.linalg import least_change_whitener, partial_whitener, whitener
from ..rows import Block, Rows
from ..types import Array
from . import pivotal_rows
from .equations import DecidingRows, Loss, ScaleRule, Weighting

_MOST_DECIDING = 8000  # rows, roughly, that a pass brings back to forecast σ
_NEAR = 20  # a step of more bands than this is seldom followed by one that is short enough


@dataclass(frozen=True)
class Problem:
    rows: Rows
    nobs: float
    gram: Array  # XᵀX, with the rows that leverage weights discount drawn in
    norm: Loss
    redescends: bool
    weighting: Weighting
    scale: ScaleRule
    hidden: Callable[[Array], float]  # the size of the terms that cancelled before the rows got here
    typical_weight: float | None = None  # of the leverage weights, if there are any
    pivotal: Block | None = None  # those of the rows that steps treat exactly


class Point(NamedTuple):
    coefs: Array
    scale: float
    score: Array  # σ·Σ ψ(t) w x
    rise: float  # of Σρ since the last point, if that was asked for
    deciding: DecidingRows | None = None


def residuals(block: Block, coefs: Array) -> Array:
    resid: Array = block.y - block.x @ coefs
    return resid


class Surface:
    """Evaluates points, and keeps the curvature that was last factored.

    `blend` is the share of the reweighting ψ(t)/t in the curvature; the rest is Newton's ψ′(t).
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.root = np.empty((0, 0))  # root·rootᵀ is the inverse of the curvature
        self._sizes = np.sqrt(problem.gram.diagonal() / problem.nobs)  # of the columns, on the rows that count
        self._drift = np.zeros(len(problem.gram))  # derivative of the score in σ
        self._stiffness = problem.gram  # the curvature of the rows that are not pivotal
        self._held: tuple[Array, Array] | None = None  # θ and its residuals

    def evaluate(self, coefs: Array, scale: float, step: Array | None, reach: float, blend: float | None) -> Point:
        """The point at `coefs`. With `step`, which led here, find Σρ's rise too; with `blend`, refactor."""
        rows, rule = self.problem.rows, self.problem.scale
        resid = partial(residuals, coefs=coefs)
        if rows.whole is not None:  # the scale and the score share one set of residuals
            self._held = coefs, (held := resid(rows.whole))
            return self.at(coefs, rule.solve(rows, lambda _: held, scale), step, blend)
        if not scale:
            return self.at(coefs, rule.solve(rows, resid, scale), step, blend)
        # A pass is dear: take the score at the last σ while finding the new one, then correct it.
        reach = min(max(reach, 1000 / rows.size), 0.2)
        band, limit = min(reach, _MOST_DECIDING / rows.size), rows.gather_limit
        near_root = self.root.size and reach < _NEAR * band

        def probe(block: Block, resid: Array) -> tuple[Any, DecidingRows | None]:
            deciding = rule.deciding_rows(block, resid, scale, band) if near_root else None
            return rule.probe(block, resid, scale, reach, limit), deciding

        point, (probed, deciding) = self._pass(coefs, scale, step, blend, probe)
        new = rule.update(rows, resid, scale, reach, probed)
        if abs(new - scale) > 0.05 * scale:
            return self.at(coefs, new, step, blend)
        return point._replace(scale=new, score=point.score + (new - scale) * self._drift, deciding=deciding)

    def at(self, coefs: Array, scale: float, step: Array | None, blend: float | None) -> Point:
        """As `evaluate`, with σ given."""
        if not scale:
            return Point(coefs, 0.0, np.zeros_like(coefs), 0.0)
        return self._pass(coefs, scale, step, blend, None)[0]

    def _pass(
        self, coefs: Array, scale: float, step: Array | None, blend: float | None, probe: Callable[..., Any] | None
    ) -> tuple[Point, Any]:
        problem = self.problem
        norm, weighting = problem.norm, problem.weighting
        first, held = not self.root.size, self._held[1] if self._held and self._held[0] is coefs else None

        def sums(block: Block) -> tuple[Array, float, Any, Any]:
            resid = residuals(block, coefs) if held is None else held
            t = weighting.standardise(block, resid, scale)
            psi = norm.psi(t)
            score = block.moment(weighting.in_score(block, psi))
            rise = 0.0 if step is None else loss_rise(block, norm, weighting, t, block.x @ step, scale)
            curvature = _curvature(block, norm, weighting, t, psi, blend) if first or blend else None
            return score, rise, curvature, probe and probe(block, resid)

        score, rise, curvature, probed = problem.rows.sum(sums)
        if curvature is not None:
            matrix, self._drift = curvature
            if not blend:  # `matrix` is only the sum of its weights
                slope = max(matrix / problem.nobs, 0.1)
                matrix = problem.gram * slope
            if (few := problem.pivotal) is not None:
                t = residuals(few, coefs) / scale
                self._stiffness = matrix - (
                    pivotal_rows.curvature(few, norm, t, blend) if blend else few.gram() * slope
                )
            root = least_change_whitener(matrix, problem.gram) if blend == 1 else whitener(matrix)
            if root is None:
                return self._pass(coefs, scale, step, 1.0, probe)
            self.root, self._sizes = root, np.sqrt(np.abs(matrix.diagonal()) / problem.nobs)
        return Point(coefs, scale, scale * score, rise), probed

    def terms(self, coefs: Array) -> float:
        """The size of the terms in a fitted value, which sets its rounding."""
        return float(self._sizes @ np.abs(coefs))

    def change(self, point: Point) -> float:
        """The root-mean-square change in fitted values that the next plain step would make."""
        whitened = point.score @ self.root / point.scale
        return float((whitened @ whitened / self.problem.nobs) ** 0.5) * point.scale

    def balanced(self, point: Point, enough: float) -> bool:
        """Whether the score itself is small. Its step may be, just because a remote row pins the plane."""
        problem = self.problem
        if problem.typical_weight is None:
            return True
        whitened = point.score @ partial_whitener(problem.gram) / enough
        unit = 1 if problem.weighting.schweppe else problem.typical_weight
        return bool(whitened @ whitened <= (100 * unit) ** 2 * problem.nobs)

    def advance(self, coefs: Array, score: Array) -> Array:
        advanced: Array = coefs + self.root @ (score @ self.root)
        return advanced

    def with_scale(self, point: Point, coefs: Array, scale: float) -> tuple[Array, float]:
        """`coefs`, which a step from near `point` reached at `scale`, and σ, each allowing for the other's move.

        A median jumps from row to row, which acceleration cannot learn. The rows near it say where it will be.
        """
        moved, along = 0.0, self.root @ (self._drift @ self.root)
        for _ in range(4):
            step = coefs + moved * along - point.coefs
            if point.deciding is None or not (new := self.problem.scale.forecast(point.deciding, step)):
                return coefs, point.scale
            moved = new - scale
        return coefs + moved * along, scale + moved

    def pull(self, point: Point) -> Array:
        """The score of the rows that are not pivotal."""
        if (few := self.problem.pivotal) is None:
            return point.score
        return np.asarray(point.score - pivotal_rows.score(few, self.problem.norm, point.coefs, point.scale))

    def settle(self, coefs: Array, scale: float, pull: Array) -> Array | None:
        """As `advance`, but with the pivotal rows treated exactly. The curvature follows them."""
        few = self.problem.pivotal
        found = (
            None if few is None else pivotal_rows.settle(few, self.problem.norm, coefs, scale, pull, self._stiffness)
        )
        if found is not None:
            self.root = found[1]
        return found and found[0]


def loss_rise(block: Block, norm: Loss, weighting: Weighting, t: Array, moves: Array, scale: float) -> float:
    """Σρ now, less Σρ before the fitted values made these `moves`."""
    moved = weighting.standardise(block, moves, scale)
    rise = norm.rho(t) - norm.rho(t + moved)
    if not -1e6 < t.min() <= t.max() < 1e6:
        far = np.abs(t) > 1e6 * (1 + np.abs(moved))  # there the subtraction leaves only rounding
        rise[far] = -norm.psi(t[far]) * moved[far]
    return block.total(weighting.in_loss(block, rise))


def _curvature(
    block: Block, norm: Loss, weighting: Weighting, t: Array, psi: Array, blend: float | None
) -> tuple[Array | float, Array]:
    """The derivatives of the score in θ and in σ. Without `blend`, just the sum of the weights of the first."""
    slope = norm.psi_deriv(t)
    drift = block.moment(weighting.in_score(block, psi - t * slope))
    if not blend:
        return block.total(weighting.in_slope(block, slope)), drift
    return block.gram(weighting.in_slope(block, (1 - blend) * slope + blend * norm.weights(t))), drift
