"""Rules for the scale σ, which is solved for together with the coefficients."""

from ._choices.scale import Chi

__all__ = ["Chi"]

Chi.__module__ = __name__
