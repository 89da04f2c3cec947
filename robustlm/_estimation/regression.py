"""The stages of a regression fit: leverage weights, working columns, start and iteration."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from .._choices.leverage import LeverageKind, leverage_functions
from .._choices.norm import Norm, redescends, widened
from .._choices.norms import Bisquare, Huber, LeastSquares
from .._choices.scale import ScaleChoice
from .._core import (
    Array,
    Basis,
    Rows,
    Weighting,
    panel_loop,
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
from .absorbed import AbsorbedRows
from .estimators import Choices
from .fitted import FittedPlane, RegressionFit, WorkingFit
from .leverage import LeverageColumns, LeverageFit, default_columns, find_weights
from .stages import Options, Solved, scale_rule
from .working_rows import WorkingRows, absorbed_fit, rank_trouble

_HUBER = Huber()


class LeveragePlan(NamedTuple):
    kind: LeverageKind
    columns: LeverageColumns
    basis: Basis


def _plan_leverage(rows: Rows, layout: Layout, choices: Choices) -> LeveragePlan | None:
    default = choices.estimator.leverage
    if default is None or choices.weights_given:
        return None
    if choices.leverage is not None:
        columns: LeverageColumns | None = LeverageColumns(list(range(len(layout.names))), bool(layout.absorbed))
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
    plan: LeveragePlan | None, layout: Layout, options: Options, monitor: Monitor
) -> tuple[LeverageFit | None, list[Trouble]]:
    if plan is None:
        return None, []
    return find_weights(*plan, layout, scatter.Settings(tol=options.tol, maxiter=options.maxiter), monitor)


def _solve_m(
    basis: Basis, norm: Norm, weighting: Weighting, factor: float, options: Options, report: regression.Report
) -> Solved:
    rule = scale_rule(basis.rows, basis.sample, basis.df_resid, norm, weighting, factor, options)
    problem = starts.make_problem(basis, norm, redescends(norm), weighting, rule.rule)
    if options.start_params is None:
        start, guess = starts.m_start(problem, basis, widened(_HUBER, factor))
    else:
        start, guess = basis.coefs(options.start_params), options.start_scale
    return Solved(regression.solve(problem, start, guess, options.tol, options.maxiter, report), rule)


def _solve_mm(
    basis: Basis, norm: Norm, weighting: Weighting, factor: float, options: Options, report: regression.Report
) -> Solved:
    extra = None if options.start_params is None else basis.coefs(options.start_params)
    s_fit = starts.s_minima(basis, Bisquare(S_TUNING), extra, options.tol, max(options.maxiter, 200))[0]
    rule = ScaleChoice(FixedScale(s_fit.scale), 0.5, "S-estimate")
    if options.scale_est not in (None, "design"):
        rule = scale_rule(basis.rows, basis.sample, basis.df_resid, norm, weighting, factor, options)
    if not s_fit.scale and not isinstance(options.scale_est, float):  # an exact fit leaves no M-step to take
        report(1, s_fit.coefs, 0.0, 0.0)
        return Solved(replace(s_fit, n_iter=1), rule, s_fit)
    problem = starts.make_problem(basis, norm, redescends(norm), weighting, rule.rule)
    start = starts.reweighted(problem, s_fit.coefs, s_fit.scale)
    if options.scale_est != "design":
        return Solved(regression.solve(problem, *start, options.tol, options.maxiter, report), rule, s_fit)
    first = regression.solve(problem, *start, options.tol, options.maxiter)
    point = WorkingFit(basis, norm, weighting, first.coefs, first.scale)
    rows = basis.rows.map(lambda block: block._replace(y=residuals(block, first.coefs), lev=point.reweighting(block)))
    sigma = design_scale(rows, first.scale).scale
    rule = ScaleChoice(FixedScale(sigma), kappa(), "design-adaptive")
    problem = replace(problem, scale=rule.rule)
    last = regression.solve(
        problem, *starts.reweighted(problem, first.coefs, sigma), options.tol, options.maxiter, report
    )
    return Solved(replace(last, converged=first.converged and last.converged), rule, s_fit)


def fit(
    data: Dataset, rows: Rows, choices: Choices, options: Options, monitor: Monitor
) -> tuple[RegressionFit, WorkingFit]:
    """Fit `rows`, which are those of `data` or some of them."""
    layout, estimator = data.layout, choices.estimator
    working = WorkingRows(rows, layout, estimator).without_lone_rows()
    plan = _plan_leverage(working.rows, layout, choices)
    (leverage_fit, troubles), factor = _find_leverage(plan, layout, options, monitor), _widening(choices, plan)
    if plan is not None and working.known is None and plan.columns == LeverageColumns(list(range(len(layout.names)))):
        working = replace(working, surveyed=plan.basis.raw[1])
    norm, weighting = choices.tuned(factor), estimator.weighting
    space: Basis | AbsorbedRows
    if layout.absorbed:
        space = AbsorbedRows(working.weighted(leverage_fit), layout)
        solve: Callable[..., Solved] = space.solve_mm if estimator.s_start else space.solve_m
    else:
        space = working.basis(leverage_fit)
        solve = partial(_solve_mm if estimator.s_start else _solve_m, space)
    history: dict[str, Any] = {"params": [], "scale": [], "change": []}

    def report(iteration: int, coefs: Array, sigma: float, change: float) -> None:
        params = space.params(coefs)
        for values, value in zip(history.values(), (params, sigma, change), strict=True):
            values.append(value)
        monitor.iteration("regression", iteration, data.by_column(params) if monitor.has_callback else None, change)

    monitor.stage = "searching for a start" if estimator.s_start else "starting the regression"
    solution, rule, s_fit = solve(norm, weighting, factor, options, report)
    converged = all(stage.converged for stage in (leverage_fit, s_fit, solution) if stage is not None)
    plane = FittedPlane(estimator, norm, leverage_fit, space.params(solution.coefs), solution.scale, solution.tolerance)
    s_coefs = s_fit.coefs if s_fit is not None and options.scale_est is None else None
    if isinstance(space, AbsorbedRows):
        plane, columns = replace(plane, effects=space.effects(solution.coefs)), space.columns
        point = absorbed_fit(
            space.block, layout, plane, columns.to_params, columns.null, solution.coefs[: space.panel.width]
        )
        troubles += space.troubles
    else:
        plane = replace(plane, lone_marker=None if space.lone is None else marker(space.lone))
        point = WorkingFit(space, norm, weighting, solution.coefs, solution.scale, s_coefs, layout.sampled)
        troubles += rank_trouble(layout, space)
    basis, troubles = point.basis, troubles + _troubles(layout, solution, s_fit, rule)
    n_lone = 0 if basis.lone is None else len(basis.lone.block.x)
    fitted = RegressionFit(
        plane=plane,
        norm_label=str(norm),
        scale_label=rule.label,
        scale_constant=rule.constant,
        leverage_label=_leverage_label(choices, leverage_fit),
        nobs=basis.nobs + n_lone,
        n_lone=n_lone,
        y_centre=basis.offset + basis.y_centre,
        s_coefs=s_coefs,
        n_iter=solution.n_iter,
        converged=converged,
        history={**history, "iteration": solution.n_iter},
        troubles=merged(troubles),
        classical=isinstance(norm, LeastSquares) and isinstance(rule.rule, MedianScale) and estimator.plain_loss,
    )
    return fitted, point


def refit_at_scale(data: Dataset, plane: FittedPlane, start: FittedPlane) -> tuple[FittedPlane, bool]:
    """The M-estimate for `data` with the norm and the scale of `plane`, and whether it converged."""
    with Monitor() as monitor:
        rows, rule = data.rows(monitor.count_pass), FixedScale(plane.scale)
        if start.effects is not None:
            space = AbsorbedRows(rows, data.layout)
            equations = space.problem(plane.norm, Weighting(), ScaleChoice(rule, 1.0, ""))
            solution = panel_loop.solve(equations, space.coefs(start.params, start.effects), plane.scale, 1e-8, 500)
            return replace(
                plane, params=space.params(solution.coefs), effects=space.effects(solution.coefs)
            ), solution.converged
        basis = WorkingRows(rows, data.layout, plane.estimator).basis(None)
        problem = starts.make_problem(basis, plane.norm, redescends(plane.norm), Weighting(), rule)
        solution = regression.solve(problem, basis.coefs(start.params), plane.scale, 1e-8, 500)
    return replace(plane, params=basis.params(solution.coefs), effects=None), solution.converged


def _leverage_label(choices: Choices, fit: LeverageFit | None) -> str | None:
    if fit is not None:
        return fit.functions.label
    if choices.estimator.leverage is None:
        return None
    return "given" if choices.weights_given else "all 1"


def _troubles(
    layout: Layout, solution: RegressionSolution, s_fit: RegressionSolution | None, rule: ScaleChoice
) -> list[Trouble]:
    troubles = []
    for name, stage in (("S-estimate that starts the fit", s_fit), ("regression", solution)):
        if stage is not None and not stage.converged:
            message = (
                f"The {name} did not converge in {stage.n_iter} iterations; the last is kept. Raise maxiter, give "
                "start_params, or try another scale_est."
                + " Few rows may connect the levels of the absorbed factors."
                * (len(layout.absorbed) > 1)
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
