"""Solvers. They know NumPy and SciPy arrays only, and trust the arrays that they are given."""

from .basis import Basis, find_basis
from .equations import Weighting
from .order import Distribution, distribution, median
from .rows import Block, GroupSums, MemoryRows, Rows
from .surface import residuals
from .types import Array, Function

# What most files above need. The rest is imported from its own file.
__all__ = [
    "Array", "Basis", "Block", "Distribution", "Function", "GroupSums", "MemoryRows", "Rows", "Weighting",
    "distribution", "find_basis", "median", "residuals",
]  # fmt: skip
