"""A start for MM with absorbed effects: slopes from differences within levels (after Aquaro and Čížek 2010), and
effects from medians.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..canonical import pseudo_random, skew_sign, tie_rounded
from ..numerics.bisquare import S_TUNING, s_scales
from ..numerics.linalg import partial_whitener, row_norms
from ..order import median_of
from ..rows import Block
from ..sampling import column_centres
from ..threads import map_threaded
from ..types import Array
from .dummies import Projector
from .levels import LevelEquations, level_medians
from .panel import Panel, precisions

_ALL_PAIRS = 100_000  # up to so many, every pair is taken
_PIECE_ROWS = 2**15
_SAMPLE = 30_000
_ROWS_PER_DIRECTION = 200
_FAR = 3  # median sizes, beyond which a value loses weight when its column's effects are found
_SHRINKING = 0.9  # of a spread or a scale, below which another round pays
_ROUNDS = 30
_STEPWISE = 0.9  # a column that changes in a smaller share of the pairs may be a treatment
_TIED = 0.1  # the share of pairs with one response, from which a flat plane may fit exactly
_SLIGHT = 0.3  # of a typical change in a column
_TIE = 1e-11  # relative to the terms that cancel in a value


def _pairs(panel: Panel) -> tuple[Array, Array, Array]:
    """Pairs of rows within the levels of the largest factor, with weights under which a level counts as its rows do.

    The rows of a level are put in an order that is as good as random, and yet depends on the data alone.
    """
    block, codes, plain = panel.block, panel.dummies.codes[:, panel.dummies.main], panel.plain
    sizes, freq = np.bincount(codes), block.weigh(np.ones(len(codes)))
    starts, weights = (sizes.cumsum() - sizes)[codes], freq * 2 / np.bincount(codes, freq)[codes]
    hat = row_norms((block.x - panel.dummies.spread(plain.effects)) @ plain.root) ** 2
    hat = hat if plain.projector.weights is None else hat * plain.projector.weights
    resid = panel.residuals(panel.least_squares()).y
    resid *= skew_sign(resid) / (np.abs(resid).mean() or 1)
    lots = pseudo_random(resid, hat / hat.mean())
    order = (codes + 0.99 * lots + 1e-5 * np.sign(resid)).argsort()  # the two rows of a level differ only in sign
    if sizes @ (sizes - 1.0) / 2 <= _ALL_PAIRS:
        earlier = np.arange(len(codes)) - starts
        first = np.repeat(np.arange(len(codes)), earlier)
        first, second = order[first], order[starts[first] + np.arange(len(first)) - (earlier.cumsum() - earlier)[first]]
        return first, second, weights[first] * freq[second]
    following = np.arange(1, len(codes) + 1)  # with so many pairs, each row meets only the next of its level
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


def sweep(panel: Panel, coefs: Array, factors: list[int] | None = None) -> Array:
    """The effects from medians, factor by factor; or those of some `factors` alone."""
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

    for j in factors or dummies.order * (2 if dummies.others else 0) + [dummies.main]:
        coefs[panel.width :][dummies.of(j)] += np.concatenate(map_threaded(partial(centre, j), pieces[j]))
    return coefs


def _typical(values: Array) -> Array:
    """The size of each column's values that are not zero, whatever a few wild ones are."""
    few = np.abs(values[:: len(values) // 2000 + 1]).reshape(-1, values[0].size)
    return np.array([np.median(own[own > 0]) if own.any() else 1e-300 for own in few.T]).reshape(values.shape[1:])


def _trends(panel: Panel, values: Array) -> tuple[Array, Array]:
    """The effects in each column of `values`, of the factors beyond the largest. Adding effects adds just those.

    They are least squares', unless a minority holds most of what that leaves of a column. They then follow the
    majority. Otherwise the rows in which a rare dummy never changes would seem to, and outvote those in which it does.
    The second value is least squares' in any case.
    """
    block, dummies, plain = panel.block, panel.dummies, panel.plain.projector
    left, trends = (Projector(dummies, precisions(block)) if panel.drawn_in else plain).project(values)

    def follow_majority(j: int) -> None:
        sizes, last, rounding = np.abs(left[:, j]), np.inf, float(_TIE * _typical(values[:, j]))
        for _ in range(_ROUNDS):
            spread = max(median_of(sizes, block.freq), 1e-3 * rounding)
            excess = np.maximum(sizes / (_FAR * spread), 1)
            even = last == np.inf and 2 * block.total(sizes**2 * (excess > 1)) < block.total(sizes**2)
            if even or not spread < _SHRINKING * last:
                break
            rest, trends[:, [j]] = Projector(dummies, precisions(block, excess**-2.0)).project(values[:, [j]])
            sizes, last = np.abs(rest[:, 0]), spread

    least = trends.copy()
    map_threaded(follow_majority, range(values.shape[1]))
    trends[dummies.in_main] = least[dummies.in_main] = 0
    return trends, least


def _real_moves(x: Array, changed: Array) -> Array:
    """The differences `x`, with zero for the slight ones that only taking out trends has made of no change at all."""
    own = changed & (x != 0)
    typical = [np.median(np.abs(column[rows])) if rows.any() else 0.0 for column, rows in zip(x.T, own.T, strict=True)]
    return np.where(changed | (np.abs(x) > _SLIGHT * np.array(typical)), x, 0)


def _trust(pairs: Block) -> Array:
    """Next to nothing for a pair that is far apart in x, if the near ones can predict it; and otherwise 1."""
    both_ways = Block.merge([pairs, pairs._replace(x=-pairs.x)])  # which row comes first must not matter
    excess = np.nan_to_num(np.abs(pairs.x) / (4.5 * column_centres(both_ways)[1])).max(axis=1)
    trust = np.where(excess <= 1, 1, 1e-4 / np.maximum(excess, 1) ** 2)
    variances = row_norms(pairs.x @ partial_whitener(pairs.gram(trust))) ** 2
    return np.where((variances > 0.5) | ((excess <= 1).mean() < 0.5), 1, trust)


def _scales(pairs: Block, slopes: Array) -> Array:
    sizes = np.abs(pairs.y - slopes @ pairs.x.T) * pairs.ones
    return s_scales(sizes, pairs.weigh(np.ones(len(pairs.x))), pairs.nobs / 2, None, 10)


def start(
    panel: Panel, fit: Callable[[Block, Array], list[Array]], scale_of: Callable[[Block], float], floor: float
) -> tuple[Array, float, float]:
    """Slopes and effects; the scale of their residuals, which is zero below `floor`; and σ as the differences have it.

    `fit` gives the slopes of high-breakdown fits to some rows. Twice as many differences are bad as rows, so a plane
    through bad leverage points can all but tie with the true one. So the pairs that are not far apart in x have the
    last word: `fit` is told how far to trust each.
    """
    block, dummies, width = panel.block, panel.dummies, panel.width
    first, second, freq = _pairs(panel)
    # Were the other factors left in the columns, the slopes and those effects would settle only slowly by turns.
    trends = least = np.zeros((dummies.starts[-1], width + 1))
    if dummies.others:
        trends, least = _trends(panel, np.column_stack([block.x, block.y]))

    def differences(values: Array, effects: Array) -> Array:
        own, other = (dummies.sum_at(effects, dummies.codes[rows]) for rows in (first, second))
        found = values[first] - values[second] - own + other
        rounding = _TIE * (np.abs(values[first]) + np.abs(own) + _typical(values[first])) if dummies.others else 0
        return np.where(np.abs(found) <= rounding, 0, found)

    x, changed = differences(block.x, trends[:, :-1]), block.x[first] != block.x[second]
    moves = _real_moves(x, changed) if dummies.others else x
    varied = moves.any(axis=1)  # the other pairs say nothing of the slopes
    first, second, freq, x = first[varied], second[varied], freq[varied], x[varied]
    root = None if block.root is None else (block.root[first] ** -2 + block.root[second] ** -2) ** -0.5
    freq *= max((2 * width + 2) / freq.sum(), 1)
    trust = _trust(Block.of_points(moves[varied], freq))

    def by_turns(rest: Array) -> tuple[Array, float, float]:
        last = np.inf
        for _ in range(_ROUNDS if dummies.others else 1):  # twice as a rule; more if the effects dwarf the errors
            pairs = Block(x, differences(block.y, rest), freq=freq, root=root)
            alternatives = np.array(fit(pairs, trust))
            slopes = alternatives[
                tie_rounded(_scales(pairs._replace(freq=freq * trust), alternatives)).argmin()
                if alternatives[1:].size
                else 0
            ]
            coefs = sweep(panel, np.r_[slopes, rest - trends[:, :-1] @ slopes])
            scale = scale_of(panel.residuals(coefs))
            rest = np.where(dummies.in_main, 0, coefs[width:] + trends[:, :-1] @ coefs[:width])
            if not floor < scale < _SHRINKING * last:
                break
            last = scale
        return coefs, scale, float(_scales(pairs, slopes[None])[0] / S_TUNING / (2**0.5 if root is None else 1))

    if not dummies.others:
        return by_turns(trends[:, -1])
    # If y's trend follows the untreated and a treatment's does not, they say that it has no effect.
    in_doubt = changed.mean(axis=0).min() < _STEPWISE and not np.array_equal(trends[:, -1], least[:, -1])
    found = [by_turns(start[:, -1]) for start in [trends, least][: 1 + in_doubt]]
    coefs, scale, of_pairs = min(found, key=lambda each: float(tie_rounded(each[1])))
    if scale > floor and np.mean(differences(block.y, trends[:, -1]) * (block.y[first] - block.y[second]) == 0) < _TIED:
        return coefs, scale, of_pairs

    def exactness(coefs: Array) -> tuple[bool, float]:
        rows = panel.residuals(coefs)
        return scale_of(rows) <= floor, rows.total(np.abs(rows.y * rows.ones) <= floor)

    best = max([*(each[0] for each in found), *_flat_planes(panel, trends[:, -1])], key=exactness)
    return (best, 0.0, 0.0) if exactness(best)[0] else (coefs, scale, of_pairs)


def _flat_planes(panel: Panel, trend: Array) -> list[Array]:
    """Starts for when most responses are their level's usual value, which the medians of a second factor can hide."""
    flat, sloped = (np.r_[np.zeros(panel.width), effects] for effects in (0 * trend, trend))
    return [*(sweep(panel, flat, [j]) for j in range(len(panel.dummies.sizes))), sweep(panel, sloped)]


def onto_one_side(panel: Panel, equations: LevelEquations, coefs: Array, scale: float) -> Array:
    """`coefs`, with each level that lies between rows which disagree moved onto the one that is most central in x.

    At their midpoint such rows all still pull.
    """
    rows, codes = panel.residuals(coefs), panel.dummies.codes[:, panel.dummies.main]
    t = equations.t(rows, scale)
    split = np.flatnonzero((np.bincount(codes, equations.curved(rows, equations.norm.psi_deriv(t))) < 0)[codes])
    remoteness = row_norms((panel.block.x[split] - np.median(panel.block.x, axis=0)) @ panel.plain.root)
    order = split[np.lexsort([rows.y[split], tie_rounded(remoteness), codes[split]])]
    levels, firsts = np.unique(codes[order], return_index=True)
    moved = coefs.copy()
    moved[panel.width + panel.dummies.starts[panel.dummies.main] + levels] += rows.y[order[firsts]]
    return moved
