"""Whether the errors of a panel are so correlated within its first factor that the default covariance misleads."""

import numpy as np
from scipy import special

from ..._core import Array, Block
from ..._estimation.fitted import WorkingFit
from ..._estimation.kinds import Kind
from ..._estimation.kinds.absorbed_solver import whole
from ..._support import Trouble
from .records import inverse_bread, observed_slopes
from .sandwiches import ENOUGH_CLUSTERS, linearise

_MUCH_LARGER = 1.5
_CHANCE = 0.01  # a bound on that of a false alarm, over all the slopes
_LEAST_EXCESS = 1.2  # in short panels the ratios are a little off χ², which many clusters would show


def _beyond_chance(squares: Array, shares: Array, chance: float) -> bool:
    """Whether the `squares` of clusters' sums exceed their `shares`, the sums of the rows' own squares.

    Without correlation each ratio is near χ²₁, however unequal the variances are. Their plain mean tells most when a
    few clusters dominate, and their weighted mean (with Satterthwaite's degrees of freedom) when only those have any.
    """
    df, count = shares.sum() ** 2 / (shares @ shares), len(shares)
    weighted = squares.sum() / shares.sum() > max(special.chdtri(df, chance / 2) / df, _LEAST_EXCESS)
    return bool(weighted or np.mean(squares / shares) > max(special.chdtri(count, chance / 2) / count, _LEAST_EXCESS))


def correlated_errors(kind: Kind, fit: WorkingFit, bse: Array) -> list[Trouble]:
    layout, swept = kind.layout, kind.for_covariance(fit, observed_slopes, "")
    linear, factor = linearise(swept, with_hat=False), layout.absorbed[0]
    loadings = fit.scale * fit.basis.to_params @ inverse_bread(swept, linear.bread)[0]

    def changes(block: Block) -> list[Array]:
        return [block.weigh(loadings @ linear.scores(block).T)]

    codes = factor.codes(whole(swept.basis.rows))
    sizes = np.bincount(codes)
    count = np.count_nonzero(sizes)
    ratios = np.zeros(len(bse))
    for j, own in enumerate(np.hstack(swept.basis.rows.sum(changes)) if count > 1 else []):
        own = own / bse[j]
        squares = np.bincount(codes, own) ** 2
        if (ratio := np.sqrt(squares.sum() * count / (count - 1))) > _MUCH_LARGER:
            shares = np.bincount(codes, own * own) * sizes / np.maximum(sizes - 1, 1)
            ratios[j] = ratio * _beyond_chance(squares[shares > 0], shares[shares > 0], _CHANCE / len(bse))
    if not ratios.any():
        return []
    better = "cluster"
    if (
        sizes.sum() ** 2 / (sizes @ sizes.astype(float)) < ENOUGH_CLUSTERS
        and len(codes) * sum(layout.effect_sizes) < 1e7
    ):
        better = "CR3" if sum(layout.effect_sizes[1:]) <= 1000 else better
    message = (
        f"The errors are correlated within {factor.name!r}, so the default standard errors are too small: clustered, "
        f"that of {layout.texts[ratios.argmax()]!r} is about {ratios.max():.1f} times as large. Use "
        f"fit(cov_type={better!r}, cov_kwds={{'groups': {factor.name!r}}})."
    )
    return [Trouble("correlated_errors", message)]
