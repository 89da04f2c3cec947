"""What public functions take and return."""

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any, BinaryIO, TypeAlias

import pandas as pd
from numpy.typing import ArrayLike

from .._core import Array

# Objects of polars and Dask count as array-like.
Table: TypeAlias = pd.DataFrame | Mapping[str, ArrayLike] | ArrayLike
Column: TypeAlias = str | pd.Series | ArrayLike  # by name, matched by index, or matched by position
Coefficients: TypeAlias = pd.Series | Mapping[Any, float] | ArrayLike
Hypotheses: TypeAlias = str | Sequence[str] | Mapping[str, float] | ArrayLike | tuple[ArrayLike, ArrayLike]
Patterns: TypeAlias = str | Sequence[str] | None
File: TypeAlias = str | PathLike[str] | BinaryIO

# Results are labelled as the input was. For Dask input, those with a value per row are its lazy counterparts.
Vector: TypeAlias = pd.Series | Array
Matrix: TypeAlias = pd.DataFrame | Array
