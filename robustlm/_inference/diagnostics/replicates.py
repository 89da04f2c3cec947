"""The check for values of a replicated numeric predictor at which most rows are rejected, as in a calibration."""

import numpy as np
import pandas as pd
from scipy import special

from ..._core import Array, Block, GroupSums, Rows
from ..._estimation.design_types import design_type_of
from ..._estimation.fitted import FittedModel, WorkingFit
from ..._input.dataset import Dataset
from ..._input.layout import Layout
from ..._support import FitWarning
from .level_checks import ALL_BUT_REJECTED

_MOST_VALUES = 50  # of a predictor that is treated like a factor; a designed experiment seldom has more
_CHANCE = 0.01  # of a false alarm for one predictor, if its rows are rejected independently of their values
_MOST_LISTED = 5  # values in a message


def _columns(layout: Layout) -> list[int]:
    return layout.continuous if layout.variables is None else layout.variables


def numeric_predictors(block: Block, layout: Layout) -> list[Array]:
    """Return the values of each numeric predictor, including those that a formula shows only as powers or splines."""
    return [*(block.x[:, j] for j in _columns(layout)), *([] if block.variables is None else block.variables.T)]


def _has_few_values(values: Array) -> bool:
    """Most predictors show too many values in their first rows, which spares a look at the others."""
    return all(len(pd.unique(part)) <= _MOST_VALUES for part in (values[: 2 * _MOST_VALUES], values))


def _beyond_chance(sizes: Array, lost: Array) -> Array:
    """Return a mask of the values at which most rows are rejected, and more than the rate at the others explains."""
    most = (lost >= 2) & (2 * lost > sizes)
    if not 2 < len(sizes) <= min(_MOST_VALUES, sizes.sum() / 2) or most.all():
        return np.zeros_like(most)
    rate = lost[~most].sum() / sizes[~most].sum()
    tail = special.betainc(np.maximum(lost, 1), sizes - lost + 1, rate)  # binomial, for `lost` or more
    return np.asarray(most & (tail * len(sizes) < _CHANCE))


def rejected_replicates(data: Dataset, rows: Rows, fitted_model: FittedModel, point: WorkingFit) -> list[FitWarning]:
    """Warn with `level_rejected` if the fit rejects most replicates at some value of a numeric predictor."""
    layout = data.layout
    if fitted_model.least_squares or not fitted_model.scale:
        return []
    sample = numeric_predictors(design_type_of(layout).level_sample(rows, point), layout)
    if not (candidates := [j for j, values in enumerate(sample) if _has_few_values(values)]):
        return []

    def counts(block: Block) -> tuple[GroupSums, ...]:
        sizes, predictors = layout.counted(block).weigh(np.ones(len(block.x))), numeric_predictors(block, layout)
        lost, found = sizes * (fitted_model.relative_weights(block) < ALL_BUT_REJECTED), []
        for j in candidates:
            codes, values = pd.factorize(predictors[j] + 0.0)
            found.append(GroupSums.of(values.view(np.uint64), [np.bincount(codes, sizes), np.bincount(codes, lost)]))
        return tuple(found)

    names = layout.pick(_columns(layout)) + [v.text for v in (data.design.hidden_variables if data.design else [])]
    parts = []
    for j, table in zip(candidates, rows.sum(counts), strict=True):
        values, (sizes, lost) = table.keys.view(np.float64), table.sums
        for i in sorted(np.flatnonzero(_beyond_chance(sizes, lost)), key=values.__getitem__):
            parts.append(f"{names[j]!r} = {values[i]:g} ({lost[i]:g} of {sizes[i]:g} rows)")
    if not parts:
        return []
    more = f"; and {len(parts) - _MOST_LISTED:,} more values" * (len(parts) > _MOST_LISTED)
    message = (
        f"Most of the rows are rejected, with a weight below {ALL_BUT_REJECTED}, at {'; '.join(parts[:_MOST_LISTED])}"
        f"{more}. The fit does not describe the response there, as when a detector saturates, so do not use it at such "
        "a value. Inspect those rows. If they are sound, allow for curvature, or leave that value out of the fit's "
        "range; if they are only more variable, give them smaller var_weights."
    )
    return [FitWarning("level_rejected", message)]
