"""Steps that treat a few rows of high leverage exactly, and all the others as linear.

Under heavy tails such rows hold much of the curvature, and a step that is tiny for the others carries them across the
bends of ψ. Iterating on them alone costs little, and spares many passes.
"""

import numpy as np

from ..numerics.linalg import whitener
from ..rows import Block
from ..types import Array
from .equations import Loss

_BLENDS = (1e-3, 0.1, 0.4, 1.0)  # shares of ψ(t)/t in the curvature, tried in turn; the last cannot raise Σρ


def score(block: Block, norm: Loss, coefs: Array, scale: float) -> Array:
    return scale * block.moment(norm.psi((block.y - block.x @ coefs) / scale))


def curvature(block: Block, norm: Loss, t: Array, blend: float) -> Array:
    return block.gram((1 - blend) * norm.psi_deriv(t) + blend * norm.weights(t))


def settle(
    block: Block, norm: Loss, coefs: Array, scale: float, pull: Array, stiffness: Array
) -> tuple[Array, Array] | None:
    """The root near `coefs`, and a whitener of the curvature there. None if that is singular.

    The other rows have the score `pull` at `coefs`, and the curvature `stiffness`.
    """
    t, pull, found = (block.y - block.x @ coefs) / scale, pull / scale, None
    for _ in range(40):
        total = pull + block.moment(norm.psi(t))
        for blend in _BLENDS:
            if (root := whitener(stiffness + curvature(block, norm, t, blend))) is None:
                continue
            step = root @ (total @ root)
            moves = block.x @ step
            reach = np.abs(moves).max()
            if blend == 1 or reach < 1e-3:
                break
            rise = block.total(norm.rho(t - moves) - norm.rho(t)) + step @ (stiffness @ step / 2 - pull)
            if rise <= 0 and reach < 1:  # a longer leap could land in another basin
                break
        if root is None:
            break
        coefs, t, pull = coefs + scale * step, t - moves, pull - stiffness @ step
        found = coefs, root
        if reach < 1e-3:
            break
    return found
