"""The search for the S-estimate of regression: fast-S (Salibian-Barrera and Yohai 2006), in batches.

Many cheap starts take a few reweighted steps each, and the best are handed on to the regression loop.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from ..canonical import tie_rounded
from ..numerics.bisquare import S_TUNING, rho, weight
from ..numerics.linalg import partial_whitener, row_norms
from ..rows import Block
from ..sampling import batches, column_centres, draw_rows
from ..types import Array
from .candidates import CandidateSteps, best_of

_DIRECTIONS = 20  # halves of the rows, each away from a random one; fewer miss a cluster too often
_FINALISTS = 16  # starts that are followed to the end
_SHORTLIST, _SEMIFINALISTS = 128, 48  # starts that are compared with each other, and that take three more steps
_SAME_START = 0.15  # root-mean-square distance between fitted values, in σ, within which two starts count as one
_CRAMPED_ROWS, _CRAMPED_FINALISTS = 60, 128  # with so few rows, and three to a column, the minima are many and close
_WILD = 100  # typical sizes, beyond which a row would flatten the others when they are whitened
_NEW_DIRECTION = 1e-6  # the least that a row must add to an elemental set, lest the set be singular
_SAMPLED, _SAMPLED_HALF = 500, 0.42  # so many rows may be a sample, in which half of the data can show as that share
_LOOSE = 0.2  # the leverage that a rejected row would have, from which it is worth moving the plane onto it
_NARROW = 12  # columns, up to which clean starts are common and Newton's steps cheap
_SURE = {2: 32, 3: 52, 4: 108, 5: 220}  # starts by columns, of which one is clean in 999 of 1,000 halves
_SOME = 50  # starts with more columns, where the L1 fits make up for them
_AMPLE, _AMPLE_SURE = 25, 5  # rows to a column in those cases; with fewer, a low minimum may draw few starts
_FIRST_STEPS, _WITNESSES = 3, 16  # that a first batch takes; and its best, which must all end at one minimum
_CONTENDER, _ELSEWHERE = 1.2, 1.0  # nor may another start have such a scale, at that many σ from the minimum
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
    exact_fits: list[tuple[Array, float]]  # as from `_Search.majority`


class _Search(CandidateSteps):
    """One set of rows, and the steps that it takes on its own.

    The rows are in canonical order, and their `variables` are the predictors as the user gave them. No step depends on
    the basis of the column space, so the search takes the same path however the model is written.
    """

    def __init__(self, block: Block, continuous: list[int], share: float) -> None:
        freq, original = block.weigh(np.ones(len(block.x))), np.asarray(block.variables)
        centres, spreads = column_centres(Block.of_points(original, block.freq))
        deviations = (original - centres) / np.where(spreads > 0, spreads, np.inf)
        # Whiten for the bulk of the rows, so that one wild row cannot flatten the others.
        self.root = partial_whitener(block.gram(np.maximum(np.abs(deviations).max(axis=1) / _WILD, 1) ** -2.0))
        super().__init__(block.x @ self.root, block.y, freq, share * freq.sum())
        self.outlying = row_norms(deviations[:, continuous])

    def elemental(self, count: int, random: np.random.Generator) -> Array:
        """Exact fits to random sets of rows, which are never singular (Koller and Stahel 2017).

        Rows join one at a time, and one that adds no new direction is replaced by one that does.
        """
        width, lengths = self.width, np.maximum(row_norms(self.x), 1e-300)
        directions, targets = self.xt / lengths, self.y / lengths
        spanned, coefs = np.empty((width, width, count)), np.zeros((width, count))  # the last axis is that of the sets

        @cache
        def random_basis() -> Array:
            """Return random combinations of the rows, which, unlike random coordinates, do not depend on the basis."""
            return np.asarray(directions @ random.standard_normal((self.count, width)))

        def beyond(vectors: Array, axes: Array) -> Array:
            """Return the part of each vector that is orthogonal to its set's `axes`."""
            for _ in range(2):  # Gram-Schmidt needs a second sweep if little is left of a vector
                vectors = vectors - np.einsum("ijs,is->js", axes, np.einsum("ijs,js->is", axes, vectors))
                squares = np.einsum("js,js->s", vectors, vectors)
                if not ((squares < 1e-6) & (squares > 1e-24)).any():
                    break
            return vectors

        for j in range(width):
            chosen = draw_rows(random, self.freq, count)
            drawn = directions.take(chosen, 1)
            new = beyond(drawn, spanned[:j]) if j else drawn
            squares = np.einsum("js,js->s", new, new)
            if len(stuck := (squares < _NEW_DIRECTION**2).nonzero()[0]):
                axes = spanned[:j].take(stuck, 2)
                reach = np.abs(
                    beyond(random_basis() @ random.standard_normal((width, len(stuck))), axes).T @ directions
                )
                useful = ((reach > 1e-5 * reach.max(axis=1, keepdims=True)) * self.freq).cumsum(axis=1)
                chosen[stuck] = (useful > random.random((len(stuck), 1)) * useful[:, -1:]).argmax(axis=1)
                drawn[:, stuck] = others = directions.take(chosen[stuck], 1)
                new[:, stuck] = beyond(others, axes)
                squares = np.einsum("js,js->s", new, new)
            length = np.sqrt(np.maximum(squares, 1e-200))
            np.divide(new, length, out=spanned[j])
            coefs += spanned[j] * ((targets[chosen] - np.einsum("js,js->s", drawn, coefs)) / length)
        return np.ascontiguousarray(coefs.T)

    def starts(self, random: np.random.Generator) -> Array:
        counts = map(len, batches(np.arange(_start_count(self.width)), self.width**2 // 8))
        return np.vstack([self.elemental(count, random) for count in counts])

    def parts(self, random: np.random.Generator) -> Array:
        """Large parts of the rows, whose L1 fits serve when a clean elemental start has become too rare.

        The first has all the rows, which suits factors, and the next two those nearest the centre of x. Each
        of the others has the half that lies furthest from the direction of a random row, once (x, y) has been
        sphered: if that row belongs to a cluster, the half is free of it.
        """
        plain = partial_whitener((self.xt * self.freq) @ self.x)
        joint = np.column_stack([self.x, self.y - self.x @ (plain @ ((self.freq * self.y) @ self.x @ plain))])
        sphered = joint @ partial_whitener((joint.T * self.freq) @ joint)
        pivots = draw_rows(random, self.freq, min(_DIRECTIONS, _start_count(self.width) // 2))
        values = np.vstack([*[self.outlying] * 3, sphered[pivots] @ sphered.T])
        shares, order = np.array([1, 0.75] + [0.5] * (len(values) - 2)), values.argsort(kind="stable")
        places = (self.freq[order].cumsum(axis=1) < (shares[:, None] - 1e-9) * self.freq.sum()).sum(axis=1)
        each = np.arange(len(values))
        return np.asarray(values <= values[each, order[each, places], None] + 1e-10)  # ties stay together

    def _best_distinct(self, coefs: Array, scales: Array, count: int) -> Array:
        """Return the `count` candidates of least scale, passing over any that is close to a better one.

        Otherwise the starts that lead to one broad minimum would crowd out the few that lead to a lower, narrow one.
        """
        coefs = best_of(coefs, scales, max(_SHORTLIST, count))
        squares = cdist(coefs, coefs, "sqeuclidean") / self.freq.sum()  # the columns are whitened
        repeats = np.tril(squares < (_SAME_START * np.nanmin(scales)) ** 2, -1).any(axis=1)
        return np.asarray(coefs[repeats.argsort(kind="stable")[:count]])

    def finalists(self, starts: Array, medians: Array, extra: Array | None) -> Array:
        places = _CRAMPED_FINALISTS if self.count <= min(3 * self.width, _CRAMPED_ROWS) else _FINALISTS
        coefs, scales = self.improve(np.vstack([starts, medians[3:]]), 2, 1)
        if self.grams.batched and places < _SEMIFINALISTS:
            coefs, scales = self.improve(self._best_distinct(coefs, scales, _SEMIFINALISTS), 3, 3)
        return np.vstack([self._best_distinct(coefs, scales, places), medians[:3], self.whitened(extra)])

    def whitened(self, extra: Array | None) -> Array:
        return np.empty((0, self.width)) if extra is None else np.asarray(np.linalg.pinv(self.root) @ extra)[None]

    def majority(self, coefs: Array, scale: float) -> list[tuple[Array, float]]:
        """The candidate that fits most rows exactly, if that may be half of all the data; and its rounding."""
        rounding, total = max(1e-7 * scale, 1e-12 * np.median(np.abs(self.y))), self.freq.sum()
        on_plane = np.abs(resid := self.residuals(coefs), out=resid) <= rounding
        if self.freq.max() * on_plane.sum(axis=1, dtype=np.int32).max() < _SAMPLED_HALF * total:
            return []
        masses = on_plane @ self.freq
        # Any k rows lie on a plane. That counts only if, by their frequencies, they make the S-scale zero.
        masses[(on_plane.sum(axis=1) <= len(self.xt)) & (masses < (total - self.target) * (1 - 1e-12))] = 0
        best = tie_rounded(masses).argmax()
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
        for i in np.argsort(-tie_rounded(looseness).round(4), kind="stable")[
            : min(np.count_nonzero(looseness > _LOOSE), 8 * len(coefs))
        ]:
            direction = root @ (self.x[i] @ root)  # moves row i at the least cost to the rows that are kept
            direction *= resid[i] / (self.x[i] @ direction)
            moved = resid - self.x @ direction
            if (moved_loss := rho(moved) @ self.freq) < loss * (1 - 1e-9):
                coefs, resid, loss = coefs + direction * (S_TUNING * scale), moved, moved_loss
        return coefs

    def leaders(self, coefs: Array, scales: Array) -> tuple[Array, Array, list[int]]:
        """The finalists with any that reseating adds, best first; and the places of the few low ones that differ."""
        for _ in range(_RESEATINGS):
            best = np.nanargmin(tie_rounded(scales))
            reseated = self.reseat(coefs[best], scales[best])
            if np.array_equal(reseated, coefs[best]):
                break
            more, more_scales = self.improve(reseated[None], 8, 4)
            coefs, scales = np.vstack([coefs, more]), np.r_[scales, more_scales]
        order, distinct = tie_rounded(scales).argsort(kind="stable"), list[int]()
        coefs, scales = coefs[order], scales[order]
        fitted, left = coefs @ self.xt, scales <= _RIVAL * scales[0]
        while left.any() and len(distinct) < _RIVALS:
            distinct.append(first := int(left.argmax()))
            left &= np.abs(fitted - fitted[first]).sum(axis=1) > _APART * scales[0] * self.count
        return coefs, scales, distinct


def _early(each: list[_Search], extra: Array | None) -> list[Found | None]:
    """The minimum of each, if a first batch of starts knows of no other. More would then find none."""
    stack, width = CandidateSteps.together(each), each[0].width
    ample = stack.count >= width * (_AMPLE_SURE if width in _SURE else _AMPLE)
    if not (1 < width <= _NARROW and ample and stack.grams.batched):
        return [None] * len(each)
    randoms = [np.random.default_rng(1) for _ in each]
    starts = batch = np.stack(
        [rows.elemental(_SURE.get(width, _SOME), own) for rows, own in zip(each, randoms, strict=True)]
    )
    if width not in _SURE:
        batch = np.hstack([starts, stack.median_fits(np.stack(list(map(_Search.parts, each, randoms))))])
    tried, rough = stack.improve(batch, _FIRST_STEPS, 1)
    witnesses = np.hstack([best_of(tried, rough, _WITNESSES), np.stack([rows.whitened(extra) for rows in each])])
    coefs, scales, settled = stack.settle(witnesses, stack.scales(stack.residuals(witnesses), None, 6))
    best, least = coefs[:, :1], scales[:, :1]
    unit = least * stack.freq.sum() ** 0.5  # the columns are whitened
    agreed = (settled & (row_norms(coefs - best) < 1e-4 * unit)).all(axis=1) & (
        least[:, 0] > 1e-3 * np.median(rough, axis=1)
    )
    agreed &= ((rough > _CONTENDER * least) | (row_norms(tried - best) < _ELSEWHERE * unit)).all(axis=1)
    near_planes = stack.concentrated(best)
    return [
        Found([Minimum(rows.root @ own, scale, True)], rows.majority(np.vstack([starts[i], near_planes[i]]), scale))
        if agreed[i] and rows.reseat(own, scale) is own
        else None
        for i, (rows, own, scale) in enumerate(zip(each, best[:, 0], least[:, 0], strict=True))
    ]


def _in_full(each: list[_Search], extra: Array | None) -> list[Found]:
    stack, randoms = CandidateSteps.together(each), [np.random.default_rng(0) for _ in each]
    starts = list(map(_Search.starts, each, randoms))
    medians = stack.median_fits(np.stack(list(map(_Search.parts, each, randoms))))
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


def search(blocks: Sequence[Block], continuous: list[int], share: float, extra: Array | None) -> list[Found]:
    """For each block, candidates for the least σ with mean ρ = `share`. `extra` is one more start.

    Several blocks must be small, of one shape and without frequencies. They take the short steps together.
    """
    each = [_Search(block, continuous, share) for block in blocks]
    early = _early(each, extra)
    left = [rows for rows, found in zip(each, early, strict=True) if found is None]
    others = iter(_in_full(left, extra) if left else [])
    return [found or next(others) for found in early]
