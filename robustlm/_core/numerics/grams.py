"""Weighted Gram matrices of the same rows, for a stack of candidates at once."""

from functools import partial

import numpy as np

from ..threads import map_threaded
from ..types import Array
from .linalg import symmetric_gram

_MOST_PRODUCTS = 2**22
_ROWS, _BAND = 1024, 48


class Grams:
    """Where the products of all pairs of columns fit in memory, one matrix product serves every candidate."""

    def __init__(self, x: Array) -> None:
        self.x, self._pairs = np.ascontiguousarray(x), np.tril_indices(x.shape[1])
        self._products = None
        if len(x) * len(self._pairs[0]) <= _MOST_PRODUCTS:
            columns = np.clip(x.T, -1e100, 1e100, order="C")
            self._products = columns[self._pairs[0]]
            self._products *= columns[self._pairs[1]]

    @property
    def batched(self) -> bool:
        return self._products is not None

    def of(self, weights: Array) -> Array:
        """Σ weight·x xᵀ for each row of `weights`, none of which is negative."""
        if self._products is None:
            return np.array(map_threaded(partial(symmetric_gram, self.x), weights))
        grams, (j, k) = np.empty((len(weights), *self.x.shape[1:] * 2)), self._pairs
        grams[:, j, k] = grams[:, k, j] = weights @ self._products.T
        return grams

    def squares(self, transforms: Array) -> Array:
        """‖Tx‖² for each of the `transforms` and each row. T is lower triangular, but for a first column."""
        if self._products is None:
            return np.array(map_threaded(self._squares, transforms))
        j, k = self._pairs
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
