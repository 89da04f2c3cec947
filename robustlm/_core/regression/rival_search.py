"""Least squares on parts of a fit's rows, each refitted to the rows near it: the candidates for a rival plane."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..numerics.grams import Grams
from ..numerics.linalg import partial_whitener, solve_each
from ..sampling import draw_rows
from ..types import Array

WILD = 100  # spreads, beyond which a row would flatten the others when they are whitened
KEPT, _KEPT_SPREAD = 3.0, 0.9866  # a rival keeps the rows within 3σ, whose spread is then that much of σ
_HALVES = 12  # each lies away from a drawn row; without them a tight cluster of 30% is missed
_SKEWED, _FAR = 2, 4  # columns that give halves too, lest a loose cluster be missed; and spreads, for their moments
_AIMS, _TRIMMED_STEPS, _REFITS = 3, 1, 6
_WIDE, _TIGHT = 3.7, 1.6  # median residuals within which rows are first kept. Many bad rows inflate the median,
_TIGHT_STARTS, _TIGHT_ROWS = 4, 45  # so some start tightly; but among few rows that finds planes by chance
_GROSS, _MANY_GROSS = 0.25, 0.2  # a robustness weight, and a share of the rows
WIDE_STARTS = 2 + _HALVES + 2 * _SKEWED


class Candidates(NamedTuple):
    """A row for each plane."""

    coefs: Array
    scales: Array
    kept: Array  # the rows within 3σ of it


def middle(values: Array) -> Array:
    """The upper median along the last axis."""
    place, ordered = values.shape[-1] // 2, values.copy()
    ordered.partition(place)
    return np.asarray(ordered[..., place])


@dataclass(frozen=True)
class Trials:
    """The rows of one fit. Several fits of one shape, whose frequencies are 1, may be stacked along a first axis."""

    z: Array  # a row for each column
    y: Array  # the fit's residuals
    weights: Array  # its robustness weights
    remoteness: Array  # the greatest |z| of each row, among the continuous columns
    continuous: Array  # the mask of those columns
    freq: Array
    some: Array | slice  # rows that stand for all of them by their frequencies, for medians
    promising: Array | None = None  # rows that are one more start

    @staticmethod
    def together(each: Sequence["Trials"]) -> "Trials":
        names = ("z", "y", "weights", "remoteness", "continuous")
        return replace(each[0], **{name: np.stack([getattr(own, name) for own in each]) for name in names})

    def middle(self, values: Array) -> Array:
        return middle(values[..., self.some])

    @cached_property
    def tame(self) -> Array:
        return np.asarray(np.maximum(self.remoteness / WILD, 1) ** -2.0 * self.freq)

    @cached_property
    def credible(self) -> Array:
        """A rival may not lean on the fit's gross outliers, unless those are so many that the fit is in doubt."""
        gross = self.weights < _GROSS
        return np.asarray(self.tame * ~(gross & (gross @ self.freq < _MANY_GROSS * self.freq.sum())[..., None]))

    @cached_property
    def _grams(self) -> Grams:
        return Grams(self.z.swapaxes(-1, -2))

    def _fits(self, kept: Array) -> Array:
        """Least squares on each set of rows. What those do not determine stays as the fit has it."""
        weights, rows = kept * self.credible[..., None, :], self.z.swapaxes(-1, -2)
        grams = self._grams.of(weights) if kept.shape[-2] > 1 else ((self.z * weights) @ rows)[..., None, :, :]
        diagonal = np.einsum("...jj->...j", grams)
        diagonal += 1e-9 * diagonal + 1e-9 * self.freq[0]
        return solve_each(grams, (weights * self.y[..., None, :]) @ rows)

    def starts(self) -> Array:
        """All the rows, the central ones, and halves that lie away from long tails, or from drawn rows once sphered."""
        unit = self.middle(sizes := np.abs(self.y))[..., None]
        y = (self.y / np.where(unit > 0, unit, 1)).clip(-WILD, WILD)
        joint = np.concatenate([self.z, y[..., None, :]], axis=-2) * np.sqrt(self.tame / self.freq)[..., None, :]
        grams, sphered = (joint * self.freq) @ joint.swapaxes(-1, -2), np.zeros_like(joint)
        for at in np.ndindex(self.y.shape[:-1]):
            root = partial_whitener(grams[at])
            sphered[at][: root.shape[1]] = root.T @ joint[at]
        order = sizes.argsort(kind="stable")  # which neither row order nor units can change
        drawn = order[
            ..., draw_rows(np.random.default_rng(0), self.freq[order] if order.ndim == 1 else self.freq, _HALVES)
        ]
        along = np.take_along_axis(sphered, drawn[..., None, :], -1).swapaxes(-1, -2) @ sphered
        aimed = along[..., ::2, :]
        for _ in range(_AIMS):  # among many columns one row points only roughly to its cluster
            count = (few := aimed[..., self.some]).shape[-1] // 5 + 1
            leading = aimed >= np.partition(few, -count)[..., -count, None]
            aimed[:] = (leading * self.freq) @ sphered.swapaxes(-1, -2) @ sphered
        values = np.concatenate(
            [np.stack([0 * self.y, self.remoteness], axis=-2), along, self._skewed(sphered)], axis=-2
        )
        return np.asarray(values <= self.middle(values)[..., None])

    def _skewed(self, sphered: Array) -> Array:
        """Places along the most skewed columns, and the skewest directions near them. A cluster is a long tail."""
        z, shares = self.z.clip(-_FAR, _FAR), self.freq / self.freq.sum()
        z = z - (z @ shares)[..., None]
        skews = np.round((z * z * z) @ shares / ((z * z) @ shares + 1e-9) ** 1.5, 9) * self.continuous
        chosen = np.argsort(-np.abs(skews), kind="stable")[..., np.arange(_SKEWED) % skews.shape[-1], None]
        columns = along = np.take_along_axis(z * np.where(skews < 0, -1, 1)[..., None], chosen, -2)
        for _ in range(_AIMS):
            along = (np.maximum(along, 0) ** 2 * self.freq) @ sphered.swapaxes(-1, -2) @ sphered
            along = along - (along @ shares)[..., None]
            along = (along / np.sqrt(along**2 @ shares + 1e-300)[..., None]).clip(max=_FAR)
        return np.concatenate([columns, along], axis=-2)

    def refitted(self, kept: Array, steps: int) -> Candidates:
        """Each set's plane, once it has been refitted to the rows within 3σ of it."""
        least = 1e-9 * np.abs(self.y).min(axis=-1, keepdims=True)
        for _ in range(steps):
            squares = np.minimum((self.y[..., None, :] - (coefs := self._fits(kept)) @ self.z) ** 2, 1e300)
            spare = np.maximum(kept @ self.freq - self.z.shape[-2], 1)
            scales = np.sqrt((squares * kept) @ self.freq / spare) / _KEPT_SPREAD + least
            kept, before = squares <= (KEPT * scales[..., None]) ** 2, kept
            if (kept == before).all():
                break
        return Candidates(coefs, scales, kept)

    def candidates(self) -> Candidates:
        """Those after the first `WIDE_STARTS` began with fewer rows."""
        kept = self.starts()
        for _ in range(_TRIMMED_STEPS + 1):  # fits to those rows, and then to their nearest halves
            sizes = np.abs(self.y[..., None, :] - self._fits(kept) @ self.z)
            kept = sizes <= (middles := self.middle(sizes)[..., None])
        count = _TIGHT_STARTS * (len(self.freq) - self.z.shape[-2] >= _TIGHT_ROWS)
        tight = (sizes <= _TIGHT * middles)[..., 1 : 1 + count, :]
        given = [] if self.promising is None else [self.promising[None]]
        return self.refitted(np.concatenate([sizes <= _WIDE * middles, tight, *given], axis=-2), _REFITS)
