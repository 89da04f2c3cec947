"""Working columns: a well-conditioned basis of full rank for the columns of X.

Most designs are used as they stand, without a copy. One that is too ill-conditioned for its Gram matrix is
centred and orthogonalised by QR, so that every solver can rely on Gram matrices alone.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from .canonical import content_sample
from .numerics.linalg import partial_whitener, qr_factor, row_norms, whitener
from .rows import Block, MemoryRows, Rows
from .sampling import Sample, centre_and_spread, column_centres, covers_design, sample_size, share, spread_rows
from .ties import SINGLE_ROUNDING, dependence_slack, single_precision
from .types import Array

_INFLATION = 1e5  # the Gram matrix keeps about 11 digits up to this variance inflation
_DEPENDENT = 1e-13  # what is left of a dependent column, relative to the terms that cancel to give it
_FAR = 1e4  # spreads from the centre, at which a row or an offset starts to cost digits


class Singletons(NamedTuple):
    """Rows that a fit passes through whatever their y, each by a direction of θ that no other row sees."""

    block: Block  # one row stands for all its copies
    counts: Array  # of the observations that each stands for
    directions: Array  # a column for each: it moves that row's fitted value by 1
    null: Array  # as in `Basis`, for all the rows
    dependent: tuple[int, ...]


class Moments(NamedTuple):
    nobs: float
    gram: Array
    sums: Array | None  # of the columns, if none is known to be constant


@dataclass(frozen=True, kw_only=True)
class Coordinates:
    """Rows in working columns, scaled by their variance weights; and the way back: θ = origin + to_params·γ."""

    rows: Rows
    sample: Block
    fraction: float  # the share of the rows that is in `sample`
    nobs: float
    gram: Array
    to_params: Array
    null: Array  # columns span the changes of θ that leave Xθ as it is
    origin: Array | float = 0.0
    constant: Array | None = None  # the γ that gives a column of ones, if one does
    offset: float = 0.0  # what was taken from y
    y_centre: float = 0.0  # of the working y, where there is a constant
    slack: float = 1e-9  # by which a row may miss `null`, relative to its terms
    singletons: Singletons | None = None  # rows that are not among `rows`, but for which θ allows
    source: tuple[Rows, Callable[[Block], Block]] | None = None  # the original rows and their conversion, if any

    @staticmethod
    def of(block: Block, nobs: float, to_params: Array, null: Array, slack: float) -> "Coordinates":
        """For rows that are in working columns already."""
        rows = MemoryRows(block)
        fraction = share(rows, sample_size(0))
        sample, gram = spread_rows(block, fraction), rows.sum(Block.gram)
        return Coordinates(
            rows=rows,
            sample=sample,
            fraction=fraction,
            nobs=nobs,
            gram=gram,
            to_params=to_params,
            null=null,
            slack=slack,
        )

    @property
    def rank(self) -> int:
        return len(self.gram)

    def __getstate__(self) -> dict[str, object]:
        """A function that is sent to a cluster may close over the basis. It has no use for the sample."""
        return {**vars(self), **dict.fromkeys(["sample", "raw", "source", "representative", "by_content"])}

    @cached_property
    def representative(self) -> Sample:
        """A subsample that covers every direction of X. It may depend on the order of the rows."""
        if self.fraction >= 1 or covers_design(self.sample, self.gram, self.fraction):
            return Sample(MemoryRows(self.sample))
        return self.by_content

    @cached_property
    def by_content(self) -> Sample:
        """A subsample that covers every direction of X, and that holds the same rows in whatever order they came."""
        rows, working = self.source or (self.rows, lambda block: block)
        return content_sample(rows, working, self.gram, self.sample, self.fraction)

    def params(self, coefs: Array) -> Array:
        params: Array = self.origin + self.to_params @ coefs
        return params


@dataclass(frozen=True, kw_only=True)
class Basis(Coordinates):
    """Those that `find_basis` gives, with what it learns of the rows on the way."""

    dependent: tuple[int, ...]  # columns of X that earlier ones determine
    hidden: Array  # per unit of γ, the size of the terms that cancelled in making the working columns
    y_spread: float
    raw: tuple[Block, Moments]  # the sample and the sums in the original columns

    @cached_property
    def by_content(self) -> Sample:
        return Sample(MemoryRows(self.sample), None, self.raw[0].x) if self.fraction >= 1 else super().by_content

    def coefs(self, params: Array) -> Array:
        """The γ with the same fitted values as `params`."""
        if not self.dependent and self.singletons is None:
            coefs: Array = np.linalg.solve(self.to_params, params - self.origin)
            return coefs
        square = np.hstack([self.to_params, self.null, *([self.singletons.directions] if self.singletons else [])])
        return np.linalg.solve(square, params - self.origin)[: self.rank]


@dataclass(frozen=True)
class _Triangle:
    """The R of a QR factorisation, built up over blocks."""

    r: Array

    @staticmethod
    def merge(parts: Sequence["_Triangle"]) -> "_Triangle":
        return _Triangle(qr_factor(np.vstack([part.r for part in parts])))


def _convert(block: Block, shift: Array | None, transform: Array | None, offset: float) -> Block:
    x = block.x if shift is None else block.x - shift
    x = x if transform is None else (transform.T @ x.T).T
    return block._replace(x=x, y=block.y - offset if offset else block.y).scaled()


def _moments(block: Block, summed: bool) -> Moments:
    return Moments(block.nobs, block.gram(), block.moment(block.ones) if summed else None)


def find_basis(
    rows: Rows, constant: int | None, *, resistant: bool = False, centre_y: bool = True, surveyed: Moments | None = None
) -> Basis:
    """The working columns for `rows`, in which column `constant`, if any, is constant and not zero.

    A `resistant` basis suits the bulk of the rows, however far out a few others lie. `surveyed` spares the
    sums, if it is of these same rows.
    """

    def survey(block: Block) -> tuple[Moments | None, Block]:
        few = spread_rows(block, share(rows, sample_size(len(block.x.T))))
        if surveyed is not None:
            return None, few
        return _moments(block.scaled(), constant is None), few

    found, sample = rows.sum(survey)
    moments = found or surveyed
    assert moments is not None
    (nobs, gram, sums), width, raw = moments, len(moments.gram), (sample, moments)
    y_centre, y_spread = centre_and_spread(sample.y, sample.freq)
    offset = y_centre if centre_y and constant is not None and abs(y_centre) > _FAR * y_spread else 0.0
    unit = np.zeros(width)  # the θ that gives a column of ones
    if constant is not None:
        unit[constant] = 1 / sample.x[0, constant]

    shift = transform = None
    to_params, origin = np.eye(width), offset * unit
    null, hidden = to_params[:, :0], np.zeros(width)
    dependent: tuple[int, ...] = ()
    if gram.diagonal().min() < 1e-250 or whitener(gram, _INFLATION) is None:
        shift, transform, null, hidden, dependent = _orthogonalise(rows, sample, constant, resistant)
        to_params = transform - np.outer(unit, shift @ transform)
        if dependent:
            to_params, origin = shortest(to_params, null), shortest(origin, null)

    fraction, source = share(rows, sample_size(width)), None
    if transform is not None or offset or sample.root is not None:
        convert = partial(_convert, shift=shift, transform=transform, offset=offset)
        source, rows, sample = (rows, convert), rows.map(convert), convert(sample)
    ones = None if constant is None else unit
    if transform is not None:
        nobs, gram, sums = rows.sum(partial(_moments, summed=constant is None))
        if constant is not None:  # it was orthogonalised first
            ones = np.eye(len(gram))[0] * unit[constant] / transform[constant, 0]
    if sums is not None and len(gram):
        ones = _implicit_constant(rows, sample, gram, sums)
    return Basis(
        rows=rows,
        sample=sample,
        fraction=fraction,
        nobs=nobs,
        gram=gram,
        to_params=to_params,
        origin=origin,
        null=null,
        slack=dependence_slack(raw[0].x, null),
        dependent=dependent,
        constant=ones,
        offset=offset,
        hidden=hidden,
        y_centre=y_centre - offset,
        y_spread=y_spread,
        raw=raw,
        source=source,
    )


def _orthogonalise(
    rows: Rows, sample: Block, constant: int | None, resistant: bool
) -> tuple[Array, Array, Array, Array, tuple[int, ...]]:
    """Find `shift` and `transform` for which (X − shift)·transform has orthonormal columns."""
    centres, spreads = column_centres(sample)
    width = len(centres)
    order = list(range(width))
    shift = np.zeros(width)
    if constant is not None:
        shift = np.where(np.arange(width) == constant, 0, centres)
        order.insert(0, order.pop(constant))
    typical = np.maximum(np.abs(centres - shift), spreads)
    units = np.where(typical > 0, typical, 1)

    def triangle(block: Block) -> _Triangle:
        x = (block.x - shift) / units
        weights = block.ones * np.sqrt(block.weigh(np.ones(len(x))))
        if resistant:
            weights = weights / np.maximum(np.abs(x).max(axis=1) / _FAR, 1)
        return _Triangle(qr_factor(x[:, order] * weights[:, None]))

    r = rows.sum(triangle).r
    # Rounding in the data is relative to a column's size before centring.
    sizes = row_norms(r.T) + np.abs(shift / units)[order] * abs(r[0, 0])
    kept, r_kept, relations = independent_columns(r, sizes * coarseness(sample.x)[order])
    columns = np.array(order)
    transform, null = np.zeros((width, len(kept))), np.zeros((width, relations.shape[1]))
    if kept:
        transform[columns[kept]] = solve_triangular(r_kept, np.eye(len(kept)))
    null[columns] = relations
    transform, null = transform / units[:, None], null / units[:, None]
    if constant is not None:
        terms = np.abs(null[constant] * centres[constant]) + (np.abs(shift) + typical) @ np.abs(null)
        terms = terms * np.where(null != 0, coarseness(sample.x)[:, None] / 100, 1).max(axis=0).clip(1)
        null[constant] -= shift @ null / centres[constant]
        null[constant, np.abs(null[constant] * centres[constant]) < 100 * _DEPENDENT * terms] = 0
    dependent = tuple(sorted(set(order) - set(columns[kept].tolist())))
    return shift, transform, null, (np.abs(shift) + typical) @ np.abs(transform), dependent


def coarseness(x: Array) -> Array:
    """What multiplies each column's size in `independent_columns`, for the precision in which it came."""
    return np.where(single_precision(x), SINGLE_ROUNDING / _DEPENDENT, 1.0)


