"""The regression loop: one iteration for every estimator, norm and scale.

σ is treated as a function of θ, and each step solves (curvature)·step = σ·Σ ψ(t) w x. The curvature starts
as a multiple of XᵀX, which is factored once, and Anderson acceleration makes up for the difference. When
progress stalls it is refactored from the current residuals, as a blend of Newton's weights ψ′(t) and the
reweighting ψ(t)/t. The latter alone can never raise Σρ, so it is the step of last resort.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .anderson import Anderson
from .equations import FixedScale, Loss, ScaleRule, Weighting
from .exact import ROUNDING, Plane, find_plane, snap
from .linalg import partial_whitener, whitener
from .rows import Block, Rows
from .types import EPS, Array

Report = Callable[[int, Array, float, float], None]  # iteration, coefficients, scale, change

_MEMORY = 4  # steps that the acceleration remembers
_PATIENCE = 10  # steps without a new least change, after which σ is taken to be cycling


@dataclass(frozen=True)
class Problem:
    rows: Rows
    nobs: float
    gram: Array  # XᵀX, with the rows that leverage weights discount drawn in
    norm: Loss
    weighting: Weighting
    scale: ScaleRule
    hidden: Callable[[Array], float]  # the size of the terms that cancelled before the rows got here
    typical_weight: float | None = None  # of the leverage weights, if there are any


@dataclass(frozen=True)
class Solution:
    coefs: Array
    scale: float
    n_iter: int
    converged: bool
    tolerance: float = 0.0  # with a scale of zero: residuals within this count as zero


class _Point(NamedTuple):
    coefs: Array
    scale: float
    score: Array  # σ·Σ ψ(t) w x
    rise: float  # of Σρ since the last point, if that was asked for


def residuals(block: Block, coefs: Array) -> Array:
    resid: Array = block.y - block.x @ coefs
    return resid


class _Iteration:
    """The state that steps share: the factored curvature, and what it takes to evaluate a point."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.root = np.empty((0, 0))  # root·rootᵀ is the inverse of the curvature
        self.sizes = np.sqrt(problem.gram.diagonal() / problem.nobs)  # of the columns, on the rows that count
        self.drift = np.zeros(len(problem.gram))  # derivative of the score in σ

    def evaluate(self, coefs: Array, scale: float, step: Array | None, reach: float, blend: float | None) -> _Point:
        """The point at `coefs`. With `step`, which led here, find Σρ's rise too; with `blend`, refactor."""
        rows, rule = self.problem.rows, self.problem.scale
        resid = partial(residuals, coefs=coefs)
        if rows.whole is not None or not scale:
            return self.at(coefs, rule.solve(rows, resid, scale), step, blend)
        # A pass is dear: take the score at the last σ while finding the new one, then correct it.
        reach = min(max(reach, 1000 / rows.size), 0.2)
        probe = partial(rule.probe, scale=scale, reach=reach, limit=rows.gather_limit)
        point, probed = self._pass(coefs, scale, step, blend, probe)
        new = rule.update(rows, resid, scale, reach, probed)
        if abs(new - scale) > 0.05 * scale:
            return self.at(coefs, new, step, blend)
        return point._replace(scale=new, score=point.score + (new - scale) * self.drift)

    def at(self, coefs: Array, scale: float, step: Array | None, blend: float | None) -> _Point:
        """As `evaluate`, with σ given."""
        if not scale:
            return _Point(coefs, 0.0, np.zeros_like(coefs), 0.0)
        return self._pass(coefs, scale, step, blend, None)[0]

    def _pass(
        self, coefs: Array, scale: float, step: Array | None, blend: float | None, probe: Callable[..., Any] | None
    ) -> tuple[_Point, Any]:
        problem = self.problem
        norm, weighting = problem.norm, problem.weighting
        first = not self.root.size

        def sums(block: Block) -> tuple[Array, float, Any, Any]:
            resid = residuals(block, coefs)
            t = weighting.standardise(block, resid, scale)
            psi = norm.psi(t)
            score = block.moment(weighting.in_score(block, psi))
            rise = 0.0 if step is None else loss_rise(block, norm, weighting, t, step, scale)
            curvature = _curvature(block, norm, weighting, t, psi, blend) if first or blend else None
            return score, rise, curvature, probe and probe(block, resid)

        score, rise, curvature, probed = problem.rows.sum(sums)
        if curvature is not None:
            matrix, self.drift = curvature
            if not blend:  # `matrix` is only the sum of its weights
                matrix = problem.gram * max(matrix / problem.nobs, 0.1)
            root = partial_whitener(matrix) if blend == 1 else whitener(matrix)
            if root is None:
                return self._pass(coefs, scale, step, 1.0, probe)
            self.root, self.sizes = root, np.sqrt(np.abs(matrix.diagonal()) / problem.nobs)
        return _Point(coefs, scale, scale * score, rise), probed

    def change(self, point: _Point) -> float:
        """The root-mean-square change in fitted values that the next plain step would make."""
        whitened = point.score @ self.root / point.scale
        return float((whitened @ whitened / self.problem.nobs) ** 0.5) * point.scale

    def balanced(self, point: _Point, enough: float) -> bool:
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


