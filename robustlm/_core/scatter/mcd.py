"""Concentration steps on all the rows (Rousseeuw and Van Driessen 1999), and the reweighting that follows them.

Only rows near the edge of the ellipsoid change sides. So a pass sums those well inside and gathers a band round the
edge, and steps are then taken in the band alone. The result stands when a new pass changes nothing.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from ..numerics.linalg import row_norms, whitener
from ..order import Window
from ..rows import Block, MemoryRows, Rows
from ..sampling import share, spread_rows
from ..types import Array
from .mcd_search import nearest
from .sums import Frame

_BAND = 2**15  # rows
_SWAPPED_WORK = 1_200_000  # rows times columns squared


class Flat(ValueError):
    """The rows that are kept lie on a plane, at right angles to `direction`."""

    def __init__(self, direction: Array) -> None:
        super().__init__("The rows that are kept lie on a plane.")
        self.direction = direction


class Concentrated(NamedTuple):
    frame: Frame  # of the mean and covariance of the rows that are kept
    edge: float  # a distance that parts them from the others
    n_iter: int
    converged: bool


def subset_size(n: float, m: int, breakdown: float) -> float:
    half = (round(n) + m + 1) // 2
    return float(np.floor(2 * half - n + 2 * (n - half) * (1 - breakdown) + 1e-6))


def consistency(part: float, m: int) -> float:
    """What makes the covariance of the nearest `part` of normal rows consistent."""
    return float(part / special.chdtr(m + 2, special.chdtri(m, max(1 - part, 0))))


def invariant_sample(rows: Rows, classical: Frame, size: int, lot: int) -> Block:
    """About `size` rows, drawn by the far digits of their classical distances, which neither order nor units change.

    Samples whose `lot` is another large prime are independent.
    """
    if (fraction := share(rows, size)) == 1:
        return rows.sum(lambda block: block)

    def drawn(block: Block) -> tuple[Block, int]:
        taken = np.flatnonzero(np.modf(np.log1p(1e6 * classical.distances(block.x)) * lot)[0] < fraction)
        return block.take(taken[: int(10 * fraction * len(block.x)) + 10]), len(taken)

    by_lot, count = rows.sum(drawn)
    if count == len(by_lot.x) <= 1.5 * size and len(np.unique(classical.distances(by_lot.x).round(10))) >= 0.7 * size:
        return by_lot
    # Equal rows draw one lot, so they came all together or not at all. Take evenly spaced ranks of the distance.
    if not isinstance(rows, MemoryRows):
        return rows.sum(lambda block: spread_rows(block, fraction))
    z = classical.standardise(rows.data.x)
    keys = row_norms(z.T) + 1e-8 * np.log(np.arange(len(z)) + np.pi) @ z  # the second term orders a symmetric design
    return rows.data.take(keys.argsort()[(2 * np.arange(size) + 1) * rows.size // (2 * size)])


def _refit(moments: Array, frame: Frame) -> Frame:
    """The mean and covariance, in the z units of `frame`."""
    mean = moments[0, 1:] / moments[0, 0]
    scatter = moments[1:, 1:] / moments[0, 0] - np.outer(mean, mean)
    root = whitener(scatter)
    if root is None or np.abs(root).max() > 1e6:
        raise Flat(np.linalg.eigh(np.nan_to_num(scatter))[1][:, 0] @ frame.transform)
    return Frame(mean, root.T)


def _split(block: Block, frame: Frame, low: float, high: float) -> tuple[Array, Block]:
    """The moments of the rows nearer than `low`, and the rows from there to `high`, in z units."""
    z = frame.standardise(block.x)
    squares = np.einsum("ji,ji->i", z, z)

    def rows(chosen: Array) -> Block:
        places = np.flatnonzero(chosen)
        return Block.of_points(z.take(places, 1).T, None if block.freq is None else block.freq[places])

    core = rows(squares < low * low)
    return core.with_constant().gram(), rows((squares >= low * low) & (squares <= high * high))


def _counts(block: Block, frame: Frame, low: float, high: float) -> Window:
    return Window.of(block, frame.distances(block.x), low, high, 0)


def _band(rows: Rows, frame: Frame, count: float, guess: float) -> tuple[float, float]:
    """The distances between which lie about `_BAND` rows round the `count`-th nearest."""
    low, high = guess / 2, guess * 2
    for _ in range(6):
        window = rows.sum(partial(_counts, frame=frame, low=low, high=high))
        reach = _BAND / 2 * window.total / rows.size
        (inner, _), (_, outer) = (window.bin_of(max(count + side * reach, 0)) for side in (-1, 1))
        low, high = window.bin_of(count)
        if low > 0 and high < np.inf and window.counts.max() < 4 * reach:
            break
        low, high = inner, outer
    return inner, outer


def _swapped(z: Array, weights: Array, frame: Frame, distances: Array) -> Array:
    """One row exchanged for another if that lowers the determinant (Hawkins 1994), as it can where no step does."""
    order, count = distances.argsort(kind="stable"), weights.sum()
    inner, outer = order[weights[order] == 1][-60:], order[weights[order] == 0][:60]
    leaving, joining = (frame.standardise(z[part]) / count**0.5 for part in (inner, outer))
    a, b, c = (leaving**2).sum(axis=0)[:, None], (joining**2).sum(axis=0), leaving.T @ joining
    ratios, weights = (1 - a) * (1 + b) + c * c - (a + b - 2 * c) / count, weights.copy()
    if ratios.min(initial=1) < 1 - 1e-12:
        i, j = np.unravel_index(ratios.argmin(), ratios.shape)
        weights[inner[i]], weights[outer[j]] = 0, 1
    return weights


def _steps_in_band(core: Array, band: Block, frame: Frame, count: float) -> tuple[Frame, float, float]:
    """The frame at which they end, in the band's units; its edge; and the size of the first step."""
    current, first, weights = Frame(0 * frame.location, np.eye(len(frame.location))), None, np.zeros(len(band.x))
    moments = core
    for _ in range(500):
        distances = current.distances(band.x)
        moved = nearest(distances[None], band.freq, count - core[0, 0])[0]
        if (
            np.abs(moved - weights).max() < 1e-9
            and band.freq is None
            and not core[0, 0]
            and band.x.size * len(core) <= _SWAPPED_WORK
        ):
            moved = _swapped(band.x, weights, current, distances)
        if not len(changed := np.flatnonzero(np.abs(moved - weights) > 1e-9)):
            break
        moments = moments + band.take(changed).with_constant().gram((moved - weights)[changed])
        current, weights = _refit(moments, frame), moved
        if first is None:
            first = max(np.abs(current.location).max(), np.abs(current.transform - np.eye(len(core) - 1)).max())
    last = distances[weights > 0].max()
    return current, (last + distances[weights == 0].min(initial=1.001 * last)) / 2, first or 0.0


