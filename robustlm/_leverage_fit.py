"""Finding leverage weights for a data set, and the labelled result."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from . import _scatter_setup as setup
from ._checks import quoted
from ._core import scatter
from ._core.basis import Basis, find_basis
from ._core.linalg import row_norms
from ._core.rows import Block, Rows
from ._core.types import Array
from ._input.dataset import Dataset
from ._input.layout import Layout
from ._monitor import Monitor
from ._trouble import Trouble
from .leverage import _Leverage


@dataclass(frozen=True)
class Columns:
    """The columns from which the weights are computed."""

    positions: list[int]
    add_constant: bool = False  # in place of the one that a full set of dummies implies

    def __call__(self, block: Block) -> Block:
        x = block.x if len(self.positions) == block.x.shape[1] else block.x[:, self.positions]
        return block._replace(x=np.column_stack([np.ones(len(x)), x]) if self.add_constant else x)

    def names(self, layout: Layout) -> list[Any]:
        return ["(constant)"] * self.add_constant + layout.pick(self.positions)

    def basis(self, rows: Rows, layout: Layout) -> Basis:
        constant = self.positions.index(layout.constant) if layout.constant in self.positions else None
        return find_basis(rows.map(self), 0 if self.add_constant else constant, resistant=True, centre_y=False)


def default_columns(rows: Rows, layout: Layout) -> Columns | None:
    """The constant and the continuous columns; A need not exist with a dummy. None if nothing varies."""
    if not layout.continuous:
        return None
    if layout.constant is not None:
        return Columns(sorted([layout.constant, *layout.continuous]))
    some_left_out = len(layout.continuous) < len(layout.names)
    return Columns(layout.continuous, some_left_out and find_basis(rows, None).constant is not None)


@dataclass(frozen=True)
class LeverageFit:
    kind: _Leverage
    columns: Columns
    transform: Array
    n_iter: int
    converged: bool

    def distances(self, block: Block) -> Array:
        distances = row_norms((self.transform @ self.columns(block).x.T).T)
        return distances if block.root is None else distances * block.root

    def weights(self, block: Block) -> Array:
        return self.kind._f(self.distances(block), len(self.transform))

    def record(self) -> dict[str, Any]:
        return {**vars(self), "columns": dict(vars(self.columns))}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "LeverageFit":
        return cls(**{**record, "columns": Columns(**record["columns"])})


def find_weights(
    kind: _Leverage,
    columns: Columns,
    basis: Basis,
    layout: Layout,
    settings: scatter.Settings,
    monitor: Monitor,
    start: Array | None = None,
    own: bool = False,
) -> tuple[LeverageFit, list[Trouble]]:
    """Solve for A in the working columns of `basis`. The monitor's callback hears of it if it is its `own`."""
    m = basis.rank
    label = kind._label(m)

    def original(frame: scatter.Frame) -> Array:
        return setup.lower(frame.transform @ basis.to_params.T)

    def report(iteration: int, frame: scatter.Frame, change: float) -> None:
        monitor.iteration("leverage", iteration, original(frame) if own else None, change, own=own)

    equations, settings = scatter.Equations(lambda t: (kind._u(t, m), None, None)), replace(settings, report=report)
    sample = setup.sample_of(basis)
    natural = scatter.rough_frame(sample.data, centred=False)
    if start is None:
        solution = scatter.solve_from_sample(basis.rows, sample, equations, natural, settings)
    else:
        given = scatter.Frame(np.zeros(m), setup.lower(np.linalg.solve(basis.to_params, start.T).T))
        solution = scatter.solve_from_given(basis.rows, sample.data, equations, given, natural, settings)
    fit = LeverageFit(kind, columns, original(solution.frame), solution.n_iter, solution.converged)
    if solution.converged:
        return fit, []
    message = f"The leverage weights, {label}, did not converge in {solution.n_iter} iterations; the last is kept. "
    if solution.stretched is None:
        message += "Raise maxiter or c."
    else:
        crowded = setup.crowded_columns(basis.to_params @ solution.stretched, original(natural))
        message += (
            f"Too many rows share a value of {quoted([columns.names(layout)[j] for j in crowded])}, so they may not "
            "exist. Raise c, or compute the weights from the other columns and pass them as leverage=."
        )
    return fit, [Trouble("leverage_not_converged", message)]


class LeverageResults:
    """Leverage weights, and the iteration that found them.

    Attributes
    ----------
    weights, distances
        w and ‖z‖ for each row.
    transform
        The lower triangular A.
    n_iter, converged
    """

    def __init__(self, fit: LeverageFit, data: Dataset) -> None:
        self._fit, self._data = fit, data
        self.n_iter, self.converged = fit.n_iter, fit.converged

    def __repr__(self) -> str:
        label = self._fit.kind._label(len(self._fit.transform))
        return f"<Leverage weights {label}: n_iter={self.n_iter}, converged={self.converged}>"

    @cached_property
    def weights(self) -> Any:
        return self._data.per_row(self._fit.weights)

    @cached_property
    def distances(self) -> Any:
        return self._data.per_row(self._fit.distances)

    @property
    def transform(self) -> Any:
        transform = self._fit.transform.copy()
        if not self._data.layout.labelled:
            return transform
        names = self._fit.columns.names(self._data.layout)
        return pd.DataFrame(transform, names if len(transform) == len(names) else None, names)
