"""Type aliases for the arguments and results of the public API."""

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any, BinaryIO, TypeAlias

import pandas as pd
from numpy.typing import ArrayLike

from .._core import Array

# Objects of polars and Dask count as array-like.
Table: TypeAlias = pd.DataFrame | Mapping[str, ArrayLike] | ArrayLike
Column: TypeAlias = str | pd.Series | ArrayLike  # a column name, a Series aligned by index, or values by position
Coefficients: TypeAlias = pd.Series | Mapping[Any, float] | ArrayLike
Hypotheses: TypeAlias = str | Sequence[str] | Mapping[str, float] | ArrayLike | tuple[ArrayLike, ArrayLike]
Patterns: TypeAlias = str | Sequence[str] | None
File: TypeAlias = str | PathLike[str] | BinaryIO

# Results are pandas objects if the input had labels. For Dask input, results with a value per row are Dask objects.
Vector: TypeAlias = pd.Series | Array
Matrix: TypeAlias = pd.DataFrame | Array
