"""Rows that are fitted exactly whatever their y, such as the only row of a level, or a level of copies of one row.

They say nothing about σ or the other coefficients, and their residuals of zero would drag σ down. So a fit sets
them aside, and afterwards moves θ through them along directions that no other row sees.
"""

from dataclasses import replace

import numpy as np

from ..basis import Basis, Singletons, find_basis, shortest
from ..numerics.linalg import partial_whitener, row_norms, whitener
from ..rows import Block, GroupSums, Rows
from ..ties import row_keys
from ..types import Array

_NEARLY_ONE = 0.999
_NOTABLE = 1e-3  # a leverage; copies with less are so many that the sample shows them


def _whole_directions(keys: Array, hat: Array) -> Array:
    """The `keys` whose rows have leverages that add up to 1."""
    found = GroupSums.of(keys, [hat])
    return np.asarray(found.keys[found.sums[0] > _NEARLY_ONE])


def _distinct(block: Block, sampled: bool) -> tuple[Block, Array]:
    """One row for each set of copies, with their joint precision as its `root`; and how many observations each is."""
    _, firsts, sets = np.unique(row_keys(block.x, block.y), return_index=True, return_inverse=True)
    root = np.sqrt(np.bincount(sets, block.ones**2 if sampled else block.weigh(block.ones**2)))
    mass = np.bincount(sets, block.weigh(np.ones(len(sets))))
    return block.take(firsts)._replace(root=root, freq=mass), np.bincount(sets, None if sampled else block.freq)


def find_singletons(rows: Rows, basis: Basis, constant: int | None, sampled: bool, tied: bool) -> Singletons | None:
    """`basis` is that of all the `rows`. With `sampled`, their frequencies are sampling weights.

    With `tied`, copies of one row count as that row.
    """
    sample = basis.raw[0]
    if (root := whitener(basis.sample.gram())) is not None:
        # A lone row would either stand out in the sample, or leave it singular.
        hat = sample.weigh(row_norms(basis.sample.x @ root) ** 2)
        if not len(_whole_directions(row_keys(sample.y), hat)):
            return None
        if not len(seen := _whole_directions(row_keys(sample.x, sample.y), hat)):
            return None
    else:
        hat = sample.weigh(row_norms(basis.sample.x @ partial_whitener(basis.sample.gram())) ** 2)
        seen = _whole_directions(row_keys(sample.x, sample.y), hat)
    whiten = basis.to_params @ partial_whitener(basis.gram)

    def notable(block: Block) -> list[tuple[Array, Array]]:
        keys, hat = row_keys(block.x, block.y), block.weigh((row_norms(block.x @ whiten) * block.ones) ** 2)
        single = (hat > _NEARLY_ONE) & (sampled or block.freq is None or block.freq == 1)
        taken = (hat > _NOTABLE) | np.isin(keys, seen) if tied else single
        return [(keys[taken], hat[taken])]

    keys, hat = map(np.concatenate, zip(*rows.sum(notable), strict=True))
    if not len(keys) or not len(keys := _whole_directions(keys, hat)):
        return None

    def suspect(block: Block) -> Array:
        return np.isin(row_keys(block.x, block.y), keys)

    copies = rows.sum(lambda block: block.take(suspect(block)))
    if len(copies.x) == rows.size:
        return None
    suspects, counts = _distinct(copies, sampled)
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
    return Singletons(suspects.take(alone), counts[alone], directions, basis.null, basis.dependent)


def marker(singletons: Singletons) -> Array:
    """The θ whose fitted value is 1 for a row that is alone, 2 for one of several copies, and 0 for the others."""
    return np.asarray(singletons.directions @ np.where(singletons.counts == 1, 1.0, 2.0))


def singleton_class(block: Block, marker: Array | None) -> Array:
    """As in `marker`."""
    if marker is None:
        return np.zeros(len(block.x), dtype=np.intp)
    values = block.x @ marker
    return np.asarray((values > 0.5).astype(np.intp) + (values > 1.5))


def through_singletons(basis: Basis, singletons: Singletons) -> Basis:
    """The `basis` of the other rows, with a way back to θ that fits the `lone` ones too."""
    x, y = singletons.block.x, singletons.block.y
    to_params = basis.to_params - singletons.directions @ (x @ basis.to_params)
    origin = basis.origin + singletons.directions @ (y - x @ np.asarray(basis.origin))
    return replace(
        basis,
        to_params=to_params,
        origin=origin,
        null=singletons.null,
        dependent=singletons.dependent,
        singletons=singletons,
    )