def loss_rise(block: Block, norm: Loss, weighting: Weighting, t: Array, step: Array, scale: float) -> float:
    """Σρ now, less Σρ before `step`."""
    moved = weighting.standardise(block, block.x @ step, scale)
    rise = norm.rho(t) - norm.rho(t + moved)
    far = np.abs(t) > 1e6 * (1 + np.abs(moved))  # there the subtraction leaves only rounding
    if far.any():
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


def exact_plane(problem: Problem, coefs: Array, scale: float) -> Plane | None:
    """The plane towards which σ is collapsing, if it is."""
    plane = find_plane(problem.rows, coefs, 30 * scale, problem.hidden(coefs))
    if plane is None:
        return None
    snapped = partial(snap, coefs=plane.coefs, tolerance=plane.tolerance)
    return None if problem.scale.solve(problem.rows, snapped, scale) else plane


def solve(
    problem: Problem,
    start: Array,
    guess: float,
    tol: float,
    maxiter: int,
    report: Report | None = None,
    *,
    trust_start: bool = False,
) -> Solution:
    """Iterate from `start`. `guess` is a hint for σ, or 0; σ is found anew before the first step.

    A start that fits half the rows exactly is taken for an exact fit only with `trust_start`.
    """
    state, anderson = _Iteration(problem), Anderson(min(_MEMORY, len(start)))
    rows, estimated = problem.rows, not isinstance(problem.scale, FixedScale)
    blend = 0.01
    # XᵀX is no guide to the curvature if rows far out in x may have lost their say.
    first = blend if problem.norm._redescends or problem.typical_weight is not None else None
    point = state.evaluate(start, guess, None, 0.05, first)
    if not trust_start and point.scale <= ROUNDING * (state.sizes @ np.abs(start)) and estimated:
        spread = rows.sum(lambda block: block.total(np.abs(residuals(block, start)))) / problem.nobs
        point = state.at(start, spread, None, first)

    guarded, moved = problem.norm._redescends, 0.0 if first else np.inf
    last_change, last_scale, tested, least, waited = np.inf, point.scale, point.scale, np.inf, 0
    for iteration in range(1, maxiter + 1):
        terms = float(state.sizes @ np.abs(point.coefs))
        at_rounding = point.scale <= 100 * ROUNDING * (terms + problem.hidden(point.coefs))
        if estimated and (at_rounding or point.scale < min(1e-3 * tested, 0.9 * last_scale)):
            tested = point.scale
            plane = exact_plane(problem, point.coefs, point.scale)
            if plane is not None or not point.scale:
                plane = plane or Plane(point.coefs, ROUNDING * terms)
                if report:
                    report(iteration, plane.coefs, 0.0, 0.0)
                return Solution(plane.coefs, 0.0, iteration, True, plane.tolerance)

        change = state.change(point)
        if report:
            report(iteration, point.coefs, point.scale, change / point.scale)
        enough = max(tol * point.scale, 2 * EPS * terms)
        # σ belongs to this θ already; its last move matters only through the corrected score.
        if change <= enough and abs(point.scale - last_scale) <= 100 * enough and state.balanced(point, enough):
            return _finish(state, point, iteration)
        if iteration == maxiter:
            break

        least, waited = (change, 0) if change < 0.5 * least else (least, waited + 1)
        if waited > _PATIENCE and estimated:
            return _bracket_scale(problem, point, tol, iteration, maxiter, report)
        ratio = change / last_change
        refactor = ratio > 0.7 or (ratio > 0.15 and moved > 1e-3)
        guarded = guarded or ratio > 0.7
        last_change, last_scale = change or EPS, point.scale

        coefs = state.advance(*anderson.blend(point.coefs, point.score, state.root))
        step = coefs - point.coefs
        if not step @ point.score > 0:  # towards a root that repels the plain iteration, such as σ = 0
            anderson.forget()
            coefs = state.advance(*anderson.blend(point.coefs, point.score))
            step = coefs - point.coefs
        checked = guarded and change > 1e-7 * point.scale
        reach = 4 * change / point.scale
        new = state.evaluate(coefs, point.scale, step if checked else None, reach, blend if refactor else None)
        moved = 0.0 if refactor else moved + change / point.scale
        if new.rise <= 0:
            blend = max(blend / 4, 1e-6) if refactor else blend
        else:
            anderson.forget(but=1)
            point = state.at(point.coefs, point.scale, None, 1.0)
            blend, moved = min(blend * 16, 0.5), 0.0
            new = state.evaluate(state.advance(point.coefs, point.score), point.scale, None, reach, blend)
        point = new
    return Solution(point.coefs, point.scale, maxiter, False)


