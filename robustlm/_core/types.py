"""Type aliases and the machine epsilon, which every layer of the package uses."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Function = Callable[[Array], Array]

EPS = float(np.finfo(float).eps)
