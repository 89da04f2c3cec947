"""A regression from its rows to its record: leverage weights, a solver, the stages, and what went wrong."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._choices.leverage import LeverageKind, leverage_functions
from .._choices.norm import Norm, redescends
from .._choices.norms import Huber, LeastSquares
from .._choices.scale import ScaleChoice
from .._core import Array, Basis, Rows, Weighting, median
from .._core.regression.equations import FixedScale, MedianScale
from .._core.regression.irls import RegressionSolution, silent
from .._core.scatter.irls import Settings
from .._core.threads import interruptible
from .._input.dataset import Dataset
from .._input.layout import Layout
from .._support import FitWarning, Monitor
from .._support.fit_warnings import merged
from .design_types import DesignType, FitRows, design_type_of
from .estimators import Choices
from .fitted import FittedModel, RegressionFit, WorkingFit
from .leverage import LeverageColumns, LeverageFit, default_columns, find_weights
from .rejected_levels import level_shifts
from .stages import Options, Stages

_HUBER = Huber()
_MAX_LEVEL_REFITS = 10  # rounds of refitting levels whose rows are all rejected; one round is nearly always enough


class LeveragePlan(NamedTuple):
    kind: LeverageKind
    columns: LeverageColumns
    basis: Basis


def _plan_leverage(design_type: DesignType, rows: FitRows, choices: Choices) -> LeveragePlan | None:
    default, layout = choices.estimator.leverage, design_type.layout
    if default is None or choices.weights_given:
        return None
    if choices.leverage is not None:
        columns: LeverageColumns | None = LeverageColumns(list(range(len(layout.names))), bool(layout.absorbed))
    else:
        columns = default_columns(rows.rows, layout)
    if columns is not None and (layout.absorbed or len(columns.positions) < len(layout.names)):
        columns = columns.without_explained(design_type.null(rows), layout.constant)
    if columns is None or (columns.positions in ([], [layout.constant]) and len(layout.names) > 1):
        return None
    return LeveragePlan(choices.leverage or default, columns, columns.basis(rows.rows, layout))


def _fit_rows(design_type: DesignType, rows: Rows, choices: Choices) -> FitRows:
    """Least squares keeps tied levels, so that it stays what other packages give."""
    return design_type.fit_rows(rows, choices.estimator, tied=not isinstance(choices.norm, LeastSquares))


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
        design_type = design_type_of(data.layout)
        rows = _fit_rows(design_type, data.rows(monitor.count_pass), choices)
        return choices.tuned(_widening(choices, _plan_leverage(design_type, rows, choices)))


def fit(
    data: Dataset, rows: Rows, choices: Choices, options: Options, monitor: Monitor
) -> tuple[RegressionFit, WorkingFit]:
    """Fit `rows`, which are those of `data` or some of them."""
    layout, estimator, design_type = data.layout, choices.estimator, design_type_of(data.layout)
    working, leverage_fit, fit_warnings = _fit_rows(design_type, rows, choices), None, list[FitWarning]()
    if (plan := _plan_leverage(design_type, working, choices)) is not None:
        leverage_fit, fit_warnings = find_weights(
            *plan, layout, Settings(tol=options.tol, maxiter=options.maxiter), monitor
        )
        if working.known is None and plan.columns == LeverageColumns(list(range(len(layout.names)))):
            working = replace(working, surveyed=plan.basis.raw[1])
    solver, widening = design_type.solver(working, leverage_fit), _widening(choices, plan)
    norm, history = choices.tuned(widening), dict[str, Any](params=[], scale=[], change=[])

    def report(iteration: int, coefs: Array, sigma: float, change: float) -> None:
        params = solver.params(coefs)
        for values, value in zip(history.values(), (params, sigma, change), strict=True):
            values.append(value)
        monitor.iteration("regression", iteration, data.by_column(params) if monitor.has_callback else None, change)

    def finish(found: RegressionSolution, s_coefs: Array | None = None) -> tuple[FittedModel, WorkingFit]:
        fitted_model = FittedModel(
            estimator, norm, leverage_fit, solver.params(found.coefs), found.scale, found.tolerance
        )
        return solver.finish(fitted_model, found.coefs, s_coefs)

    monitor.stage = "searching for a start" if estimator.starts_from_s else "starting the regression"
    stages = Stages(
        design_type, solver, norm, estimator.weighting, widening, options, report, lambda found: finish(found)[1]
    )
    solved = stages.mm_estimate() if estimator.starts_from_s else stages.m_estimate()
    s_coefs = solved.s_fit.coefs if solved.s_fit is not None and options.scale_est is None else None
    fitted_model, point = finish(solved.solution, s_coefs)
    for _ in range(_MAX_LEVEL_REFITS if redescends(norm) and (layout.factors or layout.absorbed) else 0):
        if not (fitted_model.scale and solved.solution.converged):
            break
        if (refitted := stages.refit_levels(solved, level_shifts(design_type, working.rows, fitted_model))) is None:
            break
        solved, (fitted_model, point) = refitted, finish(refitted.solution, s_coefs)
    solution, rule, s_fit = solved
    basis, fit_warnings = point.basis, fit_warnings + solver.fit_warnings + _not_converged(layout, solution, s_fit)
    if not solution.scale:
        fit_warnings.append(_zero_scale(working.rows, fitted_model, rule))
    if solver.fit_warnings and data.design is not None and (advice := data.design.ignored_reference()):
        fit_warnings.append(FitWarning("rank_deficient", advice))
    n_singletons = 0 if basis.singletons is None else len(basis.singletons.block.x)
    n_tied, n_levels = working.tied
    n_copies = n_tied - n_levels
    fitted = RegressionFit(
        fitted_model=fitted_model,
        norm_label=str(norm),
        scale_label=rule.label,
        scale_constant=rule.constant,
        leverage_label=_leverage_label(choices, leverage_fit),
        nobs=basis.nobs + n_singletons + fitted_model.effects.n_tied + n_copies,
        n_singletons=n_singletons,
        n_tied=n_tied,
        n_copies=n_copies,
        y_centre=basis.offset + basis.y_centre,
        s_coefs=point.s_coefs,
        n_iter=solution.n_iter,
        converged=all(stage.converged for stage in (leverage_fit, s_fit, solution) if stage is not None),
        history={**history, "iteration": solution.n_iter},
        fit_warnings=merged(fit_warnings),
        classical=isinstance(norm, LeastSquares) and isinstance(rule.rule, MedianScale) and estimator.plain_loss,
    )
    return fitted, point


def refit_at_scale(data: Dataset, fitted_model: FittedModel, start: FittedModel) -> tuple[FittedModel, bool]:
    """The M-estimate for `data` with the norm and the scale of `plane`, and whether it converged."""
    with Monitor() as monitor:
        design_type = design_type_of(data.layout)
        solver = design_type.solver(
            design_type.fit_rows(data.rows(monitor.count_pass), fitted_model.estimator, singletons=False), None
        )
        problem = solver.problem(fitted_model.norm, Weighting(), FixedScale(fitted_model.scale))
        found = solver.solve(
            problem, (solver.coefs(start.params, start.effects), fitted_model.scale), 1e-8, 500, silent
        )
        return solver.finish(replace(fitted_model, params=solver.params(found.coefs)), found.coefs)[0], found.converged


def _leverage_label(choices: Choices, fit: LeverageFit | None) -> str | None:
    if fit is not None:
        return fit.functions.label
    if choices.estimator.leverage is None:
        return None
    return "given" if choices.weights_given else "all 1"


def _not_converged(layout: Layout, solution: RegressionSolution, s_fit: RegressionSolution | None) -> list[FitWarning]:
    fit_warnings = []
    for name, stage in (("S-estimate that starts the fit", s_fit), ("regression", solution)):
        if stage is not None and not stage.converged:
            message = (
                f"The {name} did not converge in {stage.n_iter} iterations; the last is kept. Raise maxiter, give "
                "start_params, or try another scale_est."
                + " Few rows may connect the levels of the absorbed factors."
                * (len(layout.absorbed) > 1)
            )
            fit_warnings.append(FitWarning("not_converged", message))
    return fit_warnings


def _zero_scale(rows: Rows, fitted_model: FittedModel, rule: ScaleChoice) -> FitWarning:
    """Warn of an exact fit. The remedy is a fixed scale, since any robust rule collapses under enough ties."""
    missed = rows.map(lambda block: block.take(fitted_model.scaled_resid(block) != 0))
    if rows.sum(lambda block: int(np.count_nonzero(fitted_model.scaled_resid(block)))):
        typical = median(missed, lambda block: np.abs(fitted_model.scaled_resid(block)))
        mean = "" if fitted_model.least_squares else ", or fit its mean with estimator='m' and M='ls'"
        remedy = (
            "If the response is heavily tied, as binary outcomes, ratings and counts are, use a logistic, ordinal or "
            f"count model{mean}. To keep this model, fix the scale: scale_est={typical:.3g} is the median size of the "
            "residuals that are not zero."
        )
    else:
        remedy = "No row has a residual. Check that the response varies, and that no predictor is computed from it."
    message = (
        f"The scale is zero: the fit is exact for so many rows that the scale ({rule.label}) collapsed. Those "
        f"rows have weight 1, any others 0, and standard errors are NaN. {remedy}"
    )
    return FitWarning("zero_scale", message)
