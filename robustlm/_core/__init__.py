"""The numerical solvers. They work on NumPy and SciPy arrays only, and do not validate them."""

from .basis import Basis, find_basis
from .order import Distribution, distribution, median
from .regression.equations import Weighting
from .regression.score import residuals
from .rows import Block, GroupSums, MemoryRows, Rows
from .types import Array, Function

# These names are used throughout the higher layers. Other names are imported from their own modules.
__all__ = [
    "Array", "Basis", "Block", "Distribution", "Function", "GroupSums", "MemoryRows", "Rows", "Weighting",
    "distribution", "find_basis", "median", "residuals",
]  # fmt: skip
