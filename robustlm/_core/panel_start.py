"""A start for MM with absorbed effects: slopes from differences within levels (after Aquaro and Čížek 2010), and
effects from medians.
"""

from collections.abc import Callable

import numpy as np

from .levels import level_medians
from .linalg import row_norms
from .order import median_of
from .panel import Panel
from .rows import Block
from .sampling import column_centres
from .types import Array

_ALL_PAIRS = 100_000  # up to so many, every pair is taken
_SAMPLE = 30_000
_ROWS_PER_DIRECTION = 200


def _pairs(panel: Panel) -> tuple[Array, Array, Array]:
    """Pairs of rows within the levels of the largest factor, with weights under which a level counts as its rows do."""
    block, codes = panel.block, panel.dummies.codes[:, panel.dummies.main]
    sizes, freq = np.bincount(codes), block.weigh(np.ones(len(codes)))
    starts, weights = (sizes.cumsum() - sizes)[codes], freq * 2 / np.bincount(codes, freq)[codes]
    if sizes @ (sizes - 1.0) / 2 <= _ALL_PAIRS:
        earlier = np.arange(len(codes)) - starts
        first = np.repeat(np.arange(len(codes)), earlier)
        second = starts[first] + np.arange(len(first)) - (earlier.cumsum() - earlier)[first]
        return first, second, weights[first] * freq[second]
    # Each row meets the next of its level, in an order that is as good as random, yet the same in any units.
    plain = panel.plain
    hat = row_norms((block.x - panel.dummies.spread(plain.effects)) @ plain.root) ** 2
    hat = hat if plain.projector.weights is None else hat * plain.projector.weights
    resid = np.abs(panel.residuals(panel.least_squares()).y)
    lots = (997 * (resid / (resid.mean() or 1) + np.sqrt(hat / hat.mean()))) % 1
    order = (codes + lots).argsort()
    following = np.arange(1, len(codes) + 1)
    first, second = order, order[np.where(following < starts + sizes[codes], following, starts)]
    chances = np.clip(_ROWS_PER_DIRECTION * (hat[first] + hat[second]), min(_SAMPLE / len(codes), 1), 1)
    taken = np.flatnonzero((97 * (lots[first] + lots[second])) % 1 < chances)
    first, second = first[taken], second[taken]
    return first, second, weights[first] * freq[second] * (sizes[codes[first]] - 1) / 2 / chances[taken]


def sweep(panel: Panel, coefs: Array) -> Array:
    """The effects from medians, factor by factor."""
    dummies, coefs, rows = panel.dummies, coefs.copy(), panel.residuals(coefs)
    resid, plain = rows.y, rows.weigh(rows.ones)
    weights = plain
    for j in [dummies.main, *dummies.others] * 2 + [dummies.main] if dummies.others else [dummies.main]:
        codes = dummies.codes[:, j]
        medians, middles = level_medians(resid, codes, plain if j == dummies.main else weights, dummies.sizes[j])
        coefs[panel.width :][dummies.of(j)] += medians
        resid -= medians[codes]
        if j == dummies.main:  # a level's own median has a residual of zero, which would hold the other factors still
            weights = plain.copy()
            weights[middles] -= 0.999 * np.minimum(plain, rows.ones)[middles]
    return coefs


def start(panel: Panel, fit: Callable[[Block], Array]) -> Array:
    """Slopes and effects. `fit` gives the slopes of a high-breakdown fit to some rows."""
    block, dummies, width = panel.block, panel.dummies, panel.width
    first, second, freq = _pairs(panel)
    varied = (block.x[first] != block.x[second]).any(axis=1)  # the other pairs say nothing of the slopes
    first, second, freq = first[varied], second[varied], freq[varied]
    root = None if block.root is None else (block.root[first] ** -2 + block.root[second] ** -2) ** -0.5
    freq *= max((2 * width + 2) / freq.sum(), 1)

    # Were the other factors left in the columns, the slopes and those effects would settle only slowly by turns.
    trends = np.zeros((dummies.starts[-1], width + 1))
    if dummies.others:
        both = np.column_stack([block.x, block.y])
        centres, spreads = column_centres(Block(both, block.y, block.freq))
        reach = 5 * np.where(spreads > 0, spreads, np.inf)
        trends = panel.plain.projector.project(both.clip(centres - reach, centres + reach))[1]
        trends[dummies.in_main] = 0

    def differences(values: Array, effects: Array) -> Array:
        places = dummies.codes[np.array([first, second])] + dummies.starts[:-1]
        return np.asarray(
            values[first] - values[second] - effects[places[0]].sum(axis=1) + effects[places[1]].sum(axis=1)
        )

    x, rest = differences(block.x, trends[:, :-1]), trends[:, -1]
    last = np.inf
    for _ in range(30 if dummies.others else 1):  # twice as a rule; more if the effects dwarf the errors
        slopes = fit(Block(x, differences(block.y, rest), freq, root))
        coefs = sweep(panel, np.r_[slopes, rest - trends[:, :-1] @ slopes])
        rest = np.where(dummies.in_main, 0, coefs[width:] + trends[:, :-1] @ slopes)
        gaps = np.abs(differences(block.y, rest) - x @ slopes)
        size = median_of(gaps if root is None else gaps * root, freq)
        if not size < 0.9 * last:
            break
        last = size
    return coefs
