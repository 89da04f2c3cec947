"""The stages of a regression fit: leverage weights, working columns, start and iteration."""

from dataclasses import replace
from functools import partial
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from .._choices.leverage import LeverageKind, leverage_functions
from .._choices.norm import Norm, redescends, widened
from .._choices.norms import Bisquare, Huber, LeastSquares
from .._choices.scale import Chi, ScaleChoice, resolve_scale
from .._core import (
    Array,
    Basis,
    Distribution,
    Rows,
    Weighting,
    distribution,
    find_basis,
    regression,
    residuals,
    scatter,
    starts,
)
from .._core.bisquare import S_TUNING
from .._core.design_scale import design_scale, kappa
from .._core.equations import FixedScale, MedianScale
from .._core.regression import RegressionSolution
from .._input.dataset import Dataset
from .._input.layout import Layout
from .._support import Monitor, Trouble, quoted
from .estimators import Choices, Estimator
from .fitted import FittedPlane, RegressionFit, WorkingFit, with_leverage
from .leverage import LeverageColumns, LeverageFit, default_columns, find_weights

_HUBER = Huber()


class Options(NamedTuple):
    """The checked arguments of `fit`."""

    scale_est: str | Chi | float | None
    groups: Any
    start_params: Array | None
    start_scale: float
    tol: float
    maxiter: int


class LeveragePlan(NamedTuple):
    kind: LeverageKind
    columns: LeverageColumns
    basis: Basis


def _plan_leverage(rows: Rows, layout: Layout, choices: Choices) -> LeveragePlan | None:
    default = choices.estimator.leverage
    if default is None or choices.weights_given:
        return None
    if choices.leverage is not None:
        columns: LeverageColumns | None = LeverageColumns(list(range(len(layout.names))))
    else:
        columns = default_columns(rows, layout)
    return None if columns is None else LeveragePlan(choices.leverage or default, columns, columns.basis(rows, layout))


def _widening(choices: Choices, plan: LeveragePlan | None) -> float:
    """What multiplies default tunings: under Krasker-Welsch weights, Schweppe's t is about √m times r/σ."""
    if plan is None or not choices.estimator.weighting.schweppe:
        return 1.0
    return (leverage_functions(plan.kind, plan.basis.rank).reach or _HUBER.c) / _HUBER.c


def tuned_norm(data: Dataset, choices: Choices) -> Norm:
    """The norm as a fit would tune it."""
    if not (choices.by_name and choices.estimator.weighting.schweppe):
        return choices.norm
    with Monitor() as monitor:
        return choices.tuned(_widening(choices, _plan_leverage(data.rows(monitor.count_pass), data.layout, choices)))


def working_basis(rows: Rows, layout: Layout, estimator: Estimator, fit: LeverageFit | None) -> Basis:
    if estimator.leverage is not None:
        rows = rows.map(partial(with_leverage, fit=fit, estimator=estimator))
    basis = find_basis(rows, layout.constant, resistant=estimator.resists_leverage)
    if not basis.rank:
        raise ValueError("Every column of the design is zero, so there is nothing to fit.")
    if basis.nobs <= basis.rank:
        raise ValueError(
            f"Too few rows: only {basis.nobs:g} have a leverage weight above zero, for {basis.rank} columns."
        )
    return (
        replace(basis, nobs=float(round(basis.nobs))) if layout.sampled else basis
    )  # their mean is 1, but for rounding


def _find_leverage(
    rows: Rows, layout: Layout, choices: Choices, options: Options, monitor: Monitor
) -> tuple[LeverageFit | None, float, list[Trouble]]:
    """The leverage weights if any are to be computed, the `_widening` that goes with them, and their troubles."""
    plan = _plan_leverage(rows, layout, choices)
    if plan is None:
        return None, 1.0, []
    settings = scatter.Settings(tol=options.tol, maxiter=options.maxiter)
    leverage_fit, troubles = find_weights(*plan, layout, settings, monitor)
    return leverage_fit, _widening(choices, plan), troubles


class _Solved(NamedTuple):
    solution: RegressionSolution
    scale: ScaleChoice
    s_fit: RegressionSolution | None = None


def _scale_rule(basis: Basis, norm: Norm, weighting: Weighting, factor: float, options: Options) -> ScaleChoice:
    chi_factor = np.inf if isinstance(norm, LeastSquares) else factor

    def weights() -> Distribution | None:
        return None if basis.sample.lev is None else distribution(basis.rows, attrgetter("lev"), 2**14, 7)

    return resolve_scale(options.scale_est or "mad", chi_factor, weighting, weights, basis.nobs - basis.rank)


def _solve_m(
    basis: Basis, norm: Norm, weighting: Weighting, factor: float, options: Options, report: regression.Report
) -> _Solved:
    rule = _scale_rule(basis, norm, weighting, factor, options)
    problem = starts.make_problem(basis, norm, redescends(norm), weighting, rule.rule)
    if options.start_params is None:
        start, guess = starts.m_start(problem, basis, widened(_HUBER, factor))
    else:
        start, guess = basis.coefs(options.start_params), options.start_scale
    return _Solved(regression.solve(problem, start, guess, options.tol, options.maxiter, report), rule)


