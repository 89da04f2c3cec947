"""The sums of the scatter loop for rows with missing values, and for a shape that is shrunk."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag, lapack, solve_triangular

from ..numerics.linalg import lower_triangular, qr_factor, row_norms, scatter_matrix
from ..sampling import batches
from ..types import Array
from .sums import Frame, ScatterSums

Sums = Callable[[Frame, bool], ScatterSums]
RowWeights = Callable[[Array], tuple[Array, Array]]  # u and w, from each row's distance


@dataclass(frozen=True)
class GappedRows:
    """Rows in which NaN is a gap. A row with q gaps costs a system of that size, so rows are batched by their q."""

    x: Array

    @cached_property
    def gaps(self) -> Array:
        return np.asarray(np.isnan(self.x))

    @cached_property
    def counts(self) -> Array:
        """Of the values that each row has."""
        return np.asarray(self.x.shape[1] - self.gaps.sum(axis=1))

    @cached_property
    def _batches(self) -> list[tuple[Array, Array]]:
        """Rows with as many gaps, and the columns of those."""
        width = self.x.shape[1]
        return [
            (rows, np.nonzero(self.gaps[rows])[1].reshape(len(rows), -1))
            for count in np.unique(self.counts[self.counts < width])
            for rows in batches(np.flatnonzero(self.counts == count), max((width - count) ** 2, width))
        ]

    def _conditional(self, frame: Frame, centred: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Fill the gaps of `centred` with their conditional means, and give each batch with their covariances."""
        precision = frame.transform.T @ frame.transform if self._batches else np.empty(0)
        pulls = centred @ precision if self._batches else centred
        for rows, columns in self._batches:
            blocks = precision[columns[:, :, None], columns[:, None]]
            np.einsum("gjj->gj", blocks)[:] *= 1 + 1e-14  # so that dependent columns are told by their collapse
            inverses = 1 / blocks if columns.shape[1] == 1 else np.linalg.inv(blocks)
            centred[rows[:, None], columns] = -np.einsum("gij,gj->gi", inverses, pulls[rows[:, None], columns])
            yield rows, columns, inverses

    def filled(self, frame: Frame, counted: Array | None = None) -> tuple[Array, Array]:
        """The rows less the location, with gaps filled; and the sum of the gaps' covariances in the `counted` ones."""
        centred, width = np.where(self.gaps, 0, self.x - frame.location), self.x.shape[1]
        spread = np.zeros(width * width * (counted is not None))
        for rows, columns, inverses in self._conditional(frame, centred):
            if counted is not None:
                cells = columns[:, :, None] * width + columns[:, None]
                spread += np.bincount(cells.ravel(), (inverses * counted[rows, None, None]).ravel(), width * width)
        return centred, spread.reshape(width, -1)

    def drawn(self, frame: Frame) -> Array:
        """The rows with each gap drawn from its conditional law. Conditional means alone would lie on planes."""
        normals = np.empty(self.x.shape)
        normals[self.distances(frame).argsort(kind="stable")] = np.random.default_rng(0).normal(size=self.x.shape)
        noise = solve_triangular(frame.transform, normals.T, lower=True).T
        return np.where(self.gaps, GappedRows(self.x - noise).filled(frame)[0] + noise + frame.location, self.x)

    def distances(self, frame: Frame) -> Array:
        """Each row's, among the columns that it has."""
        return row_norms(self.filled(frame)[0] @ frame.transform.T)

    def sums(self, weights: RowWeights, counted: Array) -> Sums:
        """Little and Smith's (1987), over the `counted` rows."""

        def at(frame: Frame, pole: bool) -> ScatterSums:
            centred, spread = self.filled(frame, counted)
            z = centred @ frame.transform.T
            u, w = (values * counted for values in weights(row_norms(z)))
            scaled = z * np.sqrt(u)[:, None]
            scatter = scaled.T @ scaled + frame.transform @ spread @ frame.transform.T
            return ScatterSums(scatter, float(counted.sum()), w @ z, float(w.sum()), 0.0, None)

        return at


class RowSpan:
    """Orthonormal coordinates in which a shrunk fit has few columns, however many the data has.

    The location and the unshrunk scatter lie in the space that is spanned by the rows and by the axes of the columns
    with gaps. Outside that space the shrunk scatter is a multiple of the identity, so one more coordinate, which is
    zero in every row, stands for all the other directions. Rows that span too much keep their own coordinates.
    """

    def __init__(self, rows: GappedRows) -> None:
        self.rows, (count, width), gapped = rows, rows.x.shape, rows.gaps.any(axis=0)
        self._basis: Array | None = None
        if (n_gapped := int(gapped.sum())) + count + 1 < width:
            axes = np.linalg.qr(rows.x[:, ~gapped].T)[0]
            self._basis = np.zeros((width, n_gapped + count))
            self._basis[gapped, :n_gapped], self._basis[~gapped, n_gapped:] = np.eye(n_gapped), axes
            coordinates = rows.x[:, ~gapped] @ axes
            self.rows = GappedRows(np.column_stack([rows.x[:, gapped], coordinates, np.zeros(count)]))

    def reduced(self, frame: Frame) -> Frame:
        """Project a frame of the data's columns onto the span."""
        if self._basis is None:
            return frame
        transform = block_diag(qr_factor(frame.transform @ self._basis), frame.transform.diagonal().mean())
        return Frame(np.append(frame.location @ self._basis, 0), lower_triangular(transform))

    def expanded(self, frame: Frame) -> Frame:
        """Carry a frame of the span back to the data's columns."""
        if self._basis is None:
            return frame
        within = scatter_matrix(frame.transform)
        outside = within[-1, -1]
        scatter = self._basis @ (within[:-1, :-1] - outside * np.eye(len(within) - 1)) @ self._basis.T
        np.einsum("jj->j", scatter)[:] += outside
        transform = lapack.dtrtri(np.linalg.cholesky(scatter), lower=1)[0]
        return Frame(self._basis @ frame.location[:-1], transform)


def shrunk(sums: Sums, share: float, width: int) -> Sums:
    """The sums whose solution is a `share` of the identity and the rest theirs, at a trace of m = `width`."""

    def at(frame: Frame, pole: bool) -> ScatterSums:
        found, transform = sums(frame, pole), frame.transform
        back = solve_triangular(transform, np.eye(len(transform)), lower=True, check_finite=False)
        size = ((back @ found.scatter) * back).sum() / width / found.volume
        return found._replace(
            scatter=(1 - share) / size * found.scatter + share * found.volume * transform @ transform.T
        )

    return at


def chosen_share(z: Array) -> float:
    """That of Chen, Wiesel and Hero (2011), for centred rows in which a gap is 0."""
    z = z[z.any(axis=1)]
    (n, m), directions = z.shape, z / row_norms(z)[:, None]
    products = directions @ directions.T if n < m else directions.T @ directions
    a = (m / n) ** 2 * (products * products).sum()
    excess = m * m - n * m - 2 * n + (n + 1 + 2 * (n - 1) / m) * a
    return float(min((m * m + (1 - 2 / m) * a) / excess, 1.0)) if excess > 0 and m > 1 else 1.0
