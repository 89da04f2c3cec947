"""The regression loop for absorbed effects.

A round solves each level of the largest factor on its own, and then takes one step in all the coefficients together,
so that factors which hold the same constant cannot both claim it. Anderson acceleration covers the steps and σ.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from ..numerics.anderson import Anderson
from ..numerics.linalg import cross
from ..regression.equations import FixedScale, ScaleRule
from ..regression.exact_fits import ROUNDING
from ..regression.irls import RegressionSolution, Report, bracket_scale, silent
from ..regression.surface import loss_rise
from ..rows import Block, MemoryRows
from ..threads import map_threaded
from ..types import EPS, Array
from .levels import LevelEquations
from .panel import Curvature, Panel, with_residuals

_SMALL_LEVEL = 10  # rows; such a level of any factor may have no curvature, and is solved on its own
_SLOW, _STALLED = 0.3, 0.8  # ratios of one change to the last
_PATIENCE = 15  # rounds without halving the change, after which σ is taken to be cycling
_FIRST_BLEND, _LEAST_BLEND, _MOST_BLEND = 0.03, 1e-3, 0.5  # higher than a dense fit's: small levels lack curvature
_FAR_FROM_ROOT = 0.3  # a change, in σ, above which the equations are too far from linear to accelerate
_ROUNDING_STEP = 1e-6  # in σ; a rise in Σρ from a smaller step is only rounding


class _Round(NamedTuple):
    coefs: Array
    scale: float
    rows: Block  # whose y is the residual
    moment: Array
    sums: Array

    @property
    def floor(self) -> float:
        return float(1e-11 * self.scale * len(self.rows.y) ** 0.5)


@dataclass(frozen=True)
class PanelProblem:
    panel: Panel
    equations: LevelEquations
    rule: ScaleRule

    @cached_property
    def _small_levels(self) -> list[tuple[Array, Array, Array]]:
        """For each other factor that has any: their rows, their places among the coefficients, and the rows' codes."""
        dummies, found = self.panel.dummies, []
        for j in dummies.order[1:]:
            if (small := np.bincount(dummies.codes[:, j]) < _SMALL_LEVEL).any():
                rows = np.flatnonzero(small[dummies.codes[:, j]])
                levels, codes = np.unique(dummies.codes[rows, j], return_inverse=True)
                found.append((rows, self.panel.width + dummies.starts[j] + levels, codes))
        return found

    def scale_of(self, rows: Block, guess: float, reach: float = 1.0) -> float:
        """σ, which is expected within `reach` times `guess` of it."""
        scaled, resid = MemoryRows(rows if rows.root is None else rows._replace(y=rows.y * rows.root)), attrgetter("y")
        if scaled.whole is not None or reach > 0.05:
            return self.rule.solve(scaled, resid, guess)
        reach = max(reach, 1000 / scaled.size)
        probed = scaled.sum(lambda block: self.rule.probe(block, block.y, guess, reach, scaled.gather_limit))
        return self.rule.update(scaled, resid, guess, reach, probed)

    @cached_property
    def rounding(self) -> float:
        """That of a residual."""
        root = self.panel.block.root
        return (
            ROUNDING
            * (abs(self.panel.offset) + self.panel.y_spread)
            * (1.0 if root is None else float(np.median(root)))
        )

    @property
    def floor(self) -> float:
        """A σ below this is zero."""
        return 100 * self.rounding

    def exact_fit(self, coefs: Array, n_iter: int) -> RegressionSolution:
        return RegressionSolution(coefs, 0.0, n_iter, True, 1e5 * self.rounding)

    def settled(self, coefs: Array, scale: float, enough: float) -> _Round:
        panel, equations, coefs = self.panel, self.equations, coefs.copy()
        for rows, places, codes in self._small_levels:
            coefs[places] += equations.settle(panel.residuals(coefs, rows), codes, len(places), scale, enough)
        resid, scores = np.empty((2, len(panel.block.x)))

        def settle(piece: tuple[slice, slice, Array]) -> Array:
            rows, places, codes = piece
            part = panel.residuals(coefs, rows)
            moves = equations.settle(part, codes, places.stop - places.start, scale, enough)
            coefs[places] += moves
            resid[rows] = part.y - moves[codes]
            part = part._replace(y=resid[rows])
            scores[rows] = equations.scores(part, equations.t(part, scale), scale)
            return cross(scores[rows], panel.block.x[rows])

        moment, sums = np.sum(map_threaded(settle, panel.pieces), axis=0), panel.dummies.sums(scores)
        if equations.redescends:  # as in `settle`
            sums[panel.dummies.in_main & (np.abs(sums) < 1e-11 * scale * panel.plain.projector.mass)] = 0
        return _Round(coefs, scale, with_residuals(panel.block, resid), moment, sums)

    def curvature(self, point: _Round, blend: float) -> Curvature:
        """`blend` is the share of the reweighting ψ(t)/t; the rest is Newton's ψ′(t), where that is positive."""
        equations, norm = self.equations, self.equations.norm

        def weights(block: Block) -> list[Array]:
            t = equations.t(block, point.scale)
            return [equations.curved(block, (1 - blend) * np.maximum(norm.psi_deriv(t), 0) + blend * norm.weights(t))]

        found, plain = np.concatenate(MemoryRows(point.rows).sum(weights)), self.panel.plain.projector.weights
        return Curvature.of(self.panel, found + 1e-9 * (1 if plain is None else plain))  # rejected rows follow along

    def rise(self, before: _Round, after: _Round) -> float:
        """In Σρ, at the later σ."""
        equations = self.equations

        def part(blocks: tuple[Block, Block]) -> float:
            (old, new), t = blocks, equations.t(blocks[1], after.scale)
            return loss_rise(new, equations.norm, equations.weighting, t, (old.y - new.y) * new.ones, after.scale)

        return sum(map_threaded(part, list(zip(before.rows.split(), after.rows.split(), strict=True))))


