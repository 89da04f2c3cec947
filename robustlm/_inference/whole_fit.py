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

    choices: Choices
    options: Options
    request: CovarianceRequest
    use_t: bool


def run(data: Dataset, job: Job, monitor: Monitor) -> tuple[RegressionFit, Inference]:
    """Fit `data`, compute the covariance and run the diagnostic checks; return the fit and its inference."""
    layout, rows = data.layout, rows_for(data, job.request, monitor.count_pass, fitting=True)
    fitted, point = regression.fit(data, rows, job.choices, job.options, monitor)
    monitor.stage = "covariance"
    inference = infer(point, job.request, layout, job.use_t)
    monitor.stage = "checking the fit"
    checks = layout.many_dropped() + layout.row_order()
    checks += level_warnings(rows, fitted, layout) + tied_rows(rows, fitted, point, layout)
    checks += rejected_replicates(data, rows, fitted.fitted_model, point)
    minority, decided = influential_rows(data, rows, job.choices, job.options, fitted.fitted_model, point)
    fitted.history["passes"] = data.passes + monitor.passes
    return replace(fitted, fit_warnings=merged(fitted.fit_warnings + checks + decided), minority=minority), inference
