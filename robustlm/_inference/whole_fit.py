"""Run one regression from start to finish: the fit, its covariance and the diagnostic checks."""

from dataclasses import replace
from typing import NamedTuple

from .._estimation import regression
from .._estimation.estimators import Choices
from .._estimation.fitted import RegressionFit
from .._estimation.stages import Options
from .._input.dataset import Dataset
from .._support import Monitor
from .._support.fit_warnings import merged
from .covariance.cov_types import rows_for
from .covariance.records import CovarianceRequest
from .covariance.standard_errors import Inference, infer
from .diagnostics.influential_rows import influential_rows
from .diagnostics.level_checks import level_warnings, tied_rows
from .diagnostics.replicates import rejected_replicates


class Job(NamedTuple):
    """The validated arguments of a model and of its `fit` method."""

    choices: Choices  # the estimator, the norm and the types of weight
    options: Options  # the scale estimator, the start and the limits of the iteration
    request: CovarianceRequest  # cov_type and cov_kwds
    use_t: bool  # whether tests use the t distribution, and not the normal


def run(data: Dataset, job: Job, monitor: Monitor) -> tuple[RegressionFit, Inference]:
    """Fit `data`, compute the covariance and run the diagnostic checks; return the fit and its inference.

    Each check returns a list of warnings, which is stored in the fit and not issued here. The checks look for many
    dropped rows, a doubtful time order, factor levels that are poorly fitted, tied rows, rejected replicates, and a few
    influential rows that determine a coefficient. `monitor` reports progress and counts passes over the data.
    """
    layout, rows = data.layout, rows_for(data, job.request, monitor.count_pass, fitting=True)
    # `working_fit` is the same fit in the solver's well-conditioned columns, from which covariances are computed.
    fit, working_fit = regression.fit(data, rows, job.choices, job.options, monitor)
    monitor.stage = "covariance"
    inference = infer(working_fit, job.request, layout, job.use_t)
    monitor.stage = "checking the fit"
    checks = layout.many_dropped() + layout.row_order()
    checks += level_warnings(rows, fit, layout) + tied_rows(rows, fit, working_fit, layout)
    checks += rejected_replicates(data, rows, fit.fitted_model, working_fit)
    # `minority` is the record from which the influential rows can be marked, or None if there are none.
    minority, row_warnings = influential_rows(data, rows, job.choices, job.options, fit.fitted_model, working_fit)
    fit.history["passes"] = data.passes + monitor.passes
    return replace(fit, fit_warnings=merged(fit.fit_warnings + checks + row_warnings), minority=minority), inference
