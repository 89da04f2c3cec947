"""Small dense matrices. Every rank decision here is independent of the columns' units."""

import numpy as np
from scipy.linalg import lapack, solve_triangular

from ..types import Array

_SINGULAR = 1e-12  # an eigenvalue this far below the largest is rounding
_TINY, _MANY = 6, 150  # columns and systems, for which eliminating in all at once beats a LAPACK call for each


def whitener(matrix: Array, inflation: float = 1 / _SINGULAR) -> Array | None:
    """The upper triangular W with Wᵀ·matrix·W = I.

    None if `matrix` is not positive definite, or if a variance inflation factor exceeds `inflation`.
    """
    factor, failed = lapack.dpotrf(matrix)
    if failed:
        return None
    inverse: Array = lapack.dtrtri(factor)[0]
    return inverse if (matrix.diagonal() * (inverse * inverse).sum(axis=1)).max() < inflation else None


def spectrum(matrix: Array) -> tuple[Array, Array, Array]:
    """Split a symmetric matrix M: (values, V, N) with VᵀMV = diag(values), none zero, and MN = 0."""
    size = np.sqrt(np.abs(matrix.diagonal()))
    size[size == 0] = size.max() or 1.0
    values, vectors = np.linalg.eigh(np.nan_to_num(matrix / size / size[:, None], posinf=0, neginf=0))
    vectors /= size[:, None]
    kept = np.abs(values) > _SINGULAR * np.abs(values).max()
    return values[kept], vectors[:, kept], vectors[:, ~kept]


def partial_whitener(matrix: Array) -> Array:
    """`whitener` for a semi-definite matrix: W has a column for each direction that `matrix` determines."""
    root = whitener(matrix)
    if root is not None:
        return root
    values, vectors, _ = spectrum(matrix)
    scaled: Array = vectors[:, values > 0] / np.sqrt(values[values > 0])
    return scaled


def least_change_whitener(matrix: Array, metric: Array) -> Array:
    """Return a `partial_whitener` whose steps are the shortest in `metric`, and so are the same in every basis."""
    if (root := whitener(matrix)) is not None:
        return root
    values, vectors, null = spectrum(matrix)
    root = vectors[:, values > 0] / np.sqrt(values[values > 0])
    if null.size:
        null = null @ partial_whitener(null.T @ metric @ null)
    return np.asarray(root - null @ (null.T @ metric @ root))


def invert(matrix: Array) -> tuple[Array, Array]:
    """A generalised inverse of a symmetric matrix, and the directions in which it is singular."""
    root = whitener(matrix)
    if root is not None:
        return root @ root.T, root[:, :0]
    values, vectors, null = spectrum(matrix)
    return (vectors / values) @ vectors.T, null


def qr_factor(matrix: Array) -> Array:
    """The R of a QR factorisation."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def cross(left: Array, right: Array) -> Array:
    """leftᵀ·right, summed over many rows. `left` may be a vector.

    NumPy keeps the interpreter lock through a product whose result has 500 entries or fewer, which would
    leave our other threads idle. A stack of partial products is large enough to release it.
    """
    if len(right) < 8192 or (pieces := 500 // (left[0].size * right[0].size) + 1) == 1:
        product: Array = left.T @ right
        return product
    even = len(right) // pieces * pieces
    lefts, rights = (values[:even].reshape(pieces, even // pieces, -1) for values in (left, right))
    product = (lefts.transpose(0, 2, 1) @ rights).sum(axis=0)
    return np.asarray(product.reshape(left.shape[1:] + right.shape[1:]) + left[even:].T @ right[even:])


def symmetric_gram(x: Array, weights: Array) -> Array:
    """Σ weight·x xᵀ, from the rows whose weight is not zero, and in a form that lets NumPy compute only half."""
    gram, count = np.zeros((x.shape[1],) * 2), max(2**17 // x.shape[1], 512)  # of the rows that fit the cache
    for sign, rows in ((1, np.flatnonzero(~(weights <= 0))), (-1, np.flatnonzero(weights < 0))):
        for start in range(0, len(rows), count):
            part = rows[start : start + count]
            scaled = x.take(part, 0) if x.flags.c_contiguous else x[part]
            scaled *= np.sqrt(sign * weights[part])[:, None]
            gram += sign * (scaled.T @ scaled)
    return gram


def row_norms(matrix: Array) -> Array:
    norms: Array = np.sqrt(np.einsum("...j,...j->...", matrix, matrix))
    return norms


def solve_each(matrices: Array, vectors: Array) -> Array:
    """Solve a stack of semi-definite systems. A slight ridge keeps singular ones from failing the rest."""
    diagonal, width = np.einsum("...jj->...j", matrices), vectors.shape[-1]
    diagonal += 1e-12 * diagonal + 1e-200
    if width > _TINY or vectors.size <= _MANY * width:
        return np.asarray(np.linalg.solve(matrices, vectors[..., None])[..., 0])
    rows = np.empty((width, width + 1, vectors.size // width))
    rows[:, :width], rows[:, width] = matrices.reshape(-1, width, width).T, vectors.reshape(-1, width).T
    for j in range(width):  # a semi-definite matrix needs no pivoting
        lead = rows[j, j + 1 :] / rows[j, j]
        rows[:, j + 1 :] -= rows[:, j, None] * lead
        rows[j, j + 1 :] = lead
    return rows[:, width].T.reshape(vectors.shape)


def lower_triangular(transform: Array) -> Array:
    """The lower triangular matrix, with a positive diagonal, that gives the same distances."""
    if transform.shape[0] != transform.shape[1]:
        return transform
    if np.triu(transform, 1).any():
        transform = qr_factor(transform[::-1, ::-1])[::-1, ::-1]
    signed: Array = transform * np.sign(transform.diagonal())[:, None] + 0.0
    return signed


def scatter_matrix(transform: Array) -> Array:
    """(AᵀA)⁻¹."""
    inverse = solve_triangular(transform, np.eye(len(transform)), lower=True, check_finite=False)
    product: Array = inverse @ inverse.T
    return product


def correlation(matrix: Array) -> Array:
    spreads = np.sqrt(matrix.diagonal())
    scaled: Array = matrix / spreads / spreads[:, None]
    np.fill_diagonal(scaled, 1)
    return scaled
