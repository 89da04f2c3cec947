"""Rows that are copies of each other, and columns that came in single precision."""

import numpy as np

from .types import Array

_COARSE = 0.01  # the chance that two responses agree, above which their agreeing is no sign of a copy
SINGLE_ROUNDING = 1.8e-7  # three times that of a float32, relative to the value


def row_keys(*columns: Array) -> Array:
    """A hash of each row. `columns` are vectors or tables."""
    keys = np.zeros(len(columns[0]), dtype=np.uint64)
    for values in np.column_stack(columns).T + 0.0:  # which also makes 0 of −0
        keys = (keys ^ values.view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
        keys ^= keys >> np.uint64(31)
    return keys


def is_coarse(y: Array) -> bool:
    """Whether these responses take so few values that they often agree by chance, as ratings do."""
    counts = np.unique(y, return_counts=True)[1]
    return bool(counts @ (counts - 1.0) >= _COARSE * len(y) * (len(y) - 1.0))


def single_precision(x: Array) -> Array:
    """Which columns hold values that were rounded to float32, as a few hundred of the rows tell."""
    few = x[:: len(x) // 300 + 1]
    with np.errstate(over="ignore"):
        narrow = few.astype(np.float32)
    exact = (few == few.round()).all(axis=0) & (np.abs(few).max(axis=0) < 2**24)
    found: Array = (narrow == few).all(axis=0) & (narrow.view(np.uint32) & 15).any(axis=0) & ~exact
    for j in np.flatnonzero(found):  # powers that were taken afterwards owe nothing to the rounding
        found[j] = not (few == few[:, [j]] ** 2).all(axis=0).any()
    return found


def dependence_slack(x: Array, null: Array) -> float:
    """How far a row may miss the relations `null` among the columns, relative to its terms, and still keep them."""
    return 1e-6 if null.size and null[single_precision(x)].any() else 1e-9
