"""An order of the rows and columns that depends only on their values.

A search for a high-breakdown estimate can end in one of several local minima. When it is given the data in this order,
it ends in the same one however the user's table was arranged.
"""

import numpy as np

from ..rows import Block, MemoryRows, Rows
from ..ties import row_keys
from ..types import Array

# Larger tables are not sorted, because the search sees only a sample of them, which is drawn by content.
_MAX_SORTED_ROWS = 32_000


def column_order(rows: Rows, means: Array, sds: Array) -> Array:
    """Return the positions of the columns, sorted by a statistic that ignores row order, origins, units and signs.

    The statistic involves the whole row, so that it also separates columns that hold the same values, as ranks do.
    """

    def statistics(block: Block) -> Array:
        """Return, for each column, the sum of its absolute z-scores weighted by the square root of each row's total."""
        abs_z = np.abs(block.x - means)
        abs_z /= sds
        np.fmax(abs_z, 0, out=abs_z)  # a missing value counts as zero
        return np.asarray(block.times_freq(np.sqrt(abs_z @ np.ones(len(means)))) @ abs_z)

    totals = rows.reduce(statistics)
    # Rounding to 12 digits keeps rounding error from ordering columns that tie.
    return np.asarray((totals / totals.max()).round(12).argsort(kind="stable"))


def row_order(x: Array) -> Array:
    """Return the positions of the rows, sorted by a hash of their values."""
    return np.asarray(row_keys(np.where(np.isnan(x), np.inf, x)).argsort())


def rearranged(rows: Rows, columns: Array) -> Rows:
    """Return the rows with their columns in the order `columns`, and sorted if they are both few and in memory."""

    def permuted(block: Block) -> Block:
        return block._replace(x=block.x[:, columns])

    if not isinstance(rows, MemoryRows) or rows.size > _MAX_SORTED_ROWS:
        return rows.viewed(permuted)
    block = permuted(rows.data)
    return MemoryRows(block.take(row_order(block.x)), rows.on_pass)
