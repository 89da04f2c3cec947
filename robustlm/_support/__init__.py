"""Shared helpers for checking arguments, issuing warnings, showing progress and calling users' functions."""

from .checks import plural, quoted
from .fit_warnings import FitWarning, issue_warnings, warn
from .monitor import Callback, Monitor
from .user_functions import UserFunction

# The most widely used names. Any other is imported from its own module.
__all__ = ["Callback", "Monitor", "FitWarning", "UserFunction", "issue_warnings", "plural", "quoted", "warn"]
