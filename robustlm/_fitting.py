"""The stages of a regression fit: leverage weights, working columns, start, iteration and covariance."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from . import _leverage_fit, covariance, leverage, norms, scale
from ._checks import quoted
from ._core import regression, scatter, starts
from ._core.basis import Basis, find_basis
from ._core.bisquare import S_TUNING
from ._core.equations import FixedScale, Weighting
from ._core.order import Distribution, distribution
from ._core.rows import Block, Rows
from ._core.types import Array
from ._estimates import Estimates
from ._fitted import ESTIMATORS, Fitted, Inference, Plane, with_leverage
from ._input.dataset import Dataset
from ._input.layout import Layout
from ._leverage_fit import Columns, LeverageFit
from ._monitor import Monitor
from ._norm import Norm, TunedNorm
from ._trouble import Trouble

_HUBER = norms.Huber()


@dataclass(frozen=True)
class Choices:
    """The checked arguments of a model."""

    estimator: str
    norm: Norm
    by_name: bool  # so that its tuning is ours to adapt
    leverage: leverage._Leverage | None
    weights_given: bool  # for leverage
    prior_weights: list[str]

    def tuned(self, widening: float) -> Norm:
        return self.norm._widened(widening) if self.by_name and isinstance(self.norm, TunedNorm) else self.norm


class Options(NamedTuple):
    """The checked arguments of `fit`."""

    scale_est: str | scale.Chi | float | None
    covariance: covariance._Request
    start_params: Array | None
    start_scale: float
    tol: float
    maxiter: int


class LeveragePlan(NamedTuple):
    kind: leverage._Leverage
    columns: Columns
    basis: Basis


def plan_leverage(rows: Rows, layout: Layout, choices: Choices) -> LeveragePlan | None:
    default = ESTIMATORS[choices.estimator].leverage
    if default is None or choices.weights_given:
        return None
    if choices.leverage is not None:
        columns: Columns | None = Columns(list(range(len(layout.names))))
    else:
        columns = _leverage_fit.default_columns(rows, layout)
    return None if columns is None else LeveragePlan(choices.leverage or default, columns, columns.basis(rows, layout))


def widening(choices: Choices, plan: LeveragePlan | None) -> float:
    """What multiplies default tunings: under Krasker-Welsch weights, Schweppe's t is about √m times r/σ."""
    if choices.estimator == "schweppe" and plan is not None and isinstance(plan.kind, leverage.KraskerWelsch):
        return plan.kind._tuning(plan.basis.rank) / _HUBER.c
    return 1.0


def working_basis(rows: Rows, layout: Layout, estimator: str, fit: LeverageFit | None) -> Basis:
    if ESTIMATORS[estimator].leverage is not None:
        rows = rows.map(partial(with_leverage, fit=fit, estimator=estimator))
    basis = find_basis(rows, layout.constant, resistant=estimator != "m")
    if not basis.rank:
        raise ValueError("Every column of the design is zero, so there is nothing to fit.")
    if basis.nobs <= basis.rank:
        raise ValueError(
            f"Too few rows: only {basis.nobs:g} have a leverage weight above zero, for {basis.rank} columns."
        )
    return basis


def leverage_distribution(basis: Basis) -> Distribution | None:
    if basis.sample.lev is None:
        return None
    return distribution(basis.rows, _leverage_column, 2**14, 7)


def _leverage_column(block: Block) -> Array:
    assert block.lev is not None
    return block.lev


def _find_leverage(
    rows: Rows, layout: Layout, choices: Choices, options: Options, monitor: Monitor
) -> tuple[LeverageFit | None, float, list[Trouble]]:
    """The leverage weights if any are to be computed, the `widening` that goes with them, and their troubles."""
    plan = plan_leverage(rows, layout, choices)
    if plan is None:
        return None, 1.0, []
    settings = scatter.Settings(tol=options.tol, maxiter=options.maxiter)
    leverage_fit, troubles = _leverage_fit.find_weights(*plan, layout, settings, monitor)
    return leverage_fit, widening(choices, plan), troubles


