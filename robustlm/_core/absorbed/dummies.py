"""Weighted least squares on the dummies Z of several fixed-effect factors, without forming them as dense columns.

The "main" factor, which has the most levels, is eliminated by subtracting its weighted means. That leaves a "reduced
system" (a Schur complement) in the levels of the other factors. It is inverted if it is small, and otherwise solved by
preconditioned conjugate gradients.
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

# The most levels, outside the main factor, for which the reduced system is inverted. That is exact, but costs time as
# the cube of their number.
MOST_DENSE = 500
_SINGULAR = 1e-11  # an eigenvalue or diagonal entry of the scaled reduced system below this is taken as rounding error
_MOST_STEPS = 20_000  # iterations of conjugate gradients, after which the solve is reported as not converged
_PIECE_ROWS = 2**14  # rows that one thread handles at a time; few enough to stay in the cache


def factor_order(block: Block, sizes: Sequence[int]) -> list[int]:
    """Return the absorbed factors from the most levels to the fewest, whatever the order in which they were written.

    Among factors with equally many levels, the one whose levels explain more of the response comes first.

    `block.effects` has a column of level codes for each factor, and `sizes` gives their numbers of levels.
    """

    def key(j: int) -> tuple[int, float]:
        """Return a factor's sort key: minus its number of levels, then minus a bounded between sum of squares."""
        if list(sizes).count(sizes[j]) == 1:
            return -sizes[j], 0.0
        codes, deviations = np.asarray(block.effects)[:, j], block.y - np.median(block.y)
        sums = np.bincount(codes, np.tanh(deviations / (np.abs(deviations).mean() or 1.0)))
        return -sizes[j], -float(sums**2 @ (1 / np.maximum(np.bincount(codes), 1)))

    return sorted(range(len(sizes)), key=key)


class Dummies:
    """The dummy matrix Z of the absorbed factors.

    `codes` has a column of level codes for each factor, and `sizes` gives their numbers of levels. A vector of effects
    holds the levels of one factor after another, beginning at `starts`. `order` is the order in which iterations visit
    the factors, by default from the most levels to the fewest. Its first is the `main` factor, and the rest are
    `others`. `in_main` is a mask of the main factor's effects, and `in_rest` indexes all other effects.
    """

    def __init__(self, codes: Array, sizes: Sequence[int], order: list[int] | None = None) -> None:
        """Lay out the vector of effects, and build Z as a sparse matrix."""
        self.codes, self.sizes = codes, list(sizes)
        self.starts = np.r_[0, np.cumsum(sizes)].astype(codes.dtype)
        self.order = order or sorted(range(len(sizes)), key=lambda j: -sizes[j])
        self.main = self.order[0]
        self.others = [j for j in range(len(sizes)) if j != self.main]
        self.in_main = np.repeat(np.arange(len(sizes)) == self.main, sizes)
        self.in_rest = np.flatnonzero(~self.in_main)
        self._matrix = _indicator(codes + self.starts[:-1], self.starts[-1])

    def sums(self, values: Array) -> Array:
        """Return Zᵀ·`values`, the sum of the values within each level."""
        return np.asarray(self._matrix.T @ values)

    def spread(self, effects: Array) -> Array:
        """Return Z·`effects`, the sum of each row's effects."""
        return np.asarray(self._matrix @ effects)

    def sum_at(self, effects: Array, codes: Array) -> Array:
        """Return the sum of the `effects` for each row of level `codes`, which need not be rows of Z."""
        parts = [effects[self.of(j)].take(levels, 0) for j, levels in enumerate(codes.T)]
        return np.asarray(sum(parts[1:], parts[0]))

    def of(self, factor: int) -> slice:
        """Return the slice that one factor occupies in a vector of effects."""
        return slice(self.starts[factor], self.starts[factor + 1])

    def only(self, factors: list[int]) -> "Dummies":
        """Return the dummies of the given factors alone."""
        return Dummies(self.codes[:, factors], [self.sizes[j] for j in factors])

    def dense(self) -> Array:
        """Return Z as a dense array."""
        return np.asarray(self._matrix.toarray())

    def rest(self, codes: Array) -> Array:
        """Return the positions in the reduced system of each row's levels of the factors other than the main one."""
        starts = np.cumsum([0, *(self.sizes[j] for j in self.others)], dtype=codes.dtype)
        return np.asarray(codes[:, self.others] + starts[:-1])

    def groups(self, first: int, second: int) -> tuple[Array, Array]:
        """Return the connected component of each level of the factor `first`, and of each level of `second`.

        Two levels are connected if a row has both (Abowd, Creecy and Kramarz 2002). A level of the larger factor that
        has no rows gets −1.
        """
        small, large = sorted((first, second), key=self.sizes.__getitem__)
        # Each level of the larger factor links all the levels that it occurs with to one of them. That leaves a graph
        # on the smaller factor alone.
        partner, count = np.full(self.sizes[large], -1), self.sizes[small]
        partner[self.codes[:, large]] = self.codes[:, small]
        links = _table(partner[self.codes[:, large]], self.codes[:, [small]], None, (count, count))
        labels = connected_components(sparse.csr_matrix(links), directed=False)[1]
        components = {small: labels, large: np.where(partner < 0, -1, labels[partner])}
        return components[first], components[second]

    @cached_property
    def rank(self) -> int:
        """Return the rank of Z, which is the number of effects that can be identified.

        It is exact for up to two factors, or up to `MOST_DENSE` levels outside the main factor. Otherwise only pairs of
        factors are checked for redundancy, and it may be a little too high.
        """
        present = self.sums(np.ones(len(self.codes))) > 0
        counts = [int(present[self.of(j)].sum()) for j in range(len(self.sizes))]
        if len(self.others) > 1 and len(self.in_rest) <= MOST_DENSE:
            return counts[self.main] + Projector(self, None).rest_rank

        def shared(i: int, j: int) -> int:
            """Count the connected components of two factors. Each makes one effect redundant."""
            return len(np.unique(self.groups(i, j)[1][present[self.of(j)]]))

        return sum(counts[j] - max((shared(i, j) for i in self.order[:k]), default=0) for k, j in enumerate(self.order))


