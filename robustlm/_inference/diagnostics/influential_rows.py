"""Whether a few rows far out in x decide a coefficient.

Only a refit without them can tell, and that is dear. So three cheaper tests come first, each of which clears most
of the fits that reach it: the columns' variances, a count of far rows, and one step away from them.
"""

from dataclasses import dataclass

import numpy as np

from ..._core import Array, Basis, Block, MemoryRows, Rows, residuals
from ..._core.numerics.linalg import invert, row_norms
from ..._core.sampling import centre_and_spread
from ..._estimation import regression
from ..._estimation.estimators import Choices
from ..._estimation.fitted import FittedPlane, WorkingFit
from ..._estimation.kinds import kind_of
from ..._estimation.stages import Options
from ..._input.dataset import Dataset
from ..._input.layout import Layout
from ..._support import Monitor, Trouble, quoted
from ..covariance.cov_types import check_covariance
from ..covariance.standard_errors import infer

_FAR = 5.0  # robust standard deviations from a column's median
_FEW = 0.2  # of the rows
_INFLATED = 1.4  # a column's mean square over its robust variance
_NOTABLE = 0.1  # one step in a coefficient, over its value
_DECISIVE = 0.5  # the change in a coefficient, over the larger of its two values
_SIGNIFICANT = 4.0  # the same change, in standard errors


@dataclass(frozen=True)
class _FarRows:
    columns: Array
    centres: Array
    spreads: Array

    def distances(self, block: Block) -> Array:
        return np.asarray(np.abs(block.x[:, self.columns] - self.centres) / self.spreads)

    def mask(self, block: Block) -> Array:
        return np.asarray((self.distances(block) > _FAR).any(axis=1))

    def only(self, which: Array) -> "_FarRows":
        return _FarRows(self.columns[which], self.centres[which], self.spreads[which])


