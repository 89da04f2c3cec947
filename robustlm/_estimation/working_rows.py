"""From a model's rows to those that the loop sees: less lone rows, with leverage weights, in working columns."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._core import Array, Basis, Block, MemoryRows, Rows, find_basis
from .._core.basis import LoneRows, Moments
from .._core.lone_rows import find_lone_rows, is_lone, marker, through_lone_rows
from .._input.layout import Layout
from .._support import Trouble, quoted
from .absorbed import absorbed_basis
from .estimators import Estimator
from .fitted import FittedPlane, WorkingFit, with_leverage
from .leverage import LeverageFit


@dataclass(frozen=True)
class WorkingRows:
    rows: Rows
    layout: Layout
    estimator: Estimator
    lone: LoneRows | None = None  # set aside from `rows`
    known: Basis | None = None  # that of `rows`, if it has been found already
    surveyed: Moments | None = None  # of `rows`, if the leverage weights have needed them

    def _find_basis(self, rows: Rows) -> Basis:
        whole = isinstance(rows, MemoryRows) and rows.size == self.rows.size  # no leverage weight of zero dropped a row
        resistant, surveyed = self.estimator.resists_leverage, self.surveyed if whole else None
        return find_basis(rows, self.layout.constant, resistant=resistant, surveyed=surveyed)

    def without_lone_rows(self) -> "WorkingRows":
        layout = self.layout
        if not layout.factors or layout.absorbed:  # no row can be alone, or those that were have been dropped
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

    def weighted(self, fit: LeverageFit | None) -> Rows:
        if self.estimator.leverage is None:
            return self.rows
        return self.rows.map(partial(with_leverage, fit=fit, estimator=self.estimator))

    def basis(self, fit: LeverageFit | None) -> Basis:
        if fit is None and self.known is not None and self.known.sample.lev is None:
            basis = self.known
        else:
            basis = self._find_basis(self.weighted(fit))
        if not basis.rank:
            raise ValueError("Every column of the design is zero, so there is nothing to fit.")
        if basis.nobs <= basis.rank:
            raise ValueError(
                f"Too few rows: only {basis.nobs:g} have a leverage weight above zero, for {basis.rank} columns."
            )
        if self.layout.sampled:  # their mean is 1, but for rounding
            basis = replace(basis, nobs=float(round(basis.nobs)))
        return basis if self.lone is None else through_lone_rows(basis, self.lone)


def absorbed_fit(
    block: Block, layout: Layout, plane: FittedPlane, to_params: Array, null: Array, coefs: Array
) -> WorkingFit:
    """The fit in its working columns. A covariance has still to take the effects out of those, by its own weights."""
    assert plane.effects is not None
    centres = np.median(block.x[:: len(block.x) // 1000 + 1], axis=0)

    def working(part: Block) -> Block:
        x = (part.x - centres) @ to_params
        return part._replace(x=np.ascontiguousarray(x), y=plane.resid(part) + x @ coefs)

    basis = absorbed_basis(MemoryRows(block).map(working).data, layout, to_params, null, plane.effects.rank)
    weighting, sizes = plane.estimator.weighting, layout.effect_sizes
    return WorkingFit(basis, plane.norm, weighting, coefs, plane.scale, sampled=layout.sampled, effect_sizes=sizes)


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
