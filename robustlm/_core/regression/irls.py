"""The regression loop: one iteration for every estimator, norm and scale.

σ is treated as a function of θ, and each step solves (curvature)·step = σ·Σ ψ(t) w x. The curvature starts
as a multiple of XᵀX, which is factored once, and Anderson acceleration makes up for the difference. When
progress stalls it is refactored from the current residuals, as a blend of Newton's weights ψ′(t) and the
reweighting ψ(t)/t. The latter alone can never raise Σρ, so it is the step of last resort.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..numerics.anderson import Anderson
from ..types import EPS, Array
from .equations import FixedScale
from .exact_fits import ROUNDING, ExactFit, find_exact_fit, snap
from .surface import Point, Problem, Surface, residuals

Report = Callable[[int, Array, float, float], None]  # iteration, coefficients, scale, change

_MEMORY = 4  # steps that the acceleration remembers
_SLOW, _STALLED = 0.15, 0.7  # ratios of one change to the last, at which refactoring pays; and at which it is needed
_PATIENCE = 10  # steps without halving the change, after which σ is taken to be cycling
_STALE = 1e-3  # a move, in σ, before which refactoring would find the same curvature
_FIRST_BLEND, _LEAST_BLEND, _MOST_BLEND = 0.01, 1e-6, 0.5  # pure Newton can be singular, and reweighting crawls
_BOLDER, _WARIER = 4, 16  # what the blend is divided by after a good step, and multiplied by after a bad one
_ROUNDING_STEP = 1e-7  # in σ; a rise in Σρ from a smaller step is only rounding
_UNWATCHED_STEP = 1e-5  # where passes are dear, smaller steps are checked only after a first stall
_REACH = 4  # times a step's size, within which the next σ is looked for first
_COLLAPSE, _FALLING = 1e-3, 0.9  # σ over that last tested, and over the last, at which to look for an exact fit
_ON_PLANE = 30  # the residuals, in σ, that a collapsing fit may be taking to zero


def silent(*progress: object) -> None:
    """A report that goes nowhere."""


@dataclass(frozen=True)
class RegressionSolution:
    coefs: Array
    scale: float
    n_iter: int
    converged: bool
    tolerance: float = 0.0  # with a scale of zero: residuals within this count as zero


def exact_fit_near(problem: Problem, coefs: Array, scale: float) -> ExactFit | None:
    """The plane towards which σ is collapsing, if it is."""
    hyperplane = find_exact_fit(problem.rows, coefs, _ON_PLANE * scale, problem.hidden(coefs))
    if hyperplane is None:
        return None
    snapped = partial(snap, coefs=hyperplane.coefs, tolerance=hyperplane.tolerance)
    return None if problem.scale.solve(problem.rows, snapped, scale) else hyperplane


class _Stepper:
    """Takes accelerated steps, refactors when they slow down, and falls back on reweighting when they fail."""

    def __init__(self, surface: Surface) -> None:
        problem = surface.problem
        self._surface, self._anderson = surface, Anderson(min(_MEMORY, len(problem.gram)))
        self._guarded = problem.redescends  # whether a step must be seen not to raise Σρ
        self._blend = _FIRST_BLEND
        # XᵀX is no guide to the curvature if rows far out in x may have lost their say.
        self.first_blend = self._blend if self._guarded or problem.typical_weight is not None else None
        self._moved = 0.0 if self.first_blend else np.inf  # since the curvature was factored, in units of σ
        self._last_change, self.tried_scale = np.inf, 0.0
        self._least_guarded = _UNWATCHED_STEP if problem.rows.whole is None else _ROUNDING_STEP

    def _accelerated(self, point: Point) -> tuple[Array, float]:
        """The next θ, and the σ at which to try it."""
        surface = self._surface
        state = np.concatenate([point.coefs, surface.pull(point), [point.scale]])
        state, score = self._anderson.blend(state, point.score, surface.root)
        (start, pull), scale = state[:-1].reshape(2, -1), point.scale
        if (coefs := surface.settle(start, point.scale, pull)) is None:
            coefs = surface.advance(start, score)
        if point.deciding is not None:
            coefs, scale = surface.with_scale(point, coefs, state[-1])
        if (coefs - point.coefs) @ point.score > 0:
            return coefs, scale
        self._anderson.forget(but=1)  # it heads for a root that repels the plain iteration, such as σ = 0
        return surface.advance(point.coefs, point.score), point.scale

    def step(self, point: Point, change: float) -> Point:
        surface, size = self._surface, change / point.scale
        ratio, self._last_change = change / self._last_change, change or EPS
        refactor = ratio > _STALLED or (ratio > _SLOW and self._moved > _STALE)
        if ratio > _STALLED:
            self._guarded, self._least_guarded = True, _ROUNDING_STEP
        self._moved = 0.0 if refactor else self._moved + size

        coefs, self.tried_scale = self._accelerated(point)
        step = coefs - point.coefs if self._guarded and size > self._least_guarded else None
        new = surface.evaluate(coefs, self.tried_scale, step, _REACH * size, self._blend if refactor else None)
        if new.rise <= 0:
            self._blend = max(self._blend / _BOLDER, _LEAST_BLEND) if refactor else self._blend
            return new
        self._anderson.forget(but=1)
        self._blend, self._moved, self.tried_scale = min(self._blend * _WARIER, _MOST_BLEND), 0.0, point.scale
        point = surface.at(point.coefs, point.scale, None, 1.0)
        return surface.evaluate(
            surface.advance(point.coefs, point.score), point.scale, None, _REACH * size, self._blend
        )


def solve(
    problem: Problem,
    start: Array,
    guess: float,
    tol: float,
    maxiter: int,
    report: Report = silent,
    *,
    trust_start: bool = False,
) -> RegressionSolution:
    """Iterate from `start`. `guess` is a hint for σ, or 0; σ is found anew before the first step.

    A start that fits half the rows exactly is taken for an exact fit only with `trust_start`.
    """
    surface, estimated = Surface(problem), not isinstance(problem.scale, FixedScale)
    stepper = _Stepper(surface)
    point = surface.evaluate(start, guess, None, 0.05, stepper.first_blend)
    last_scale = point.scale
    if estimated and not trust_start and point.scale <= ROUNDING * surface.terms(start):
        spread = problem.rows.sum(lambda block: block.total(np.abs(residuals(block, start)))) / problem.nobs
        point = surface.at(start, spread, None, stepper.first_blend)

    tested, least, waited = point.scale, np.inf, 0
    for iteration in range(1, maxiter + 1):
        terms = surface.terms(point.coefs)
        at_rounding = point.scale <= 100 * ROUNDING * (terms + problem.hidden(point.coefs))
        if estimated and (at_rounding or point.scale < min(_COLLAPSE * tested, _FALLING * last_scale)):
            tested, hyperplane = point.scale, exact_fit_near(problem, point.coefs, point.scale)
            if hyperplane is not None or not point.scale:
                hyperplane = hyperplane or ExactFit(point.coefs, ROUNDING * terms)
                report(iteration, hyperplane.coefs, 0.0, 0.0)
                return RegressionSolution(hyperplane.coefs, 0.0, iteration, True, hyperplane.tolerance)

        change, enough = surface.change(point), max(tol * point.scale, 2 * EPS * terms)
        report(iteration, point.coefs, point.scale, change / point.scale)
        # σ belongs to this θ already; its last move matters only through the corrected score.
        if change <= enough and abs(point.scale - last_scale) <= 100 * enough and surface.balanced(point, enough):
            return _finish(surface, point, iteration)
        least, waited = (change, 0) if change < 0.5 * least else (least, waited + 1)
        if waited > _PATIENCE and estimated:
            return _bracket_scale(problem, point, tol, iteration, maxiter, report)
        if iteration < maxiter:
            point = stepper.step(point, change)
            last_scale = stepper.tried_scale
    return RegressionSolution(point.coefs, point.scale, maxiter, False)


def _finish(surface: Surface, point: Point, n_iter: int) -> RegressionSolution:
    """Take the last step too, unless finding its σ would cost a pass."""
    rows = surface.problem.rows
    if rows.whole is None:
        return RegressionSolution(point.coefs, point.scale, n_iter, True)
    coefs = surface.advance(point.coefs, point.score)
    scale = surface.problem.scale.solve(rows, partial(residuals, coefs=coefs), point.scale)
    return RegressionSolution(coefs, scale or point.scale, n_iter, True)


def _bracket_scale(
    problem: Problem, point: Point, tol: float, done: int, maxiter: int, report: Report
) -> RegressionSolution:
    def hold(coefs: Array, scale: float) -> tuple[RegressionSolution, float]:
        held = solve(replace(problem, scale=FixedScale(scale)), coefs, scale, tol / 100, maxiter)
        found = problem.scale.solve(problem.rows, partial(residuals, coefs=held.coefs), scale)
        if found < scale < _COLLAPSE * point.scale and (hyperplane := exact_fit_near(problem, held.coefs, scale)):
            return RegressionSolution(hyperplane.coefs, 0.0, 0, True, hyperplane.tolerance), 0.0
        return held, found

    return bracket_scale(hold, point.coefs, point.scale, tol, range(done + 1, maxiter + 1), report)


def bracket_scale(
    hold: Callable[[Array, float], tuple[RegressionSolution, float]],
    coefs: Array,
    scale: float,
    tol: float,
    iterations: range,
    report: Report,
) -> RegressionSolution:
    """Settle a joint iteration that cycles or creeps, by a bracketed search in σ alone.

    `hold` solves for θ at a fixed σ, and gives the scale of those residuals too.
    """
    ends: dict[bool, tuple[float, float]] = {}  # (σ, gap), by whether σ is too small
    stride, last_side = 1.0, None
    for iteration in iterations:
        held, found = hold(coefs, scale)
        coefs, gap = held.coefs, found - scale
        report(iteration, coefs, scale, abs(gap) / scale)
        if not held.scale:
            return replace(held, n_iter=iteration)
        if held.converged and abs(gap) <= tol * scale:
            return RegressionSolution(coefs, found, iteration, True)
        side = gap > 0
        ends[side] = (scale, gap)
        if len(ends) == 1:
            scale, stride = float(np.clip(scale + stride * gap, scale / 4, scale * 4)), 2 * stride
            continue
        other, other_gap = ends[not side]
        if abs(other - scale) <= 4 * EPS * scale:  # θ jumps between two roots here, so no σ fits both
            return RegressionSolution(coefs, scale, iteration, False)
        if side == last_side:  # the Illinois rule keeps regula falsi from stalling at one end
            other_gap /= 2
            ends[not side] = (other, other_gap)
        scale, last_side = scale + gap * (other - scale) / (gap - other_gap), side
    return RegressionSolution(coefs, scale, iterations.stop - 1, False)
