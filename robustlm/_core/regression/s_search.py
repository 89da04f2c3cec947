"""The search for the S-estimate of regression: fast-S (Salibian-Barrera and Yohai 2006), in batches.

Many cheap starts take a few reweighted steps each, and the best are handed on to the regression loop.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..numerics.bisquare import S_TUNING, rho, weight
from ..numerics.linalg import partial_whitener, row_norms
from ..rows import Block
from ..sampling import batches, column_centres, draw_rows
from ..types import Array
from .planes import Planes, best_of

_DIRECTIONS = 20  # halves of the rows, each away from a random one; fewer miss a cluster too often
_FINALISTS = 16  # starts that are followed to the end
_CRAMPED_ROWS, _CRAMPED_FINALISTS = 60, 128  # with so few rows, and three to a column, the minima are many and close
_WILD = 100  # typical sizes, beyond which a row would flatten the others when they are whitened
_NEW_DIRECTION = 1e-6  # the least that a row must add to an elemental set, lest the set be singular
_SAMPLED, _SAMPLED_HALF = 500, 0.42  # so many rows may be a sample, in which half of the data can show as that share
_LOOSE = 0.2  # the leverage that a rejected row would have, from which it is worth moving the plane onto it
_NARROW = 12  # columns, up to which clean starts are common and Newton's steps cheap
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
    return 500 if width <= _NARROW else 1000 if width <= 25 else max(int(1000 * (25 / width) ** 2), 10)


class Minimum(NamedTuple):
    coefs: Array
    scale: float
    settled: bool  # whether it is exact for the rows that were searched


class Found(NamedTuple):
    minima: list[Minimum]  # a few distinct ones, best first
    planes: list[tuple[Array, float]]  # as from `_Search.majority`


class _Search(Planes):
    """One set of rows, and the steps that it takes on its own."""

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
        super().__init__(x[order], block.y[order], freq[order], share * freq.sum())
        varying = spreads > 0
        self.outlying = row_norms((block.x - centres)[:, varying] / spreads[varying])[order]
        self._random = np.random.default_rng(0)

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

    def unanimous(self) -> Array | None:
        """A few starts, if nearly all of a first batch head for one minimum. More would then find no other."""
        starts = self.elemental(_FIRST_STARTS, np.random.default_rng(1))
        coefs, scales = self.improve(starts, _FIRST_STEPS, 1)
        best = np.nanargmin(scales)
        apart = np.abs((coefs - coefs[best]) @ self.xt) @ self.freq / self.freq.sum()
        agreed = np.mean(apart < _ONE_MINIMUM * scales[best]) >= _NEARLY_ALL and scales[best] > 1e-3 * np.median(scales)
        return np.vstack([best_of(coefs, scales, 4), starts[:4]]) if agreed else None

    def starts(self) -> Array:
        if self.count >= _AMPLE * self.width and self.width <= _NARROW and (few := self.unanimous()) is not None:
            return few
        counts = map(len, batches(np.arange(_start_count(self.width)), self.width**2 // 8))
        return np.vstack([self.elemental(count, self._random) for count in counts])

    def parts(self) -> Array:
        """Large parts of the rows, whose L1 fits serve when a clean elemental start has become too rare.

        The first has all the rows, which suits factors, and the next two those nearest the centre of x. Each
        of the others has the half that lies furthest from the direction of a random row, once (x, y) has been
        sphered: if that row belongs to a cluster, the half is free of it.
        """
        joint = np.column_stack([self.x, self.y])
        sphered = joint @ partial_whitener((joint.T * self.freq) @ joint)
        pivots = draw_rows(self._random, self.freq, min(_DIRECTIONS, _start_count(self.width) // 2))
        values = np.vstack([*[self.outlying] * 3, sphered[pivots] @ sphered.T])
        shares, order = np.array([1, 0.75] + [0.5] * (len(values) - 2)), values.argsort(kind="stable")
        places = (self.freq[order].cumsum(axis=1) < (shares[:, None] - 1e-9) * self.freq.sum()).sum(axis=1)
        each = np.arange(len(values))
        return np.asarray(values <= values[each, order[each, places], None])

    def finalists(self, starts: Array, medians: Array, extra: Array | None) -> Array:
        places = _CRAMPED_FINALISTS if self.count <= min(3 * self.width, _CRAMPED_ROWS) else _FINALISTS
        best = best_of(*self.improve(np.vstack([starts, medians[3:]]), 2, 1), places)
        return np.vstack([best, medians[:3], *([] if extra is None else [np.linalg.pinv(self.root) @ extra])])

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

    def _reseat(self, coefs: Array, scale: float) -> Array:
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

    def leaders(self, coefs: Array, scales: Array) -> tuple[Array, Array, list[int]]:
        """The finalists with any that reseating adds, best first; and the places of the few low ones that differ."""
        for _ in range(_RESEATINGS):
            best = np.nanargmin(scales)
            reseated = self._reseat(coefs[best], scales[best])
            if np.array_equal(reseated, coefs[best]):
                break
            more, more_scales = self.improve(reseated[None], 8, 4)
            coefs, scales = np.vstack([coefs, more]), np.r_[scales, more_scales]
        order, distinct = scales.argsort(kind="stable"), list[int]()
        coefs, scales = coefs[order], scales[order]
        fitted, left = coefs @ self.xt, scales <= _RIVAL * scales[0]
        while left.any() and len(distinct) < _RIVALS:
            distinct.append(first := int(left.argmax()))
            left &= np.abs(fitted - fitted[first]).sum(axis=1) > _APART * scales[0] * self.count
        return coefs, scales, distinct


def search(blocks: Sequence[Block], share: float, extra: Array | None) -> list[Found]:
    """For each block, candidates for the least σ with mean ρ = `share`. `extra` is one more start.

    Several blocks must be small, of one shape and without frequencies. They take the short steps together.
    """
    each = [_Search(block, share) for block in blocks]
    stack, starts = Planes.together(each), [rows.starts() for rows in each]
    medians = stack.median_fits(np.stack([rows.parts() for rows in each]))
    finalists = [rows.finalists(own, fits, extra) for rows, own, fits in zip(each, starts, medians, strict=True)]
    leaders = [rows.leaders(*own) for rows, *own in zip(each, *stack.race(np.stack(finalists)), strict=True)]
    near_planes = stack.concentrated(np.stack([coefs[:_RIVALS] for coefs, _, _ in leaders]))
    most = max(len(distinct) for _, _, distinct in leaders)
    coefs = np.stack([coefs[np.resize(distinct, most)] for coefs, _, distinct in leaders])
    scales = np.stack([scales[np.resize(distinct, most)] for _, scales, distinct in leaders])
    settled = np.zeros(scales.shape, dtype=bool)
    if stack.grams.batched and stack.width <= _NARROW:
        coefs, scales, settled = stack.settle(coefs, scales)
    return [
        Found(
            [Minimum(rows.root @ coefs[i, j], scales[i, j], settled[i, j]) for j in range(len(distinct))],
            rows.majority(np.vstack([starts[i], near_planes[i]]), least[0]),
        )
        for i, (rows, (_, least, distinct)) in enumerate(zip(each, leaders, strict=True))
    ]
