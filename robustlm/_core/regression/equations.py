"""What the regression loop is given: a norm, a way to weigh rows, and a rule for the scale."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..order import Window, median, median_near
from ..rows import Block, Rows
from ..types import Array

Residuals = Callable[[Block], Array]


class Loss(Protocol):
    def rho(self, t: Array) -> Array: ...
    def psi(self, t: Array) -> Array: ...
    def psi_deriv(self, t: Array) -> Array: ...
    def weights(self, t: Array) -> Array: ...


@dataclass(frozen=True)
class Weighting:
    """How leverage weights w enter Σ ψ(t) w x = 0. Schweppe's also divide the residual: t = r/(σw)."""

    schweppe: bool = False

    def standardise(self, block: Block, resid: Array, scale: float) -> Array:
        return resid / (scale * block.lev) if self.schweppe and block.lev is not None else resid * (1 / scale)

    def in_score(self, block: Block, values: Array) -> Array:
        return values if block.lev is None else values * block.lev

    def in_slope(self, block: Block, values: Array) -> Array:
        """`values` weighted as ψ′ is in the derivative of the equations."""
        return values if self.schweppe else self.in_score(block, values)

    def in_loss(self, block: Block, values: Array) -> Array:
        """`values` weighted as ρ is in the objective, and χ in the scale equation."""
        values = self.in_score(block, values)
        return self.in_score(block, values) if self.schweppe else values


class DecidingRows(NamedTuple):
    rows: Block  # with their residuals as y
    below: float
    total: float
    crowded: int  # blocks in which ties put too many rows in the band


class ScaleRule(ABC):
    """σ as a function of the residuals."""

    @abstractmethod
    def solve(self, rows: Rows, resid: Residuals, guess: float) -> float:
        """σ, in as many passes as it takes. `guess` may be 0."""

    def probe(self, block: Block, resid: Array, scale: float, reach: float, limit: int) -> Any:
        """What `update` needs from a block, when σ is expected within `reach`·σ of `scale`."""
        return None

    def update(self, rows: Rows, resid: Residuals, scale: float, reach: float, probed: Any) -> float:
        """σ to a small part of `reach`, if possible without another pass."""
        return self.solve(rows, resid, scale)

    def deciding_rows(self, block: Block, resid: Array, scale: float, band: float) -> DecidingRows | None:
        """What `forecast` needs from a block, if only the rows within `band`·σ of some residual decide σ."""
        return None

    def forecast(self, deciding: DecidingRows, step: Array) -> float | None:
        """σ after a `step` in θ that is short beside the band, if those rows settle it."""
        return None


@dataclass(frozen=True)
class FixedScale(ScaleRule):
    value: float

    def solve(self, rows: Rows, resid: Residuals, guess: float) -> float:
        return self.value


@dataclass(frozen=True)
class MedianScale(ScaleRule):
    """med|r|/β, or med(√w·|r|)/β for Mallows."""

    beta: float
    weighted: bool = False

    def _sizes(self, block: Block, resid: Array) -> Array:
        sizes: Array = np.abs(resid * np.sqrt(block.lev) if self.weighted and block.lev is not None else resid)
        return sizes

    def solve(self, rows: Rows, resid: Residuals, guess: float) -> float:
        if guess and (whole := rows.whole) is not None and whole.freq is None and rows.size > 2000:
            return median_near(self._sizes(whole, resid(whole)), guess * self.beta) / self.beta
        return median(rows, lambda block: self._sizes(block, resid(block))) / self.beta

    def probe(self, block: Block, resid: Array, scale: float, reach: float, limit: int) -> Window:
        middle = scale * self.beta
        return Window.of(block, self._sizes(block, resid), middle * (1 - reach), middle * (1 + reach), limit)

    def update(self, rows: Rows, resid: Residuals, scale: float, reach: float, probed: Window) -> float:
        low, high = probed.narrow("left")[0], probed.narrow("right")[1]
        exact = probed.values is not None and low > 0 and high < np.inf
        # Too many values inside a wide bracket: its bin is close enough while θ is still moving.
        close = reach * rows.size > rows.gather_limit / 2 and high - low < 0.01 * reach * scale
        if exact or close:
            return (low + high) / 2 / self.beta
        return median(rows, lambda block: self._sizes(block, resid(block)), probed) / self.beta

    def deciding_rows(self, block: Block, resid: Array, scale: float, band: float) -> DecidingRows:
        sizes, middle = self._sizes(block, resid), scale * self.beta
        under = sizes < middle * (1 - band)
        inside = np.flatnonzero((sizes <= middle * (1 + band)) ^ under)
        crowded = len(inside) > 4 * band * len(sizes) + 50
        rows = Block(block.x, resid, freq=block.freq, lev=block.lev).take(inside[:0] if crowded else inside)
        below = float(np.count_nonzero(under)) if block.freq is None else block.total(under)
        return DecidingRows(rows, below, block.nobs, int(crowded))

    def forecast(self, deciding: DecidingRows, step: Array) -> float | None:
        rows = deciding.rows
        if deciding.crowded or not 0.1 * rows.nobs < deciding.total / 2 - deciding.below < 0.9 * rows.nobs:
            return None
        window = Window.of(rows, self._sizes(rows, rows.y - rows.x @ step), 0.0, np.inf, len(rows.x))
        window = replace(window, total=deciding.total, below=deciding.below)
        return (window.narrow("left")[0] + window.narrow("right")[1]) / 2 / self.beta


@dataclass(frozen=True)
class EquationScale(ScaleRule):
    """The σ with Σ χ(t) = target. `chi` returns χ(t) and t·χ′(t)."""

    chi: Callable[[Array], tuple[Array, Array]]
    target: float
    weighting: Weighting = Weighting()

    def probe(self, block: Block, resid: Array, scale: float, reach: float, limit: int) -> tuple[float, float]:
        chi, slope = self.chi(self.weighting.standardise(block, resid, scale))
        return block.total(self.weighting.in_loss(block, chi)), block.total(self.weighting.in_loss(block, slope))

    def _newton(self, total: float, slope: float) -> float:
        """The step in log σ. It is exact where χ is a power of t."""
        if slope > 0 and 0 < total < np.inf:
            return float(np.log(total / self.target)) * total / slope
        return np.inf if total > self.target else -np.inf

    def update(self, rows: Rows, resid: Residuals, scale: float, reach: float, probed: Any) -> float:
        step = self._newton(*probed)
        return scale * float(np.exp(step)) if abs(step) < 0.05 else self.solve(rows, resid, scale)

    def _sums(self, block: Block, resid: Residuals, scale: float) -> tuple[float, float]:
        return self.probe(block, resid(block), scale, 0, 0)

    def solve(self, rows: Rows, resid: Residuals, guess: float) -> float:
        scale = guess or MedianScale(1.0).solve(rows, resid, 0) or 1.0
        low, high, stride = 0.0, np.inf, 1.0
        for _ in range(200):
            step = self._newton(*rows.sum(partial(self._sums, resid=resid, scale=scale)))
            if abs(step) < 1e-7:  # the step that follows would be near its square
                return scale * float(np.exp(step))
            low, high = (scale, high) if step > 0 else (low, scale)
            if abs(step) > stride:
                step, stride = np.sign(step) * stride, min(2 * stride, 50)
            scale *= float(np.exp(step))
            if not low < scale < high:
                scale = low**0.5 * high**0.5
            if scale < 1e-290:
                return 0.0
            if high < low * (1 + 1e-14):
                break
        return scale
