"""Plain fits of many sets of rows at once. A hard or doubtful set is left to the ordinary path."""

from typing import NamedTuple

import numpy as np

from ..._choices.norm import TunedNorm
from ..._choices.norms import Huber, LeastSquares
from ..._core import Array, Block
from ..._inference.diagnostics.fit_statistics import normal_means
from ..._inference.whole_fit import Job
from ..._input.layout import Layout
from .checks import passes_checks
from .errors import standard_errors
from .solving import STEPS, solve
from .stack import Stack

__all__ = ["Stack", "fit", "longest"]

_WIDEST, _LONGEST = 30, 4000  # columns and rows, beyond which a stack gains nothing
_WIDEST_MM, _LONGEST_MM = 12, 1000


class StackFit(NamedTuple):
    plain: Array  # the mask of the sets whose values stand
    params: Array
    bse: Array
    scale: Array
    rsquared: Array
    resid: Array
    weights: Array


def longest(layout: Layout, block: Block, job: Job) -> int:
    """The most rows of a set that may be stacked; 0 if the model is not one for stacks."""
    choices, options, width = job.choices, job.options, len(layout.names)
    weighted = block.freq is not None or block.root is not None
    if weighted or options.maxiter < STEPS or (layout.constant is None and layout.factors):
        return 0
    if choices.estimator.starts_from_s:
        plain = isinstance(choices.norm, TunedNorm) and options.scale_est is None and options.start_params is None
        return _LONGEST_MM * (plain and job.request.name in ("weighted", "H1") and width <= _WIDEST_MM)
    # The root of these equations does not depend on the way to it.
    plain = choices.estimator.plain_loss and isinstance(choices.norm, Huber | LeastSquares)
    known = options.scale_est in (None, "mad") and job.request.name in ("H1", "weighted", "HC0", "HC1", "HC3")
    return _LONGEST * (plain and known and width <= _WIDEST)


def fit(stack: Stack, layout: Layout, job: Job) -> StackFit:
    """Under MM the sets must be of one size."""
    solved, norm = solve(stack, layout, job), job.choices.norm
    bse, sound = standard_errors(solved, norm, job.request.name)
    plain = passes_checks(stack, solved, solved.plain & sound, layout, job)
    y, resid, weights = solved.y, solved.resid, solved.weights
    centre = (weights * y).sum(axis=1) / weights.sum(axis=1) * (layout.constant is not None)
    explained, (weight, slope) = (weights * (y - resid - centre[:, None]) ** 2).sum(axis=1), normal_means(norm, 1.0)
    rsquared = explained / (explained + weight / slope * (weights * resid**2).sum(axis=1))
    return StackFit(plain, solved.params, bse, solved.scale, np.asarray(rsquared), resid, weights)
