"""Solvers. They know NumPy and SciPy arrays only, and trust the arrays that they are given."""

from .basis import Basis, find_basis
from .order import Distribution, distribution, median
from .regression.equations import Weighting
from .regression.surface import residuals
from .rows import Block, GroupSums, MemoryRows, Rows
from .types import Array, Function

# What most files above need. The rest is imported from its own file.
__all__ = [
    "Array", "Basis", "Block", "Distribution", "Function", "GroupSums", "MemoryRows", "Rows", "Weighting",
    "distribution", "find_basis", "median", "residuals",
]  # fmt: skip
