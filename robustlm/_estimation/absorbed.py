"""The stages of a regression whose effects are absorbed: the panel, a start and the iteration."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from .._choices.norm import Norm, redescends, relative_weights, widened
from .._choices.norms import Bisquare, Huber
from .._choices.scale import ScaleChoice
from .._core import Array, Basis, Block, MemoryRows, Rows, Weighting, find_basis, panel_start, regression, starts
from .._core.basis import Moments
from .._core.bisquare import S_TUNING, s_chi
from .._core.design_scale import design_scale, kappa
from .._core.dummies import Dummies, Projector
from .._core.equations import EquationScale, FixedScale
from .._core.levels import LevelEquations
from .._core.linalg import row_norms
from .._core.panel import Panel, precisions
from .._core.panel_loop import PanelProblem, solve
from .._core.regression import RegressionSolution
from .._core.sampling import share, spread_rows
from .._input.layout import Layout
from .._support import Trouble, quoted
from .effects import Effects
from .stages import Options, Solved, scale_rule

_CAUTIOUS_TUNING = 3.443689  # 85% efficient. Twice as many differences are bad as rows, and can drag a wider bisquare


def whole(rows: Rows) -> Block:
    """Effects are absorbed in memory only."""
    assert isinstance(rows, MemoryRows)
    return rows.data


def projector_for(block: Block, sizes: list[int], weights: Array | None) -> Projector:
    """For least squares under `weights` and the prior weights. In a level that has none, the rows count alike."""
    assert block.effects is not None
    dummies, plain = Dummies(block.effects, sizes), precisions(block)
    if weights is None:
        return Projector(dummies, plain)
    weights = weights if plain is None else weights * plain
    if (idle := dummies.sums(np.abs(weights)) == 0).any():
        weights = weights + (dummies.spread(idle * 1.0) > 0) * (1e-13 * (1 if plain is None else plain))
    return Projector(dummies, weights)


def absorbed_basis(block: Block, layout: Layout, to_params: Array, null: Array, absorbed: int) -> Basis:
    """A basis for rows whose x is in working columns, and whose y has lost its effects; neither is scaled yet."""
    if block.root is not None:
        block = block._replace(x=block.x * block.root[:, None], y=block.y * block.root)
    rows, nobs = MemoryRows(block), float(round(block.nobs)) if layout.sampled else block.nobs
    fraction = share(rows, 16_000)
    sample, gram = spread_rows(block, fraction), rows.sum(Block.gram)
    return Basis(
        rows=rows,
        sample=sample,
        fraction=fraction,
        nobs=nobs,
        gram=gram,
        to_params=to_params,
        origin=np.zeros(len(to_params)),
        null=null,
        dependent=tuple(range(null.shape[1])),
        constant=None,
        offset=0.0,
        hidden=np.zeros(len(gram)),
        y_centre=0.0,
        y_spread=0.0,
        raw=(sample, Moments(block.nobs, gram, None)),
        absorbed=absorbed,
    )


class AbsorbedRows:
    """Rows that have their leverage weights, with the panel that the solver sees."""

    def __init__(self, rows: Rows, layout: Layout) -> None:
        self.block, self.layout = whole(rows), layout
        self.panel = Panel.of(self.block, layout.effect_sizes)
        self.columns, self.nobs = (
            self.panel.columns,
            float(round(self.block.nobs)) if layout.sampled else self.block.nobs,
        )
        self.troubles, self._aliases = self._explained()
        if not self.panel.width:
            raise ValueError(f"No slope can be estimated. {self.troubles[0].message.partition('. The')[0]}.")
        self.df_resid = self.nobs - self.panel.width - self.panel.dummies.rank
        if self.df_resid <= 0:
            counted = ", the sum of the freq_weights" * (layout.counted(self.block).freq is not None)
            raise ValueError(
                f"Too few rows: n = {self.nobs:g}{counted}, but there are {self.panel.width} slopes and "
                f"{self.panel.dummies.rank:,} effects. Absorb fewer or coarser factors."
            )

    def _explained(self) -> tuple[list[Trouble], Array]:
        """A warning for columns that the effects explain, and the effects that do so."""
        layout, columns = self.layout, self.columns
        if not columns.dependent:
            return [], np.empty((self.panel.dummies.starts[-1], 0))
        assert self.block.effects is not None
        dummies, centred = Dummies(self.block.effects, layout.effect_sizes), self.block.x - columns.centres
        combined, sizes = centred @ columns.null, row_norms(centred.T) @ np.abs(columns.null)
        alone = [
            row_norms(Projector(dummies.only([j]), None).project(combined)[0].T) <= 1e-8 * sizes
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
                plain = row_norms(combined[:, i] - combined[:, i].mean()) <= 1e-8 * sizes[i]
                how = f"explained by {quoted(partners)}" + f" and {effects}" * (not plain)
            parts.append(f"{layout.names[j]!r} is {how}")
        message = (
            f"{'; '.join(parts[:8])}{'; and more' * (len(parts) > 8)}. The coefficients of those columns cannot be "
            f"estimated, and their standard errors are NaN. The other slopes are unaffected; drop the columns to "
            f"remove this warning."
        )
        aliases = Projector(dummies, None).project(combined)[1]
        aliases[dummies.of(0)] += columns.centres @ columns.null
        return [Trouble("rank_deficient", message)], aliases

    def slopes(self, params: Array) -> Array:
        return np.linalg.solve(np.hstack([self.columns.to_params, self.columns.null]), params)[: self.panel.width]

    def params(self, coefs: Array) -> Array:
        return np.asarray(self.columns.to_params @ coefs[: self.panel.width])

    def coefs(self, params: Array, effects: Effects) -> Array:
        values = np.nan_to_num(np.concatenate(effects.values))
        values[self.panel.dummies.of(0)] -= self.panel.offset - self.columns.centres @ params
        return np.concatenate([self.slopes(params), values])

    def effects(self, coefs: Array) -> Effects:
        effects = coefs[self.panel.width :].copy()
        effects[self.panel.dummies.of(0)] += self.panel.offset - self.columns.centres @ self.params(coefs)
        return Effects.normalised(self.panel.dummies, effects, self._aliases)

    def problem(self, norm: Norm, weighting: Weighting, rule: ScaleChoice) -> PanelProblem:
        return PanelProblem(self.panel, LevelEquations(norm, redescends(norm), weighting), rule.rule)

    def solve_m(
        self, norm: Norm, weighting: Weighting, factor: float, options: Options, report: regression.Report
    ) -> Solved:
        rule = scale_rule(MemoryRows(self.block), self.block, self.df_resid, norm, weighting, factor, options)
        given = None if options.start_params is None else self.slopes(options.start_params)
        coefs, scale = self.panel.least_squares(given), options.start_scale
        if redescends(norm):
            huber = self.problem(widened(Huber(), factor), weighting, rule)
            rough = solve(huber, coefs, scale, 1e-3, 200) if given is None else None
            coefs, scale = (rough.coefs, rough.scale) if rough else (panel_start.sweep(self.panel, coefs), scale)
        return Solved(
            solve(self.problem(norm, weighting, rule), coefs, scale, options.tol, options.maxiter, report), rule
        )

    def solve_mm(
        self, norm: Norm, weighting: Weighting, factor: float, options: Options, report: regression.Report
    ) -> Solved:
        extra = None if options.start_params is None else self.slopes(options.start_params)
        s_problem = self.problem(norm, weighting, ScaleChoice(EquationScale(s_chi, self.df_resid / 2), 0.5, ""))
        slopes = partial(_fit_differences, extra=extra, tol=options.tol)
        coefs, sigma = panel_start.start(self.panel, slopes, lambda rows: s_problem.scale_of(rows, 0.0))
        rule = ScaleChoice(FixedScale(sigma), 0.5, "S-estimate")
        if options.scale_est not in (None, "design"):
            rule = scale_rule(MemoryRows(self.block), self.block, self.df_resid, norm, weighting, factor, options)
        if sigma <= 100 * s_problem.rounding and not isinstance(options.scale_est, float):
            return Solved(s_problem.exact_fit(coefs, 1), rule)
        step: Callable[..., RegressionSolution] = partial(solve, tol=options.tol, maxiter=options.maxiter)
        if options.scale_est != "design":
            return Solved(step(self.problem(norm, weighting, rule), coefs, sigma, report=report), rule)
        first = step(self.problem(norm, weighting, rule), coefs, sigma)
        rows = self.panel.residuals(first.coefs)
        resid = rows.y * rows.ones
        block = self.panel.block._replace(y=resid, lev=relative_weights(norm, resid / sigma))
        sigma = WithinLeverage(block, self.layout.effect_sizes).design_scale(sigma)[0]
        rule = ScaleChoice(FixedScale(sigma), kappa(), "design-adaptive")
        last = step(self.problem(norm, weighting, rule), first.coefs, sigma, report=report)
        return Solved(replace(last, converged=first.converged and last.converged), rule)


def _fit_differences(block: Block, trust: Array, extra: Array | None, tol: float) -> list[Array]:
    """The slopes of an MM fit from each low minimum of the S-scale. The M-step weighs the rows by `trust`."""
    basis, norm, found = find_basis(MemoryRows(block), None, resistant=True), Bisquare(_CAUTIOUS_TUNING), list[Array]()
    trusted = whole(basis.rows)
    trusted = trusted._replace(freq=trusted.weigh(trust))
    for fit in starts.s_minima(basis, Bisquare(S_TUNING), None if extra is None else basis.coefs(extra), tol, 200):
        if fit.scale:
            problem = starts.make_problem(basis, norm, True, Weighting(), FixedScale(fit.scale))
            problem = replace(problem, rows=MemoryRows(trusted), nobs=trusted.nobs, gram=trusted.gram(), pivotal=None)
            fit = regression.solve(problem, *starts.reweighted(problem, fit.coefs, fit.scale), tol, 200)
        if all(np.abs(basis.sample.x @ (fit.coefs - other)).mean() > 0.01 * fit.scale for other in found):
            found.append(fit.coefs)
    return list(map(basis.params, found))


class WithinLeverage:
    """The leverage of rows under the weights in their `lev`, split into that of the effects and that of the columns."""

    def __init__(self, block: Block, sizes: list[int]) -> None:
        self._block, self._projector = block, projector_for(block, sizes, block.lev)
        self._effects, self._leverage = self._projector.project(block.x)[1], self._projector.leverage()

    def __call__(self, block: Block) -> Block:
        """The rows with their x as the effects leave it, and last a column whose square is the effects' leverage."""
        assert block.effects is not None
        places = np.maximum(block.effects, 0) + self._projector.dummies.starts[:-1]
        own = np.sqrt(np.maximum(self._leverage(np.maximum(block.effects, 0)), 0))
        return block._replace(x=np.column_stack([block.x - self._effects[places].sum(axis=1), own]))

    def design_scale(self, start: float) -> tuple[float, Array]:
        def scaled(block: Block) -> Block:
            return block._replace(x=self(block).x * block.ones[:, None], effects=None)

        return design_scale(MemoryRows(self._block).map(scaled), start, whitened=1)[:2]
