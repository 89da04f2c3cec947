"""The kinds of design. Whatever differs between a dense one and one with absorbed effects is in this folder."""

from ..._input.layout import Layout
from .absorbed import Absorbed
from .dense import Dense
from .interface import DesignType, FitRows, Solver, Sweep

__all__ = ["FitRows", "DesignType", "Solver", "Sweep", "design_type_of"]


def design_type_of(layout: Layout) -> DesignType:
    return Absorbed(layout) if layout.absorbed else Dense(layout)
