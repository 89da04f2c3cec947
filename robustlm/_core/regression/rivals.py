"""Planes that suit most of the rows better than a fit does, and the minority that keeps the fit from them.

The response here is the fit's residual, so the fit is the plane at zero, and a rival is a change to it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from ..numerics.bisquare import s_scales
from ..numerics.grams import Grams
from ..numerics.linalg import partial_whitener, solve_each
from ..rows import Block
from ..sampling import draw_rows
from ..types import Array

OFF_PLANE = 3.5  # in the rival's σ
_DWARFED, _PLAINLY_OFF = 30, 15  # beside a row that is 30 times as far off, one within 15σ is not to blame
HAS_SAY = 0.5  # a robustness weight
FAR_OUT = 2.5  # in spreads of the change in fitted values
_HALVES = 12  # each lies away from a drawn row; without them a tight cluster of 30% is missed
_AIMS, _TRIMMED_STEPS, _REFITS = 3, 1, 6
_KEPT, _KEPT_SPREAD = 3.0, 0.9866  # a rival keeps the rows within 3σ, whose spread is then that much of σ
_WIDE, _TIGHT = 3.7, 1.6  # median residuals within which rows are first kept. Many bad rows inflate the median,
_TIGHT_STARTS, _TIGHT_ROWS = 4, 45  # so some start tightly; but among few rows that finds planes by chance
_MAJORITY = 0.55
_LEAST_ROWS, _LEAST_SHARE = 4, 0.05  # of a group that has captured a fit
_REJECTED, _GROSS, _MANY_GROSS = 0.1, 0.25, 0.2  # two robustness weights, and a share of the rows
_BETTER = 0.85  # the rival's S-scale over the fit's, without the group
_APART, _PULLED = 0.5, 0.12  # how far, in σ, the fitted values are from the rival's if the fit is captured; or pulled
_REMOTE = 4.5  # times the spread of the rival's predictions, for rows that merely pull; a tail is nearer
_PICKED = 2.5  # a rival has picked its rows, so its σ is too small by about this many times k/n
_MOST_OF_LEVEL = 0.6  # a group that holds more of a level is not its minority
_WILD = 100  # spreads, beyond which a row would flatten the others when they are whitened
_STANDS_OUT = 4.0  # spreads from a column's median
_MANY_MISS, _MUCH_SPREAD = 0.01, 1.0  # the share of far rows that miss; and their mean square, over all the rows
_SCREEN = 0.05  # a bound on the share of healthy fits that are searched
_MOST_COLUMNS = 50


class Rival(NamedTuple):
    change: Array  # in the coefficients
    offset: float  # what is added to the fitted values besides
    scale: float
    limit: float  # the residual beyond which a row lies off the plane
    centre: float  # of the change in the fitted values
    spread: float
    captured: bool  # whether the fit passes through the group, and is not merely pulled by it

    def group(self, resid: Array, moves: Array, weights: Array) -> Array:
        """The rows that lie off this plane and sway the fit away from it, by its `resid` and robustness `weights`."""
        pulling = (np.abs(moves - self.centre) > FAR_OUT * self.spread) & (weights > 0)
        off = np.abs(resid - moves) > np.maximum(self.limit, np.abs(resid))
        return np.asarray(off & ((weights > HAS_SAY) | pulling))


def _middle(values: Array) -> Array:
    """The upper median along the last axis."""
    place = values.shape[-1] // 2
    return np.asarray(np.partition(values, place, axis=-1)[..., place])


def suspect(
    z: Array, y: Array, weights: Array, remoteness: Array, freq: Array, middle: Callable[[Array], Array]
) -> Array:
    """The screen: whether rows far out in x miss a fit or outweigh the rest, or the central ones disagree with it.

    It takes one fit, or a stack of them. `z` has a row for each column, and `middle` gives medians along the last axis.
    """
    sizes, far = np.abs(y), freq * ((remoteness > _STANDS_OUT) & (weights > 0)) / freq.sum(axis=-1, keepdims=True)
    missing = (far * (sizes > 4 * middle(sizes)[..., None])).sum(axis=-1) > _MANY_MISS
    outweighing = (far * np.minimum(remoteness, _WILD) ** 2).sum(axis=-1) > _MUCH_SPREAD
    central, pulls = freq * (remoteness <= middle(remoteness)[..., None]), y * weights
    kept = z * central[..., None, :]
    score, gram = (kept @ pulls[..., None])[..., 0], kept @ np.swapaxes(z, -1, -2)
    gain = (
        score * solve_each(gram.reshape(-1, *gram.shape[-2:]), score.reshape(-1, score.shape[-1])).reshape(score.shape)
    ).sum(axis=-1)
    noise = (central * pulls**2).sum(axis=-1) / central.sum(axis=-1)
    return np.asarray(missing | outweighing | (gain > special.chdtri(z.shape[-2], _SCREEN) * noise))


@dataclass(frozen=True)
class Contest:
    """Some rows of a fit, in standardised columns."""

    rows: Block  # as they were given
    weights: Array
    some: Array | slice  # rows that stand for all of them by their frequencies, for medians
    columns: Array  # those of the given ones whose coefficients may change
    centres: Array
    spreads: Array
    z: Array  # those columns in spreads from their centres, and a constant if there is one; a row for each
    remoteness: Array  # the greatest |z| of each row, among the continuous columns
    discrete: list[int]  # the other rows of z

    @classmethod
    def of(cls, rows: Block, weights: Array, continuous: list[int], centred: bool) -> "Contest":
        """With `centred`, the fit has a constant. Of very many columns, only the least well-behaved may change."""
        some: Array | slice = slice(None)
        if rows.freq is not None:
            order = np.abs(rows.y).argsort()
            reached, count = rows.freq[order].cumsum(), max(len(order), 200)
            some = order[reached.searchsorted((np.arange(count) + 0.5) * (reached[-1] / count))]
        x = np.ascontiguousarray(rows.x.T)
        centres = _middle(x[:, some]) if centred else np.zeros(len(x))
        sizes = np.abs(z := x - centres[:, None])
        spreads, greatest = 1.4826 * _middle(sizes[:, some]), sizes.max(axis=1)
        for j in np.flatnonzero((spreads == 0) & (greatest > 0)):
            spreads[j] = _middle(sizes[j, sizes[j] > 0])
        columns, measured = np.flatnonzero(greatest > 0), [j for j in continuous if greatest[j] > 0]
        if len(columns) > _MOST_COLUMNS:
            excess = (sizes[measured] / spreads[measured, None]).clip(max=_WILD).std(axis=1)
            measured = columns = np.array(measured, dtype=np.intp)[np.argsort(-excess)[:_MOST_COLUMNS]]  # type: ignore[assignment]
        remoteness = (sizes[measured] / spreads[measured, None]).max(axis=0, initial=0)
        z = np.vstack([z[columns] / spreads[columns, None], *[np.ones(len(rows.y))] * centred])
        discrete = [i for i in range(len(z)) if i == len(columns) or columns[i] not in list(measured)]
        return cls(rows, weights, some, columns, centres, spreads, z * rows.ones, remoteness, discrete)

    @cached_property
    def y(self) -> Array:
        return self.rows.y if self.rows.root is None else self.rows.y * self.rows.root

    @cached_property
    def freq(self) -> Array:
        return self.rows.weigh(np.ones(len(self.y)))

    @cached_property
    def _tame(self) -> Array:
        return np.asarray(np.maximum(self.remoteness / _WILD, 1) ** -2.0 * self.freq)

    @cached_property
    def _credible(self) -> Array:
        """A rival may not lean on the fit's gross outliers, unless those are so many that the fit is in doubt."""
        gross = self.weights < _GROSS
        return np.asarray(self._tame * ~(gross & (self.freq @ gross < _MANY_GROSS * self.freq.sum())))

    @cached_property
    def _grams(self) -> Grams:
        return Grams(self.z.T)

    def _fits(self, kept: Array) -> Array:
        """Least squares on each set of rows. What those do not determine stays as the fit has it."""
        weights = kept * self._credible
        grams = self._grams.of(weights) if len(kept) > 1 else ((self.z * weights) @ self.z.T)[None]
        diagonal = np.einsum("kjj->kj", grams)
        diagonal += 1e-9 * diagonal + 1e-9 * self.freq[0]
        return np.asarray(np.linalg.solve(grams, ((weights * np.where(kept, self.y, 0)) @ self.z.T)[..., None])[..., 0])

    def _trimmed(self, kept: Array, steps: int) -> tuple[Array, Array]:
        """Fits to `kept`, and then to their nearest halves: the sizes of their residuals, and the medians of those."""
        for _ in range(steps + 1):
            sizes = np.abs(self.y - self._fits(kept) @ self.z)
            middles = _middle(sizes[:, self.some])
            kept = sizes <= middles[:, None]
        return sizes, middles

    def _central(self) -> Array:
        return np.asarray(self.remoteness <= _middle(self.remoteness[self.some]))[None]

    def is_suspect(self) -> bool:
        return bool(suspect(self.z, self.y, self.weights, self.remoteness, self.freq, lambda v: _middle(v[self.some])))

    def _starts(self) -> Array:
        """All the rows, the central ones, and halves that lie away from drawn rows once (x, y) has been sphered."""
        unit = _middle(np.abs(self.y[self.some])) or 1.0
        joint = np.vstack([self.z, self.y.clip(-_WILD * unit, _WILD * unit) / unit]) * np.sqrt(self._tame / self.freq)
        sphered = partial_whitener((joint * self.freq) @ joint.T).T @ joint
        order = np.abs(self.y).argsort(kind="stable")  # which neither row order nor units can change
        along = sphered[:, order[draw_rows(np.random.default_rng(0), self.freq[order], _HALVES)]].T @ sphered
        for _ in range(_AIMS):  # among many columns one row points only roughly to its cluster
            lead = np.partition(along[:, self.some], -(count := along[:, self.some].shape[1] // 5 + 1), axis=1)[
                :, -count
            ]
            along[::2] = ((along >= lead[:, None]) * self.freq)[::2] @ sphered.T @ sphered
        return np.vstack([self.remoteness < np.inf, self._central(), along <= _middle(along[:, self.some])[:, None]])

    def _refitted(self, kept: Array, steps: int) -> tuple[Array, Array, Array]:
        """Each set's plane, once it has been refitted to the rows within 3σ of it; its σ; and those rows."""
        for _ in range(steps):
            squares = np.minimum((self.y - (coefs := self._fits(kept)) @ self.z) ** 2, 1e300)
            spare = np.maximum(kept @ self.freq - len(self.z), 1)
            scales = np.sqrt((squares * kept) @ self.freq / spare) / _KEPT_SPREAD + 1e-9 * np.abs(self.y).min()
            kept, before = squares <= (_KEPT * scales[:, None]) ** 2, kept
            if np.array_equal(kept, before):
                break
        return coefs, scales, kept

    def _rival(self, coefs: Array, scale: float, captured: bool) -> tuple[Rival, Array]:
        change, moves = np.zeros(len(self.centres)), coefs @ self.z
        change[self.columns] = coefs[: len(self.columns)] / self.spreads[self.columns]
        constant = len(coefs) > len(self.columns)
        centre = _middle(moves[self.some]) if constant else 0.0
        spread = 1.4826 * _middle(np.abs(moves - centre)[self.some]) or np.abs(moves - centre).mean()
        limit = np.clip(np.abs(moves - centre).max() / _DWARFED, OFF_PLANE * scale, _PLAINLY_OFF * scale)
        offset = coefs[len(self.columns) :].sum() - self.centres @ change
        rival = Rival(change, float(offset), float(scale), float(limit), float(centre), float(spread), captured)
        return rival, rival.group(self.y, moves, self.weights)

    def _takes_level(self, group: Array) -> bool:
        """Whether the rival owes its place to siding with the outliers of some level."""
        z = self.z[self.discrete]
        z = z[np.abs(z / self.rows.ones).max(axis=1, initial=0) <= 2]  # dummies, and not slopes by level
        if len(z) < 2:
            return False
        z = partial_whitener((z * self.freq) @ z.T).T @ z
        return bool(np.linalg.eigvalsh((z * (self.freq * group)) @ z.T)[-1] > _MOST_OF_LEVEL)

    def _typical_miss(self, coefs: Array, kept: Array, group: Array) -> float:
        """How far the group is from a rival, allowing for the error of predicting so far from the rows it keeps."""
        gram = (self.z * (kept * self._tame)) @ self.z.T
        reach = partial_whitener(gram + 1e-9 * np.diag(gram.diagonal() + self.freq[0])).T @ self.z[:, group]
        return float(_middle(np.abs(self.y - coefs @ self.z)[group] / np.sqrt(1 + (reach * reach).sum(axis=0))))

    def _has_captured(self, coefs: Array, kept: Array, group: Array) -> bool:
        """The test is one-sided. A cluster that the fit has rightly rejected has a plane too, and is no news."""
        freq, mass = self.freq, self.freq @ group
        if mass < max(_LEAST_SHARE * freq.sum(), _LEAST_ROWS) or mass <= freq @ (kept & (self.weights < _REJECTED)):
            return False
        sizes, left = np.abs([self.y - coefs @ self.z, self.y])[:, ~group], freq[~group]
        ours, theirs = s_scales(sizes, left, left.sum() / 2, None, 8)
        return bool(ours < _BETTER * theirs)

    def rival(self, resists: bool, noise: float) -> Rival | None:
        """The closest one to its own rows. A fit that `resists` leverage in full can be captured, but not pulled.

        `noise` is how far apart, in σ, a rival may be just because these rows are a sample.
        """
        sizes, middles = self._trimmed(self._starts(), _TRIMMED_STEPS)
        tight = slice(1, 1 + _TIGHT_STARTS * (len(self.y) - len(self.z) >= _TIGHT_ROWS))
        starts = np.vstack([sizes <= _WIDE * middles[:, None], sizes[tight] <= _TIGHT * middles[tight, None]])
        coefs, scales, kept = self._refitted(starts, _REFITS)
        moves, mass, total = coefs @ self.z, kept @ self.freq, self.freq.sum()
        if not resists and len(self.z) > len(self.columns):  # it is known to let outliers move its constant
            moves -= ((moves * kept) @ self._tame / mass)[:, None]
        apart = np.sqrt(np.where(kept, moves, 0) ** 2 @ self._tame / mass) / scales
        valid = (mass >= max(_MAJORITY * total, min(3 * len(self.z), 0.9 * total))) & (mass < total)
        tried: list[Array] = []
        for i in np.lexsort([scales, np.arange(len(scales)) >= len(sizes)]):
            if not valid[i] or apart[i] < (_APART if resists else _PULLED) + noise:
                continue
            if any(np.array_equal(kept[i], other) for other in tried):
                continue
            tried.append(kept[i])
            rival, group = self._rival(coefs[i], scales[i], True)
            if not group.any() or self._takes_level(group):
                continue
            miss = self._typical_miss(coefs[i], kept[i], group) / scales[i] / (1 + _PICKED * len(self.z) / total)
            if apart[i] > _APART and miss > OFF_PLANE and self._has_captured(coefs[i], kept[i], group):
                return rival
            if not resists and miss > _REMOTE:
                return rival._replace(captured=False)
        if resists or not noise:
            return None
        best = int(np.argmin(np.where(mass >= _MAJORITY * total, scales, np.inf)))  # a wild row may not be among these
        rival, group = self._rival(coefs[best], scales[best], False)
        return rival if apart[best] > _APART + noise and not self._takes_level(group) else None

    def polished(self, rival: Rival) -> Rival:
        """A rival that was found on fewer rows, refitted to these."""
        moves = (self.rows.x @ rival.change + rival.offset) * self.rows.ones
        coefs, scales, _ = self._refitted((np.abs(self.y - moves) <= _KEPT * rival.scale)[None], 50)
        return self._rival(coefs[0], scales[0], rival.captured)[0]
