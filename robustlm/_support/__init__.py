"""Argument checks, warnings, progress, and calling the functions that users give us."""

from .checks import quoted
from .fit_warnings import FitWarning, announce, warn
from .monitor import Callback, Monitor
from .user_functions import UserFunction

# What most files above need. The rest is imported from its own file.
__all__ = ["Callback", "Monitor", "FitWarning", "UserFunction", "announce", "quoted", "warn"]