def independent_columns(r: Array, sizes: Array) -> tuple[list[int], Array, Array]:
    """Keep each column of `r` that earlier ones do not determine.

    Returns those columns, their triangular factor, and for each other column the relation that gives it.
    """
    q, triangle = np.zeros((min(r.shape), len(r))), np.zeros((min(r.shape), min(r.shape)))
    kept: list[int] = []
    relations = []
    for j, column in enumerate(r.T):
        k = len(kept)
        along = q[:k] @ column
        along += q[:k] @ (column - along @ q[:k])  # Gram-Schmidt needs a second sweep
        rest = column - along @ q[:k]
        relation = np.zeros(len(sizes))
        relation[j] = 1
        if kept:
            relation[kept] = -solve_triangular(triangle[:k, :k], along, check_finite=False)
        length, terms = np.linalg.norm(rest), np.abs(relation) * sizes
        if k < len(q) and length > _DEPENDENT * terms.sum():
            q[k], triangle[:k, k], triangle[k, k] = rest / length, along, length
            kept.append(j)
        else:
            # A column takes no part if leaving it out would add no more than rounding.
            rounding = _DEPENDENT * terms.sum()
            idle = np.abs(relation) * row_norms(r.T) < (
                rounding if length > 1e-10 * np.linalg.norm(column) else 100 * rounding
            )
            idle[j] = False
            relations.append(np.where(idle, 0, relation))
    return kept, triangle[: len(kept), : len(kept)], np.reshape(relations, (-1, len(sizes))).T


def shortest(params: Array, null: Array) -> Array:
    """The parameters of least Euclidean norm that have the same fitted values."""
    involved = null.any(axis=1)
    directions = null[involved] / row_norms(null.T)
    least = params.copy()
    for _ in range(2):  # the second round recovers what cancellation lost when units differ widely
        least[involved] -= directions @ np.linalg.lstsq(directions, least[involved], rcond=None)[0]
    return least


def _implicit_constant(rows: Rows, sample: Block, gram: Array, sums: Array) -> Array | None:
    """The γ that gives a column of ones, as a full set of dummies does."""
    root = partial_whitener(gram)
    coefs: Array = root @ (sums @ root)

    def misses(block: Block) -> int:
        return int(np.count_nonzero(np.abs(block.x @ coefs / block.ones - 1) > 1e-9))

    return None if misses(sample) or rows.sum(misses) else coefs
