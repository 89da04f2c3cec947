"""Directions of X in which the rows that a fit rejects rival those that it keeps, as within a rare level.

A subsample holds few rows of such a direction, so it can side with the wrong ones, and no reweighting crosses
back. These functions look again, on all the rows.
"""

from functools import partial

import numpy as np

from ..numerics.bisquare import S_TUNING, rho, weight
from ..numerics.linalg import partial_whitener, row_norms, solve_each
from ..rows import Block
from ..sampling import draw_rows, unequal_sample
from ..types import Array
from .surface import Problem, residuals

_FAR = 2.5  # in units of σ
_RIVAL = 0.4  # the share of a direction at which far rows might deserve to win
_MOST_ROWS = 200_000  # that are gathered
_MOST_COLUMNS = 10  # that one level may have to itself
_LEVEL_ROWS = 4000  # along each direction, and from all the others; more would not change the verdict
_OWN = (0.3, 0.5)  # shares of a direction that make it a level's own: from some of its rows, and then from all
_MEMBER = 0.02  # of a typical member's reach along those directions, below which a row is not in the level
_SURVIVORS = (16, 8, 8, 4, 4, 4, 4, 4, 4, 1)  # moves that take each further step
_NEW_ROOT = 0.3  # a move, in units of the tuning, that reweighting could not have made


def disputed_directions(problem: Problem, coefs: Array, scale: float) -> Array:
    """Columns that span those directions, each of length 1 under XᵀX."""

    def far_gram(block: Block) -> Array:
        return block.take(np.flatnonzero(np.abs(residuals(block, coefs)) > _FAR * scale)).gram()

    root = partial_whitener(problem.gram)
    shares, axes = np.linalg.eigh(root.T @ problem.rows.sum(far_gram) @ root)
    return np.asarray(root @ axes[:, shares > _RIVAL])


def _gather(block: Block, axes: Array, fraction: float) -> Block:
    """Up to 4,000 rows along each of the `axes`, and a `fraction` of the others."""
    each = min(_LEVEL_ROWS, _MOST_ROWS / axes.shape[1])
    return unequal_sample(block, np.clip(each * block.weigh(row_norms(block.x @ axes) ** 2), fraction, 1), 1.0)


def _level(z: Block, rows: Array) -> tuple[Array, Array]:
    """From some `rows` of a level, all of them, and the directions that they have to themselves. `z` is whitened."""
    for least in _OWN:
        shares, axes = np.linalg.eigh(z.take(rows).gram())
        axes = axes[:, shares > least]
        reach = row_norms(z.x @ axes) ** 2
        rows = np.flatnonzero(reach > _MEMBER * np.median(reach[rows])) if axes.size else rows
    return rows, axes


def _best_move(level: Block) -> Array:
    """The least Σρ(y − x·move) from exact fits to random rows. The rows are sorted, so their order plays no part."""
    level = level.take(level.y.argsort(kind="stable"))
    width, freq = level.x.shape[1], level.weigh(np.ones(len(level.x)))
    chosen = draw_rows(np.random.default_rng(0), freq, (min(20 * width**2, 200), width))
    moves = (np.linalg.pinv(level.x[chosen]) @ level.y[chosen][:, :, None])[:, :, 0]
    for keep in (len(moves), *_SURVIVORS):
        moves = moves[(rho(level.y - moves @ level.x.T) @ freq).argsort(kind="stable")[:keep]]
        resid = level.y - moves @ level.x.T
        weights = weight(resid) * freq
        moves = moves + solve_each((level.x.T * weights[:, None, :]) @ level.x, (weights * resid) @ level.x)
    return np.asarray(moves[0])


def reseat(problem: Problem, coefs: Array, scale: float) -> Array | None:
    """Coefficients with a lower S-loss, from a search within each contested level on its own, if it finds any."""
    axes = disputed_directions(problem, coefs, scale)
    if not axes.size:
        return None
    block = problem.rows.sum(partial(_gather, axes=axes, fraction=min(_LEVEL_ROWS / problem.rows.size, 1)))
    root, places, unit, found = partial_whitener(block.gram()), block.x @ axes, S_TUNING * scale, None
    z = Block(block.x @ root, residuals(block, coefs) / unit, freq=block.freq)
    untried = row_norms(places) * (np.abs(z.y) > _FAR / S_TUNING)
    for _ in range(axes.shape[1]):
        row = int(untried.argmax())
        if not untried[row]:
            break
        rows, own = _level(z, np.flatnonzero(np.abs(places @ places[row]) > _MEMBER * untried[row] ** 2))
        untried[rows] = untried[row] = 0
        if not 0 < own.shape[1] <= _MOST_COLUMNS:
            continue
        move = own @ _best_move(z.take(rows)._replace(x=z.x[rows] @ own))
        moved = z.y - z.x @ move
        if np.abs(moved - z.y).max() > _NEW_ROOT and z.total(rho(moved) - rho(z.y)) < -1e-6:
            z, coefs = z._replace(y=moved), coefs + root @ move * unit
            found = coefs
    return found
