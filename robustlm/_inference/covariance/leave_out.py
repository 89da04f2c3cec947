"""Each cluster's part B_g of a Gram matrix B, and the systems in B − B_g, at a cost that is linear in the rows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..._core import Array
from ..._core.sampling import batches

ALONE = 1e-9  # a row or a cluster whose leverage is this near 1 settles some direction by itself


@dataclass(frozen=True)
class ClusterGrams:
    """B_g is Σ sign·u uᵀ over the vectors u with key g. A cluster has at most twice as many as there are columns."""

    keys: Array
    vectors: Array
    signs: Array

    @classmethod
    def of(cls, keys: Array, x: Array, weights: Array) -> "ClusterGrams":
        return cls(keys, x * np.sqrt(np.abs(weights))[:, None], np.where(weights < 0, -1.0, 1.0))._compressed()

    @classmethod
    def merge(cls, parts: Sequence["ClusterGrams"]) -> "ClusterGrams":
        return cls._joined([(part.keys, part.vectors, part.signs) for part in parts])._compressed()

    @classmethod
    def _joined(cls, pieces: list[tuple[Array, Array, Array]]) -> "ClusterGrams":
        return cls(*map(np.concatenate, zip(*pieces, strict=True)))

    def _stacks(self) -> Iterator[Array]:
        """The positions of the vectors, in a row for each cluster; clusters of one size come together."""
        order = self.keys.argsort(kind="stable")
        _, starts, sizes = np.unique(self.keys[order], return_index=True, return_counts=True)
        for size in np.unique(sizes):
            for batch in batches(starts[sizes == size], size * self.vectors.shape[1]):
                yield order[batch[:, None] + np.arange(size)]

    def _grams(self, stack: Array) -> Array:
        u = self.vectors[stack]
        return np.asarray((u * self.signs[stack][:, :, None]).transpose(0, 2, 1) @ u)

    def _compressed(self) -> "ClusterGrams":
        """Large clusters, with the eigenvectors of their B_g in place of their rows."""
        width, pieces, small = self.vectors.shape[1], [], np.ones(len(self.keys), dtype=bool)
        for stack in (stack for stack in self._stacks() if stack.shape[1] > 2 * width):
            values, axes = np.linalg.eigh(self._grams(stack))
            vectors = (axes * np.sqrt(np.abs(values))[:, None, :]).transpose(0, 2, 1).reshape(-1, width)
            pieces.append((self.keys[stack[:, :width]].ravel(), vectors, np.where(values < 0, -1.0, 1.0).ravel()))
            small[stack] = False
        return self._joined([*pieces, (self.keys[small], self.vectors[small], self.signs[small])]) if pieces else self

    def solve_without(self, whole: Array, keys: Array, targets: Array) -> tuple[Array, Array]:
        """(B − B_g)⁻¹·target for each of the sorted `keys`; and, as rows, the directions in which one is singular.

        B is diagonal, and `whole` holds its entries, each 1 or −1.
        """
        solutions, lost = np.zeros_like(targets), [targets[:0]]
        for stack in self._stacks():
            places, u = keys.searchsorted(self.keys[stack[:, 0]]), self.vectors[stack]
            risky = np.einsum("gij,gij->g", u, u) > 0.5
            if stack.shape[1] >= len(whole):
                solutions[places], _, null = _solve(np.diag(whole) - self._grams(stack), targets[places], risky)
            else:  # Woodbury's identity gives a system of the cluster's own size
                scaled = u * whole
                inner = self.signs[stack][:, :, None] * np.eye(stack.shape[1]) - scaled @ u.transpose(0, 2, 1)
                shares, owners, null = _solve(inner, np.einsum("gij,gj->gi", scaled, targets[places]), risky)
                solutions[places] = targets[places] * whole + np.einsum("gi,gij->gj", shares, scaled)
                null = np.einsum("gi,gij->gj", null, scaled[owners])
            lost.append(null)
        return solutions, np.concatenate(lost)


def _solve(matrices: Array, targets: Array, risky: Array) -> tuple[Array, Array, Array]:
    """Solve symmetric systems, of which the `risky` ones may be singular; give the null vectors and whose they are."""
    solutions = np.empty_like(targets)
    solutions[~risky] = np.linalg.solve(matrices[~risky], targets[~risky][:, :, None])[:, :, 0]
    values, axes = np.linalg.eigh(matrices[risky])
    null = np.abs(values) < ALONE
    along = np.einsum("gij,gi->gj", axes, targets[risky]) / np.where(null, np.inf, values)
    solutions[risky] = np.einsum("gij,gj->gi", axes, along)
    owners, which = np.nonzero(null)
    return solutions, np.flatnonzero(risky)[owners], axes[owners, :, which]
