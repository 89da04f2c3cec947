"""A start for MM with absorbed effects: slopes from differences within levels (after Aquaro and Čížek 2010), and
effects from medians.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..numerics.bisquare import s_scales
from ..numerics.linalg import partial_whitener, row_norms
from ..rows import Block
from ..sampling import column_centres
from ..threads import map_threaded
from ..types import Array
from .levels import level_medians
from .panel import Panel

_ALL_PAIRS = 100_000  # up to so many, every pair is taken
_PIECE_ROWS = 2**15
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


def _pieces(codes: Array, size: int) -> list[tuple[Array, int, int]]:
    """Runs of levels that hold few enough rows to be sorted in the cache: the rows, the first level, and how many."""
    reached = np.bincount(codes, minlength=size).cumsum()
    firsts = np.unique(np.r_[0, reached.searchsorted(np.arange(_PIECE_ROWS, len(codes), _PIECE_ROWS))])
    counts = np.diff(firsts, append=size)
    order = np.repeat(np.arange(len(firsts), dtype=np.uint16), counts)[codes].argsort(kind="stable")
    parts = np.split(order, reached[firsts[1:] - 1])
    return list(zip(parts, firsts.tolist(), counts.tolist(), strict=True))


def sweep(panel: Panel, coefs: Array) -> Array:
    """The effects from medians, factor by factor."""
    dummies, coefs, rows = panel.dummies, coefs.copy(), panel.residuals(coefs)
    resid, plain = rows.y, rows.weigh(rows.ones)
    weights, own_share = plain.copy(), 0.999 * np.minimum(plain, rows.ones)
    tie = 1e-10 * panel.y_spread
    pieces = [_pieces(codes, size) for codes, size in zip(dummies.codes.T, dummies.sizes, strict=True)]

    def centre(j: int, piece: tuple[Array, int, int]) -> Array:
        (places, first, count), main = piece, j == dummies.main
        values, codes, own = resid[places], dummies.codes[places, j] - first, (plain if main else weights)[places]
        medians = level_medians(values, codes, own, count)
        resid[places] = values = values - medians[codes]
        if main:  # a level's own median has a residual of zero, which would hold the other factors still
            middles = np.flatnonzero(np.abs(values) <= tie)  # rows that tie share the discount, whatever their order
            own[middles] -= own_share[places[middles]] / np.bincount(codes[middles])[codes[middles]]
            weights[places] = own
        return medians

    for j in [dummies.main, *dummies.others] * 2 + [dummies.main] if dummies.others else [dummies.main]:
        coefs[panel.width :][dummies.of(j)] += np.concatenate(map_threaded(partial(centre, j), pieces[j]))
    return coefs


def _trust(pairs: Block) -> Array:
    """Next to nothing for a pair that is far apart in x, if the near ones can predict it; and otherwise 1."""
    both_ways = Block.merge([pairs, pairs._replace(x=-pairs.x)])  # which row comes first must not matter
    excess = np.nan_to_num(np.abs(pairs.x) / (4.5 * column_centres(both_ways)[1])).max(axis=1)
    trust = np.where(excess <= 1, 1, 1e-4 / np.maximum(excess, 1) ** 2)
    variances = row_norms(pairs.x @ partial_whitener(pairs.gram(trust))) ** 2
    return np.where((variances > 0.5) | ((excess <= 1).mean() < 0.5), 1, trust)


def _best(pairs: Block, rivals: Array) -> Array:
    if len(rivals) == 1:
        return np.asarray(rivals[0])
    sizes = np.abs(pairs.y - rivals @ pairs.x.T) * pairs.ones
    return np.asarray(rivals[s_scales(sizes, pairs.weigh(np.ones(len(pairs.x))), pairs.nobs / 2, None, 10).argmin()])


def start(
    panel: Panel, fit: Callable[[Block, Array], list[Array]], scale_of: Callable[[Block], float]
) -> tuple[Array, float]:
    """Slopes and effects, and the scale of their residuals. `fit` gives the slopes of high-breakdown fits to some rows.

    Twice as many differences are bad as rows, so a plane through bad leverage points can all but tie with the true one.
    So the pairs that are not far apart in x have the last word: `fit` is told how far to trust each.
    """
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
        centres, spreads = column_centres(Block.of_points(both, block.freq))
        reach = 5 * np.where(spreads > 0, spreads, np.inf)
        trends = panel.plain.projector.effects(both.clip(centres - reach, centres + reach))
        trends[dummies.in_main] = 0

    def differences(values: Array, effects: Array) -> Array:
        places = dummies.codes[np.array([first, second])] + dummies.starts[:-1]
        return np.asarray(
            values[first] - values[second] - effects[places[0]].sum(axis=1) + effects[places[1]].sum(axis=1)
        )

    x, rest = differences(block.x, trends[:, :-1]), trends[:, -1]
    trust, last = _trust(Block.of_points(x, freq)), np.inf
    for _ in range(30 if dummies.others else 1):  # twice as a rule; more if the effects dwarf the errors
        pairs = Block(x, differences(block.y, rest), freq=freq, root=root)
        slopes = _best(pairs._replace(freq=freq * trust), np.array(fit(pairs, trust)))
        coefs = sweep(panel, np.r_[slopes, rest - trends[:, :-1] @ slopes])
        scale = scale_of(panel.residuals(coefs))
        rest = np.where(dummies.in_main, 0, coefs[width:] + trends[:, :-1] @ coefs[:width])
        if not scale < 0.9 * last:
            break
        last = scale
    return coefs, scale
