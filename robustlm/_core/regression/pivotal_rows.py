"""Newton steps that keep the equations of a few "pivotal" rows of high leverage exact, and linearise all the others.

With heavy tails in x such rows hold much of the curvature, and a step that is tiny for the bulk of the data carries
their residuals across the bends of ψ. Iterating on them alone costs little, and saves many passes over the data.

A whitening matrix W of a Gram matrix G has WᵀGW = I, so WWᵀ inverts G.
"""

import numpy as np

from ..numerics.linalg import whitener
from ..rows import Block
from ..types import Array
from .equations import Loss

# Shares of the IRLS weights ψ(t)/t in the curvature, tried in turn. The last is pure IRLS, which cannot raise Σρ; the
# others are heuristic.
_BLENDS = (1e-3, 0.1, 0.4, 1.0)


def curvature(block: Block, norm: Loss, t: Array, blend: float) -> Array:
    """Return XᵀDX, where D is `blend` times the IRLS weights ψ(t)/t plus 1 − `blend` times Newton's ψ′(t)."""
    return block.gram((1 - blend) * norm.psi_deriv(t) + blend * norm.weights(t))


def solve(
    block: Block, norm: Loss, coefs: Array, scale: float, bulk_score: Array, bulk_curvature: Array
) -> tuple[Array, Array] | None:
    """Solve the estimating equations near `coefs`, with the pivotal rows in `block` exact and the others linearised.

    The other rows have the score `bulk_score` = σ·Σ ψ(t) x at `coefs`, and the curvature `bulk_curvature`, which stands
    for minus its derivative in θ. Steps end when none of the pivotal rows moves by 0.001·σ, after 40 steps, or at a
    singular curvature. Return the last θ and a matrix W such that WWᵀ is the inverse of the last curvature used, or
    None if the curvature is singular from the start.
    """
    t, bulk_score, solved = (block.y - block.x @ coefs) / scale, bulk_score / scale, None
    for _ in range(40):
        total = bulk_score + block.moment(norm.psi(t))
        # Try curvatures from nearly Newton's to pure IRLS, until a step lowers the loss or is negligible (0.001·σ).
        for blend in _BLENDS:
            if (whitening := whitener(bulk_curvature + curvature(block, norm, t, blend))) is None:
                continue
            step = whitening @ (total @ whitening)
            moves = block.x @ step
            max_move = np.abs(moves).max()
            if blend == 1 or max_move < 1e-3:
                break
            rise = block.total(norm.rho(t - moves) - norm.rho(t)) + step @ (bulk_curvature @ step / 2 - bulk_score)
            if rise <= 0 and max_move < 1:  # a step of over σ could land in the basin of another local minimum
                break
        if whitening is None:
            break
        coefs, t, bulk_score = coefs + scale * step, t - moves, bulk_score - bulk_curvature @ step
        solved = coefs, whitening
        if max_move < 1e-3:
            break
    return solved
