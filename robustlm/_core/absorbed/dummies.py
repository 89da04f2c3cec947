"""Least squares on the dummies of several factors, without a column for any of them.

The factor with the most levels is eliminated by its weighted means. What is left is a system in the levels of the
others: it is inverted if it is small, and solved by conjugate gradients if not.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..rows import Block
from ..threads import map_threaded
from ..types import Array

MOST_DENSE = 500  # levels beyond those of the largest factor
_SINGULAR = 1e-11
_MOST_STEPS = 20_000
_PIECE_ROWS = 2**14


def factor_order(block: Block, sizes: Sequence[int]) -> list[int]:
    """Return the absorbed factors from the most levels to the fewest, whatever the order in which they were written.

    Among factors with equally many levels, the one whose levels explain more of the response comes first.
    """

    def key(j: int) -> tuple[int, float]:
        if list(sizes).count(sizes[j]) == 1:
            return -sizes[j], 0.0
        codes, deviations = np.asarray(block.effects)[:, j], block.y - np.median(block.y)
        sums = np.bincount(codes, np.tanh(deviations / (np.abs(deviations).mean() or 1.0)))
        return -sizes[j], -float(sums**2 @ (1 / np.maximum(np.bincount(codes), 1)))

    return sorted(range(len(sizes)), key=key)


class Dummies:
    """Z, which has a row for each row of `codes`. Effects lie in one vector, a factor after another."""

    def __init__(self, codes: Array, sizes: Sequence[int], order: list[int] | None = None) -> None:
        self.codes, self.sizes = codes, list(sizes)
        self.starts = np.r_[0, np.cumsum(sizes)].astype(codes.dtype)
        self.order = order or sorted(range(len(sizes)), key=lambda j: -sizes[j])  # in which iterations visit them
        self.main = self.order[0]
        self.others = [j for j in range(len(sizes)) if j != self.main]
        self.in_main = np.repeat(np.arange(len(sizes)) == self.main, sizes)
        self.in_rest = np.flatnonzero(~self.in_main)
        self._matrix = _indicator(codes + self.starts[:-1], self.starts[-1])

    def sums(self, values: Array) -> Array:
        return np.asarray(self._matrix.T @ values)

    def spread(self, effects: Array) -> Array:
        return np.asarray(self._matrix @ effects)

    def sum_at(self, effects: Array, codes: Array) -> Array:
        """As `spread`, for any rows."""
        parts = [effects[self.of(j)].take(own, 0) for j, own in enumerate(codes.T)]
        return np.asarray(sum(parts[1:], parts[0]))

    def of(self, factor: int) -> slice:
        return slice(self.starts[factor], self.starts[factor + 1])

    def only(self, factors: list[int]) -> "Dummies":
        return Dummies(self.codes[:, factors], [self.sizes[j] for j in factors])

    def dense(self) -> Array:
        return np.asarray(self._matrix.toarray())

    def rest(self, codes: Array) -> Array:
        """The places of the rows' other levels, among all those that are not the largest factor's."""
        starts = np.cumsum([0, *(self.sizes[j] for j in self.others)], dtype=codes.dtype)
        return np.asarray(codes[:, self.others] + starts[:-1])

    def groups(self, first: int, second: int) -> tuple[Array, Array]:
        """The connected group of each level of two factors."""
        small, large = sorted((first, second), key=self.sizes.__getitem__)
        # A level of the larger factor joins each of its partners to any one of them. That leaves a small graph.
        partner, count = np.full(self.sizes[large], -1), self.sizes[small]
        partner[self.codes[:, large]] = self.codes[:, small]
        links = _table(partner[self.codes[:, large]], self.codes[:, [small]], None, (count, count))
        labels = connected_components(sparse.csr_matrix(links), directed=False)[1]
        found = {small: labels, large: np.where(partner < 0, -1, labels[partner])}
        return found[first], found[second]

    @cached_property
    def rank(self) -> int:
        """Exact for two factors, or for few levels beyond the largest factor's; otherwise it may be a little high."""
        present = self.sums(np.ones(len(self.codes))) > 0
        counts = [int(present[self.of(j)].sum()) for j in range(len(self.sizes))]
        if len(self.others) > 1 and len(self.in_rest) <= MOST_DENSE:
            return counts[self.main] + Projector(self, None).rest_rank
        order = self.order

        def shared(i: int, j: int) -> int:
            return len(np.unique(self.groups(i, j)[1][present[self.of(j)]]))

        return sum(counts[j] - max((shared(i, j) for i in order[:k]), default=0) for k, j in enumerate(order))


