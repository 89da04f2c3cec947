"""The stages of a fit of location and scatter: working columns, start, iteration and size."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import special
from scipy.linalg import solve_triangular

from .._choices.scatter_weights import (
    MCD,
    Bisquare,
    Custom,
    Family,
    HighBreakdown,
    Tyler,
    bisquare_tuning,
    distance_cutoff,
    normal_correction,
    scatter_equations,
    scatter_functions,
)
from .._core import Array, Basis, Block, Rows, find_basis, median
from .._core.numerics.linalg import lower_triangular, partial_whitener, row_norms, scatter_matrix
from .._core.sampling import column_centres, share, spread_rows
from .._core.scatter import canonical, irls, s_search
from .._core.scatter.ellipsoids import least_determinant
from .._core.scatter.gaps import GappedRows
from .._core.scatter.mcd import Flat
from .._core.scatter.sums import AT_CENTRE, Frame
from .._support import FitWarning, Monitor, quoted
from .mcd import fit_mcd, search_samples
from .scatter_loop import Degenerate, crowded_columns, dependence_error
from .scatter_ties import check_ties

_ROUGHLY = irls.Settings(tol=1e-4, maxiter=100)  # enough to tell candidates apart
_OVERRULED = (
    "There is a solution of smaller determinant, but it absorbs a tight cluster of outlying rows. This is the "
    "solution that rejects the cluster."
)


class TooFewRows(ValueError):
    """For a breakdown point."""


@dataclass(frozen=True)
class ScatterFit:
    weights: Family
    label: str
    v: str
    method: str
    location: Array
    transform: Array
    correction: float
    classical_location: Array
    classical_cov: Array
    nobs: float
    n_iter: int
    converged: bool
    fit_warnings: list[FitWarning]
    notes: list[str]
    kept: Frame | None = None  # of the MCD: the rows that it keeps are those within a distance of 1
    marked: float = 0.0  # the share of a sample that lies beyond the cut-off; only a new fit has it
    shrinkage: float = 0.0
    log_distances: tuple[float, float] | None = None  # if it is shrunk: their centre and spread, over the median of χ

    @property
    def cov(self) -> Array:
        return self.correction * scatter_matrix(self.transform)

    def cutoff(self, alpha: float = 0.025, count: int | None = None) -> float:
        """For a row that has `count` values; by default all."""
        count = count or len(self.location)
        if self.log_distances is None:
            return distance_cutoff(self.weights, self.nobs, count, alpha)
        centre, spread = self.log_distances
        widening = (len(self.location) / count) ** 0.5
        return float(np.exp(centre - special.ndtri(alpha) * spread * widening) * median_distance(count))

    def by_count(self, x: Array, function: Callable[[int, Array], Array | float]) -> Array:
        """`function` of each number of values that rows have, and of the mask of those rows."""
        counts, values = x.shape[1] - np.isnan(x).sum(axis=1), np.empty(len(x))
        for count in np.flatnonzero(np.bincount(counts)).tolist():
            values[counts == count] = function(count, counts == count)
        return values

    def cutoffs(self, x: Array, alpha: float = 0.025) -> Array:
        return self.by_count(x, lambda count, _: self.cutoff(alpha, count))

    @property
    def frame(self) -> Frame:
        """That of the corrected covariance."""
        return Frame(self.location, self.transform / self.correction**0.5)

    def centred(self, x: Array) -> Array:
        """The rows less the location, with any gaps filled by their conditional means."""
        return GappedRows(x).filled(self.frame)[0] if np.isnan(x).any() else x - self.location

    def distances(self, x: Array) -> Array:
        """Mahalanobis distances under the corrected covariance, among the columns that each row has."""
        return row_norms(self.centred(x) @ (self.transform.T / self.correction**0.5))

    def classical_distances(self, x: Array) -> Array:
        return row_norms((x - self.classical_location) @ partial_whitener(self.classical_cov))

    def row_weights(self, block: Block) -> Array:
        x, width = block.x, len(self.location)
        if self.kept is not None:
            return (row_norms((x - self.kept.location) @ self.kept.transform.T) < 1) * 1.0
        if isinstance(self.weights, MCD):  # from rows with gaps
            return (self.distances(x) <= self.cutoffs(x)) * 1.0
        t = np.maximum(self.distances(x) * self.correction**0.5, AT_CENTRE)

        def weights(count: int, rows: Array) -> Array:
            ratio = 1.0 if count == width else own_size(self.weights, count) / own_size(self.weights, width)
            return scatter_functions(self.weights, count).values(t[rows] * ratio)[0]

        return self.by_count(x, weights)


def own_size(family: Family, count: int) -> float:
    """τ for rows with `count` values."""
    return 1.0 if isinstance(family, Tyler) else float((built_in_correction(family, count, "one") or 1.0) ** 0.5)


def _without_constant(block: Block) -> Block:
    return block._replace(x=block.x[:, 1:])


class _WorkingColumns:
    """The working columns, shift + x[order]·stretch, and frames carried to and from them."""

    def __init__(self, basis: Basis, order: Array) -> None:
        self._shift, self._stretch = basis.to_params[0, 1:], basis.to_params[1:, 1:]
        self._order, self.places = order, order.argsort()

    def _location(self, location: Array) -> Array:
        ordered = solve_triangular(self._stretch, location - self._shift, trans="T", check_finite=False)
        return np.asarray(ordered[self.places])

    def direction(self, direction: Array) -> Array:
        """Express a linear combination of the working columns in the original columns."""
        return np.asarray((direction @ self._stretch.T)[..., self.places])

    def original(self, frame: Frame) -> Frame:
        return Frame(self._location(frame.location), lower_triangular(self.direction(frame.transform)))

    def moments(self, mean: Array, cov: Array) -> tuple[Array, Array]:
        back = solve_triangular(self._stretch.T, np.eye(len(mean)), lower=True)[self.places]
        return self._location(mean), back @ cov @ back.T

    def working(self, frame: Frame) -> Frame:
        transform = solve_triangular(self._stretch, frame.transform[:, self._order].T).T
        return Frame(self._shift + frame.location[self._order] @ self._stretch, lower_triangular(transform))


def _classical(basis: Basis) -> tuple[Array, Array]:
    """The mean of the working columns and their covariance, with the divisor n, from the Gram matrix of (1, x)."""
    mean = basis.gram[0, 1:] / (basis.gram[0, 0] * basis.nobs) ** 0.5
    return mean, basis.gram[1:, 1:] / basis.nobs - np.outer(mean, mean)


def _find_working_columns(rows: Rows, names: list[Any], searched: bool) -> tuple[Rows, Basis, _WorkingColumns]:
    """Return the rows in working columns, with their basis. A `searched` estimate gets the canonical order."""

    def basis_of(rows: Rows) -> Basis:
        return find_basis(rows.viewed(Block.with_constant), 0, resistant=True, centre_y=False)

    basis, order = basis_of(rows), np.arange(len(names))
    if basis.dependent:
        raise dependence_error(basis, names, skip=1)
    if searched:
        means, cov = _WorkingColumns(basis, order).moments(*_classical(basis))
        order = canonical.column_order(rows, means, np.sqrt(cov.diagonal()))
        basis = basis_of(rows := canonical.rearranged(rows, order))
        if basis.dependent:  # the columns are collinear to within rounding, and only this order shows it
            error = dependence_error(basis, [names[j] for j in order], skip=1)
            raise Degenerate(str(error), order[error.columns].tolist(), dependent=True)
    as_given = np.array_equal(basis.to_params, np.eye(len(names) + 1))
    return rows if as_given else basis.rows.map(_without_constant), basis, _WorkingColumns(basis, order)


@lru_cache(maxsize=1024)
def built_in_correction(family: Family, m: int, v: str) -> float | None:
    return normal_correction(scatter_equations(family, m, v), m)


def _refuse_collapse(rows: Rows, names: list[Any], nobs: float, family: HighBreakdown) -> None:
    """Such an estimate collapses onto any plane that holds all but `breakdown` of the rows."""
    breakdown, label = family.breakdown, scatter_functions(family, len(names)).label
    if nobs * (1 - breakdown) <= len(names):
        raise TooFewRows(
            f"Too few rows: {label} needs more than {len(names) / (1 - breakdown):g} for "
            f"{len(names)} columns; got {nobs:g}. Use a lower breakdown, or fewer columns."
        )
    shares = _tied_shares(rows, nobs)[:-1]
    if len(tied := np.flatnonzero(shares >= 1 - breakdown)):
        raise _tied(
            names, tied, shares[tied].min(), f"{label} gives it no spread. Leave it out, or use a lower breakdown"
        )


def _tied_shares(rows: Rows, nobs: float) -> Array:
    """The share of rows at each column's median, and last the share that is at all of them."""
    fraction = share(rows, 1000)
    centres = column_centres(rows.sum(lambda block: spread_rows(block, fraction)))[0]

    def counts(block: Block) -> Array:
        tied = block.x == centres
        return np.asarray(block.weigh(np.ones(len(tied))) @ np.column_stack([tied, tied.all(axis=1)]))

    return rows.sum(counts) / nobs