def _solve_mm(
    basis: Basis, norm: Norm, weighting: Weighting, factor: float, options: Options, report: regression.Report
) -> _Solved:
    extra = None if options.start_params is None else basis.coefs(options.start_params)
    s_fit = starts.s_estimate(basis, Bisquare(S_TUNING), extra, options.tol, max(options.maxiter, 200))
    rule = ScaleChoice(FixedScale(s_fit.scale), 0.5, "S-estimate")
    if options.scale_est not in (None, "design"):
        rule = _scale_rule(basis, norm, weighting, factor, options)
    if not s_fit.scale and not isinstance(options.scale_est, float):  # an exact fit leaves no M-step to take
        report(1, s_fit.coefs, 0.0, 0.0)
        return _Solved(replace(s_fit, n_iter=1), rule, s_fit)
    problem = starts.make_problem(basis, norm, redescends(norm), weighting, rule.rule)
    if options.scale_est != "design":
        return _Solved(
            regression.solve(problem, s_fit.coefs, s_fit.scale, options.tol, options.maxiter, report), rule, s_fit
        )
    first = regression.solve(problem, s_fit.coefs, s_fit.scale, options.tol, options.maxiter)
    point = WorkingFit(basis, norm, weighting, first.coefs, first.scale)
    rows = basis.rows.map(lambda block: block._replace(y=residuals(block, first.coefs), lev=point.reweighting(block)))
    sigma = design_scale(rows, first.scale).scale
    rule = ScaleChoice(FixedScale(sigma), kappa(), "design-adaptive")
    last = regression.solve(replace(problem, scale=rule.rule), first.coefs, sigma, options.tol, options.maxiter, report)
    return _Solved(replace(last, converged=first.converged and last.converged), rule, s_fit)


def fit(data: Dataset, choices: Choices, options: Options, monitor: Monitor) -> tuple[RegressionFit, WorkingFit]:
    layout, estimator = data.layout, choices.estimator
    rows = data.rows(monitor.count_pass, options.groups, fitting=True)
    leverage_fit, factor, troubles = _find_leverage(rows, layout, choices, options, monitor)
    norm, weighting = choices.tuned(factor), estimator.weighting
    basis = working_basis(rows, layout, estimator, leverage_fit)

    history: dict[str, Any] = {"params": [], "scale": [], "change": []}

    def report(iteration: int, coefs: Array, sigma: float, change: float) -> None:
        params = basis.params(coefs)
        for values, value in zip(history.values(), (params, sigma, change), strict=True):
            values.append(value)
        monitor.iteration("regression", iteration, data.by_column(params) if monitor.has_callback else None, change)

    monitor.stage = "starting the regression"
    solve = _solve_mm if estimator.s_start else _solve_m
    solution, rule, s_fit = solve(basis, norm, weighting, factor, options, report)
    converged = all(stage.converged for stage in (leverage_fit, s_fit, solution) if stage is not None)
    troubles += _troubles(layout, basis, solution, s_fit, rule)
    fitted = RegressionFit(
        plane=FittedPlane(
            estimator, norm, leverage_fit, basis.params(solution.coefs), solution.scale, solution.tolerance
        ),
        norm_label=str(norm),
        scale_label=rule.label,
        scale_constant=rule.constant,
        leverage_label=_leverage_label(choices, leverage_fit),
        nobs=basis.nobs,
        y_centre=basis.offset + basis.y_centre,
        s_coefs=s_fit.coefs if s_fit is not None and options.scale_est is None else None,
        n_iter=solution.n_iter,
        converged=converged,
        history={**history, "iteration": solution.n_iter},
        troubles=troubles,
        classical=isinstance(norm, LeastSquares) and isinstance(rule.rule, MedianScale) and estimator.plain_loss,
    )
    return fitted, WorkingFit(basis, norm, weighting, solution.coefs, solution.scale, fitted.s_coefs, layout.sampled)


def refit_at_scale(data: Dataset, plane: FittedPlane, start: Array) -> tuple[Array, bool]:
    """The M-estimate for `data` with the norm and the scale of `plane`, and whether it converged."""
    with Monitor() as monitor:
        basis = working_basis(data.rows(monitor.count_pass), data.layout, plane.estimator, None)
        rule = FixedScale(plane.scale)
        problem = starts.make_problem(basis, plane.norm, redescends(plane.norm), Weighting(), rule)
        solution = regression.solve(problem, basis.coefs(start), plane.scale, 1e-8, 500)
    return basis.params(solution.coefs), solution.converged


def _leverage_label(choices: Choices, fit: LeverageFit | None) -> str | None:
    if fit is not None:
        return fit.functions.label
    if choices.estimator.leverage is None:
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
    layout: Layout, basis: Basis, solution: RegressionSolution, s_fit: RegressionSolution | None, rule: ScaleChoice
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
        other = "a positive number" if rule.by_chi else "'chi' or a positive number"
        message = (
            f"The scale is zero: the fit is exact for so many rows that the scale ({rule.label}) collapsed. Those "
            "rows have weight 1, any others 0, and standard errors are NaN. If the response is heavily tied, as "
            f"ratings and counts are, pass scale_est={other}, or use a model for ordinal or count data."
        )
        troubles.append(Trouble("zero_scale", message))
    return troubles