def _inflated_columns(sample: Block, gram: Array, constant: int | None, layout: Layout) -> _FarRows:
    """The columns whose variance is well above that of the bulk of their rows."""

    def inflated(columns: Array | slice, centres: Array, spreads: Array) -> Array:
        if constant is None:
            return spreads > 0
        squares, sums = gram.diagonal()[columns], gram[constant, columns] / sample.x[0, constant]
        mass = gram[constant, constant] / sample.x[0, constant] ** 2
        about = squares - 2 * centres * sums + centres**2 * mass + 1e-13 * squares  # with what rounding may hide
        return np.asarray(~(about <= _INFLATED * mass * spreads**2))

    some = np.sort(sample.x[:: len(sample.x) // 256 | 1], axis=0)
    low, centres, high = some[[len(some) // 4, len(some) // 2, 3 * len(some) // 4]]
    wide = inflated(slice(None), centres, (high - low) / 1.349) | (high == low)
    wide[layout.flat + [factor.column for factor in layout.factors if factor.upper is not None]] = False
    columns = np.flatnonzero(wide[: len(layout.names)])
    found = np.reshape([_bulk(sample, j) for j in columns.tolist()], (-1, 2))
    far = _FarRows(columns, found[:, 0], 1.4826 * found[:, 1])
    return far.only(inflated(columns, far.centres, far.spreads) & (far.spreads > 0)) if len(columns) else far


def _bulk(sample: Block, column: int) -> tuple[float, float]:
    values = sample.x[:, column]
    if np.count_nonzero(values) < len(values) / 3:  # a dummy, or a slope for one level: spare it the medians of zeros
        return 0.0, float(np.median(np.abs(values[values != 0]))) if values.any() else 0.0
    return centre_and_spread(values, sample.freq)


def _few_far_rows(rows: Rows, far: _FarRows) -> _FarRows:
    """Those of the columns in which some rows, but only a few, are far out."""

    def sums(block: Block) -> tuple[float, Array, float, list[Array]]:
        distances = far.distances(block)
        beyond = distances > _FAR
        counts = block.weigh(np.ones(len(beyond))) @ beyond
        return block.nobs, counts, block.total(np.asarray(beyond.any(axis=1))), [distances.max(axis=0)]

    nobs, counts, together, furthest = rows.sum(sums)
    chosen = np.flatnonzero((counts > 0) & (counts <= max(_FEW * nobs, 1)))
    if together > 0.4 * nobs:  # too many to drop at once
        chosen = chosen[np.argsort(-np.max(furthest, axis=0)[chosen])]
        chosen = chosen[counts[chosen].cumsum() <= 0.4 * nobs]
    return far.only(chosen)


def _step(rows: Rows, layout: Layout, plane: FittedPlane, far: _FarRows) -> tuple[Array, Array, int]:
    """The size of a Newton step on the other rows alone, its noise, and the rank of those rows."""
    kind, muted = kind_of(layout), rows.map(lambda block: block._replace(freq=block.weigh(1.0 - far.mask(block))))
    try:
        basis = kind.as_dense(kind.fit_rows(muted, plane.estimator, lone=False), plane)
    except ValueError:  # too few rows are left to say anything
        return np.zeros(len(far.columns)), np.zeros(len(far.columns)), 0
    point = WorkingFit(basis, plane.norm, plane.estimator.weighting, basis.coefs(plane.params), plane.scale)

    def sums(block: Block) -> tuple[Array, float, float]:
        resid, weights = residuals(block, point.coefs), point.reweighting(block)
        return block.moment(weights * resid), block.total(weights), block.total((weights * resid) ** 2)

    score, mass, squares = basis.rows.sum(sums)
    loadings = basis.to_params[far.columns] @ invert(basis.gram)[0] * (basis.nobs / (mass or 1.0))
    step, noise = (
        np.abs(loadings @ score),
        np.sqrt(np.abs((loadings @ basis.gram * loadings).sum(axis=1)) * squares / basis.nobs),
    )
    return step, noise, basis.rank


def _would_move(rows: Rows, layout: Layout, plane: FittedPlane, far: _FarRows) -> bool:
    step, noise, _ = _step(rows, layout, plane, far)
    return bool(((step > 1.5 * noise) & (step > _NOTABLE * np.abs(plane.params[far.columns]))).any())


def _cleared_by_sample(point: WorkingFit, layout: Layout, plane: FittedPlane, far: _FarRows) -> bool:
    """Whether the subsample of a large fit shows already that no step would be long enough."""
    if point.basis.fraction >= 1 or not isinstance(point.basis, Basis):  # a sample holds no level whole
        return False
    sample = point.basis.raw[0]
    beyond = far.distances(sample) > _FAR
    crowded = (
        max(sample.total(np.asarray(beyond.any(axis=1))) / 2, *map(sample.total, beyond.T)) > 0.8 * _FEW * sample.nobs
    )
    if crowded:  # `_few_far_rows` might then choose among the columns
        return False
    step, noise, rank = _step(MemoryRows(sample), layout, plane, far)
    return rank == point.basis.rank and bool((step + 5 * noise < _NOTABLE * np.abs(plane.params[far.columns])).all())


def _row_labels(data: Dataset, far: _FarRows, most: int = 8) -> str:
    table = data.per_row(lambda block: row_norms(far.distances(block))[:, None], ["distance"])
    beyond = table[table["distance"] > _FAR]
    count, worst = len(beyond), beyond.nlargest(most, "distance")
    labels = (worst.compute() if data.layout.lazy else worst).index
    return f"{count:,} row(s) ({quoted(labels)}{', ...' * (count > most)})"


def influential_rows(
    data: Dataset, rows: Rows, choices: Choices, options: Options, plane: FittedPlane, point: WorkingFit
) -> list[Trouble]:
    layout = data.layout
    if plane.estimator.s_start or not plane.scale:
        return []
    if not len((far := _inflated_columns(*kind_of(layout).raw_moments(rows, point), layout)).columns):
        return []
    if _cleared_by_sample(point, layout, plane, far):
        return []
    far = _few_far_rows(rows, far)
    if not len(far.columns) or not _would_move(rows, layout, plane, far):
        return []
    others, fresh = rows.map(lambda block: block.take(~far.mask(block))), options._replace(start_params=None, tol=1e-6)
    try:
        refit = regression.fit(data, others, choices, fresh, Monitor())[1]
    except ValueError:  # without them there is no fit to compare
        return []
    # The larger of two standard errors, so that neither unequal variances nor a small sample raises an alarm.
    names = ["HC1"] if layout.sampled else ["HC1", "H1"]
    without = [infer(refit, check_covariance(name, None, plane.estimator), layout, True).estimates for name in names]
    before, after = plane.params[far.columns], without[0].params[far.columns]
    change = np.abs(after - before)
    errors = change / np.fmax.reduce([estimates.bse[far.columns] for estimates in without])
    if not refit.scale:  # the others lie exactly on a plane
        errors = np.where(change > 0, np.inf, 0)
    decided = np.flatnonzero((errors > _SIGNIFICANT) & (change > _DECISIVE * np.maximum(np.abs(before), np.abs(after))))
    parts = [
        f"{_row_labels(data, far.only(np.array([i])))} far out in {layout.names[far.columns[i]]!r} decide its "
        f"coefficient: it is {before[i]:.4g} with them and {after[i]:.4g} without."
        for i in decided[np.argsort(-errors[decided])][:3]
    ]
    advice = "Check those rows for a code that means missing; estimator='mm' withstands them."
    return [Trouble("influential_rows", " ".join([*parts, advice]))] if parts else []
