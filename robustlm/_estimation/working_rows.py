"""From a model's rows to those that the loop sees: less lone rows, with leverage weights, in working columns."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._core import Basis, Block, Rows, find_basis
from .._core.basis import LoneRows
from .._core.lone_rows import find_lone_rows, is_lone, marker, through_lone_rows
from .._input.layout import Layout
from .._support import Trouble, quoted
from .estimators import Estimator
from .fitted import with_leverage
from .leverage import LeverageFit


@dataclass(frozen=True)
class WorkingRows:
    rows: Rows
    layout: Layout
    estimator: Estimator
    lone: LoneRows | None = None  # set aside from `rows`
    known: Basis | None = None  # that of `rows`, if it has been found already

    def _find_basis(self, rows: Rows) -> Basis:
        return find_basis(rows, self.layout.constant, resistant=self.estimator.resists_leverage)

    def without_lone_rows(self) -> "WorkingRows":
        layout = self.layout
        if not layout.factors:  # without a factor or a two-valued column, no row can be alone
            return self
        basis = self._find_basis(self.rows)
        lone = find_lone_rows(self.rows, basis, layout.constant, layout.sampled) if basis.rank else None
        if lone is None:
            return replace(self, known=basis)
        mark = marker(lone)
        unit = (basis.nobs - lone.block.nobs) / (round(basis.nobs) - len(lone.block.x)) if layout.sampled else 1.0

        def others(block: Block) -> Block:
            return block.take(~is_lone(block, mark)).rescaled(unit)

        return replace(self, rows=self.rows.map(others), lone=lone)

    def basis(self, fit: LeverageFit | None) -> Basis:
        if fit is None and self.known is not None and self.known.sample.lev is None:
            basis = self.known
        elif self.estimator.leverage is None:
            basis = self._find_basis(self.rows)
        else:
            basis = self._find_basis(self.rows.map(partial(with_leverage, fit=fit, estimator=self.estimator)))
        if not basis.rank:
            raise ValueError("Every column of the design is zero, so there is nothing to fit.")
        if basis.nobs <= basis.rank:
            raise ValueError(
                f"Too few rows: only {basis.nobs:g} have a leverage weight above zero, for {basis.rank} columns."
            )
        if self.layout.sampled:  # their mean is 1, but for rounding
            basis = replace(basis, nobs=float(round(basis.nobs)))
        return basis if self.lone is None else through_lone_rows(basis, self.lone)


def rank_trouble(layout: Layout, basis: Basis) -> list[Trouble]:
    if not basis.dependent:
        return []
    involved = np.flatnonzero(basis.null.any(axis=1))
    message = (
        f"The design has rank {basis.rank} for {len(layout.names)} columns: {quoted(layout.pick(basis.dependent))} "
        f"is linearly dependent on the others. The coefficients of {quoted(layout.pick(involved))} cannot be estimated "
        "on their own: they are the minimum-norm solution, and their standard errors are NaN. Fitted values are "
        "unaffected; drop the dependent columns to remove this warning."
    )
    return [Trouble("rank_deficient", message)]
