"""Detection of singletons: rows that are fitted exactly whatever their response, because their leverage is 1.

The only row of a factor's level is one, and so is a level made of copies of one row. Singletons carry no information on
σ or the other coefficients, and their zero residuals would bias σ downwards. So a fit sets them aside, and afterwards
moves θ to fit them, along directions that change no other row's fitted value.
"""

from dataclasses import replace

import numpy as np

from ..basis import Basis, Singletons, find_basis, minimum_norm
from ..numerics.linalg import partial_whitener, row_norms, whitener
from ..rows import Block, GroupSums, Rows
from ..ties import row_keys
from ..types import Array

_NEARLY_ONE = 0.999  # a leverage above this makes a row a candidate; a loose screen, since a test of rank follows
# Copies with a leverage below this are over 1,000 to a singleton, and so many that the subsample reveals them.
_MIN_COPY_LEVERAGE = 1e-3


def _full_leverage_keys(keys: Array, hat: Array) -> Array:
    """Return the distinct `keys` whose rows have leverages `hat` that add up to nearly 1."""
    totals = GroupSums.of(keys, [hat])
    return np.asarray(totals.keys[totals.sums[0] > _NEARLY_ONE])


def _collapse_copies(block: Block, sampled: bool) -> tuple[Block, Array]:
    """Return one row for each set of identical rows, and the number of observations in each set.

    A returned row's `root` is the square root of the set's total precision. With `sampled`, the frequencies are
    sampling weights and do not count as observations.
    """
    _, firsts, sets = np.unique(row_keys(block.x, block.y), return_index=True, return_inverse=True)
    root = np.sqrt(np.bincount(sets, block.sqrt_weights**2 if sampled else block.times_freq(block.sqrt_weights**2)))
    mass = np.bincount(sets, block.times_freq(np.ones(len(sets))))
    return block.take(firsts)._replace(root=root, freq=mass), np.bincount(sets, None if sampled else block.freq)


def find_singletons(rows: Rows, basis: Basis, constant: int | None, sampled: bool, tied: bool) -> Singletons | None:
    """Return the singletons among `rows`, with the direction of θ that fits each, or None if there are none.

    `basis` holds the working columns of all the rows, and `constant` is the index of the constant column. With
    `sampled`, the frequencies are sampling weights. With `tied`, identical copies of a row can form a singleton
    together.
    """
    sample, gram = basis.raw[0], basis.sample.gram()
    hat = sample.times_freq(row_norms(basis.sample.x @ partial_whitener(gram)) ** 2)
    # A singleton either has full leverage in the subsample, or is missing from it and leaves it singular.
    full_rank = whitener(gram) is not None
    if full_rank and not len(_full_leverage_keys(row_keys(sample.y), hat)):  # keys of y alone make a cheap first screen
        return None
    if not len(sample_keys := _full_leverage_keys(row_keys(sample.x, sample.y), hat)) and full_rank:
        return None
    whiten = basis.to_params @ partial_whitener(basis.gram)

    def screen(block: Block) -> list[tuple[Array, Array]]:
        """Return the keys and leverages of a block's rows that could be singletons or copies of one."""
        keys, hat = (
            row_keys(block.x, block.y),
            block.times_freq((row_norms(block.x @ whiten) * block.sqrt_weights) ** 2),
        )
        single = (hat > _NEARLY_ONE) & (sampled or block.freq is None or block.freq == 1)
        taken = (hat > _MIN_COPY_LEVERAGE) | np.isin(keys, sample_keys) if tied else single
        return [(keys[taken], hat[taken])]

    keys, hat = map(np.concatenate, zip(*rows.reduce(screen), strict=True))
    if not len(keys) or not len(keys := _full_leverage_keys(keys, hat)):
        return None

    def is_candidate(block: Block) -> Array:
        return np.isin(row_keys(block.x, block.y), keys)

    copies = rows.reduce(lambda block: block.take(is_candidate(block)))
    if len(copies.x) == rows.size:
        return None
    candidates, counts = _collapse_copies(copies, sampled)
    # An outlier in x also has a leverage near 1, but the design keeps its rank without it.
    rest = find_basis(
        rows.map(lambda block: block.take(~is_candidate(block))), constant, resistant=True, centre_y=False
    )
    if not 0 < rest.rank < basis.rank:
        return None
    # A candidate is a singleton if some direction in the null space of the other rows moves its fitted value alone.
    moves = candidates.x @ rest.null
    moves[np.abs(moves) < 1e-9 * (np.abs(candidates.x) @ np.abs(rest.null))] = 0
    units = np.where(moves.any(axis=0), np.abs(moves).max(axis=0), np.inf)
    inverse = np.linalg.pinv(moves / units, rcond=1e-10)
    confirmed = np.einsum("ij,ji->i", moves / units, inverse) > 1 - 1e-8
    if not confirmed.any():
        return None
    directions = (rest.null / units) @ inverse[:, confirmed]
    directions[np.abs(directions) < 1e-10 * np.outer(row_norms(rest.null / units), row_norms(inverse.T[confirmed]))] = 0
    directions = minimum_norm(directions, basis.null) if basis.dependent else directions
    return Singletons(candidates.take(confirmed), counts[confirmed], directions, basis.null, basis.dependent)


def marker(singletons: Singletons) -> Array:
    """Return coefficients whose fitted value is 1 for a single-row singleton, 2 for a repeated one, and otherwise 0."""
    return np.asarray(singletons.directions @ np.where(singletons.counts == 1, 1.0, 2.0))


def singleton_class(block: Block, marker: Array | None) -> Array:
    """Return 1 for each single-row singleton, 2 for each copy of a repeated one, and 0 for other rows.

    `marker` is the result of the function `marker`, or None if there are no singletons.
    """
    if marker is None:
        return np.zeros(len(block.x), dtype=np.intp)
    values = block.x @ marker
    return np.asarray((values > 0.5).astype(np.intp) + (values > 1.5))


def through_singletons(basis: Basis, singletons: Singletons) -> Basis:
    """Return the `basis` of the other rows, changed so that the θ it maps to also fits the `singletons` exactly."""
    block, _, directions, null, dependent = singletons
    to_params = basis.to_params - directions @ (block.x @ basis.to_params)
    origin = basis.origin + directions @ (block.y - block.x @ np.asarray(basis.origin))
    return replace(basis, to_params=to_params, origin=origin, null=null, dependent=dependent, singletons=singletons)
