"""Fit one regression: compute any leverage weights, run the estimator's stages, and collect the warnings.

A `DesignType` supplies the steps that differ between an ordinary design matrix and one with absorbed fixed effects. The
working columns are the well-conditioned, full-rank transformation of the predictors that the solver uses.

A singleton is a row that is fitted exactly whatever its response, such as the only row of a factor's level. A tied
level is a level whose rows are identical copies of one row. Both are set aside while solving, because their zero
residuals would shrink σ.
"""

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
from .._support import FitWarning, Monitor, plural
from .._support.fit_warnings import merged
from .design_types import DesignType, FitRows, design_type_of
from .estimators import Choices
from .fitted import FittedModel, RegressionFit, WorkingFit
from .leverage import LeverageColumns, LeverageFit, find_weights
from .rejected_levels import level_shifts
from .stages import Options, Stages

_HUBER = Huber()
_MAX_LEVEL_REFITS = 10  # rounds of refitting levels whose rows are all rejected; one round is nearly always enough


class LeveragePlan(NamedTuple):
    """How leverage weights are to be computed: their type, the columns they use, and a basis of those columns."""

    kind: LeverageKind
    columns: LeverageColumns
    basis: Basis


def _plan_leverage(design_type: DesignType, rows: FitRows, choices: Choices) -> LeveragePlan | None:
    """Return how to compute leverage weights, or None if the estimator has none, they were given, or all are 1.

    The weights are all 1 if the model has several columns, but none besides the constant from which to compute them. By
    default only the constant and the continuous columns are used; a rule that the user chose gets all the columns.
    """
    default, layout = choices.estimator.leverage, design_type.layout
    if default is None or choices.weights_given:
        return None
    columns = design_type.leverage_columns(rows, use_all=choices.leverage is not None)
    if columns is None or (columns.positions in ([], [layout.constant]) and len(layout.names) > 1):
        return None
    return LeveragePlan(choices.leverage or default, columns, columns.basis(rows.rows, layout))


def _fit_rows(design_type: DesignType, rows: Rows, choices: Choices) -> FitRows:
    """Set aside singletons and tied levels. Least squares keeps tied levels, to agree with other packages."""
    return design_type.fit_rows(rows, choices.estimator, tied=not isinstance(choices.norm, LeastSquares))


def _widening(choices: Choices, plan: LeveragePlan | None) -> float:
    """Return the factor by which default tuning constants are multiplied.

    It is 1 except for Schweppe's estimator, whose t = r/(σw) is about √m times r/σ under Krasker-Welsch weights on m
    columns. The factor is then Krasker and Welsch's c (`reach`) over Huber's default c. Other weights have no `reach`,
    and give 1.
    """
    if plan is None or not choices.estimator.weighting.schweppe:
        return 1.0
    return (leverage_functions(plan.kind, plan.basis.rank).reach or _HUBER.c) / _HUBER.c


@interruptible
def tuned_norm(data: Dataset, choices: Choices) -> Norm:
    """Return the norm with the tuning constants that a fit to `data` would use."""
    if not (choices.by_name and choices.estimator.weighting.schweppe):
        return choices.norm
    with Monitor() as monitor:
        design_type = design_type_of(data.layout)
        rows = _fit_rows(design_type, data.rows(monitor.count_pass), choices)
        return choices.tuned(_widening(choices, _plan_leverage(design_type, rows, choices)))


