"""Results that are usable but doubtful: each kind has a flag, a warning class and a line for the summary."""

import inspect
import warnings
from collections.abc import Iterable
from typing import NamedTuple

from statsmodels.tools import sm_exceptions

_CATEGORIES: dict[str, type[Warning]] = {
    "not_converged": sm_exceptions.ConvergenceWarning,
    "leverage_not_converged": sm_exceptions.ConvergenceWarning,
    "rank_deficient": sm_exceptions.SingularMatrixWarning,
    "singular_s1": sm_exceptions.SingularMatrixWarning,
    "zero_scale": sm_exceptions.EstimationWarning,
    "zero_correction": sm_exceptions.EstimationWarning,
    "nonpositive_variance": sm_exceptions.EstimationWarning,
    "full_leverage": sm_exceptions.EstimationWarning,
    "covariance_repaired": sm_exceptions.EstimationWarning,
    "rejected_leverage": sm_exceptions.EstimationWarning,
    "few_clusters": sm_exceptions.EstimationWarning,
    "single_row_level": sm_exceptions.EstimationWarning,
    "influential_rows": sm_exceptions.EstimationWarning,
    "level_rejected": sm_exceptions.EstimationWarning,
    "tied_rows": sm_exceptions.EstimationWarning,
    "correlated_errors": sm_exceptions.EstimationWarning,
    "many_outliers": sm_exceptions.EstimationWarning,
    "row_order": sm_exceptions.EstimationWarning,
    "not_fitted": sm_exceptions.EstimationWarning,
    "many_dropped": sm_exceptions.EstimationWarning,
}


class FitWarning(NamedTuple):
    flag: str
    message: str


def merged(fit_warnings: Iterable[FitWarning]) -> list[FitWarning]:
    """One for each kind."""
    messages: dict[str, list[str]] = {}
    for flag, message in fit_warnings:
        messages.setdefault(flag, []).append(message)
    return [FitWarning(flag, " ".join(parts)) for flag, parts in messages.items()]


def warn(message: str, category: type[Warning] = sm_exceptions.ValueWarning) -> None:
    """Warn at the user's line, however deep in the package we are."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "robustlm":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def announce(fit_warnings: Iterable[FitWarning]) -> None:
    for fit_warning in fit_warnings:
        warn(fit_warning.message, _CATEGORIES[fit_warning.flag])
