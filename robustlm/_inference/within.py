"""Covariances with absorbed effects: those of the plain fit, on what the effects leave of X."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._core import Array, Block, MemoryRows, residuals
from .._core.dummies import MOST_DENSE, Dummies, Projector
from .._core.linalg import row_norms, spectrum
from .._core.threads import map_threaded
from .._estimation.absorbed import projector_for, whole
from .._estimation.fitted import WorkingFit
from .._support import Trouble
from .covariance import Covariance, CovarianceRequest

Compute = Callable[[WorkingFit, CovarianceRequest], Covariance]
Slopes = Callable[[WorkingFit], Callable[[Block], Array]]  # the diagonal D of a covariance, up to a factor

_MOST_CELLS = 50_000_000


def _nested(dummies: Dummies, groups: Array | None) -> list[int]:
    """The factors each of whose levels lies within one cluster, in either way of clustering."""

    def inside(codes: Array, size: int, keys: Array) -> bool:
        some = np.zeros(size, keys.dtype)
        some[codes] = keys
        return bool((some[codes] == keys).all())

    ways = [] if groups is None else list(groups.T)
    return [j for j, size in enumerate(dummies.sizes) if any(inside(dummies.codes[:, j], size, keys) for keys in ways)]


def _left_by(projector: Projector, block: Block, x: Array) -> Array:
    """`x` is scaled by the variance weights, and so is the result."""
    if block.root is None:
        return projector.project(x)[0]
    return np.asarray(projector.project(x / block.root[:, None])[0] * block.root[:, None])


def _on_columns(fit: WorkingFit, block: Block, x: Array) -> WorkingFit:
    """The fit with the same residuals, in other columns; any beyond its own have a coefficient of zero."""
    coefs = np.r_[fit.coefs, np.zeros(x.shape[1] - len(fit.coefs))]
    rows = MemoryRows(block._replace(x=x, y=residuals(block, fit.coefs) + x @ coefs))
    absorbed = fit.basis.absorbed - (len(coefs) - len(fit.coefs))
    return replace(fit, basis=replace(fit.basis, rows=rows, gram=rows.sum(Block.gram), absorbed=absorbed), coefs=coefs)


def _shared_dummies(projector: Projector, block: Block, nested: list[int], slopes: Array) -> Array:
    """Columns that span the effects which are estimated anew when a cluster is left out."""
    dummies = projector.dummies
    assert block.groups is not None
    if block.groups.shape[1] > 1:
        raise ValueError(
            "cov_type='CR3' takes one way of clustering when effects are absorbed. Use cov_type='cluster' for two."
        )
    shared = [j for j in range(len(dummies.sizes)) if j not in nested]
    count = sum(dummies.sizes[j] for j in shared)
    if count > 2 * MOST_DENSE or count * len(block.x) > _MOST_CELLS:
        raise ValueError(
            f"cov_type='CR3' cannot be had at this size: {count:,} absorbed levels run across the clusters, and each "
            "needs a column. Use cov_type='cluster'."
        )
    if not shared:
        return block.x[:, :0]
    z = dummies.only(shared).dense() * block.ones[:, None]
    z /= np.maximum(row_norms(z.T), 1e-300)
    if nested:
        z = _left_by(Projector(dummies.only(nested), projector.weights), block, z)
        z[:, row_norms(z.T) < 1e-7] = 0
    return np.asarray(z @ spectrum(block._replace(x=z).gram(slopes))[1])


def _of_slopes(result: Covariance, gram: Array, width: int) -> Covariance:
    """The part of a covariance that concerns the first `width` columns."""
    scaled = result.unknown * np.sqrt(gram.diagonal())[:, None]
    unknown = result.unknown[:width, row_norms(scaled[:width].T) > 1e-6 * row_norms(scaled.T)]
    troubles = [trouble for trouble in result.troubles if unknown.size or trouble.flag != "full_leverage"]
    own = slice(width), slice(width)
    return replace(
        result, matrix=result.matrix[own], yardstick=result.yardstick[own], unknown=unknown, troubles=troubles
    )


def covariance(
    fit: WorkingFit, request: CovarianceRequest, compute: Compute, slopes_of: Slopes, leaves_out: str
) -> Covariance:
    """`leaves_out` is "rows" or "clusters" for a jackknife, which must allow for the effects being estimated anew."""
    block, slopes = whole(fit.basis.rows), slopes_of(fit)
    weights = np.concatenate(map_threaded(slopes, block.split()))
    projector = projector_for(block, list(fit.effect_sizes), weights)
    if leaves_out == "rows" and not projector.exact:
        raise ValueError(
            f"cov_type={request.name!r} cannot be had at this size: it needs each row's leverage, which is known only "
            f"if the absorbed factors beyond the largest have at most {MOST_DENSE} levels. Use 'HC1' or 'cluster'."
        )
    x, nested = _left_by(projector, block, block.x), _nested(projector.dummies, block.groups)
    if leaves_out == "clusters":
        x = np.hstack([x, _shared_dummies(projector, block, nested, weights)])
    within = _on_columns(fit, block, x)
    free = projector.dummies.only(nested).rank - 1 if nested else 0
    leverage = projector.leverage() if leaves_out == "rows" else None
    result = compute(replace(within, effect_leverage=leverage, nested=free), request)
    if not projector.converged:
        message = "The effects could not be taken out of the predictors in full, so the standard errors are inexact."
        result.troubles.append(
            Trouble("not_converged", f"{message} Few rows connect the levels of the absorbed factors.")
        )
    return _of_slopes(result, within.basis.gram, len(fit.coefs)) if x.shape[1] > len(fit.coefs) else result
