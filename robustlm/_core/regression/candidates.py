"""Steps of the S-search that many candidate planes take at once."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from ..canonical import tie_rounded
from ..numerics.bisquare import S_TUNING, s_scales, weight
from ..numerics.grams import Grams
from ..numerics.linalg import row_norms, solve_each
from ..sampling import batches
from ..threads import map_threaded
from ..types import Array

T = TypeVar("T")

_STEPS = 15  # reweighted ones, which bring a finalist near its minimum
_L1_STEPS, _L1_FLOOR = 10, 0.1  # of the rough L1 fits; residuals below that share of σ weigh alike
_NEAREST = (0.5, 0.4, 0.3, 0.3)  # shares of the rows, in turn, that bring a candidate onto an exact plane
_NEWTON_STEPS, _SETTLED = 20, 1e-6  # after which the loop takes over; a step, in σ, whose successor would be its square
_FLAT, _LONGEST = 1e-6, 0.1  # a curvature of whitened columns; and a step, in σ, that cannot skip a minimum
_FIRST_BLEND, _BOLDER, _WARIER = 0.01, 30, 16  # the share of reweighting in Newton's curvature, and how it changes
_RIDGE = 1e-8  # added to Gram matrices of whitened columns, so that a singular step is the same in every basis


class CandidateSteps:
    """Rows in whitened columns. Each row of `coefs` is a candidate.

    Sets of rows that have one size and the same frequencies may be stacked along a first axis, as `coefs` then is.
    """

    def __init__(self, x: Array, y: Array, freq: Array, target: float) -> None:
        self.x, self.y, self.freq, self.target = x, y, freq, target
        self.xt, self.grams = np.ascontiguousarray(x.swapaxes(-1, -2)), Grams(x)
        self.count, self.width = x.shape[-2:]
        self._counted = bool((freq != 1).any())

    @staticmethod
    def together(each: Sequence["CandidateSteps"]) -> "CandidateSteps":
        first = each[0]
        if len(each) == 1:
            return first
        return CandidateSteps(
            np.stack([own.x for own in each]), np.stack([own.y for own in each]), first.freq, first.target
        )

    def residuals(self, coefs: Array) -> Array:
        fitted = coefs @ self.xt
        return np.asarray(np.subtract(self.y if self.y.ndim == 1 else self.y[:, None], fitted, out=fitted))

    def scales(self, resid: Array, guess: Array | None, steps: int) -> Array:
        sizes, start = (np.abs(resid), None) if guess is None else (resid, guess * S_TUNING)  # only a guess needs sizes
        return s_scales(sizes, self.freq, self.target, start, steps) / S_TUNING

    def refit(self, coefs: Array, resid: Array, weights: Array) -> Array:
        """It uses up `weights`."""
        if self._counted:
            weights *= self.freq
        grams = self.grams.of(weights)
        np.einsum("...jj->...j", grams)[...] += _RIDGE
        return np.asarray(coefs + solve_each(grams, np.multiply(weights, resid, out=weights) @ self.x))

    def _in_batches(self, work: Callable[[Array], T], candidates: Array) -> list[T]:
        """On threads. Where the Gram matrices are made one by one, so are the candidates."""
        parts = batches(np.arange(candidates.shape[-2]), 8 * self.y.size if self.grams.batched else 2**30)
        if len(parts) == 1:
            return [work(candidates)]
        return map_threaded(lambda part: work(candidates.take(part, -2)), parts)

    def improve(self, coefs: Array, steps: int, polish: int) -> tuple[Array, Array]:
        """Take `steps` reweighted steps from each candidate; return them with their scales."""

        def work(batch: Array) -> tuple[Array, Array]:
            resid = self.residuals(batch)
            scale = self.scales(resid, None, 1)
            for _ in range(steps):
                batch = self.refit(batch, resid, weight(resid * (1 / S_TUNING / scale)[..., None]))
                resid = self.residuals(batch)
                scale = self.scales(resid, scale, 1)
            return batch, self.scales(resid, scale, polish)

        improved, scales = zip(*self._in_batches(work, coefs), strict=True)
        return np.concatenate(improved, axis=-2), np.concatenate(scales, axis=-1)

    def race(self, coefs: Array) -> tuple[Array, Array]:
        """To the end. Where steps are dear, the worse half of the candidates drops out at each stage."""
        if self.grams.batched:
            return self.improve(coefs, _STEPS, 4)
        for steps in (3, 3, 3):
            coefs, scales = self.improve(coefs, steps, 2)
            coefs = best_of(coefs, scales, max(coefs.shape[-2] // 2, 4))
        return self.improve(coefs, _STEPS - 9, 4)

    def settle(self, coefs: Array, scales: Array) -> tuple[Array, Array, Array]:
        """Newton's steps that lower σ, from candidates near their minima. The third value marks those that arrive."""
        blend, done, resid = np.full(scales.shape, _FIRST_BLEND), np.zeros(scales.shape, bool), self.residuals(coefs)
        for _ in range(_NEWTON_STEPS):
            room = np.maximum(1 - (resid / (S_TUNING * scales[..., None])) ** 2, 0)
            weights, slopes = room * room * self.freq, room * (5 * room - 4) * self.freq
            values, axes = np.linalg.eigh(np.nan_to_num(self.grams.of(slopes + blend[..., None] * (weights - slopes))))
            saddle = values[..., 0] < _FLAT  # which the step then leaves, downhill
            along = ((weights * resid) @ self.x)[..., None, :] @ axes / np.maximum(np.abs(values), _FLAT)[..., None, :]
            step = (along @ axes.swapaxes(-1, -2))[..., 0, :]
            step /= np.maximum(row_norms(step) / (_LONGEST * (unit := scales * self.freq.sum() ** 0.5)), 1)[..., None]
            tried = self.scales(moved := self.residuals(coefs + step), scales, 3)
            better = (tried <= scales * (1 + 1e-12)) & ~done
            done |= ~saddle & (row_norms(step) < _SETTLED * unit)
            coefs, resid = np.where(better[..., None], coefs + step, coefs), np.where(better[..., None], moved, resid)
            scales, blend = np.where(better, tried, scales), np.where(better, blend / _BOLDER, _WARIER * blend + 0.1)
            if done.all():
                break
            blend = np.minimum(blend, 1)
        return coefs, scales, done

    def median_fits(self, parts: Array) -> Array:
        """Rough L1 fits, each to the rows that one of `parts` marks."""

        def work(trust: Array) -> Array:
            coefs = np.zeros((*trust.shape[:-1], self.width))
            for _ in range(_L1_STEPS):
                sizes = np.abs(resid := self.residuals(coefs))
                floor = (_L1_FLOOR / S_TUNING * s_scales(sizes, self.freq, self.target, None, 0))[..., None]
                coefs = self.refit(coefs, resid, trust * floor / np.maximum(sizes, floor))
            # Lower each fit a little, or rounding error would choose between two rows of a level that disagree.
            return np.asarray(
                coefs - 0.1 * floor * ((self.freq / np.maximum(row_norms(self.x) ** 2, 1))[..., None, :] @ self.x)
            )

        others = 1e-4 / np.maximum(row_norms(self.x) ** 2, 1)
        return np.concatenate(self._in_batches(work, np.where(parts, 1, others[..., None, :])), axis=-2)

    def concentrated(self, coefs: Array) -> Array:
        """Candidates refitted to their nearest rows. One that is close to a plane with half of them falls onto it."""
        for share in _NEAREST:
            resid, place = self.residuals(coefs), min(max(int(share * self.count), self.width + 1), self.count - 1)
            sizes = np.abs(resid)
            coefs = self.refit(coefs, resid, (sizes <= np.partition(sizes, place)[..., place, None] * (1 + 1e-9)) * 1.0)
        return coefs


def best_of(coefs: Array, scales: Array, count: int) -> Array:
    return np.take_along_axis(coefs, tie_rounded(scales).argsort(kind="stable")[..., :count, None], -2)
