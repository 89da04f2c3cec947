"""Planes that suit most of the rows better than a fit does, and the minority that keeps the fit from them.

The response here is the fit's residual, so the fit is the plane at zero, and a rival is a change to it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from ..numerics.bisquare import s_scales
from ..numerics.linalg import partial_whitener, solve_each
from ..rows import Block
from ..types import Array
from .rival_search import KEPT, WIDE_STARTS, WILD, Candidates, Trials, middle

OFF_PLANE = 3.5  # in the rival's σ
_DWARFED, _PLAINLY_OFF = 30, 15  # beside a row that is 30 times as far off, one within 15σ is not to blame
HAS_SAY = 0.5  # a robustness weight
FAR_OUT = 2.5  # in spreads of the change in fitted values
MAJORITY = 0.55
_LEAST_ROWS, _LEAST_SHARE = 4, 0.05  # of a group that has captured a fit
_REJECTED = 0.1  # a robustness weight
_BETTER, _FEW = 0.15, 60  # by how much the rival lowers the S-scale without the group; more rows than these need less
_APART, _PULLED = 0.5, 0.12  # how far, in σ, the fitted values are from the rival's if the fit is captured; or pulled
_REMOTE = 4.5  # times the spread of the rival's predictions, for rows that merely pull; a tail is nearer
_PICKED = 2.5  # a rival has picked its rows, so its σ is too small by about this many times k/n
_MOST_OF_LEVEL = 0.6  # a group that holds more of a level is not its minority
_STANDS_OUT = 4.0  # spreads from a column's median
_MANY_MISS, _MUCH_SPREAD = 0.01, 1.0  # the share of far rows that miss; and their mean square, over all the rows
_SCREEN = 0.05  # a bound on the share of healthy fits that are searched
_MOST_COLUMNS = 50


class Contestants(NamedTuple):
    rows: Block  # which need no effects, and have a fit's residuals as y
    weights: Array  # its robustness weights
    promising: Array | None = None  # the mask of rows that are already known to lie near one plane


class AlternativeFit(NamedTuple):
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


def suspect(
    z: Array, y: Array, weights: Array, remoteness: Array, freq: Array, median: Callable[[Array], Array]
) -> Array:
    """The screen: whether rows far out in x miss a fit or outweigh the rest, or the central ones disagree with it.

    It takes one fit, or a stack of them. `z` has a row for each column, and `median` works along the last axis.
    """
    sizes, far = np.abs(y), freq * ((remoteness > _STANDS_OUT) & (weights > 0)) / freq.sum(axis=-1, keepdims=True)
    missing = (far * (sizes > 4 * median(sizes)[..., None])).sum(axis=-1) > _MANY_MISS
    outweighing = (far * np.minimum(remoteness, WILD) ** 2).sum(axis=-1) > _MUCH_SPREAD
    central, pulls = freq * (remoteness <= median(remoteness)[..., None]), y * weights
    kept = z * central[..., None, :]
    score, gram = (kept @ pulls[..., None])[..., 0], kept @ np.swapaxes(z, -1, -2)
    gain = (score * solve_each(gram, score)).sum(axis=-1)
    noise = (central * pulls**2).sum(axis=-1) / central.sum(axis=-1)
    return np.asarray(missing | outweighing | (gain > special.chdtri(z.shape[-2], _SCREEN) * noise))


@dataclass(frozen=True)
class Contest:
    """Some rows of a fit, in standardised columns."""

    rows: Block  # as they were given
    trials: Trials  # its z has the `columns` in spreads from their centres, and a constant if there is one
    columns: Array  # those of the given ones whose coefficients may change
    centres: Array
    spreads: Array

    @classmethod
    def of(cls, sample: Contestants, continuous: list[int], centred: bool) -> "Contest":
        """With `centred`, the fit has a constant. Of very many columns, only the least well-behaved may change."""
        rows, weights, promising = sample
        some: Array | slice = slice(None)
        if rows.freq is not None:
            order = np.abs(rows.y).argsort()
            reached, count = rows.freq[order].cumsum(), max(len(order), 200)
            some = order[reached.searchsorted((np.arange(count) + 0.5) * (reached[-1] / count))]
        x = np.ascontiguousarray(rows.x.T)
        centres = middle(x[:, some]) if centred else np.zeros(len(x))
        sizes = np.abs(z := x - centres[:, None])
        spreads, greatest = 1.4826 * middle(sizes[:, some]), sizes.max(axis=1)
        for j in np.flatnonzero((spreads == 0) & (greatest > 0)):
            spreads[j] = middle(sizes[j, sizes[j] > 0])
        columns, measured = np.flatnonzero(greatest > 0), [j for j in continuous if greatest[j] > 0]
        if len(columns) > _MOST_COLUMNS:
            excess = (sizes[measured] / spreads[measured, None]).clip(max=WILD).std(axis=1)
            measured = columns = np.array(measured, dtype=np.intp)[np.argsort(-excess)[:_MOST_COLUMNS]]  # type: ignore[assignment]
        remoteness = (sizes[measured] / spreads[measured, None]).max(axis=0, initial=0)
        z = np.vstack([z[columns] / spreads[columns, None], *[np.ones(len(rows.y))] * centred])
        mask = np.array([i < len(columns) and columns[i] in list(measured) for i in range(len(z))], dtype=bool)
        if rows.root is not None:
            z *= rows.root
        y = rows.y if rows.root is None else rows.y * rows.root
        trials = Trials(z, y, weights, remoteness, mask, rows.weigh(np.ones(len(y))), some, promising)
        return cls(rows, trials, columns, centres, spreads)

    def is_suspect(self) -> bool:
        own = self.trials
        return bool(suspect(own.z, own.y, own.weights, own.remoteness, own.freq, own.middle))

    def _rival(self, coefs: Array, scale: float, captured: bool) -> tuple[AlternativeFit, Array]:
        own = self.trials
        change, moves = np.zeros(len(self.centres)), coefs @ own.z
        change[self.columns] = coefs[: len(self.columns)] / self.spreads[self.columns]
        centre = own.middle(moves) if len(coefs) > len(self.columns) else 0.0
        sizes = np.abs(moves - centre)
        spread = 1.4826 * own.middle(sizes) or sizes.mean()
        limit = min(max(sizes.max() / _DWARFED, OFF_PLANE * scale), _PLAINLY_OFF * scale)
        offset = coefs[len(self.columns) :].sum() - self.centres @ change
        alternative = AlternativeFit(
            change, float(offset), float(scale), float(limit), float(centre), float(spread), captured
        )
        return alternative, alternative.group(own.y, moves, own.weights)

    def _takes_level(self, group: Array) -> bool:
        """Whether the rival owes its place to siding with the outliers of some level."""
        z, freq = self.trials.z[~self.trials.continuous], self.trials.freq
        if len(z) < 2:
            return False
        z = z[np.abs(z / self.rows.ones).max(axis=1) <= 2]  # dummies, and not slopes by level
        if len(z) < 2:
            return False
        z = partial_whitener((z * freq) @ z.T).T @ z
        return bool(np.linalg.eigvalsh((z * (freq * group)) @ z.T)[-1] > _MOST_OF_LEVEL)

    def _typical_miss(self, coefs: Array, kept: Array, group: Array) -> float:
        """How far the group is from a rival, allowing for the error of predicting so far from the rows it keeps."""
        own = self.trials
        gram = (own.z * (kept * own.tame)) @ own.z.T
        reach = partial_whitener(gram + 1e-9 * np.diag(gram.diagonal() + own.freq[0])).T @ own.z[:, group]
        return float(middle(np.abs(own.y - coefs @ own.z)[group] / np.sqrt(1 + (reach * reach).sum(axis=0))))

    def _has_captured(self, coefs: Array, kept: Array, group: Array) -> bool:
        """The test is one-sided. A cluster that the fit has rightly rejected has a plane too, and is no news."""
        own = self.trials
        freq, mass = own.freq, own.freq @ group
        if mass < max(_LEAST_SHARE * freq.sum(), _LEAST_ROWS) or mass <= freq @ (kept & (own.weights < _REJECTED)):
            return False
        sizes, left = np.abs([own.y - coefs @ own.z, own.y])[:, ~group], freq[~group]
        ours, theirs = s_scales(sizes, left, left.sum() / 2, None, 8)
        return bool(ours < (1 - max(_BETTER * min(_FEW / freq.sum(), 1) ** 0.5, _BETTER / 2)) * theirs)

    def alternative(self, resists: bool, noise: float, found: Candidates | None = None) -> AlternativeFit | None:
        """The closest one to its own rows. A fit that `resists` leverage in full can be captured, but not pulled.

        `noise` is how far apart, in σ, a rival may be just because these rows are a sample.
        """
        own = self.trials
        (coefs, scales, kept), width = found or own.candidates(), len(own.z)
        moves, mass, total = coefs @ own.z, kept @ own.freq, own.freq.sum()
        if not resists and width > len(self.columns):  # it is known to let outliers move its constant
            moves -= ((moves * kept) @ own.tame / mass)[:, None]
        apart = np.sqrt(np.where(kept, moves, 0) ** 2 @ own.tame / mass) / scales
        valid = (mass >= max(MAJORITY * total, min(3 * width, 0.9 * total))) & (mass < total)
        valid &= ~(apart < (_APART if resists else _PULLED) + noise)
        order, tried = np.lexsort([scales, np.arange(len(scales)) >= WIDE_STARTS]), set[bytes]()
        for i in order[valid[order]]:
            if (key := kept[i].tobytes()) in tried:
                continue
            tried.add(key)
            alternative, group = self._rival(coefs[i], scales[i], True)
            if not group.any() or self._takes_level(group):
                continue
            miss = self._typical_miss(coefs[i], kept[i], group) / scales[i] / (1 + _PICKED * width / total)
            if apart[i] > _APART and miss > OFF_PLANE and self._has_captured(coefs[i], kept[i], group):
                return alternative
            if not resists and miss > _REMOTE:
                return alternative._replace(captured=False)
        if resists or not noise:
            return None
        best = int(np.argmin(np.where(mass >= MAJORITY * total, scales, np.inf)))  # a wild row may not be among these
        alternative, group = self._rival(coefs[best], scales[best], False)
        return alternative if apart[best] > _APART + noise and not self._takes_level(group) else None

    def polished(self, alternative: AlternativeFit) -> AlternativeFit:
        """A rival that was found on fewer rows, refitted to these."""
        moves = (self.rows.x @ alternative.change + alternative.offset) * self.rows.ones
        coefs, scales, _ = self.trials.refitted((np.abs(self.trials.y - moves) <= KEPT * alternative.scale)[None], 50)
        return self._rival(coefs[0], scales[0], alternative.captured)[0]


def alternatives_of(contests: Sequence[Contest], resists: bool) -> list[AlternativeFit | None]:
    """Those of several fits, each to all of its rows and without frequencies. Fits of one shape search together."""
    alike: dict[tuple[int, ...], list[int]] = {}
    for i, contest in enumerate(contests):
        if len(contest.columns):
            alike.setdefault(contest.trials.z.shape, []).append(i)
    alternatives: list[AlternativeFit | None] = [None] * len(contests)
    for places in alike.values():
        found = Trials.together([contests[i].trials for i in places]).candidates()
        for i, *own in zip(places, *found, strict=True):
            alternatives[i] = contests[i].alternative(resists, 0.0, Candidates(*own))
    return alternatives
