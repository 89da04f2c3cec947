"""Estimators of the residual scale σ, which a regression solves for together with the coefficients."""

from ._choices.scale import Chi

__all__ = ["Chi"]

Chi.__module__ = __name__  # pickles use the public path, so that the private file is free to move
