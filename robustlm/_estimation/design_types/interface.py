"""What the stages, the covariances and the guards may ask of a kind of design."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Generic, TypeVar

from ..._choices.norm import Norm
from ..._core import Array, Basis, Block, Rows, Weighting
from ..._core.absorbed.tied_levels import TiedLevels
from ..._core.basis import Moments, Singletons
from ..._core.regression.equations import ScaleRule
from ..._core.regression.irls import RegressionSolution, Report
from ..._core.ties import is_coarse
from ..._input.dataset import PerRow
from ..._input.layout import AbsorbedFactor, Factor, Layout
from ..._support import FitWarning
from ..effects import NO_EFFECTS, Effects
from ..estimators import Estimator
from ..fitted import FittedModel, WorkingFit, with_leverage
from ..leverage import LeverageFit

Problem = TypeVar("Problem")  # the equations, as a kind's own loop takes them
Start = tuple[Array, float]  # coefficients, and a hint for σ or 0
LevelCounts = list[tuple[Factor | AbsorbedFactor, Array]]  # each factor, with a row for each class of row


@dataclass(frozen=True)
class FitRows:
    """The rows of a fit, on their way to its solver."""

    rows: Rows
    estimator: Estimator
    singletons: Singletons | None = None  # set aside from `rows`
    known: Basis | None = None  # that of `rows`, if it has been found already
    surveyed: Moments | None = None  # of `rows`, if the leverage weights have needed them
    levels: TiedLevels | None = None  # absorbed ones that are set aside from `rows`
    tied: tuple[float, int] = (0.0, 0)  # the observations in tied levels of either kind, and the number of those levels

    def weighted(self, fit: LeverageFit | None) -> Rows:
        if self.estimator.leverage is None:
            return self.rows
        return self.rows.map(partial(with_leverage, fit=fit, estimator=self.estimator))


class Solver(ABC, Generic[Problem]):
    """Rows that are ready for a loop. Its coefficients are its own, and may include effects."""

    rows: Rows
    sample: Block
    df_resid: float
    fit_warnings: list[FitWarning]

    @abstractmethod
    def params(self, coefs: Array) -> Array: ...

    @abstractmethod
    def coefs(self, params: Array, effects: Effects = NO_EFFECTS) -> Array: ...

    @abstractmethod
    def problem(self, norm: Norm, weighting: Weighting, rule: ScaleRule) -> Problem: ...

    @abstractmethod
    def m_start(self, problem: Problem, huber: Norm, given: Array | None, scale: float) -> Start:
        """From the `given` θ and `scale`; or from least squares, and then `huber` if the norm redescends."""

    @abstractmethod
    def s_estimate(self, extra: Array | None, tol: float, maxiter: int) -> RegressionSolution:
        """A high-breakdown fit and its S-scale, which is zero if it is exact. `extra` is one more θ to start from."""

    @abstractmethod
    def shift(self, block: Block) -> Array | None:
        """Return the change in the coefficients that adds `block.y` to these rows' fitted values and moves no others.

        The rows are in the original columns. The result is None if the model has no such change.
        """

    def approach(self, problem: Problem, start: Start) -> Start:
        """A start from which the loop will reach the root that is nearest to `start`."""
        return start

    @abstractmethod
    def solve(self, problem: Problem, start: Start, tol: float, maxiter: int, report: Report) -> RegressionSolution: ...

    @abstractmethod
    def finish(
        self, fitted_model: FittedModel, coefs: Array, s_coefs: Array | None = None
    ) -> tuple[FittedModel, WorkingFit]:
        """The `plane` with all that `coefs` say, and the same fit in working columns."""


class Sweep:
    """Some columns, less what absorbed effects explain of them in a weighted least-squares fit. Here there are none."""

    converged = True

    def __init__(self, columns: PerRow) -> None:
        self.columns = columns

    def __call__(self, block: Block) -> Array:
        return self.columns(block)

    def leverage(self) -> Callable[[Block], Array | float]:
        """What the effects add to a row's hat value, for each unit of its weight."""
        return lambda block: 0.0


@dataclass(frozen=True)
class DesignType(ABC):
    layout: Layout

    @abstractmethod
    def fit_rows(self, rows: Rows, estimator: Estimator, singletons: bool = True, tied: bool = False) -> FitRows:
        """The `rows` less those that would be fitted exactly whatever their y: `lone` ones, and `tied` levels."""

    def ties_are_chance(self, y: Array) -> bool:
        """Whether rows are expected to be alike, given some responses of those that are not. They then tell of σ."""
        return not self.layout.continuous and is_coarse(y)

    @abstractmethod
    def level_sample(self, rows: Rows, fit: WorkingFit) -> Block:
        """Some of the `rows`, which have several of each level that they show."""

    @abstractmethod
    def null(self, rows: FitRows) -> Array:
        """Columns that span the changes of θ for which the effects of some factor can make up, among others."""

    @abstractmethod
    def solver(self, rows: FitRows, leverage: LeverageFit | None) -> Solver:  # type: ignore[type-arg]
        ...

    @abstractmethod
    def restored(
        self,
        rows: FitRows,
        fitted_model: FittedModel,
        to_params: Array,
        null: Array,
        coefs: Array,
        s_coefs: Array | None,
    ) -> WorkingFit:
        """A past fit, from the arrays that its `Estimates` keep."""

    @abstractmethod
    def rank(self, rows: Rows) -> int:
        """Of the columns and the effects together."""

    @abstractmethod
    def sweep(self, rows: Rows, columns: PerRow, weights: PerRow) -> Sweep:
        """`columns` are scaled by the variance weights already, and `weights` leave out the prior ones."""

    def check_size(self, rows: Rows, leaves_out: str) -> None:  # noqa: B027
        """Refuse a jackknife that cannot be had."""

    @abstractmethod
    def undetermined(self, fit: WorkingFit, weights: PerRow) -> Array:
        """Columns that span the working coefficients about which the rows say nothing under these `weights`."""

    @abstractmethod
    def for_covariance(self, fit: WorkingFit, slopes: Callable[[WorkingFit], PerRow], leaves_out: str) -> WorkingFit:
        """The fit in columns whose covariance is that of the slopes; any beyond its own belong to effects.

        `slopes` gives the diagonal D. `leaves_out` is "rows" or "clusters" for a jackknife.
        """

    @abstractmethod
    def level_counts(self, rows: Rows, classify: PerRow, classes: int) -> LevelCounts:
        """How many observations each level has in each class."""
