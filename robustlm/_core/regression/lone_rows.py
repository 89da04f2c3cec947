"""Rows that are fitted exactly whatever their y, such as the only row of a level.

They say nothing about σ or the other coefficients, and their residuals of zero would drag σ down. So a fit sets
them aside, and afterwards moves θ through them along directions that no other row sees.
"""

from dataclasses import replace

import numpy as np

from ..basis import Basis, LoneRows, find_basis, shortest
from ..numerics.linalg import partial_whitener, row_norms, whitener
from ..rows import Block, Rows
from ..types import Array

_NEARLY_ONE = 0.999


def _suspect(block: Block, whitened: Array, sampled: bool) -> Array:
    """Rows of leverage near 1. A row with a frequency above 1 is several rows, and so not alone."""
    hat = block.weigh(row_norms(whitened) ** 2)
    return np.asarray((hat > _NEARLY_ONE) & (sampled or block.freq is None or block.freq == 1))


def find_lone_rows(rows: Rows, basis: Basis, constant: int | None, sampled: bool) -> LoneRows | None:
    """`basis` is that of all the `rows`. With `sampled`, their frequencies are sampling weights."""
    sample = basis.sample
    root = whitener(sample.gram())
    if root is not None and not _suspect(sample, sample.x @ root, sampled or basis.fraction < 1).any():
        return None  # a lone row would either stand out in the sample, or leave it singular
    root = basis.to_params @ partial_whitener(basis.gram)

    def suspect(block: Block) -> Array:
        return _suspect(block, block.x @ root * block.ones[:, None], sampled)

    suspects = rows.sum(lambda block: block.take(suspect(block)))
    if not 0 < len(suspects.x) < rows.size:
        return None
    # A row that is merely far out in x has a leverage near 1 too, but the others keep their rank without it.
    rest = find_basis(rows.map(lambda block: block.take(~suspect(block))), constant, resistant=True, centre_y=False)
    if not 0 < rest.rank < basis.rank:
        return None
    moves = suspects.x @ rest.null
    moves[np.abs(moves) < 1e-9 * (np.abs(suspects.x) @ np.abs(rest.null))] = 0
    units = np.where(moves.any(axis=0), np.abs(moves).max(axis=0), np.inf)
    inverse = np.linalg.pinv(moves / units, rcond=1e-10)
    alone = np.einsum("ij,ji->i", moves / units, inverse) > 1 - 1e-8
    if not alone.any():
        return None
    directions = (rest.null / units) @ inverse[:, alone]
    directions[np.abs(directions) < 1e-10 * np.outer(row_norms(rest.null / units), row_norms(inverse.T[alone]))] = 0
    directions = shortest(directions, basis.null) if basis.dependent else directions
    return LoneRows(suspects.take(alone), directions, basis.null, basis.dependent)


def marker(lone: LoneRows) -> Array:
    """The θ whose fitted value is 1 for the lone rows, and 0 for the others."""
    return np.asarray(lone.directions.sum(axis=1))


def is_lone(block: Block, marker: Array | None) -> Array:
    return np.zeros(len(block.x), dtype=bool) if marker is None else np.asarray(block.x @ marker > 0.5)


def through_lone_rows(basis: Basis, lone: LoneRows) -> Basis:
    """The `basis` of the other rows, with a way back to θ that fits the `lone` ones too."""
    x, y = lone.block.x, lone.block.y
    to_params = basis.to_params - lone.directions @ (x @ basis.to_params)
    origin = basis.origin + lone.directions @ (y - x @ np.asarray(basis.origin))
    return replace(basis, to_params=to_params, origin=origin, null=lone.null, dependent=lone.dependent, lone=lone)