class _Solved(NamedTuple):
    solution: regression.Solution
    scale: scale._Scale
    s_fit: regression.Solution | None = None


def _scale_rule(basis: Basis, norm: Norm, weighting: Weighting, factor: float, options: Options) -> scale._Scale:
    chi_factor = np.inf if isinstance(norm, norms.LeastSquares) else factor
    weights = partial(leverage_distribution, basis)
    return scale._resolve(options.scale_est or "mad", chi_factor, weighting, weights, basis.nobs - basis.rank)


def _solve_m(
    basis: Basis, norm: Norm, weighting: Weighting, factor: float, options: Options, report: regression.Report
) -> _Solved:
    rule = _scale_rule(basis, norm, weighting, factor, options)
    problem = starts.make_problem(basis, norm, weighting, rule.rule)
    if options.start_params is None:
        start, guess = starts.m_start(problem, basis, _HUBER._widened(factor))
    else:
        start, guess = basis.coefs(options.start_params), options.start_scale
    return _Solved(regression.solve(problem, start, guess, options.tol, options.maxiter, report), rule)


def _solve_mm(
    basis: Basis, norm: Norm, weighting: Weighting, factor: float, options: Options, report: regression.Report
) -> _Solved:
    extra = None if options.start_params is None else basis.coefs(options.start_params)
    s_fit = starts.s_estimate(basis, norms.Bisquare(S_TUNING), extra, options.tol, max(options.maxiter, 200))
    rule = scale._Scale(FixedScale(s_fit.scale), 0.5, "S-estimate")
    if options.scale_est is not None:
        rule = _scale_rule(basis, norm, weighting, factor, options)
    if not s_fit.scale and not isinstance(options.scale_est, float):  # an exact fit leaves no M-step to take
        report(1, s_fit.coefs, 0.0, 0.0)
        return _Solved(replace(s_fit, n_iter=1), rule, s_fit)
    problem = starts.make_problem(basis, norm, weighting, rule.rule)
    solution = regression.solve(problem, s_fit.coefs, s_fit.scale, options.tol, options.maxiter, report)
    return _Solved(solution, rule, s_fit)


def fit(data: Dataset, choices: Choices, options: Options, monitor: Monitor) -> tuple[Fitted, Inference]:
    layout, estimator = data.layout, choices.estimator
    rows = data.rows(monitor.count_pass, options.covariance.groups, fitting=True)
    leverage_fit, factor, troubles = _find_leverage(rows, layout, choices, options, monitor)
    norm, weighting = choices.tuned(factor), ESTIMATORS[estimator].weighting
    basis = working_basis(rows, layout, estimator, leverage_fit)

    history: dict[str, Any] = {"params": [], "scale": [], "change": []}

    def report(iteration: int, coefs: Array, sigma: float, change: float) -> None:
        params = basis.params(coefs)
        for values, value in zip(history.values(), (params, sigma, change), strict=True):
            values.append(value)
        monitor.iteration("regression", iteration, data.by_column(params) if monitor.has_callback else None, change)

    monitor.stage = "starting the regression"
    solve = _solve_mm if estimator == "mm" else _solve_m
    solution, rule, s_fit = solve(basis, norm, weighting, factor, options, report)
    troubles += _troubles(layout, basis, solution, s_fit, rule.label)
    fitted = Fitted(
        plane=Plane(estimator, norm, leverage_fit, basis.params(solution.coefs), solution.scale, solution.tolerance),
        norm_label=str(norm),
        scale_label=rule.label,
        scale_constant=rule.constant,
        leverage_label=_leverage_label(choices, leverage_fit),
        nobs=basis.nobs,
        y_centre=basis.offset + basis.y_centre,
        s_coefs=s_fit.coefs if s_fit is not None and options.scale_est is None else None,
        n_iter=solution.n_iter,
        converged=not any(trouble.flag.endswith("not_converged") for trouble in troubles),
        history={**history, "iteration": solution.n_iter},
        troubles=troubles,
    )
    monitor.stage = "covariance"
    point = covariance._Fit(basis, norm, weighting, solution.coefs, solution.scale, fitted.s_coefs)
    return fitted, infer(point, options.covariance, layout)


