"""What the stages of a regression take and give, whether or not it has absorbed effects."""

from operator import attrgetter
from typing import NamedTuple

import numpy as np

from .._choices.norm import Norm
from .._choices.norms import LeastSquares
from .._choices.scale import Chi, ScaleChoice, resolve_scale
from .._core import Array, Block, Distribution, Rows, Weighting, distribution
from .._core.regression import RegressionSolution


class Options(NamedTuple):
    """The checked arguments of `fit`."""

    scale_est: str | Chi | float | None
    start_params: Array | None
    start_scale: float
    tol: float
    maxiter: int


class Solved(NamedTuple):
    solution: RegressionSolution
    scale: ScaleChoice
    s_fit: RegressionSolution | None = None


def scale_rule(
    rows: Rows, sample: Block, df_resid: float, norm: Norm, weighting: Weighting, factor: float, options: Options
) -> ScaleChoice:
    chi_factor = np.inf if isinstance(norm, LeastSquares) else factor

    def weights() -> Distribution | None:
        return None if sample.lev is None else distribution(rows, attrgetter("lev"), 2**14, 7)

    return resolve_scale(options.scale_est or "mad", chi_factor, weighting, weights, df_resid)