def _tied(names: list[Any], tied: Array, part: float, outcome: str) -> Degenerate:
    message = f"{quoted([names[j] for j in tied])} has one value in {part:.0%} of the rows or more, so {outcome}."
    return Degenerate(message, tied.tolist())


def fit(
    rows: Rows,
    names: list[Any],
    family: Family,
    settings: irls.Settings,
    monitor: Monitor,
    v: str = "one",
    consistency: bool | float = True,
    start: tuple[Array | None, Array | None] = (None, None),
    warn_of_ties: bool = False,
) -> ScatterFit:
    """Fit `rows`, starting from the location and the transform of `start` where they are given."""
    m, (location, transform) = len(names), start
    equations = scatter_equations(family, m, v)
    working, basis, columns = _find_working_columns(rows, names, searched=isinstance(family, HighBreakdown))
    sample = basis.representative.rows.map(_without_constant)

    natural = irls.rough_frame(sample.data, centred=True)
    natural = natural._replace(transform=natural.transform / (_median_ratio(sample, natural) or 1.0))
    given = None
    if location is not None or transform is not None:
        own = columns.original(natural)
        given = Frame(own.location if location is None else location, own.transform if transform is None else transform)
        given = columns.working(given)

    def report(iteration: int, frame: Frame, change: float) -> None:
        estimates = tuple(columns.original(frame)) if monitor.has_callback else None
        monitor.iteration("scatter", iteration, estimates, change)

    settings, overruled = replace(settings, report=report), False
    if isinstance(family, Tyler) and (alike := _tied_shares(rows, basis.nobs)[-1]) > 0.5:
        raise _tied(names, np.arange(m), alike, "Tyler's weights give it no spread. Use other weights")
    if isinstance(family, HighBreakdown):
        _refuse_collapse(rows, names, basis.nobs, family)
        monitor.stage = "searching for a start"
    kept, factor, (mean, cov) = None, None, _classical(basis)
    if isinstance(family, MCD):
        try:
            solution, kept, factor, overruled = fit_mcd(
                working, Frame(mean, partial_whitener(cov).T), natural, family, basis.nobs, settings, given
            )
        except Flat as flat:
            raise _crowded(flat.direction, natural, columns, names, family) from None
    elif isinstance(family, Bisquare):
        middle, few = search_samples(working, Frame(mean, partial_whitener(cov).T))
        frames, overruled = s_search.search(few, family.breakdown, bisquare_tuning(family.breakdown, m), given)
        found = least_determinant(frames, lambda frame: irls.solve(middle, equations, frame, _ROUGHLY).frame)
        ratio, direction = irls.stretch_between(natural, found)
        if not ratio < 1e6:
            raise _crowded(direction, natural, columns, names, family)
        solution = irls.solve_from_sample(working, middle, equations, found, settings)
    elif given is None:
        solution = irls.solve_from_sample(working, sample, equations, natural, settings)
    else:
        solution = irls.solve_from_given(working, sample.data, equations, given, natural, settings)

    fit_warnings = []
    if not solution.converged:
        advice = "Raise maxiter."
        if solution.stretched is not None:
            error = _crowded(solution.stretched, natural, columns, names, family)
            if solution.collapsed:
                raise error
            advice = str(error)
        message = (
            f"The location and scatter did not converge in {solution.n_iter} iterations; the last is kept. {advice}"
        )
        fit_warnings.append(FitWarning("not_converged", message))

    frame = solution.frame
    if isinstance(family, Tyler):
        frame = _tyler_size(working, frame, v)
    correction = (factor or _correction(working, frame, family, v)) if consistency is True else float(consistency or 1)
    ratio, direction = irls.stretch_between(
        natural, frame._replace(transform=frame.transform / (correction**0.5 or 1e-100))
    )
    if consistency is True and not ratio < 1e12:
        raise _crowded(direction, natural, columns, names, family)
    limit = distance_cutoff(family, basis.nobs, m, 0.025)
    result = ScatterFit(
        family,
        scatter_functions(family, m).label,
        v,
        settings.method,
        *columns.original(frame),
        correction,
        *columns.moments(mean, cov * (basis.nobs / (basis.nobs - 1))),
        basis.nobs,
        solution.n_iter,
        solution.converged,
        fit_warnings,
        [_OVERRULED] * overruled,
        kept and columns.original(kept),
        sample.data.total(frame.distances(sample.data.x) > limit * correction**0.5) / sample.data.nobs,
    )
    if warn_of_ties:
        fit_warnings = fit_warnings + check_ties(
            basis.raw[0].x[:, 1 + columns.places], names, result.frame, result.marked
        )
    return replace(result, fit_warnings=fit_warnings)


