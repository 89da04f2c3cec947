"""The stages of a regression fit: leverage weights, working columns, start and iteration."""

from dataclasses import replace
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
    regression,
    residuals,
    scatter,
    starts,
)
from .._core.bisquare import S_TUNING
from .._core.design_scale import design_scale, kappa
from .._core.equations import FixedScale, MedianScale
from .._core.lone_rows import marker
from .._core.regression import RegressionSolution
from .._core.threads import interruptible
from .._input.dataset import Dataset
from .._input.layout import Layout
from .._support import Monitor, Trouble
from .._support.trouble import merged
from .estimators import Choices
from .fitted import FittedPlane, RegressionFit, WorkingFit
from .leverage import LeverageColumns, LeverageFit, default_columns, find_weights
from .working_rows import WorkingRows, rank_trouble

_HUBER = Huber()


class Options(NamedTuple):
    """The checked arguments of `fit`."""

    scale_est: str | Chi | float | None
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


@interruptible
def tuned_norm(data: Dataset, choices: Choices) -> Norm:
    """The norm as a fit would tune it."""
    if not (choices.by_name and choices.estimator.weighting.schweppe):
        return choices.norm
    with Monitor() as monitor:
        rows = WorkingRows(data.rows(monitor.count_pass), data.layout, choices.estimator).without_lone_rows()
        return choices.tuned(_widening(choices, _plan_leverage(rows.rows, data.layout, choices)))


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
    start = starts.reweighted(problem, s_fit.coefs, s_fit.scale)
    if options.scale_est != "design":
        return _Solved(regression.solve(problem, *start, options.tol, options.maxiter, report), rule, s_fit)
    first = regression.solve(problem, *start, options.tol, options.maxiter)
    point = WorkingFit(basis, norm, weighting, first.coefs, first.scale)
    rows = basis.rows.map(lambda block: block._replace(y=residuals(block, first.coefs), lev=point.reweighting(block)))
    sigma = design_scale(rows, first.scale).scale
    rule = ScaleChoice(FixedScale(sigma), kappa(), "design-adaptive")
    problem = replace(problem, scale=rule.rule)
    last = regression.solve(
        problem, *starts.reweighted(problem, first.coefs, sigma), options.tol, options.maxiter, report
    )
    return _Solved(replace(last, converged=first.converged and last.converged), rule, s_fit)


def fit(
    data: Dataset, rows: Rows, choices: Choices, options: Options, monitor: Monitor
) -> tuple[RegressionFit, WorkingFit]:
    """Fit `rows`, which are those of `data` or some of them."""
    layout, estimator = data.layout, choices.estimator
    working = WorkingRows(rows, layout, estimator).without_lone_rows()
    leverage_fit, factor, troubles = _find_leverage(working.rows, layout, choices, options, monitor)
    norm, weighting = choices.tuned(factor), estimator.weighting
    basis = working.basis(leverage_fit)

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
    mark, n_lone = (None, 0) if basis.lone is None else (marker(basis.lone), len(basis.lone.block.x))
    fitted = RegressionFit(
        plane=FittedPlane(
            estimator, norm, leverage_fit, basis.params(solution.coefs), solution.scale, solution.tolerance, mark
        ),
        norm_label=str(norm),
        scale_label=rule.label,
        scale_constant=rule.constant,
        leverage_label=_leverage_label(choices, leverage_fit),
        nobs=basis.nobs + n_lone,
        n_lone=n_lone,
        y_centre=basis.offset + basis.y_centre,
        s_coefs=s_fit.coefs if s_fit is not None and options.scale_est is None else None,
        n_iter=solution.n_iter,
        converged=converged,
        history={**history, "iteration": solution.n_iter},
        troubles=merged(troubles),
        classical=isinstance(norm, LeastSquares) and isinstance(rule.rule, MedianScale) and estimator.plain_loss,
    )
    return fitted, WorkingFit(basis, norm, weighting, solution.coefs, solution.scale, fitted.s_coefs, layout.sampled)


def refit_at_scale(data: Dataset, plane: FittedPlane, start: Array) -> tuple[Array, bool]:
    """The M-estimate for `data` with the norm and the scale of `plane`, and whether it converged."""
    with Monitor() as monitor:
        basis = WorkingRows(data.rows(monitor.count_pass), data.layout, plane.estimator).basis(None)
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
