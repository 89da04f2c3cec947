"""A fit of location and scatter to rows with gaps, or with a shape that is shrunk. Both work in units of the MADs."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from .._choices.scatter_weights import (
    MCD,
    Bisquare,
    Custom,
    Family,
    Huber,
    Tyler,
    distance_cutoff,
    scatter_equations,
    scatter_functions,
    shrinks,
)
from .._core import Array, Block, MemoryRows
from .._core.numerics.linalg import lower_triangular
from .._core.numerics.quadrature import NORMAL_QUARTILE
from .._core.sampling import centre_and_spread
from .._core.scatter import canonical, irls, mcd
from .._core.scatter.gaps import GappedRows, RowSpan, RowWeights, Sums, chosen_share, shrunk
from .._core.scatter.sums import AT_CENTRE, Frame, Summer
from .._support import FitWarning, Monitor, quoted
from . import scatter
from .scatter_loop import Degenerate, crowded_columns
from .scatter_ties import check_ties

_LEAST_DISTANCE = 0.02  # a row with few values often lies near the centre, where Tyler's weights have a pole
_SPARSE = 0.1  # the share of the rows, below which a column's values are few
_FEW_PAIRS = 10  # rows that have both of two columns, if they are also under that share
_REWEIGHTINGS = 30
_SINGULAR = 1e5  # how much further one direction may be stretched than another, before it is taken to have no spread


def refuse_unsupported(family: Family, v: str, gaps: bool) -> None:
    if gaps and (isinstance(family, Bisquare | Custom) or (isinstance(family, MCD) and not family.reweight)):
        raise ValueError(
            f"{family!r} cannot take rows with gaps, since it has no rule for rows of fewer columns. Use 'huber', "
            "'minimax', 't', 'tyler' or 'mcd', or pass missing='drop'."
        )
    if v != "one":
        raise ValueError("v='u' does not go with gaps or shrinkage, whose sums are means over the rows. Leave v='one'.")


def _coverage(rows: GappedRows, names: list[Any], shrinking: bool) -> list[FitWarning]:
    """Refuse columns of which too little is seen. Shrinkage makes up for that, so it is then only a doubt."""
    seen = 1.0 - rows.gaps
    together, doubts = seen.T @ seen, []
    counts = together.diagonal()
    if not shrinking and len(few := np.flatnonzero(counts <= len(names))):
        raise Degenerate(
            f"{quoted([names[j] for j in few])} is nearly all missing: it has as few as {counts.min():g} values, "
            "and needs more than there are columns. Leave it out, or use Tyler(shrinkage='auto')."
        )
    if len(few := np.flatnonzero(counts < _SPARSE * len(seen))):
        doubts.append(f"{quoted([names[j] for j in few])} is nearly all missing, so its estimates rest on few values.")
    pair = " and ".join(repr(names[j]) for j in np.unravel_index(together.argmin(), together.shape))
    if not (least := together.min()):
        doubts.append(f"{pair} are never seen in one row, so nothing tells their covariance.")
        if not shrinking:
            raise Degenerate(f"{doubts[-1]} Leave one of them out.")
    elif not doubts and least < min(_FEW_PAIRS, _SPARSE * len(seen)):
        doubts.append(f"{pair} are seen together in only {least:g} row(s), so their covariance is little known.")
    remedy = "Leave out a column that is named here, or do not rely on those estimates."
    return [FitWarning("many_dropped", " ".join([*doubts, remedy]))] if doubts else []


def _row_weights(family: Family, counts: Array) -> RowWeights:
    """Each row is weighed as a complete row with its number of columns would be, consistency factor included."""
    groups = [
        (np.flatnonzero(counts == count), scatter_functions(family, count).values, scatter.own_size(family, count))
        for count in np.unique(counts).tolist()
    ]

    def weights(distances: Array) -> tuple[Array, Array]:
        u, w = np.empty((2, len(distances)))
        for rows, values, size in groups:
            u[rows] = size * size * values(size * np.maximum(distances[rows], AT_CENTRE))[0]
            w[rows] = values(size * np.maximum(distances[rows], _LEAST_DISTANCE))[1]
        return u, w

    return weights


def _per_count(counts: Array, function: Any) -> Array:
    distinct, places = np.unique(counts, return_inverse=True)
    return np.asarray(np.array([function(count) for count in distinct.tolist()])[places])


def _solve(rows: GappedRows, sums: Sums, start: Frame, settings: irls.Settings, family: Family) -> irls.ScatterSolution:
    equations = scatter_equations(family, rows.x.shape[1], "one")
    return irls.solve(MemoryRows(Block.of_points(rows.x[:1])), equations, start, settings, sums=sums)


def _solve_shrunk(
    rows: GappedRows, family: Tyler, share: float, start: Frame, settings: irls.Settings, expand_reports: bool
) -> irls.ScatterSolution:
    """Solve for the shrunk shape in the span of the rows.

    Carrying an iterate back to all m columns costs m³, so it is done for `settings.report` only with `expand_reports`.
    """
    span, (count, width), report = RowSpan(rows), rows.x.shape, settings.report
    equations = replace(scatter_equations(family, width, "one"), width=width)
    points = MemoryRows(Block.of_points(span.rows.x))
    if rows.gaps.any():
        sums = span.rows.sums(_row_weights(family, rows.counts), np.ones(count))
    else:
        sums = Summer(points, equations, True)
    if report and expand_reports:
        settings = replace(settings, report=lambda i, frame, change: report(i, span.expanded(frame), change))
    solution = irls.solve(points, equations, span.reduced(start), settings, sums=shrunk(sums, share, width))
    return replace(solution, frame=span.expanded(solution.frame))


def _reweighted_mcd(
    rows: GappedRows, names: list[Any], family: MCD, rough: Frame, settings: irls.Settings, monitor: Monitor
) -> irls.ScatterSolution:
    """The MCD of the rows with their gaps drawn; then the moments of those within their cut-offs, until they settle."""
    drawn = MemoryRows(Block.of_points(rows.drawn(rough)), monitor.count_pass)
    frame = scatter.fit(drawn, names, family, irls.Settings(), Monitor()).frame
    limits = _per_count(rows.counts, lambda count: distance_cutoff(family, len(rows.x), count, 0.025))
    factors, tried = _per_count(rows.counts, lambda count: mcd.consistency(0.975, count)), list[Array]()
    for _ in range(_REWEIGHTINGS):
        kept = rows.distances(frame) <= limits
        if any(np.array_equal(kept, other) for other in tried):
            break
        tried.append(kept)
        u = factors * kept.sum() / (kept.sum() - 1)
        solution = _solve(rows, rows.sums(lambda d, u=u: (u, np.ones(len(d))), kept * 1.0), frame, settings, Huber())  # type: ignore[misc]
        frame = solution.frame
    return solution


def fit(
    x: Array,
    names: list[Any],
    family: Family,
    settings: irls.Settings,
    monitor: Monitor,
    consistency: bool | float,
    start: tuple[Array | None, Array | None],
) -> scatter.ScatterFit:
    if settings.method == "newton":
        raise ValueError("method='newton' does not go with gaps or shrinkage. Use 'auto' or 'fixed-point'.")
    centres, units = np.array([centre_and_spread(column[~np.isnan(column)]) for column in x.T]).T
    units, (count, width) = units / NORMAL_QUARTILE, x.shape
    rows, everyone, order = GappedRows((x - centres) / units), np.ones(count), np.arange(width)
    fit_warnings = _coverage(rows, names, shrinks(family))
    if isinstance(family, MCD):
        order = canonical.column_order(MemoryRows(Block.of_points(rows.x)), np.zeros(width), np.ones(width))
        rows = GappedRows(rows.x[:, order][canonical.row_order(rows.x[:, order])])
    places, zeroed = order.argsort(), Block.of_points(np.nan_to_num(rows.x))
    natural = frame = Frame(np.zeros(width), np.eye(width))
    if not shrinks(family):
        frame = irls.rough_frame(zeroed, centred=True)
        frame = frame._replace(transform=frame.transform * (width**0.5 / (np.median(frame.distances(zeroed.x)) or 1.0)))
    frame = Frame(
        frame.location if start[0] is None else ((start[0] - centres) / units)[order],
        frame.transform if start[1] is None else lower_triangular((start[1] * units)[:, order]),
    )

    def original(frame: Frame) -> Frame:
        return Frame(centres + units * frame.location[places], lower_triangular(frame.transform[:, places]) / units)

    def report(iteration: int, frame: Frame, change: float) -> None:
        monitor.count_pass()
        monitor.iteration("scatter", iteration, tuple(original(frame)) if monitor.has_callback else None, change)

    weights, settings, share = Huber() if isinstance(family, MCD) else family, replace(settings, report=report), 0.0
    if isinstance(family, Tyler) and family.shrinkage:
        share = chosen_share(zeroed.x) if isinstance(family.shrinkage, str) else float(family.shrinkage)
        solution = _solve_shrunk(rows, family, share, frame, settings, monitor.has_callback)
    else:
        sums = rows.sums(_row_weights(weights, rows.counts), everyone)
        solution = _solve(
            rows, sums, frame, replace(settings, tol=1e-3, report=None) if weights is not family else settings, weights
        )
    if isinstance(family, MCD) and not solution.collapsed:
        solution = _reweighted_mcd(rows, [names[j] for j in order], family, solution.frame, settings, monitor)
    frame = solution.frame
    ratio, direction = (1.0, frame.location) if share else irls.stretch_between(natural, frame)
    if solution.collapsed or not ratio < _SINGULAR:
        crowded = quoted([names[j] for j in crowded_columns(direction[places], natural.transform)])
        raise Degenerate(
            f"The rows leave no spread in {crowded}, or in a combination of them: the columns are dependent, or too "
            "few rows have them all. Leave some out, or use Tyler(shrinkage='auto')."
        )
    if not solution.converged:
        message = f"The location and scatter did not converge in {solution.n_iter} iterations; the last is kept."
        remedy = "shrink more" if share else "leave out columns with many gaps"
        fit_warnings.append(FitWarning("not_converged", f"{message} Raise maxiter, or {remedy}."))
    relative = rows.distances(frame) / np.sqrt(special.chdtri(rows.counts, 0.5))
    size = 1.0 if isinstance(family, MCD) else scatter.own_size(family, width)
    if isinstance(family, Tyler) and not share:
        frame = frame._replace(transform=frame.transform / np.median(relative))
    correction = size * size if consistency is True else float(consistency or 1)
    centre, spread = centre_and_spread(np.log(np.maximum(relative, 1e-12) * size / correction**0.5))
    centred, hidden = rows.filled(frame, everyone)
    centred, hidden, estimate = centred[:, places], hidden[np.ix_(places, places)], original(frame)
    mean = centred.mean(axis=0)
    found = scatter.ScatterFit(
        weights=family,
        label=scatter_functions(family, width).label,
        v="one",
        method=settings.method,
        location=estimate.location,
        transform=estimate.transform * size,
        correction=correction,
        classical_location=estimate.location + units * mean,
        classical_cov=((centred - mean).T @ (centred - mean) + hidden) / (count - 1) * np.outer(units, units),
        nobs=float(count),
        n_iter=solution.n_iter,
        converged=solution.converged,
        fit_warnings=fit_warnings,
        notes=[],
        shrinkage=share,
        log_distances=(centre, spread / NORMAL_QUARTILE) if share else None,
    )
    marked = float(np.mean(found.distances(x) > found.cutoffs(x)))
    return replace(found, marked=marked, fit_warnings=fit_warnings + check_ties(x, names, found.frame, marked))
