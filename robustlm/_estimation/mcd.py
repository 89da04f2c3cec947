"""The stages of the minimum covariance determinant: a search on few rows, steps on all, and reweighting."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._choices.scatter_weights import MCD, distance_cutoff, mcd_corrections
from .._core import Block, MemoryRows, Rows
from .._core.scatter import mcd, mcd_search
from .._core.scatter.ellipsoids import least_determinant, search_size
from .._core.scatter.irls import ScatterSolution, Settings, stretch_between
from .._core.scatter.sums import Frame

_MIDDLE = 16_000  # rows, on which the search's candidates are told apart
_SEARCHED_CELLS = 20_000


class MCDSolution(NamedTuple):
    solution: ScatterSolution
    kept: Frame  # in which the rows that are kept are those within 1
    correction: float
    overruled: bool  # whether a smaller determinant was passed over for absorbing a tight cluster


def search_samples(rows: Rows, classical: Frame, cells: int = 0) -> tuple[MemoryRows, Block]:
    """Draw the sample on which a search's candidates are compared, and from it the smaller one that is searched.

    If the first sample holds all the rows, the second may grow to about half of `cells` values.
    """
    width = len(classical.location)
    middle = MemoryRows(mcd.invariant_sample(rows, classical, max(_MIDDLE, 40 * width), 1009))
    size = max(search_size(width), cells // (2 * width) if middle.size == rows.size else 0)
    return middle, mcd.invariant_sample(middle, classical, size, 7919)


def _start(
    rows: Rows, classical: Frame, natural: Frame, part: float, settings: Settings, given: Frame | None, wary: bool
) -> tuple[Frame, bool]:
    width = len(natural.location)
    middle, few = search_samples(rows, classical, _SEARCHED_CELLS)
    count = 8 if len(few.x) < middle.size == rows.size and width <= 25 else 3 if width <= 60 else 1
    frames, overruled = mcd_search.search(few, part, given, count, wary)
    ratio, direction = stretch_between(natural, frames[0])
    if not ratio < 1e6:
        raise mcd.Flat(direction)
    kept = round(part * middle.data.nobs)
    return least_determinant(
        frames, lambda frame: mcd.concentrate(middle, frame, kept, settings.tol, 50).frame
    ), overruled


def fit_mcd(
    rows: Rows, classical: Frame, natural: Frame, family: MCD, nobs: float, settings: Settings, given: Frame | None
) -> MCDSolution:
    m = len(natural.location)
    count = mcd.subset_size(nobs, m, family.breakdown)

    def factor(choice: MCD, part: float, rows_kept: float) -> float:
        return (
            mcd.consistency(part, m) * rows_kept / (rows_kept - 1) * float(np.exp(mcd_corrections(choice, nobs, m)[-1]))
        )

    start, overruled = _start(rows, classical, natural, count / nobs, settings, given, wary=family.reweight)
    frame, edge, n_iter, converged = mcd.concentrate(
        rows, start, count, settings.tol, settings.maxiter, settings.report
    )
    raw, plain = frame, replace(family, reweight=False)
    correction = factor(plain, count / nobs, count)
    if family.reweight:
        edge = max(distance_cutoff(plain, nobs, m, 0.025) * correction**0.5, edge if count < 0.9 * nobs else 0)
        frame, kept = mcd.reweighted(rows, raw, edge)
        correction = factor(family, 0.975, kept)
    solution = ScatterSolution(frame, n_iter, converged)
    return MCDSolution(solution, raw._replace(transform=raw.transform / edge), correction, overruled)
