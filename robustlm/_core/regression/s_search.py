"""The search for the S-estimate of regression: fast-S (Salibian-Barrera and Yohai 2006), in batches.

Many cheap starts take a few reweighted steps each, and the best are handed on to the regression loop.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ..numerics.bisquare import S_TUNING, rho, s_scales, weight
from ..numerics.grams import Grams
from ..numerics.linalg import partial_whitener, row_norms, solve_each
from ..rows import Block
from ..sampling import batches, column_centres, draw_rows
from ..threads import map_threaded
from ..types import Array

T = TypeVar("T")

_DIRECTIONS = 20  # halves of the rows, each away from a random one; fewer miss a cluster too often
_FINALISTS = 16  # starts that are followed to the end
_CRAMPED_ROWS, _CRAMPED_FINALISTS = 60, 128  # with so few rows, and three to a column, the minima are many and close
_WILD = 100  # typical sizes, beyond which a row would flatten the others when they are whitened
_STEPS = 15  # reweighted ones, which bring a finalist near enough to its minimum for the loop
_NEW_DIRECTION = 1e-6  # the least that a row must add to an elemental set, lest the set be singular
_L1_STEPS, _L1_FLOOR = 10, 0.1  # of the rough L1 fits; residuals below that share of σ weigh alike
_NEAREST = (0.5, 0.4, 0.3, 0.3)  # shares of the rows, in turn, that bring a candidate onto an exact plane
_SAMPLED, _SAMPLED_HALF = 500, 0.42  # so many rows may be a sample, in which half of the data can show as that share
_LOOSE = 0.2  # the leverage that a rejected row would have, from which it is worth moving the plane onto it
_AMPLE = 50  # rows to a column; with fewer, minima lie too close together to be told apart early
_FIRST_STARTS, _FIRST_STEPS = 50, 4
_ONE_MINIMUM, _NEARLY_ALL = 0.5, 0.9  # a mean distance from the best of those, in σ; and a share of them
_RESEATINGS = 5  # rounds of that
_RIVAL, _APART, _RIVALS = 1.1, 0.05, 3  # more rows may reverse scales this close, of planes this many σ apart


def search_size(width: int) -> int:
    """The rows that the search is content with."""
    return max(1000, 15 * width)


def _start_count(width: int) -> int:
    """More starts as clean ones grow rare; fewer again where none would be clean and each is dear."""
    return 500 if width <= 12 else 1000 if width <= 25 else max(int(1000 * (25 / width) ** 2), 10)


class _PlaneSearch:
    """Rows in whitened columns, and operations on a stack of candidates (one per row of `coefs`)."""

    def __init__(self, block: Block, share: float) -> None:
        freq = block.weigh(np.ones(len(block.x)))
        # Whiten for the bulk of the rows, so that one wild row cannot flatten the others.
        centres, spreads = column_centres(block)
        sizes = np.abs(block.x / np.maximum(np.maximum(np.abs(centres), spreads), 1e-300)).max(axis=1)
        self.root = partial_whitener(block.gram(np.maximum(sizes / _WILD, 1) ** -2.0))
        x = block.x @ self.root
        # Least-squares residuals order the rows in a way that neither row order nor units can change.
        plain = partial_whitener((x.T * freq) @ x)
        order = np.abs(block.y - x @ (plain @ ((freq * block.y) @ x @ plain))).argsort(kind="stable")
        self.x, self.y, self.freq = x[order], block.y[order], freq[order]
        self.xt, self.grams = np.ascontiguousarray(self.x.T), Grams(self.x)
        varying = spreads > 0
        self.outlying = row_norms((block.x - centres)[:, varying] / spreads[varying])[order]
        self.target = share * freq.sum()

    def residuals(self, coefs: Array) -> Array:
        resid: Array = self.y - coefs @ self.xt
        return resid

    def scales(self, resid: Array, guess: Array | None, steps: int) -> Array:
        sizes, start = (np.abs(resid), None) if guess is None else (resid, guess * S_TUNING)  # only a guess needs sizes
        return s_scales(sizes, self.freq, self.target, start, steps) / S_TUNING

    def refit(self, coefs: Array, resid: Array, weights: Array) -> Array:
        weights = weights * self.freq
        refitted: Array = coefs + solve_each(self.grams.of(weights), (weights * resid) @ self.x)
        return refitted

    def in_batches(self, work: Callable[[Array], T], candidates: Array) -> list[T]:
        """On threads. Where the Gram matrices are made one by one, so are the candidates."""
        parts = batches(candidates, 8 * len(self.y)) if self.grams.batched else list(candidates[:, None])
        return map_threaded(work, parts) if len(parts) > 1 else [work(parts[0])]

    def improve(self, coefs: Array, steps: int, polish: int) -> tuple[Array, Array]:
        """Take `steps` reweighted steps from each candidate; return them with their scales."""

        def work(batch: Array) -> tuple[Array, Array]:
            resid = self.residuals(batch)
            scale = self.scales(resid, None, 1)
            for _ in range(steps):
                batch = self.refit(batch, resid, weight(resid * (1 / S_TUNING / scale)[:, None]))
                resid = self.residuals(batch)
                scale = self.scales(resid, scale, 1)
            return batch, self.scales(resid, scale, polish)

        improved, scales = zip(*self.in_batches(work, coefs), strict=True)
        return np.concatenate(improved), np.concatenate(scales)

    def race(self, coefs: Array) -> tuple[Array, Array]:
        """To the end. Where steps are dear, the worse half of the candidates drops out at each stage."""
        if self.grams.batched:
            return self.improve(coefs, _STEPS, 4)
        for steps in (3, 3, 3):
            coefs, scales = self.improve(coefs, steps, 2)
            coefs = coefs[scales.argsort(kind="stable")[: max(len(coefs) // 2, 4)]]
        return self.improve(coefs, _STEPS - 9, 4)

    def elemental(self, count: int, random: np.random.Generator) -> Array:
        """Exact fits to random sets of rows, which are never singular (Koller and Stahel 2017).

        Rows join one at a time, and one that adds no new direction is replaced by one that does.
        """
        width = self.x.shape[1]
        lengths = np.maximum(row_norms(self.x), 1e-300)
        directions, targets = self.x / lengths[:, None], self.y / lengths
        spanned, coefs = np.zeros((count, width, width)), np.zeros((count, width))

        def beyond(vectors: Array, axes: Array) -> Array:
            rest: Array = vectors - (np.swapaxes(axes @ vectors[:, :, None], 1, 2) @ axes)[:, 0]
            return rest

        for j in range(width):
            chosen = draw_rows(random, self.freq, count)
            new = beyond(directions[chosen], spanned[:, :j])
            stuck = np.flatnonzero(row_norms(new) < _NEW_DIRECTION)
            if len(stuck):
                free = beyond(random.standard_normal((len(stuck), width)), spanned[stuck, :j])
                reach = np.abs(free @ directions.T)
                useful = ((reach > 1e-5 * reach.max(axis=1, keepdims=True)) * self.freq).cumsum(axis=1)
                chosen[stuck] = (useful > random.random((len(stuck), 1)) * useful[:, -1:]).argmax(axis=1)
                new[stuck] = beyond(directions[chosen[stuck]], spanned[stuck, :j])
            length = np.maximum(row_norms(new), 1e-100)
            spanned[:, j] = new / length[:, None]
            miss = targets[chosen] - np.einsum("kj,kj->k", directions[chosen], coefs)
            coefs += spanned[:, j] * (miss / length)[:, None]
        return coefs

    def unanimous(self, random: np.random.Generator) -> Array | None:
        """A few starts, if nearly all of a first batch head for one minimum. More would then find no other."""
        coefs, scales = self.improve(starts := self.elemental(_FIRST_STARTS, random), _FIRST_STEPS, 1)
        best = np.nanargmin(scales)
        apart = np.abs((coefs - coefs[best]) @ self.xt) @ self.freq / self.freq.sum()
        agreed = np.mean(apart < _ONE_MINIMUM * scales[best]) >= _NEARLY_ALL and scales[best] > 1e-3 * np.median(scales)
        return np.vstack([coefs[scales.argsort(kind="stable")[:4]], starts[:4]]) if agreed else None

    def _lowest(self, values: Array, share: float) -> Array:
        order = values.argsort(kind="stable")
        lowest: Array = (
            values <= values[order[self.freq[order].cumsum().searchsorted((share - 1e-9) * self.freq.sum())]]
        )
        return lowest

    def median_fits(self, random: np.random.Generator) -> Array:
        """Rough L1 fits to large parts of the rows, for when a clean elemental start has become too rare.

        The first takes all the rows, which suits factors, and the next two those nearest the centre of x. Each
        of the others takes the half that lies furthest from the direction of a random row, once (x, y) has been
        sphered: if that row belongs to a cluster, the half is free of it.
        """
        joint = np.column_stack([self.x, self.y])
        sphered = joint @ partial_whitener((joint.T * self.freq) @ joint)
        parts = [self._lowest(self.outlying, share) for share in (1, 0.75, 0.5)]
        pivots = draw_rows(random, self.freq, min(_DIRECTIONS, _start_count(len(self.xt)) // 2))
        parts += [self._lowest(sphered @ sphered[i], 0.5) for i in pivots]
        trusts = np.where(parts, 1, 1e-4 / np.maximum(row_norms(self.x) ** 2, 1))

        def work(trust: Array) -> Array:
            coefs = np.zeros((len(trust), len(self.xt)))
            for _ in range(_L1_STEPS):
                resid = self.residuals(coefs)
                floor = _L1_FLOOR * self.scales(resid, None, 0)[:, None]
                coefs = self.refit(coefs, resid, trust * floor / np.maximum(np.abs(resid), floor))
            return coefs

        return np.concatenate(self.in_batches(work, trusts))

    def concentrated(self, coefs: Array) -> Array:
        """Candidates refitted to their nearest rows. One that is close to a plane with half of them falls onto it."""
        count = len(self.y)
        for share in _NEAREST:
            resid, place = self.residuals(coefs), min(max(int(share * count), len(self.xt) + 1), count - 1)
            sizes = np.abs(resid)
            coefs = self.refit(coefs, resid, (sizes <= np.partition(sizes, place, axis=1)[:, place, None]) * 1.0)
        return coefs

    def majority(self, coefs: Array, scale: float) -> list[tuple[Array, float]]:
        """The candidate that fits most rows exactly, if that may be half of all the data; and its rounding."""
        rounding, total = max(1e-7 * scale, 1e-12 * np.median(np.abs(self.y))), self.freq.sum()
        on_plane = np.abs(self.residuals(coefs)) <= rounding
        masses = on_plane @ self.freq
        # Any k rows lie on a plane. That counts only if, by their frequencies, they make the S-scale zero.
        masses[(on_plane.sum(axis=1) <= len(self.xt)) & (masses < (total - self.target) * (1 - 1e-12))] = 0
        best = masses.argmax()
        if masses[best] <= total * (0.5 if len(self.y) < _SAMPLED else _SAMPLED_HALF):
            return []
        trivial = len(np.unique(self.x[on_plane[best]], axis=0)) <= len(self.xt)
        if trivial and masses[best] < (total - self.target) * (1 - 1e-12):
            return []
        return [(self.root @ coefs[best], rounding)]

    def reseat(self, coefs: Array, scale: float) -> Array:
        """Move the plane onto rejected rows wherever that lowers Σρ.

        The coefficient of a small level can settle on one bad row, and no reweighting frees it.
        """
        resid = self.residuals(coefs) / (S_TUNING * scale)
        root = partial_whitener((self.xt * (weight(resid) + 1e-9) * self.freq) @ self.x)
        looseness = row_norms(self.x @ root) ** 2 * self.freq * (np.abs(resid) > 1)
        loss = rho(resid) @ self.freq
        for i in np.argsort(-looseness)[: min(np.count_nonzero(looseness > _LOOSE), 8 * len(coefs))]:
            direction = root @ (self.x[i] @ root)  # moves row i at the least cost to the rows that are kept
            direction *= resid[i] / (self.x[i] @ direction)
            moved = resid - self.x @ direction
            if (moved_loss := rho(moved) @ self.freq) < loss * (1 - 1e-9):
                coefs, resid, loss = coefs + direction * (S_TUNING * scale), moved, moved_loss
        return coefs


def search(block: Block, share: float, extra: Array | None) -> tuple[list[Array], list[tuple[Array, float]]]:
    """A few distinct candidates for the least σ with mean ρ = `share`, best first.

    `extra` is one more start. The second value is that of `_PlaneSearch.majority`.
    """
    rows = _PlaneSearch(block, share)
    width = rows.x.shape[1]
    random = np.random.default_rng(0)
    count = _start_count(width)
    starts = rows.unanimous(np.random.default_rng(1)) if len(rows.y) >= _AMPLE * width and width <= 12 else None
    if starts is None:
        starts = np.vstack([rows.elemental(len(batch), random) for batch in batches(np.arange(count), width**2 // 8)])
    medians = rows.median_fits(random)
    coefs, scales = rows.improve(np.vstack([starts, medians[3:]]), 2, 1)
    places = _CRAMPED_FINALISTS if len(rows.y) <= min(3 * width, _CRAMPED_ROWS) else _FINALISTS
    finalists = [coefs[scales.argsort(kind="stable")[:places]], medians[:3]]
    if extra is not None:
        finalists.append(np.linalg.pinv(rows.root) @ extra)
    coefs, scales = rows.race(np.vstack(finalists))
    for _ in range(_RESEATINGS):
        best = np.nanargmin(scales)
        reseated = rows.reseat(coefs[best], scales[best])
        if np.array_equal(reseated, coefs[best]):
            break
        more, more_scales = rows.improve(reseated[None], 8, 4)
        coefs, scales = np.vstack([coefs, more]), np.r_[scales, more_scales]

    distinct: list[Array] = []
    least = np.nanmin(scales)
    for i in scales.argsort(kind="stable"):
        apart = all(np.abs(rows.x @ (coefs[i] - other)).mean() > _APART * least for other in distinct)
        if apart and scales[i] <= _RIVAL * least and len(distinct) < _RIVALS:
            distinct.append(coefs[i])
    near_planes = rows.concentrated(coefs[scales.argsort(kind="stable")[:_RIVALS]])
    return [rows.root @ candidate for candidate in distinct], rows.majority(np.vstack([starts, near_planes]), least)