def solve(
    problem: PanelProblem, coefs: Array, scale: float, tol: float, maxiter: int, report: Report = silent
) -> RegressionSolution:
    """Iterate from `coefs`. `scale` is a hint for σ, or 0."""
    panel, estimated, nobs = problem.panel, not isinstance(problem.rule, FixedScale), problem.panel.block.nobs
    start, floor = panel.residuals(coefs), problem.floor
    scale = problem.scale_of(start, scale)
    if estimated and scale <= floor and (scale := float(np.abs(start.y * start.ones).mean())) <= floor:
        return problem.exact_fit(coefs, 1)
    unit = 1.0 if start.root is None else float(np.median(start.root))  # of a residual, per unit of an effect
    point = problem.settled(coefs, scale, 1e-2 * scale / unit)
    guarded, blend, anderson = problem.equations.redescends, _FIRST_BLEND, Anderson(5)
    curvature = problem.curvature(point, blend) if guarded or start.lev is not None else panel.plain
    change, last, least, waited, age = np.inf, np.inf, np.inf, 0, 0
    for iteration in range(1, maxiter + 1):
        found = problem.scale_of(point.rows, point.scale, 2 * change / point.scale)
        if estimated and found <= floor:
            return problem.exact_fit(point.coefs, iteration)
        step, size = curvature.step(point.moment, point.sums, point.floor)
        change = (size / nobs) ** 0.5
        if change > _SLOW * last and age > 2:
            curvature, age, guarded = problem.curvature(point, blend), 0, guarded or change > _STALLED * last
            step, size = curvature.step(point.moment, point.sums, point.floor)
            anderson.forget()
        last, age = change, age + 1
        change = max((size / nobs) ** 0.5, abs(found - point.scale))
        report(iteration, point.coefs, found, change / point.scale)
        if change <= max(tol * point.scale, problem.rounding / 4):
            return RegressionSolution(point.coefs, found, iteration, curvature.projector.converged)
        least, waited = (change, 0) if change < 0.5 * least else (least, waited + 1)
        if waited > _PATIENCE and estimated:
            return _bracket_scale(problem, point, tol, range(iteration + 1, maxiter + 1), report)
        sizes = np.r_[np.sqrt(np.r_[curvature.gram.diagonal(), curvature.projector.mass] / nobs), 1] + EPS**2
        here, forward = np.r_[point.coefs, point.scale], np.r_[step, found - point.scale]
        there = np.add(*anderson.blend(here * sizes, forward * sizes)) / sizes
        if (
            change > _FAR_FROM_ROOT * point.scale
            or ((there - here) * sizes**2) @ forward <= 0
            or there[-1] < 0.1 * found
        ):
            there = here + forward
            anderson.forget(but=1)
        enough = max(min(0.01 * change, 1e-3 * found), 0.1 * tol * found) / unit
        new = problem.settled(there[:-1], float(there[-1]) if estimated else found, enough)
        if guarded and change > _ROUNDING_STEP * point.scale and problem.rise(point, new) > 0:
            step = problem.curvature(point, 1.0).step(point.moment, point.sums, point.floor)[0]
            new, blend, age = problem.settled(point.coefs + step, found, enough), min(4 * blend, _MOST_BLEND), 3
            anderson.forget()
        elif not age - 1:
            blend = max(blend / 2, _LEAST_BLEND)
        point = new
    return RegressionSolution(point.coefs, point.scale, maxiter, False)


def _bracket_scale(
    problem: PanelProblem, point: _Round, tol: float, iterations: range, report: Report
) -> RegressionSolution:
    def hold(coefs: Array, scale: float) -> tuple[RegressionSolution, float]:
        held = solve(replace(problem, rule=FixedScale(scale)), coefs, scale, tol / 10, iterations.stop)
        found = problem.scale_of(problem.panel.residuals(held.coefs), scale)
        return held if found > problem.floor else problem.exact_fit(held.coefs, 0), found

    return bracket_scale(hold, point.coefs, point.scale, tol, iterations, report)