def _indicator(places: Array, width: int) -> Any:
    starts = np.arange(0, places.size + 1, places.shape[1], dtype=np.int32 if places.size < 2**31 - 1 else np.int64)
    return sparse.csr_matrix((np.ones(places.size), places.ravel(), starts), (len(places), width))


def _table(first: Array, others: Array, weights: Array | None, shape: tuple[int, int]) -> Any:
    """The weight in each cell of one factor by some others. It is dense only if the cells are few."""
    if shape[0] * shape[1] <= 4 * len(first):
        cells = first.astype(np.intp) * shape[1]
        tables = [np.bincount(cells + other, weights, shape[0] * shape[1]) for other in others.T]
        return sum(tables[1:], tables[0].astype(float, copy=False)).reshape(shape)
    values = np.ones(others.size) if weights is None else weights.repeat(others.shape[1])
    return sparse.csr_matrix((values, (first.repeat(others.shape[1]), others.ravel())), shape)


def _scaled(table: Any, factors: Array) -> Any:
    return table * factors[:, None] if isinstance(table, np.ndarray) else sparse.diags(factors) @ table


def _array(matrix: Any) -> Array:
    return np.asarray(matrix if isinstance(matrix, np.ndarray) else matrix.toarray())


class Projector:
    """Solves ZᵀWZ·effects = sums. A weight may be zero or, as a slope of ψ can be, negative."""

    def __init__(self, dummies: Dummies, weights: Array | None) -> None:
        self.dummies, self.weights, self.converged = dummies, weights, True
        self.mass = dummies.sums(np.ones(len(dummies.codes)) if weights is None else weights)
        main, own = self.mass[dummies.in_main], self.mass[~dummies.in_main]
        self._over_main = np.divide(1, main, out=np.zeros_like(main), where=main != 0)
        self._units = np.divide(1, np.sqrt(np.abs(own)), out=np.zeros_like(own), where=own != 0)
        self.exact = len(own) <= MOST_DENSE
        if not dummies.others:
            return
        rest = dummies.rest(dummies.codes)
        self._cross = _table(dummies.codes[:, dummies.main], rest, weights, (len(main), len(own)))
        self._means = _scaled(self._cross, self._over_main)
        self._gram = sparse.diags(own)
        if len(dummies.others) > 1:
            self._gram = sum(sparse.csr_matrix(_table(one, rest, weights, (len(own),) * 2)) for one in rest.T)
        if self.exact:
            left = _array(self._gram) - _array(self._cross.T @ self._means)
            values, axes = np.linalg.eigh(left * np.outer(self._units, self._units))
            kept = np.abs(values) > _SINGULAR
            axes = axes[:, kept] * self._units[:, None]
            self._inverse, self.rest_rank = (axes / values[kept]) @ axes.T, int(kept.sum())

    @cached_property
    def _system(self) -> tuple[Callable[[Array], Array], Array]:
        """The product with the reduced system, scaled to the levels' masses; and its diagonal."""
        units = sparse.diags(self._units)
        cross, means = (sparse.csr_matrix(table) @ units for table in (self._cross, self._means))
        gram = (units @ self._gram @ units + 1e-14 * sparse.identity(len(self._units))).tocsr()
        diagonal = np.abs(gram.diagonal() - np.asarray(cross.multiply(means).sum(axis=0)).ravel())
        if (np.diff(cross.indptr) ** 2.0).sum() <= 10 * cross.nnz:  # few partners to a level, as workers have firms
            return (gram - cross.T @ means).tocsr().__matmul__, diagonal
        return lambda vectors: gram @ vectors - cross.T @ (means @ vectors), diagonal

    def _conjugate_gradients(self, targets: Array, enough: Array) -> Array:
        product, diagonal = self._system
        left = targets * (diagonal > _SINGULAR)[:, None]  # the largest factor explains the other levels in full
        solution, direction, last = 0 * targets, 0 * targets, np.ones(targets.shape[1])
        for _ in range(_MOST_STEPS):
            if not (open_ := np.einsum("ij,ij->j", left, left) > enough**2).any():
                return solution
            eased = left / np.where(diagonal > _SINGULAR, diagonal, np.inf)[:, None]
            size = np.einsum("ij,ij->j", left, eased)
            direction, last = eased + direction * (size / last * open_), np.where(open_, size, 1)
            image = product(direction)
            length = size / np.where(open_, np.einsum("ij,ij->j", direction, image), np.inf)
            solution += direction * length
            left -= image * length
        self.converged = False
        return solution

    def solve(self, sums: Array, sizes: Array, tol: float = 1e-13) -> Array:
        """For each column of `sums`; to `tol` times the `sizes` of the columns that were summed."""
        in_main, in_rest, effects = self.dummies.of(self.dummies.main), self.dummies.in_rest, np.empty_like(sums)
        main = sums[in_main] * self._over_main[:, None]
        if self.dummies.others:
            left, units = sums[in_rest] - self._cross.T @ main, self._units[:, None]
            rest = self._inverse @ left if self.exact else units * self._conjugate_gradients(units * left, tol * sizes)
            effects[in_rest], main = rest, main - self._means @ rest
        effects[in_main] = main
        return effects

    def effects(self, x: Array) -> Array:
        """Those of each column of `x`."""
        weighted = np.ascontiguousarray(x if self.weights is None else x * self.weights[:, None])
        sizes = np.ones(1) if self.exact else np.sqrt(np.einsum("ij,ij->j", np.abs(weighted), np.abs(x)))
        return self.solve(self.dummies.sums(weighted), sizes)

    def project(self, x: Array) -> tuple[Array, Array]:
        """What is left of the columns of `x`, and their effects."""
        effects, left, dummies = self.effects(x), np.empty(x.shape), self.dummies

        def subtract(start: int) -> None:
            rows = slice(start, start + _PIECE_ROWS)
            np.subtract(x[rows], dummies.sum_at(effects, dummies.codes[rows]), out=left[rows])

        map_threaded(subtract, range(0, len(x), _PIECE_ROWS))
        return left, effects

    def _leverage_terms(self) -> tuple[Array, Array, Array]:
        """With c a level's mean of the other dummies and S the reduced system: cS⁻¹c; and cS⁻¹, by cell."""
        means, width = sparse.csr_matrix(self._means).sorted_indices(), len(self._units)
        owners = np.repeat(np.arange(means.shape[0]), np.diff(means.indptr))
        values, step = np.empty(means.nnz), 2**21 // width
        for start in range(0, means.shape[0], step):
            part = slice(means.indptr[start], means.indptr[min(start + step, means.shape[0])])
            values[part] = (means[start : start + step] @ self._inverse)[owners[part] - start, means.indices[part]]
        return np.bincount(owners, values * means.data, means.shape[0]), owners * width + means.indices, values

    def variances(self, codes: Array) -> Array:
        """As `leverage`, for any cells that the rows connect. Unless `exact`, each takes its own iteration."""
        main, rest = codes[:, self.dummies.main], self.dummies.rest(codes)
        values: Array = self._over_main[main]
        step = max(2**20 // max(len(self._units), 1), 1)
        for start in range(0, len(codes) if self.dummies.others else 0, step):
            part = slice(start, start + step)
            apart = (_array(_indicator(rest[part], len(self._units))) - _array(self._means[main[part]])).T
            if self.exact:
                values[part] += np.einsum("ji,ji->i", apart, self._inverse @ apart)
            else:
                apart *= self._units[:, None]
                solved = self._conjugate_gradients(apart, 1e-7 * np.linalg.norm(apart, axis=0))
                values[part] += np.einsum("ji,ji->i", apart, solved)
        return values

    def leverage(self) -> Callable[[Array], Array]:
        """z(ZᵀWZ)⁻¹z from the codes of rows that have weight. Threads may share the function: it changes nothing.

        Unless the projector is `exact`, further factors are taken to be balanced.
        """
        terms = self._leverage_terms() if self.exact and self.dummies.others else None

        def of_rows(codes: Array) -> Array:
            main, rest = codes[:, self.dummies.main].astype(np.intp), self.dummies.rest(codes)
            values: Array = self._over_main[main]
            if terms is None:
                balanced = (self._units[rest] ** 2).sum(axis=1) * (1 - len(self._over_main) / len(self.dummies.codes))
                return np.asarray(values + balanced)
            squares, cells, products = terms
            values = values + squares[main]
            for one in rest.T:
                places = np.minimum(cells.searchsorted(main * len(self._units) + one), len(cells) - 1)
                values += self._inverse[one[:, None], rest].sum(axis=1) - 2 * products[places]
            return values

        return of_rows