def infer(point: covariance._Fit, request: covariance._Request, layout: Layout) -> Inference:
    result = covariance._compute(point, request)
    estimates = Estimates.of(point.basis, point.coefs, result)
    df = result.df or point.basis.nobs - point.basis.rank
    return Inference(
        estimates, request, result.label, df, result.troubles + estimates.troubles(layout.texts), result.notes
    )


def infer_again(data: Dataset, fitted: Fitted, earlier: Estimates, request: covariance._Request) -> Inference:
    """Another covariance for the same fit."""
    plane = fitted.plane
    with Monitor(progress=None) as monitor:
        rows = data.rows(monitor.count_pass, request.groups)
        basis = working_basis(rows, data.layout, plane.estimator, plane.leverage)
        # A result that was saved on another machine may have had slightly different working columns.
        same = np.array_equal(basis.to_params, earlier.to_params)
        same = same and np.array_equal(basis.params(earlier.coefs), earlier.params)

        def current(coefs: Array) -> Array:
            return coefs if same else basis.coefs(earlier.params + earlier.to_params @ (coefs - earlier.coefs))

        s_coefs = None if fitted.s_coefs is None else current(fitted.s_coefs)
        weighting = ESTIMATORS[plane.estimator].weighting
        point = covariance._Fit(basis, plane.norm, weighting, current(earlier.coefs), plane.scale, s_coefs)
        inference = infer(point, request, data.layout)
    return replace(inference, estimates=replace(inference.estimates, params=earlier.params))


def refit_at_scale(data: Dataset, plane: Plane, start: Array) -> tuple[Array, bool]:
    """The M-estimate for `data` with the norm and the scale of `plane`, and whether it converged."""
    with Monitor() as monitor:
        basis = working_basis(data.rows(monitor.count_pass), data.layout, plane.estimator, None)
        rule = FixedScale(plane.scale)
        problem = starts.make_problem(basis, plane.norm, Weighting(), rule)
        solution = regression.solve(problem, basis.coefs(start), plane.scale, 1e-8, 500)
    return basis.params(solution.coefs), solution.converged


def _leverage_label(choices: Choices, fit: LeverageFit | None) -> str | None:
    if fit is not None:
        return fit.kind._label(len(fit.transform))
    if ESTIMATORS[choices.estimator].leverage is None:
        return None
    return "given" if choices.weights_given else "all 1"


def rank_trouble(layout: Layout, basis: Basis) -> list[Trouble]:
    if not basis.dependent:
        return []
    involved = np.flatnonzero(basis.null.any(axis=1))
    message = (
        f"The design has rank {basis.rank} for {len(layout.names)} columns: {quoted(layout.pick(basis.dependent))} "
        f"is linearly dependent on the others. The coefficients of {quoted(layout.pick(involved))} cannot be estimated "
        "on their own: they are the minimum-norm solution, and their standard errors are NaN. Fitted values are "
        "unaffected; drop the dependent columns to remove this warning."
    )
    return [Trouble("rank_deficient", message)]


def _troubles(
    layout: Layout, basis: Basis, solution: regression.Solution, s_fit: regression.Solution | None, rule: str
) -> list[Trouble]:
    troubles = rank_trouble(layout, basis)
    for name, stage in (("S-estimate that starts the fit", s_fit), ("regression", solution)):
        if stage is not None and not stage.converged:
            message = (
                f"The {name} did not converge in {stage.n_iter} iterations; the last is kept. Raise maxiter, give "
                "start_params, or try another scale_est."
            )
            troubles.append(Trouble("not_converged", message))
    if not solution.scale:
        other = "a positive number" if rule.startswith("Chi") else "'chi' or a positive number"
        message = (
            f"The scale is zero: the fit is exact for so many rows that the scale ({rule}) collapsed. Those rows have "
            "weight 1, any others 0, and standard errors are NaN. If the response is heavily tied, as ratings and "
            f"counts are, pass scale_est={other}, or use a model for ordinal or count data."
        )
        troubles.append(Trouble("zero_scale", message))
    return troubles
