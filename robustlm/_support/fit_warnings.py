"""Warnings about a fit that is usable but may mislead. Each has a flag, a message and a warning class."""

import inspect
import warnings
from collections.abc import Iterable
from typing import NamedTuple

from statsmodels.tools import sm_exceptions

# The warning class of each flag. A flag that is not listed gives an EstimationWarning.
_CATEGORIES: dict[str, type[Warning]] = {
    "not_converged": sm_exceptions.ConvergenceWarning,
    "leverage_not_converged": sm_exceptions.ConvergenceWarning,
    "rank_deficient": sm_exceptions.SingularMatrixWarning,
    "singular_s1": sm_exceptions.SingularMatrixWarning,
}


class FitWarning(NamedTuple):
    """A problem found in a fit: a short `flag`, such as "not_converged", and the `message` for the user."""

    flag: str
    message: str


def merged(fit_warnings: Iterable[FitWarning]) -> list[FitWarning]:
    """Return one warning per flag, joining the messages of warnings that share a flag."""
    messages: dict[str, list[str]] = {}
    for flag, message in fit_warnings:
        messages.setdefault(flag, []).append(message)
    return [FitWarning(flag, " ".join(parts)) for flag, parts in messages.items()]


def warn(message: str, category: type[Warning] = sm_exceptions.ValueWarning) -> None:
    """Issue a Python warning that points at the user's own line of code, and not at a line inside robustlm."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "robustlm":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def issue_warnings(fit_warnings: Iterable[FitWarning]) -> None:
    """Issue each `FitWarning` as a Python warning of the class that belongs to its flag."""
    for fit_warning in fit_warnings:
        warn(fit_warning.message, _CATEGORIES.get(fit_warning.flag, sm_exceptions.EstimationWarning))