def _indicator(places: Array, width: int) -> Any:
    """Return a sparse matrix of `width` columns, whose row i has ones in the columns `places[i]`."""
    starts = np.arange(0, places.size + 1, places.shape[1], dtype=np.int32 if places.size < 2**31 - 1 else np.int64)
    return sparse.csr_matrix((np.ones(places.size), places.ravel(), starts), (len(places), width))


def _table(first: Array, others: Array, weights: Array | None, shape: tuple[int, int]) -> Any:
    """Return the cross-tabulation of the codes `first` by the codes in all columns of `others`, summing `weights`.

    The table is a dense array if it has few cells for the number of rows, and otherwise a sparse matrix.
    """
    if shape[0] * shape[1] <= 4 * len(first):
        cells = first.astype(np.intp) * shape[1]
        tables = [np.bincount(cells + other, weights, shape[0] * shape[1]) for other in others.T]
        return sum(tables[1:], tables[0].astype(float, copy=False)).reshape(shape)
    values = np.ones(others.size) if weights is None else weights.repeat(others.shape[1])
    return sparse.csr_matrix((values, (first.repeat(others.shape[1]), others.ravel())), shape)


def _array(matrix: Any) -> Array:
    """Return a dense or sparse matrix as a dense array."""
    return np.asarray(matrix if isinstance(matrix, np.ndarray) else matrix.toarray())