def fit(
    data: Dataset, rows: Rows, choices: Choices, options: Options, monitor: Monitor
) -> tuple[RegressionFit, WorkingFit]:
    """Fit the regression to `rows`, which are all or some of the rows of `data`.

    Return the record of the fit, and the same fit in working columns, from which covariances are computed.
    """
    layout, estimator, design_type = data.layout, choices.estimator, design_type_of(data.layout)
    fit_rows, leverage_fit, fit_warnings = _fit_rows(design_type, rows, choices), None, list[FitWarning]()
    if (plan := _plan_leverage(design_type, fit_rows, choices)) is not None:
        settings = Settings(tol=options.tol, maxiter=options.maxiter)
        leverage_fit, fit_warnings = find_weights(*plan, layout, settings, monitor)
        # If the leverage weights used every column, the regression reuses their cross-products and saves a pass.
        if fit_rows.basis is None and plan.columns == LeverageColumns(list(range(len(layout.names)))):
            fit_rows = replace(fit_rows, moments=plan.basis.raw[1])
    solver, widening = design_type.solver(fit_rows, leverage_fit), _widening(choices, plan)
    norm, history = choices.tuned(widening), dict[str, Any](params=[], scale=[], change=[])

    def report(iteration: int, coefs: Array, sigma: float, change: float) -> None:
        """Record one iteration in the history, and pass it to the progress monitor."""
        params = solver.params(coefs)
        for values, value in zip(history.values(), (params, sigma, change), strict=True):
            values.append(value)
        monitor.iteration("regression", iteration, data.by_column(params) if monitor.has_callback else None, change)

    def finish(result: RegressionSolution, s_coefs: Array | None = None) -> tuple[FittedModel, WorkingFit]:
        """Convert a solver's result to a fitted model and the same fit in working columns."""
        model = FittedModel(estimator, norm, leverage_fit, solver.params(result.coefs), result.scale, result.tolerance)
        return solver.finish(model, result.coefs, s_coefs)

    monitor.stage = "searching for a start" if estimator.starts_from_s else "starting the regression"
    stages = Stages(design_type, solver, norm, estimator.weighting, widening, options, report, lambda s: finish(s)[1])
    solved = stages.mm_estimate() if estimator.starts_from_s else stages.m_estimate()
    # The covariance needs the S-estimate only if σ is that estimate's scale.
    s_coefs = solved.s_fit.coefs if solved.s_fit is not None and options.scale_est is None else None
    fitted_model, working_fit = finish(solved.solution, s_coefs)
    # IRLS cannot move a level whose rows all have weight 0, so such levels are shifted and the fit is solved again.
    for _ in range(_MAX_LEVEL_REFITS if redescends(norm) and design_type.factors else 0):
        if not (fitted_model.scale and solved.solution.converged):
            break
        if (refitted := stages.refit_levels(solved, level_shifts(design_type, fit_rows.rows, fitted_model))) is None:
            break
        solved, (fitted_model, working_fit) = refitted, finish(refitted.solution, s_coefs)
    solution, rule, s_fit = solved
    fit_warnings += solver.fit_warnings + _not_converged(solution, s_fit, design_type.convergence_hint())
    if not solution.scale:
        fit_warnings.append(_zero_scale(fit_rows.rows, fitted_model, rule))
    # `data.design` is the parsed formula, if any. A reference level that it ignored may explain the collinearity.
    if solver.fit_warnings and data.design is not None and (advice := data.design.ignored_reference()):
        fit_warnings.append(FitWarning("rank_deficient", advice))
    n_singletons = 0 if working_fit.basis.singletons is None else len(working_fit.basis.singletons.block.x)
    # The solver saw neither singletons nor tied levels, so `nobs` adds them back: one row for each, and the copies.
    n_tied, n_levels = fit_rows.tied
    n_copies = n_tied - n_levels
    fitted = RegressionFit(
        fitted_model=fitted_model,
        norm_label=str(norm),
        scale_label=rule.label,
        scale_constant=rule.constant,
        leverage_label=_leverage_label(choices, leverage_fit),
        nobs=working_fit.basis.nobs + n_singletons + fitted_model.effects.n_tied + n_copies,
        n_singletons=n_singletons,
        n_tied=n_tied,
        n_copies=n_copies,
        y_centre=working_fit.basis.offset + working_fit.basis.y_centre,
        s_coefs=working_fit.s_coefs,
        n_iter=solution.n_iter,
        converged=all(stage.converged for stage in (leverage_fit, s_fit, solution) if stage is not None),
        history={**history, "iteration": solution.n_iter},
        fit_warnings=merged(fit_warnings),
        classical=isinstance(norm, LeastSquares) and isinstance(rule.rule, MedianScale) and estimator.plain_loss,
    )
    return fitted, working_fit


def refit_at_scale(data: Dataset, model: FittedModel, start: FittedModel) -> tuple[FittedModel, bool]:
    """Return the M-estimate for `data` under the norm and fixed scale of `model`, and whether it converged.

    The iteration begins at the coefficients and fixed effects of `start`, and runs to a tolerance of 1e-8 or for 500
    steps. Singletons stay in the fit, since they cannot affect a fixed scale.
    """
    with Monitor() as monitor:
        design_type = design_type_of(data.layout)
        rows = design_type.fit_rows(data.rows(monitor.count_pass), model.estimator, singletons=False)
        solver = design_type.solver(rows, None)
        problem = solver.problem(model.norm, Weighting(), FixedScale(model.scale))
        result = solver.solve(problem, (solver.coefs(start.params, start.effects), model.scale), 1e-8, 500, silent)
        return solver.finish(replace(model, params=solver.params(result.coefs)), result.coefs)[0], result.converged


def _leverage_label(choices: Choices, fit: LeverageFit | None) -> str | None:
    """Return the summary's description of the leverage weights, or None if the estimator uses none."""
    if fit is not None:
        return fit.functions.label
    if choices.estimator.leverage is None:
        return None
    return "given" if choices.weights_given else "all 1"


def _not_converged(final: RegressionSolution, s_fit: RegressionSolution | None, hint: str) -> list[FitWarning]:
    """Return a warning for each of the initial S-estimate and the final fit that did not converge, ending in `hint`."""
    advice = f"Raise maxiter, give start_params, or try another scale_est.{hint}"
    message = "The {} did not converge in {}, so the coefficients and standard errors may be inaccurate. {}"
    stages = (("S-estimate that starts the fit", s_fit), ("regression", final))
    failed = [(name, plural(fit.n_iter, "iteration")) for name, fit in stages if fit is not None and not fit.converged]
    return [FitWarning("not_converged", message.format(name, iterations, advice)) for name, iterations in failed]


def _zero_scale(rows: Rows, fitted_model: FittedModel, rule: ScaleChoice) -> FitWarning:
    """Return the warning for an exact fit. It suggests a fixed scale, since enough ties make any robust scale zero."""
    nonzero = rows.map(lambda block: block.take(fitted_model.scaled_resid(block) != 0))
    if rows.reduce(lambda block: int(np.count_nonzero(fitted_model.scaled_resid(block)))):
        typical = median(nonzero, lambda block: np.abs(fitted_model.scaled_resid(block)))
        mean = "" if fitted_model.least_squares else ", or fit its mean by least squares (estimator='m', M='ls')"
        remedy = (
            "If the response is heavily tied, as binary outcomes, ratings and counts are, use a logistic, ordinal or "
            f"count model{mean}. To keep this model, hold the scale constant with scale_est={typical:.3g}, which is "
            "the median size of this fit's nonzero residuals."
        )
    else:
        remedy = "Every residual is 0. Check that the response varies, and that no predictor is computed from it."
    message = (
        f"The scale is zero: the fit is exact for so many rows that the scale ({rule.label}) collapsed. The "
        f"coefficients describe only those rows, since any others get weight 0, and standard errors are NaN. {remedy}"
    )
    return FitWarning("zero_scale", message)
