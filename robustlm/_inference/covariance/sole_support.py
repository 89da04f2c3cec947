"""Find slopes that cannot be estimated without one particular row or cluster when fixed effects are absorbed.

A sandwich covariance cannot estimate the variance of such a slope. The hat values of the partialled-out columns do not
reveal it, because removing the row or cluster also changes the effects.
"""

import numpy as np

from ..._core import Array, GroupSums
from ..._core.numerics.linalg import partial_whitener, row_norms
from ..._estimation.design_types import DesignType
from ..._estimation.design_types.absorbed_solver import as_block
from ..._estimation.fitted import WorkingFit
from .records import Covariance
from .sandwiches import singletons_message

# Only rows or clusters whose hat values sum to more than this are examined. The value is a heuristic: a lower one costs
# more trial deletions, and a higher one could miss a case.
_MIN_LEVERAGE = 0.1


def mark_sole_support(
    design_type: DesignType, fit: WorkingFit, swept: WorkingFit, result: Covariance, message: str | None
) -> None:
    """Mark as undefined, in `result`, the directions that rest on a single row or cluster.

    `swept` is `fit` with the effects partialled out. `message` is the warning to give for a covariance by clusters or
    times, and None for one by rows. The suspects, of which most fits have none, are deleted together, and then by
    bisection if that leaves a slope unidentified.

    A suspect is a row or cluster whose hat values sum to more than `_MIN_LEVERAGE`. It is deleted by giving it a
    frequency of zero.
    """
    weights = swept.reweighting
    root = partial_whitener(swept.basis.rows.reduce(lambda block: block.gram(weights(block))))
    hat = np.concatenate(swept.basis.rows.reduce(lambda block: [weights(block) * row_norms(block.x @ root) ** 2]))
    block = as_block(fit.basis.rows)
    if message:
        ways, hat = list(np.asarray(block.groups).T), block.times_freq(hat)
    else:  # a row with several copies cannot be the sole support
        ways, hat = (
            [np.arange(len(hat))],
            hat * fit.size(block) * (fit.size(block) == block.times_freq(np.ones(len(hat)))),
        )

    def unidentified(keys: Array, suspects: Array) -> list[Array]:
        """Return the directions that become unidentified when any one of the `suspects` is deleted."""
        left = block._replace(freq=block.times_freq(1.0 - np.isin(keys, suspects)))
        null = design_type.undetermined(fit.with_rows(left), fit.reweighting)
        if null.shape[1] <= len(root) - root.shape[1]:
            return []
        if len(suspects) == 1:
            return [null]
        return [basis for half in np.array_split(suspects, 2) for basis in unidentified(keys, half)]

    nulls = []
    for keys in ways if message or hat.max() > _MIN_LEVERAGE else []:
        totals = GroupSums.of(keys, [hat])
        suspects = totals.keys[totals.sums[0] > _MIN_LEVERAGE]
        nulls += unidentified(keys, suspects) if len(suspects) else []
    if nulls:
        result.fit_warnings = [warning for warning in result.fit_warnings if warning.flag != "full_leverage"]
        result.mark_undefined(np.hstack(nulls), message or singletons_message(result.label, len(nulls), fit.sampled))