def concentrate(
    rows: Rows,
    frame: Frame,
    count: float,
    tol: float,
    maxiter: int,
    report: Callable[[int, Frame, float], None] | None = None,
) -> Concentrated:
    """Step from `frame` until the `count` nearest rows are those from which it came."""
    low, high, edge = 0.0, np.inf, len(frame.location) ** 0.5
    for iteration in range(1, maxiter + 1):
        if rows.size > 2 * _BAND and iteration == 1:
            low, high = _band(rows, frame, count, edge)
        core, band = rows.sum(partial(_split, frame=frame, low=low, high=high))
        if not core[0, 0] < count <= core[0, 0] + band.nobs + 1e-6:
            low, high = _band(rows, frame, count, edge)
            core, band = rows.sum(partial(_split, frame=frame, low=low * (1 - 1e-9), high=high * (1 + 1e-9)))
        step, edge, change = _steps_in_band(core, band, frame, count)
        frame = frame.moved(step.transform, step.location)
        if report:
            report(iteration, frame, change)
        if change <= max(tol, 1e-10) or (low, high) == (0, np.inf):
            return Concentrated(frame, edge, iteration, True)
        if low > 0 and high < np.inf:
            low, high = edge * (low / high) ** 0.5, edge * (high / low) ** 0.5
    return Concentrated(frame, edge, maxiter, False)


def reweighted(rows: Rows, frame: Frame, limit: float) -> tuple[Frame, float]:
    """The frame of the rows within `limit`, and their number."""
    moments = rows.sum(lambda block: _split(block, frame, limit, 0)[0])
    step = _refit(moments, frame)
    return frame.moved(step.transform, step.location), float(moments[0, 0])
