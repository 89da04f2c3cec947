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


def fit(data: Dataset, choices: Choices, options: Options, monitor: Monitor) -> tuple[Fitted, Inference]:
    layout, estimator = data.layout, choices.estimator
    rows = data.rows(monitor.count_pass, options.covariance.groups, fitting=True)
    weighting = ESTIMATORS[estimator].weighting

    plan = plan_leverage(rows, layout, choices)
    leverage_fit, troubles = None, list[Trouble]()
    if plan is not None:
        settings = scatter.Settings(tol=options.tol, maxiter=options.maxiter)
        leverage_fit, troubles = _leverage_fit.find_weights(*plan, layout, settings, monitor)
    factor = widening(choices, plan)
    del plan  # it may hold a copy of the columns
    norm = choices.tuned(factor)
    basis = working_basis(rows, layout, estimator, leverage_fit)
    start = None if options.start_params is None else basis.coefs(options.start_params)

    s_fit = None
    if estimator == "mm":
        monitor.stage = "S-estimate"
        s_fit = starts.s_estimate(basis, norms.Bisquare(S_TUNING), start, options.tol, max(options.maxiter, 200))
    if s_fit is not None and options.scale_est is None:
        rule = scale._Scale(FixedScale(s_fit.scale), 0.5, "S-estimate")
    else:
        chi_factor = np.inf if isinstance(norm, norms.LeastSquares) else factor
        weights = partial(leverage_distribution, basis)
        rule = scale._resolve(options.scale_est or "mad", chi_factor, weighting, weights, basis.nobs - basis.rank)
    problem = starts.make_problem(basis, norm, weighting, rule.rule)

    history: dict[str, Any] = {"params": [], "scale": [], "change": []}

    def report(iteration: int, coefs: Array, sigma: float, change: float) -> None:
        params = basis.params(coefs)
        for values, value in zip(history.values(), (params, sigma, change), strict=True):
            values.append(value)
        monitor.iteration("regression", iteration, data.by_column(params) if monitor.has_callback else None, change)

    if s_fit is not None and not s_fit.scale and not isinstance(options.scale_est, float):
        solution = replace(s_fit, n_iter=1)
        report(1, solution.coefs, 0.0, 0.0)
    else:
        guess = options.start_scale
        if s_fit is not None:
            start, guess = s_fit.coefs, s_fit.scale
        elif start is None:
            start, guess = starts.m_start(problem, basis, _HUBER._widened(factor))
        solution = regression.solve(problem, start, guess, options.tol, options.maxiter, report)

    troubles += _troubles(layout, basis, solution, s_fit, rule.label)
    params = basis.params(solution.coefs)
    s_coefs = s_fit.coefs if s_fit is not None and options.scale_est is None else None
    point = covariance._Fit(basis, norm, weighting, solution.coefs, solution.scale, s_coefs)
    monitor.stage = "covariance"
    inference = infer(point, options.covariance, layout)
    plane = Plane(estimator, norm, leverage_fit, params, solution.scale, solution.tolerance)
    converged = not any(trouble.flag.endswith("not_converged") for trouble in troubles)
    history["iteration"] = solution.n_iter
    fitted = Fitted(
        plane,
        str(norm),
        rule.label,
        rule.constant,
        _leverage_label(choices, leverage_fit),
        basis.nobs,
        basis.offset + basis.y_centre,
        s_coefs,
        solution.n_iter,
        converged,
        history,
        troubles,
    )
    return fitted, inference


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
        basis = working_basis(
            data.rows(monitor.count_pass, request.groups), data.layout, plane.estimator, plane.leverage
        )

        def current(coefs: Array) -> Array:
            if np.array_equal(basis.to_params, earlier.to_params) and np.array_equal(
                basis.params(earlier.coefs), earlier.params
            ):
                return coefs
            return basis.coefs(earlier.params + earlier.to_params @ (coefs - earlier.coefs))  # it was fitted elsewhere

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
