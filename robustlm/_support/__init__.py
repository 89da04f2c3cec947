"""Argument checks, warnings, progress, and calling the functions that users give us."""

from .checks import quoted
from .monitor import Callback, Monitor
from .trouble import Trouble, announce, warn
from .user_functions import UserFunction

# What most files above need. The rest is imported from its own file.
__all__ = ["Callback", "Monitor", "Trouble", "UserFunction", "announce", "quoted", "warn"]
