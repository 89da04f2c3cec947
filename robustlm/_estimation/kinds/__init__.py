"""The kinds of design. Whatever differs between a dense one and one with absorbed effects is in this folder."""

from ..._input.layout import Layout
from .absorbed import Absorbed
from .dense import Dense
from .interface import FitRows, Kind, Solver, Sweep

__all__ = ["FitRows", "Kind", "Solver", "Sweep", "kind_of"]


def kind_of(layout: Layout) -> Kind:
    return Absorbed(layout) if layout.absorbed else Dense(layout)
