"""The solver for absorbed effects: the panel, its starts, and the way back to slopes and effects."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..._choices.norm import Norm, redescends
from ..._choices.norms import Bisquare, LeastSquares
from ..._core import Array, Block, MemoryRows, Rows, Weighting, find_basis, residuals
from ..._core.absorbed import irls, start
from ..._core.absorbed.dummies import Dummies, Projector
from ..._core.absorbed.irls import PanelProblem
from ..._core.absorbed.levels import LevelEquations
from ..._core.absorbed.panel import Curvature, Panel, precisions
from ..._core.absorbed.tied_levels import TiedLevels
from ..._core.basis import Coordinates
from ..._core.numerics.bisquare import MM_TUNING, S_TUNING, s_chi
from ..._core.numerics.linalg import row_norms
from ..._core.regression import starts
from ..._core.regression.equations import EquationScale, FixedScale, ScaleRule
from ..._core.regression.irls import RegressionSolution, Report, solve
from ..._core.ties import dependence_slack
from ..._input.layout import Layout
from ..._support import FitWarning, quoted
from ..effects import NO_EFFECTS, Effects
from ..fitted import FittedModel, WorkingFit
from .interface import Solver, Start

_CAUTIOUS_TUNING = 3.443689  # 85% efficient. Twice as many differences are bad as rows, and can drag a wider bisquare
_DRAGGED = 0.5  # a move of the fitted values, in σ, that the M-step has no good reason to make
_INFLATED = 1.1  # σ over that of the differences, which is below 1 unless levels are split
_DRIFT_TOL = 3e-3  # to which that move is found
_SAME_FIT = 0.01  # the mean distance, in σ, within which two fits to the differences are one


def whole(rows: Rows) -> Block:
    """Effects are absorbed in memory only."""
    assert isinstance(rows, MemoryRows)
    return rows.data


def rough_centres(x: Array) -> Array:
    """Taking them off spares the digits that a large offset would cost."""
    return np.asarray(np.median(x[:: len(x) // 1000 + 1], axis=0))


def working_fit(
    block: Block, layout: Layout, fitted_model: FittedModel, to_params: Array, null: Array, coefs: Array
) -> WorkingFit:
    """The fit in its working columns. A covariance has still to take the effects out of those, by its own weights."""
    centres = rough_centres(block.x)

    def working(part: Block) -> Block:
        x = (part.x - centres) @ to_params
        return part._replace(x=np.ascontiguousarray(x), y=fitted_model.resid(part) + x @ coefs).scaled()

    nobs, slack = layout.whole_count(block.nobs), dependence_slack(block.x, null)
    basis = Coordinates.of(MemoryRows(block).map(working).data, nobs, to_params, null, slack)
    return WorkingFit.of(basis, fitted_model, coefs, layout.sampled)


class AbsorbedSolver(Solver[PanelProblem]):
    def __init__(self, block: Block, layout: Layout, tied: TiedLevels | None) -> None:
        self._tied = tied
        self.rows, self.sample, self.block, self.layout = MemoryRows(block), block, block, layout
        self.panel, nobs = Panel.of(block, layout.effect_sizes), layout.whole_count(block.nobs)
        self.columns = self.panel.columns
        self.fit_warnings, self._aliases = self._explained()
        if not self.panel.width:
            raise ValueError(f"No slope can be estimated. {self.fit_warnings[0].message.partition('. The')[0]}.")
        self.df_resid = nobs - self.panel.width - self.panel.dummies.rank
        if self.df_resid <= 0:
            counted = ", the sum of the freq_weights" * (layout.counted(block).freq is not None)
            raise ValueError(
                f"Too few rows: n = {nobs:g}{counted}, but there are {self.panel.width} slopes and "
                f"{self.panel.dummies.rank:,} effects. Absorb fewer or coarser factors."
            )

    def _explained(self) -> tuple[list[FitWarning], Array]:
        """A warning for columns that the effects explain, and the effects that do so."""
        layout, columns = self.layout, self.columns
        if not columns.dependent:
            return [], np.empty((self.panel.dummies.starts[-1], 0))
        assert self.block.effects is not None
        dummies, centred = Dummies(self.block.effects, layout.effect_sizes), self.block.x - columns.centres
        combined, sizes = centred @ columns.null, row_norms(centred.T) @ np.abs(columns.null)
        slack = dependence_slack(self.block.x, columns.null)
        rounding = np.maximum(1e-8 * sizes, slack * (slack > 1e-8) * row_norms(self.block.x.T) @ np.abs(columns.null))
        alone = [
            row_norms(Projector(dummies.only([j]), None).project(combined)[0].T) <= rounding
            for j in range(len(layout.absorbed))
        ]
        parts = []
        for i, j in enumerate(columns.dependent):
            factors = [factor.name for factor, found in zip(layout.absorbed, alone, strict=True) if found[i]]
            partners = layout.pick([k for k in np.flatnonzero(columns.null[:, i]) if k != j])
            effects = f"the effects of {quoted(factors[:1] or [factor.name for factor in layout.absorbed])}"
            if not partners:
                how = f"constant within each level of {factors[0]!r}" if factors else f"explained by {effects}"
            else:
                plain = row_norms(combined[:, i] - combined[:, i].mean()) <= rounding[i]
                how = f"explained by {quoted(partners)}" + f" and {effects}" * (not plain)
            parts.append(f"{layout.names[j]!r} is {how}")
        message = (
            f"{'; '.join(parts[:8])}{'; and more' * (len(parts) > 8)}. The coefficients of those columns cannot be "
            f"estimated, and their standard errors are NaN. The other slopes are unaffected; drop the columns to "
            f"remove this warning."
        )
        aliases = Projector(dummies, None).effects(combined)
        aliases[dummies.of(0)] += columns.centres @ columns.null
        return [FitWarning("rank_deficient", message)], aliases

    def _slopes(self, params: Array) -> Array:
        return np.linalg.solve(np.hstack([self.columns.to_params, self.columns.null]), params)[: self.panel.width]

    def params(self, coefs: Array) -> Array:
        return np.asarray(self.columns.to_params @ coefs[: self.panel.width])

    def coefs(self, params: Array, effects: Effects = NO_EFFECTS) -> Array:
        values = np.nan_to_num(np.concatenate(effects.values))
        values[self.panel.dummies.of(0)] -= self.panel.offset - self.columns.centres @ params
        return np.concatenate([self._slopes(params), values])

    def problem(self, norm: Norm, weighting: Weighting, rule: ScaleRule) -> PanelProblem:
        return PanelProblem(self.panel, LevelEquations(norm, redescends(norm), weighting), rule)

    def m_start(self, problem: PanelProblem, huber: Norm, given: Array | None, scale: float) -> Start:
        coefs = self.panel.least_squares(None if given is None else self._slopes(given))
        if not problem.equations.redescends:
            return coefs, scale
        if given is not None:
            return start.sweep(self.panel, coefs), scale
        monotone = self.problem(huber, problem.equations.weighting, problem.rule)
        rough = irls.solve(monotone, coefs, scale, starts.ROUGH, starts.STEPS)
        return rough.coefs, rough.scale

    def s_estimate(self, extra: Array | None, tol: float, maxiter: int) -> RegressionSolution:
        problem = self.problem(LeastSquares(), Weighting(), EquationScale(s_chi, self.df_resid / 2))  # for σ alone
        slopes = partial(_fit_differences, extra=None if extra is None else self._slopes(extra), tol=tol)
        coefs, sigma, of_pairs = start.start(
            self.panel, slopes, lambda rows: problem.scale_of(rows, 0.0), problem.floor
        )
        if sigma <= problem.floor:
            return problem.exact_fit(coefs, 1)
        return RegressionSolution(*self._steadied(coefs, sigma, of_pairs), 1, True)

    def shift(self, block: Block) -> Array | None:
        panel, weighted = self.panel, block.weigh(block.y * block.ones**2)
        least_squares = Curvature.of(panel, precisions(panel.block)) if panel.drawn_in else panel.plain
        moment = weighted @ (block.x - self.columns.centres) @ self.columns.to_params
        step, explained = least_squares.step(
            moment, Dummies(np.asarray(block.effects), panel.dummies.sizes).sums(weighted)
        )
        return step if explained > (1 - 1e-4) * (weighted @ block.y) else None

    def _steadied(self, coefs: Array, sigma: float, of_pairs: float) -> Start:
        """Bad rows in levels of two inflate σ, and drag the M-step from a good start.

        If they do, each such level takes one side, and σ is that `of_pairs`.
        """

        def m_step(scale: float) -> PanelProblem:
            return self.problem(Bisquare(MM_TUNING), Weighting(), FixedScale(scale))

        def drift(origin: Array, scale: float) -> float:
            move = (irls.solve(m_step(scale), origin, scale, _DRIFT_TOL, starts.STEPS).coefs - origin)[
                : self.panel.width
            ]
            return float(np.sqrt(move @ self.panel.plain.gram @ move / self.df_resid)) / of_pairs

        if not 0 < _INFLATED * of_pairs < sigma or (dragged := drift(coefs, sigma)) < _DRAGGED:
            return coefs, sigma
        seated = start.onto_one_side(self.panel, m_step(of_pairs).equations, coefs, of_pairs)
        return (seated, of_pairs) if drift(seated, of_pairs) < dragged / 2 else (coefs, sigma)

    def solve(
        self, problem: PanelProblem, start: Start, tol: float, maxiter: int, report: Report
    ) -> RegressionSolution:
        return irls.solve(problem, *start, tol, maxiter, report)

    def finish(
        self, fitted_model: FittedModel, coefs: Array, s_coefs: Array | None = None
    ) -> tuple[FittedModel, WorkingFit]:
        """The start is no S-estimate of the effects, so the sandwiches have no term for σ."""
        columns, slopes, effects = self.columns, coefs[: self.panel.width], coefs[self.panel.width :].copy()
        effects[self.panel.dummies.of(0)] += self.panel.offset - columns.centres @ fitted_model.params
        dummies, aliases, masks = self.panel.dummies, self._aliases, []
        if (tied := self._tied) is not None:
            dummies, masks = Dummies(np.vstack([dummies.codes, tied.codes()]), dummies.sizes), tied.masks(dummies.sizes)
            effects = tied.completed(dummies, effects, partial(residuals, coefs=fitted_model.params))
            aliases = tied.completed(dummies, aliases, lambda block: block.x @ columns.null)
        fitted_model = replace(fitted_model, effects=Effects.normalised(dummies, effects, aliases, masks))
        return fitted_model, working_fit(self.block, self.layout, fitted_model, columns.to_params, columns.null, slopes)


def _fit_differences(block: Block, trust: Array, extra: Array | None, tol: float) -> list[Array]:
    """The slopes of an MM fit from each low minimum of the S-scale. The M-step weighs the rows by `trust`."""
    basis, norm, found = find_basis(MemoryRows(block), None, resistant=True), Bisquare(_CAUTIOUS_TUNING), list[Array]()
    trusted, given = whole(basis.rows), None if extra is None else basis.coefs(extra)
    trusted = trusted._replace(freq=trusted.weigh(trust))
    for fit in starts.s_minima([basis], list(range(block.x.shape[1])), Bisquare(S_TUNING), given, tol, starts.STEPS)[0]:
        if fit.scale:
            problem = starts.make_problem(basis, norm, True, Weighting(), FixedScale(fit.scale))
            problem = replace(problem, rows=MemoryRows(trusted), nobs=trusted.nobs, gram=trusted.gram(), pivotal=None)
            fit = solve(problem, *starts.reweighted(problem, fit.coefs, fit.scale), tol, starts.STEPS)
        if all(np.abs(basis.sample.x @ (fit.coefs - other)).mean() > _SAME_FIT * fit.scale for other in found):
            found.append(fit.coefs)
    return list(map(basis.params, found))
