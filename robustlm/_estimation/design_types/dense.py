"""A design whose every coefficient has a column."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._choices.norm import Norm, redescends
from ..._choices.norms import Bisquare
from ..._core import Array, Basis, Block, MemoryRows, Rows, Weighting, find_basis
from ..._core.numerics.bisquare import S_TUNING
from ..._core.numerics.linalg import invert, partial_whitener, whitener
from ..._core.regression import irls, starts
from ..._core.regression.equations import ScaleRule
from ..._core.regression.irls import RegressionSolution, Report
from ..._core.regression.singletons import find_singletons, marker, singleton_class, through_singletons
from ..._core.regression.surface import Problem
from ..._input.dataset import PerRow
from ..._input.layout import Layout
from ..._support import FitWarning, quoted
from ..effects import NO_EFFECTS, Effects
from ..estimators import Estimator
from ..fitted import FittedModel, WorkingFit
from ..leverage import LeverageFit
from .interface import DesignType, FitRows, LevelCounts, Solver, Start, Sweep


def rank_warning(layout: Layout, basis: Basis) -> list[FitWarning]:
    if not basis.dependent:
        return []
    involved = np.flatnonzero(basis.null.any(axis=1))
    rank = len(layout.names) - len(basis.dependent)  # `basis.rank` leaves out the singletons' coefficients
    message = (
        f"The design has rank {rank} for {len(layout.names)} columns: {quoted(layout.pick(basis.dependent))} "
        f"is linearly dependent on the others. The coefficients of {quoted(layout.pick(involved))} cannot be estimated "
        "on their own: they are the minimum-norm solution, and their standard errors are NaN. Fitted values are "
        "unaffected; drop the dependent columns to remove this warning."
    )
    return [FitWarning("rank_deficient", message)]


class DenseSolver(Solver[Problem]):
    def __init__(self, basis: Basis, layout: Layout) -> None:
        self.basis, self._sampled, self.fit_warnings = basis, layout.sampled, rank_warning(layout, basis)
        self.rows, self.sample, self.df_resid = basis.rows, basis.sample, basis.nobs - basis.rank
        self._continuous = layout.continuous

    def params(self, coefs: Array) -> Array:
        return self.basis.params(coefs)

    def coefs(self, params: Array, effects: Effects = NO_EFFECTS) -> Array:
        return self.basis.coefs(params)

    def problem(self, norm: Norm, weighting: Weighting, rule: ScaleRule) -> Problem:
        return starts.make_problem(self.basis, norm, redescends(norm), weighting, rule)

    def m_start(self, problem: Problem, huber: Norm, given: Array | None, scale: float) -> Start:
        return starts.m_start(problem, self.basis, huber) if given is None else (self.coefs(given), scale)

    def s_estimate(self, extra: Array | None, tol: float, maxiter: int) -> RegressionSolution:
        start = None if extra is None else self.coefs(extra)
        return starts.s_minima([self.basis], self._continuous, Bisquare(S_TUNING), start, tol, maxiter)[0][0]

    def shift(self, block: Block) -> Array | None:
        block, root = block.scaled(), partial_whitener(self.basis.gram)
        whitened = block.moment(block.y) @ self.basis.to_params @ root
        return root @ whitened if whitened @ whitened > (1 - 1e-4) * block.total(block.y**2) else None

    def approach(self, problem: Problem, start: Start) -> Start:
        return starts.reweighted(problem, *start)

    def solve(self, problem: Problem, start: Start, tol: float, maxiter: int, report: Report) -> RegressionSolution:
        return irls.solve(problem, *start, tol, maxiter, report)

    def finish(
        self, fitted_model: FittedModel, coefs: Array, s_coefs: Array | None = None
    ) -> tuple[FittedModel, WorkingFit]:
        fitted_model = replace(
            fitted_model, singleton_marker=None if self.basis.singletons is None else marker(self.basis.singletons)
        )
        return fitted_model, WorkingFit.of(self.basis, fitted_model, coefs, self._sampled, s_coefs)


class Dense(DesignType):
    def _find_basis(self, rows: FitRows, leverage: LeverageFit | None = None, weighted: bool = True) -> Basis:
        taken = rows.weighted(leverage) if weighted else rows.rows
        whole = isinstance(taken, MemoryRows) and taken.size == rows.rows.size  # no leverage weight of 0 dropped a row
        resistant, surveyed = rows.estimator.resists_leverage, rows.surveyed if whole else None
        return find_basis(taken, self.layout.constant, resistant=resistant, surveyed=surveyed)

    def fit_rows(self, rows: Rows, estimator: Estimator, singletons: bool = True, tied: bool = False) -> FitRows:
        layout, everyone = self.layout, FitRows(rows, estimator)
        if not (layout.factors and singletons):
            return everyone
        basis = self._find_basis(everyone, weighted=False)
        found = find_singletons(rows, basis, layout.constant, layout.sampled, tied) if basis.rank else None
        if found is None:
            return replace(everyone, known=basis)
        mark, sample, copies = marker(found), basis.raw[0], found.counts[found.counts != 1]
        left = layout.whole_count(basis.nobs) - found.counts.sum()
        if len(copies) and (
            left <= basis.rank - len(found.counts) or self.ties_are_chance(sample.y[singleton_class(sample, mark) == 0])
        ):
            return self.fit_rows(rows, estimator)
        unit = (basis.nobs - found.block.nobs) / left if layout.sampled else 1.0
        others = rows.map(lambda block: block.take(singleton_class(block, mark) == 0).rescaled(unit))
        return FitRows(others, estimator, found, tied=(float(copies.sum()), len(copies)))

    def level_sample(self, rows: Rows, fit: WorkingFit) -> Block:
        assert isinstance(fit.basis, Basis)
        return fit.basis.raw[0]

    def null(self, rows: FitRows) -> Array:
        found = rows.singletons or rows.known
        return np.empty((len(self.layout.names), 0)) if found is None else found.null

    def _basis(self, rows: FitRows, leverage: LeverageFit | None) -> Basis:
        known = leverage is None and rows.known is not None and rows.known.sample.lev is None
        basis = rows.known if known and rows.known else self._find_basis(rows, leverage)
        if not basis.rank:
            raise ValueError("Every column of the design is zero, so there is nothing to fit.")
        if basis.nobs <= basis.rank:
            raise ValueError(
                f"Too few rows: only {basis.nobs:g} have a leverage weight above zero, for {basis.rank} columns."
            )
        basis = replace(basis, nobs=self.layout.whole_count(basis.nobs)) if self.layout.sampled else basis
        return basis if rows.singletons is None else through_singletons(basis, rows.singletons)

    def solver(self, rows: FitRows, leverage: LeverageFit | None) -> DenseSolver:
        return DenseSolver(self._basis(rows, leverage), self.layout)

    def restored(
        self,
        rows: FitRows,
        fitted_model: FittedModel,
        to_params: Array,
        null: Array,
        coefs: Array,
        s_coefs: Array | None,
    ) -> WorkingFit:
        basis = self._basis(rows, fitted_model.leverage)
        to_params, own = to_params[:, : basis.rank], coefs[: basis.rank]
        # A result that was saved on another machine may have had slightly different working columns.
        same = np.array_equal(basis.to_params, to_params) and np.array_equal(basis.params(own), fitted_model.params)

        def current(coefs: Array) -> Array:
            return coefs if same else basis.coefs(fitted_model.params + to_params @ (coefs - own))

        s_coefs = None if s_coefs is None else current(s_coefs)
        return WorkingFit.of(basis, fitted_model, current(own), self.layout.sampled, s_coefs)

    def rank(self, rows: Rows) -> int:
        return find_basis(rows, self.layout.constant, centre_y=False).rank

    def sweep(self, rows: Rows, columns: PerRow, weights: PerRow) -> Sweep:
        return Sweep(columns)

    def undetermined(self, fit: WorkingFit, weights: PerRow) -> Array:
        def gram(block: Block) -> Array:
            return block.gram(weights(block))

        if (root := whitener(gram(fit.basis.sample))) is not None:
            return root[:, :0]
        return invert(fit.basis.rows.sum(gram))[1]

    def for_covariance(self, fit: WorkingFit, slopes: Callable[[WorkingFit], PerRow], leaves_out: str) -> WorkingFit:
        return fit

    def level_counts(self, rows: Rows, classify: PerRow, classes: int) -> LevelCounts:
        layout = self.layout

        def counts(block: Block) -> tuple[Array, ...]:
            found, freq = classify(block), layout.counted(block).freq
            return tuple(
                tally(factor.codes(block), len(factor.labels), found, classes, freq) for factor in layout.factors
            )

        return list(zip(layout.factors, rows.sum(counts), strict=True)) if layout.factors else []


def tally(codes: Array, levels: int, found: Array, classes: int, freq: Array | None) -> Array:
    return np.bincount(classes * codes + found, freq, classes * levels).reshape(-1, classes).T
