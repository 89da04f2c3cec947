"""Weighted Gram matrices of the same rows, for a stack of candidates at once."""

import numpy as np

from .threads import map_threaded
from .types import Array

_MOST_PRODUCTS = 2**22


class Grams:
    """Where the products of all pairs of columns fit in memory, one matrix product serves every candidate."""

    def __init__(self, x: Array) -> None:
        self.x, self._pairs = x, np.tril_indices(x.shape[1])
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
            return np.array(map_threaded(self._one, weights))
        grams, (j, k) = np.empty((len(weights), *self.x.shape[1:] * 2)), self._pairs
        grams[:, j, k] = grams[:, k, j] = weights @ self._products.T
        return grams

    def _one(self, weights: Array) -> Array:
        rows = np.flatnonzero(weights)
        scaled = self.x[rows]
        scaled *= np.sqrt(weights[rows])[:, None]
        return np.asarray(scaled.T @ scaled)  # NumPy sees that this is symmetric, and does half the work

    def squares(self, transforms: Array) -> Array:
        """‖Tx‖² for each of the `transforms` and each row."""
        if self._products is None:
            return np.array(
                map_threaded(lambda transform: np.einsum("ij,ij->i", *[self.x @ transform.T] * 2), transforms)
            )
        j, k = self._pairs
        forms = (np.swapaxes(transforms, 1, 2) @ transforms)[:, j, k] * np.where(j == k, 1, 2)
        return np.asarray(np.maximum(forms @ self._products, 0))
