"""Finding leverage weights for a data set."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._choices.leverage import LeverageFunctions, LeverageKind, leverage_functions
from .._core import Array, Basis, Block, Rows, find_basis
from .._core.numerics.linalg import lower_triangular, row_norms
from .._core.scatter import irls
from .._core.scatter.sums import Equations, Frame
from .._input.dataset import Dataset
from .._input.layout import Layout
from .._support import FitWarning, Monitor, quoted
from .scatter_loop import crowded_columns, dependence_error


@dataclass(frozen=True)
class LeverageColumns:
    """The columns from which the weights are computed."""

    positions: list[int]
    add_constant: bool = False  # in place of the one that a full set of dummies implies

    def __call__(self, block: Block) -> Block:
        block = block if len(self.positions) == block.x.shape[1] else block._replace(x=block.x[:, self.positions])
        return block.with_constant() if self.add_constant else block

    def without_explained(self, null: Array, constant: int | None) -> "LeverageColumns":
        """Less a column for each relation in `null` that ties some of these to a factor. The later column goes."""
        own, kept = null[self.positions], list(self.positions)
        own = own / np.maximum(np.abs(own).max(axis=1, initial=0, keepdims=True), 1e-300)
        for i in reversed(range(len(own)) if null.size else []):
            if np.abs(own[i]).max() > 1e-6 and self.positions[i] != constant:
                pivot = np.abs(own[i]).argmax()
                own = own - np.outer(own[:, pivot], own[i] / own[i, pivot])
                kept.remove(self.positions[i])
        return replace(self, positions=kept)

    def names(self, layout: Layout) -> list[Any]:
        return ["(constant)"] * self.add_constant + layout.pick(self.positions)

    def basis(self, rows: Rows, layout: Layout) -> Basis:
        constant = self.positions.index(layout.constant) if layout.constant in self.positions else None
        return find_basis(rows.map(self), 0 if self.add_constant else constant, resistant=True, centre_y=False)


def default_columns(rows: Rows, layout: Layout) -> LeverageColumns | None:
    """The constant and the continuous columns; A need not exist with a dummy. None if nothing varies."""
    if not layout.continuous:
        return None
    if layout.constant is not None:
        return LeverageColumns(sorted([layout.constant, *layout.continuous]))
    some_left_out = len(layout.continuous) < len(layout.names)
    return LeverageColumns(layout.continuous, some_left_out and find_basis(rows, None).constant is not None)


@dataclass(frozen=True)
class LeverageFit:
    kind: LeverageKind
    columns: LeverageColumns
    transform: Array
    n_iter: int
    converged: bool

    @property
    def functions(self) -> LeverageFunctions:
        return leverage_functions(self.kind, len(self.transform))

    def distances(self, block: Block) -> Array:
        distances = row_norms((self.transform @ self.columns(block).x.T).T)
        return distances if block.root is None else distances * block.root

    def weights(self, block: Block) -> Array:
        return self.functions.f(self.distances(block))


def find_weights(
    kind: LeverageKind,
    columns: LeverageColumns,
    basis: Basis,
    layout: Layout,
    settings: irls.Settings,
    monitor: Monitor,
    start: Array | None = None,
    own: bool = False,
) -> tuple[LeverageFit, list[FitWarning]]:
    """Solve for A in the working columns of `basis`. The monitor's callback hears of it if it is its `own`."""
    functions = leverage_functions(kind, basis.rank)

    def original(frame: Frame) -> Array:
        return lower_triangular(frame.transform @ basis.to_params.T)

    def report(iteration: int, frame: Frame, change: float) -> None:
        monitor.iteration("leverage", iteration, original(frame) if own else None, change, own=own)

    equations = Equations(lambda t: (functions.u(t), None, None), flat=functions.flat)
    settings = replace(settings, report=report)
    sample = basis.representative.rows
    natural = irls.rough_frame(sample.data, centred=False)
    if start is None:
        solution = irls.solve_from_sample(basis.rows, sample, equations, natural, settings)
    else:
        given = Frame(np.zeros(basis.rank), lower_triangular(np.linalg.solve(basis.to_params, start.T).T))
        solution = irls.solve_from_given(basis.rows, sample.data, equations, given, natural, settings)
    fit = LeverageFit(kind, columns, original(solution.frame), solution.n_iter, solution.converged)
    if solution.converged:
        return fit, []
    message = (
        f"The leverage weights, {functions.label}, did not converge in {solution.n_iter} iterations; the last is kept. "
    )
    if solution.stretched is None:
        message += "Raise maxiter."
    else:
        crowded = crowded_columns(basis.to_params @ solution.stretched, original(natural))
        message += (
            f"Too many rows share a value of {quoted([columns.names(layout)[j] for j in crowded])}, so they may not "
            "exist. "
        )
        message += (
            "Leave such columns out."
            if own
            else "Compute the weights from a table X of a constant and the other predictors, and pass them to the "
            "model, as in leverage=leverage.Maronna().fit(X) for Mallows or leverage.KraskerWelsch().fit(X) for "
            "Schweppe."
        )
    return fit, [FitWarning("leverage_not_converged", message)]


def fit_leverage(
    kind: LeverageKind, data: Dataset, start: Array | None, settings: irls.Settings, monitor: Monitor
) -> tuple[LeverageFit, list[FitWarning]]:
    """The weights from all the columns, as a fit of their own."""
    columns = LeverageColumns(list(range(len(data.layout.names))))
    basis = columns.basis(data.rows(monitor.count_pass), data.layout)
    if basis.dependent:
        raise dependence_error(basis, data.layout.names)
    return find_weights(kind, columns, basis, data.layout, settings, monitor, start, own=True)