def _finish(state: _Iteration, point: _Point, n_iter: int) -> Solution:
    """Take the last step too, unless finding its σ would cost a pass."""
    rows = state.problem.rows
    if rows.whole is None:
        return Solution(point.coefs, point.scale, n_iter, True)
    coefs = state.advance(point.coefs, point.score)
    scale = state.problem.scale.solve(rows, partial(residuals, coefs=coefs), point.scale)
    return Solution(coefs, scale or point.scale, n_iter, True)


def _bracket_scale(
    problem: Problem, point: _Point, tol: float, done: int, maxiter: int, report: Report | None
) -> Solution:
    """Settle a joint iteration that cycles or creeps, by a bracketed search in σ alone.

    Each iteration solves for θ at a fixed σ, and compares σ with the scale of those residuals.
    """
    coefs, scale = point.coefs, point.scale
    ends: dict[bool, tuple[float, float]] = {}  # (σ, gap), by whether σ is too small
    stride, last_side = 1.0, None
    for iteration in range(done + 1, maxiter + 1):
        held = solve(replace(problem, scale=FixedScale(scale)), coefs, scale, tol / 100, maxiter)
        coefs = held.coefs
        gap = problem.scale.solve(problem.rows, partial(residuals, coefs=coefs), scale) - scale
        if report:
            report(iteration, coefs, scale, abs(gap) / scale)
        if held.converged and abs(gap) <= tol * scale:
            return Solution(coefs, scale + gap, iteration, True)
        if gap < 0 and scale < 1e-3 * point.scale and (plane := exact_plane(problem, coefs, scale)):
            return Solution(plane.coefs, 0.0, iteration, True, plane.tolerance)
        side = gap > 0
        ends[side] = (scale, gap)
        if len(ends) == 1:
            scale, stride = float(np.clip(scale + stride * gap, scale / 4, scale * 4)), 2 * stride
            continue
        other, other_gap = ends[not side]
        if abs(other - scale) <= 4 * EPS * scale:  # θ jumps between two roots here, so no σ fits both
            return Solution(coefs, scale, iteration, False)
        if side == last_side:  # the Illinois rule keeps regula falsi from stalling at one end
            other_gap /= 2
            ends[not side] = (other, other_gap)
        scale, last_side = scale + gap * (other - scale) / (gap - other_gap), side
    return Solution(coefs, scale, maxiter, False)