def _median_ratio(rows: Rows, frame: Frame) -> float:
    return median(rows, lambda block: frame.distances(block.x)) / median_distance(len(frame.location))


def _tyler_size(rows: Rows, frame: Frame, v: str) -> Frame:
    """With v = u the size makes mean u = 1. With v = 1 any size would do, and we take the consistent one."""

    def sums(block: Block) -> tuple[float, float]:
        t = frame.distances(block.x)
        return block.total(np.where(t < AT_CENTRE, 0, len(frame.location) / (t * t))), block.nobs

    factor = np.divide(*rows.sum(sums)) ** 0.5 if v == "u" else 1 / _median_ratio(rows, frame)
    return frame._replace(transform=frame.transform * factor)


def _correction(rows: Rows, frame: Frame, family: Family, v: str) -> float:
    """τ² for consistency at the normal."""
    m = len(frame.location)
    if isinstance(family, Bisquare):  # it is tuned to need none
        return 1.0
    if isinstance(family, Custom):  # a user's functions may have changed since the last fit
        return normal_correction(scatter_equations(family, m, v), m) or _median_ratio(rows, frame) ** 2
    return built_in_correction(family, m, v) or _median_ratio(rows, frame) ** 2


def median_distance(m: int) -> float:
    return float(special.chdtri(m, 0.5) ** 0.5)


def _crowded(direction: Array, start: Frame, columns: _WorkingColumns, names: list[Any], family: Family) -> Degenerate:
    units, label = columns.original(start).transform, scatter_functions(family, len(names)).label
    crowded = crowded_columns(columns.direction(direction), units)
    return Degenerate(
        f"Too many rows share a value of {quoted([names[j] for j in crowded])}, or of a combination of them, for "
        f"{label} to give them a spread. Leave such columns out, or use weights that withstand more ties, such as "
        "robust_cov.StudentT(df=30).",
        crowded,
    )
