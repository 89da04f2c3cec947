"""Whether sampling weights are too unequal for a test that takes a heavy row for many rows."""

import numpy as np

from .._input.dataset import Dataset
from .._support import warn

_TOLERATED = 0.015  # of the excess below; at 0.04, a tenth of true models are rejected at the 5% level


def warn_if_unequal(data: Dataset, rank: int, test: str) -> None:
    """A fit bends towards its heavy rows, by about the rank times the weights' variance over n."""
    if not data.layout.sampled:
        return
    count = data.layout.nobs
    effect = data.rows(lambda: None).sum(lambda block: block.total(block.weigh(np.ones(len(block.x))))) / count
    if rank * (effect - 1) / count > _TOLERATED:
        warn(
            f"{test} rejects too often here: the sampling weights are so unequal that the {count:,.0f} rows count as "
            f"{count / effect:,.0f}, for {rank:,} coefficients. Call it on a fit without the weights."
        )
