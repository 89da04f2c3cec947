"""Weighted Gram matrices of the same rows, for a stack of candidates at once."""

from functools import lru_cache, partial

import numpy as np

from ..threads import map_threaded
from ..types import Array
from .linalg import symmetric_gram

_MOST_PRODUCTS = 2**22
_ROWS, _BAND = 1024, 48


@lru_cache(maxsize=16)
def _pairs(width: int) -> tuple[Array, Array, Array]:
    """The rows and the columns of a lower triangle, and the place in it of each cell of a symmetric matrix."""
    (j, k), places = np.tril_indices(width), np.empty((width, width), dtype=np.intp)
    places[j, k] = places[k, j] = np.arange(len(j))
    return j, k, places


class Grams:
    """Where the products of all pairs of columns fit in memory, one matrix product serves every candidate.

    Small sets of rows may themselves be stacked, along a first axis.
    """

    def __init__(self, x: Array) -> None:
        (count, width), self.x = x.shape[-2:], np.ascontiguousarray(x)
        self._products = None
        if count * width * (width + 1) // 2 <= _MOST_PRODUCTS:
            columns, (j, k, _) = np.clip(x.swapaxes(-1, -2), -1e100, 1e100, order="C"), _pairs(width)
            self._products = columns.take(j, -2)
            self._products *= columns.take(k, -2)

    @property
    def batched(self) -> bool:
        return self._products is not None

    def of(self, weights: Array) -> Array:
        """Σ weight·x xᵀ for each row of `weights`. None may be negative, unless the products are `batched`."""
        if self._products is None:
            grams = map_threaded(partial(symmetric_gram, self.x), weights.reshape(-1, len(self.x)))
            return np.reshape(grams, weights.shape[:-1] + grams[0].shape)
        return np.asarray((weights @ self._products.swapaxes(-1, -2)).take(_pairs(self.x.shape[-1])[2], -1))

    def squares(self, transforms: Array) -> Array:
        """‖Tx‖² for each of the `transforms` and each row. T is lower triangular, but for a first column."""
        if self._products is None:
            return np.array(map_threaded(self._squares, transforms))
        j, k, _ = _pairs(self.x.shape[1])
        forms = (np.swapaxes(transforms, 1, 2) @ transforms)[:, j, k] * np.where(j == k, 1, 2)
        return np.asarray(np.maximum(forms @ self._products, 0))

    def _squares(self, transform: Array) -> Array:
        """In bands of T, so that most of its zeros are never multiplied."""
        squares, lead = np.zeros(len(self.x)), transform.shape[1] - len(transform)
        for start in range(0, len(self.x), _ROWS):
            for first in range(0, len(transform), _BAND):
                reach = first + _BAND + lead
                z = transform[first : first + _BAND, :reach] @ self.x[start : start + _ROWS, :reach].T
                squares[start : start + _ROWS] += np.einsum("ji,ji->i", z, z)
        return squares