class Projector:
    """A solver of the normal equations ZᵀWZ·effects = sums, for a diagonal W of `weights` (None for ones).

    A weight may be zero, or negative as ψ′ can be. `mass` is each level's total weight. `exact` says whether the
    reduced system is inverted, and `rest_rank` is then its rank. `converged` turns False if conjugate gradients ever
    run out of iterations.
    """

    def __init__(self, dummies: Dummies, weights: Array | None) -> None:
        """Eliminate the main factor, and invert the reduced system if it is small."""
        self.dummies, self.weights, self.converged = dummies, weights, True
        self.mass = dummies.sums(np.ones(len(dummies.codes)) if weights is None else weights)
        main_mass, rest_mass = self.mass[dummies.in_main], self.mass[~dummies.in_main]
        self._inv_mass = np.divide(1, main_mass, out=np.zeros_like(main_mass), where=main_mass != 0)
        # `_units` scales the reduced system: it is 1/√|total weight| for each of its levels, or 0 if that weight is 0.
        self._units = np.divide(1, np.sqrt(np.abs(rest_mass)), out=np.zeros_like(rest_mass), where=rest_mass != 0)
        self.exact = len(rest_mass) <= MOST_DENSE
        if not dummies.others:
            return
        # The reduced system is gram − crossᵀ·means, where `cross` tabulates the main factor against the others.
        rest = dummies.rest(dummies.codes)
        self._cross = _table(dummies.codes[:, dummies.main], rest, weights, (len(main_mass), len(rest_mass)))
        self._means = sparse.diags(self._inv_mass) @ self._cross  # each main level's mean of the other dummies
        self._gram = sparse.diags(rest_mass)
        if len(dummies.others) > 1:
            shape = len(rest_mass), len(rest_mass)
            self._gram = sum(sparse.csr_matrix(_table(column, rest, weights, shape)) for column in rest.T)
        if self.exact:
            # The dummies are collinear, so take a pseudo-inverse, after scaling by the total weights of the levels.
            reduced = _array(self._gram) - _array(self._cross.T @ self._means)
            values, axes = np.linalg.eigh(reduced * np.outer(self._units, self._units))
            kept = np.abs(values) > _SINGULAR
            axes = axes[:, kept] * self._units[:, None]
            self._inverse, self.rest_rank = (axes / values[kept]) @ axes.T, int(kept.sum())

    @cached_property
    def _system(self) -> tuple[Callable[[Array], Array], Array]:
        """Return a function that multiplies by the reduced system, and the system's diagonal.

        The system is scaled on both sides by the inverse square roots of the levels' total weights.
        """
        units = sparse.diags(self._units)
        cross, means = (sparse.csr_matrix(table) @ units for table in (self._cross, self._means))
        gram = (units @ self._gram @ units + 1e-14 * sparse.identity(len(self._units))).tocsr()
        diagonal = np.abs(gram.diagonal() - np.asarray(cross.multiply(means).sum(axis=0)).ravel())
        # If each main level meets few others, as a worker meets few firms, the system is sparse enough to form.
        if (np.diff(cross.indptr) ** 2.0).sum() <= 10 * cross.nnz:
            return (gram - cross.T @ means).tocsr().__matmul__, diagonal
        return lambda vectors: gram @ vectors - cross.T @ (means @ vectors), diagonal

    def _conjugate_gradients(self, targets: Array, atol: Array) -> Array:
        """Solve the scaled reduced system for each column of `targets`, with a Jacobi preconditioner.

        A column is finished when the norm of its residual is within its entry of `atol`.
        """
        product, diagonal = self._system
        resid = targets * (diagonal > _SINGULAR)[:, None]  # skip levels that are collinear with the main factor
        solution, direction, last = 0 * targets, 0 * targets, np.ones(targets.shape[1])
        for _ in range(_MOST_STEPS):
            if not (active := np.einsum("ij,ij->j", resid, resid) > atol**2).any():
                return solution
            scaled = resid / np.where(diagonal > _SINGULAR, diagonal, np.inf)[:, None]
            size = np.einsum("ij,ij->j", resid, scaled)
            direction, last = scaled + direction * (size / last * active), np.where(active, size, 1)
            image = product(direction)
            length = size / np.where(active, np.einsum("ij,ij->j", direction, image), np.inf)
            solution += direction * length
            resid -= image * length
        self.converged = False
        return solution

    def solve(self, sums: Array, norms: Array, tol: float = 1e-13) -> Array:
        """Return the effects that solve the normal equations for each column of `sums`.

        `norms` holds the norms of the columns that were summed. Conjugate gradients stop at `tol` times those norms.
        """
        in_main, in_rest, effects = self.dummies.of(self.dummies.main), self.dummies.in_rest, np.empty_like(sums)
        main = sums[in_main] * self._inv_mass[:, None]
        if self.dummies.others:
            rhs, units = sums[in_rest] - self._cross.T @ main, self._units[:, None]
            rest = self._inverse @ rhs if self.exact else units * self._conjugate_gradients(units * rhs, tol * norms)
            effects[in_rest], main = rest, main - self._means @ rest
        effects[in_main] = main
        return effects

    def effects(self, x: Array) -> Array:
        """Return the effects from a weighted regression of each column of `x` on the dummies."""
        weighted = np.ascontiguousarray(x if self.weights is None else x * self.weights[:, None])
        norms = np.ones(1) if self.exact else np.sqrt(np.einsum("ij,ij->j", np.abs(weighted), np.abs(x)))
        return self.solve(self.dummies.sums(weighted), norms)

    def project(self, x: Array) -> tuple[Array, Array]:
        """Return the residuals of each column of `x` from the dummies (the within transform), and the effects."""
        effects, within, dummies = self.effects(x), np.empty(x.shape), self.dummies

        def subtract(start: int) -> None:
            """Fill in the residuals for the run of rows that begins at `start`."""
            rows = slice(start, start + _PIECE_ROWS)
            np.subtract(x[rows], dummies.sum_at(effects, dummies.codes[rows]), out=within[rows])

        map_threaded(subtract, range(0, len(x), _PIECE_ROWS))
        return within, effects

    def _leverage_terms(self) -> tuple[Array, Array, Array]:
        """Return the terms that `leverage` needs, with S the reduced system and c a main level's mean dummies.

        They are cS⁻¹cᵀ for each main level; the sorted keys of the occupied cells (main level, other level); and the
        entry of cS⁻¹ for each of those cells.
        """
        means, width = sparse.csr_matrix(self._means).sorted_indices(), len(self._units)
        owners = np.repeat(np.arange(means.shape[0]), np.diff(means.indptr))
        # Work on as many main levels at a time as keep the dense product to 2²¹ floats (16 MB).
        values, step = np.empty(means.nnz), 2**21 // width
        for start in range(0, means.shape[0], step):
            part = slice(means.indptr[start], means.indptr[min(start + step, means.shape[0])])
            values[part] = (means[start : start + step] @ self._inverse)[owners[part] - start, means.indices[part]]
        return np.bincount(owners, values * means.data, means.shape[0]), owners * width + means.indices, values

    def variances(self, codes: Array) -> Array:
        """Return z(ZᵀWZ)⁻zᵀ for the dummies z of each row of `codes`.

        Unlike `leverage`, this serves any estimable combination of levels, even one that no row has. Unless the
        projector is `exact`, each row takes a solve by conjugate gradients.
        """
        main, rest = codes[:, self.dummies.main], self.dummies.rest(codes)
        values: Array = self._inv_mass[main]
        # Work on as many rows at a time as keep their dense dummies to 2²⁰ floats (8 MB).
        step = max(2**20 // max(len(self._units), 1), 1)
        for start in range(0, len(codes) if self.dummies.others else 0, step):
            part = slice(start, start + step)
            centred = (_array(_indicator(rest[part], len(self._units))) - _array(self._means[main[part]])).T
            if self.exact:
                values[part] += np.einsum("ji,ji->i", centred, self._inverse @ centred)
            else:
                centred *= self._units[:, None]
                solved = self._conjugate_gradients(centred, 1e-7 * np.linalg.norm(centred, axis=0))
                values[part] += np.einsum("ji,ji->i", centred, solved)
        return values

    def leverage(self) -> Callable[[Array], Array]:
        """Return a function that gives z(ZᵀWZ)⁻zᵀ from the level codes of rows that have weight in the fit.

        The function changes no state, so threads may share it. Unless the projector is `exact`, it is an approximation
        that takes the factors other than the main one to be balanced.
        """
        terms = self._leverage_terms() if self.exact and self.dummies.others else None

        def of_rows(codes: Array) -> Array:
            """Return the leverage of the effects, per unit of weight, for each row of `codes`."""
            main, rest = codes[:, self.dummies.main].astype(np.intp), self.dummies.rest(codes)
            values: Array = self._inv_mass[main]
            if terms is None:
                balanced = (self._units[rest] ** 2).sum(axis=1) * (1 - len(self._inv_mass) / len(self.dummies.codes))
                return np.asarray(values + balanced)
            # With d the row's other dummies and c their mean in its main level, add (d − c)S⁻¹(d − c)ᵀ term by term.
            squares, cells, products = terms
            values = values + squares[main]
            for column in rest.T:
                places = np.minimum(cells.searchsorted(main * len(self._units) + column), len(cells) - 1)
                values += self._inverse[column[:, None], rest].sum(axis=1) - 2 * products[places]
            return values

        return of_rows
