"""Slopes that rest on one row or one cluster once effects are absorbed. Hat values alone do not show those."""

import numpy as np

from ..._core import Array, GroupSums
from ..._core.numerics.linalg import partial_whitener, row_norms
from ..._estimation.design_types import DesignType
from ..._estimation.design_types.absorbed_solver import whole
from ..._estimation.fitted import WorkingFit
from .records import Covariance
from .sandwiches import singletons_message

_SUSPECT = 0.1  # the share of some direction of the swept columns that such a row or cluster holds, at the least


def disown_sole_support(
    design_type: DesignType, fit: WorkingFit, swept: WorkingFit, result: Covariance, clustered: str | None
) -> None:
    """Suspects are left out together, and by halves if that loses a slope. Most fits have none.

    If the rows are `clustered`, that is the message to give.
    """
    weights = swept.reweighting
    root = partial_whitener(swept.basis.rows.sum(lambda block: block.gram(weights(block))))
    hat = np.concatenate(swept.basis.rows.sum(lambda block: [weights(block) * row_norms(block.x @ root) ** 2]))
    block = whole(fit.basis.rows)
    if clustered:
        ways, hat = list(np.asarray(block.groups).T), block.weigh(hat)
    else:  # one of several copies is not alone
        ways, hat = [np.arange(len(hat))], hat * fit.size(block) * (fit.size(block) == block.weigh(np.ones(len(hat))))

    def lost(keys: Array, suspects: Array) -> list[Array]:
        left = block._replace(freq=block.weigh(1.0 - np.isin(keys, suspects)))
        null = design_type.undetermined(fit.on(left), fit.reweighting)
        if null.shape[1] <= len(root) - root.shape[1]:
            return []
        return [null] if len(suspects) == 1 else [n for half in np.array_split(suspects, 2) for n in lost(keys, half)]

    found = []
    for keys in ways if clustered or hat.max() > _SUSPECT else []:
        totals = GroupSums.of(keys, [hat])
        suspects = totals.keys[totals.sums[0] > _SUSPECT]
        found += lost(keys, suspects) if len(suspects) else []
    if found:
        message = clustered or singletons_message(result.label, len(found), fit.sampled)
        result.fit_warnings = [
            fit_warning for fit_warning in result.fit_warnings if fit_warning.flag != "full_leverage"
        ]
        result.disown(np.hstack(found), message)
