"""A design with absorbed effects. Its covariances are those of a dense one, on what the effects leave of X."""

from collections.abc import Callable
from dataclasses import replace
from operator import attrgetter

import numpy as np

from ..._core import Array, Block, MemoryRows, Rows, residuals
from ..._core.absorbed.dummies import MOST_DENSE, Dummies, Projector
from ..._core.absorbed.panel import Panel, precisions
from ..._core.absorbed.tied_levels import find_tied_levels
from ..._core.basis import Coordinates
from ..._core.numerics.linalg import invert, row_norms, spectrum
from ..._core.sampling import sample_size
from ..._input.dataset import PerRow
from ..._input.layout import AbsorbedFactor, Factor
from ..estimators import Estimator
from ..fitted import FittedModel, WorkingFit
from ..leverage import LeverageFit
from .absorbed_solver import AbsorbedSolver, rough_centres, whole, working_fit
from .dense import tally
from .interface import DesignType, FitRows, LevelCounts, Sweep

_MOST_CELLS = 50_000_000  # of the dummies that CR3 writes out
_EXPLAINED = 1e-20  # of the sum of squares of a column; what a sweep leaves below this is rounding
_IDLE = 1e-13  # the weight of the rows of a level that has none, so that they count alike


class EffectsSweep(Sweep):
    def __init__(self, columns: PerRow, block: Block, projector: Projector) -> None:
        super().__init__(columns)
        x = columns(block) if block.root is None else columns(block) / block.root[:, None]
        self.projector, centres = projector, rough_centres(x)
        self._effects, self.converged = projector.effects(x - centres), projector.converged
        self._effects[projector.dummies.in_main] += centres

    def __call__(self, block: Block) -> Array:
        assert block.effects is not None
        explained = self.projector.dummies.sum_at(self._effects, np.maximum(block.effects, 0))
        return np.asarray(self.columns(block) - (explained if block.root is None else explained * block.root[:, None]))

    def leverage(self) -> Callable[[Block], Array]:
        of_codes = self.projector.leverage()
        return lambda block: of_codes(np.maximum(np.asarray(block.effects), 0)) * block.ones**2


def _nested(dummies: Dummies, groups: Array | None) -> list[int]:
    """The factors each of whose levels lies within one cluster, in either way of clustering."""

    def inside(codes: Array, size: int, keys: Array) -> bool:
        some = np.zeros(size, keys.dtype)
        some[codes] = keys
        return bool((some[codes] == keys).all())

    ways = [] if groups is None else list(groups.T)
    return [j for j, size in enumerate(dummies.sizes) if any(inside(dummies.codes[:, j], size, keys) for keys in ways)]


def _shared_dummies(projector: Projector, block: Block, nested: list[int], slopes: Array) -> Array:
    """Columns that span the effects which are estimated anew when a cluster is left out."""
    dummies = projector.dummies
    shared = [j for j in range(len(dummies.sizes)) if j not in nested]
    if not shared:
        return block.x[:, :0]
    z = dummies.only(shared).dense()
    z /= np.maximum(np.sqrt(block.ones**2 @ z), 1e-300)
    z = (Projector(dummies.only(nested), projector.weights).project(z)[0] if nested else z) * block.ones[:, None]
    z[:, row_norms(z.T) < 1e-7] = 0
    return np.asarray(z @ spectrum(block._replace(x=z).gram(slopes))[1])


class Absorbed(DesignType):
    def fit_rows(self, rows: Rows, estimator: Estimator, singletons: bool = True, tied: bool = False) -> FitRows:
        """Reading the data has dropped the lone ones."""
        block, layout = whole(rows), self.layout
        if not tied or (found := find_tied_levels(block, layout.effect_sizes)) is None:
            return FitRows(rows, estimator)
        rest, aside = block.take(~found.rows), layout.counted(block).total(found.rows)
        spare = layout.counted(rest).nobs - Dummies(np.asarray(rest.effects), layout.effect_sizes).rank
        if spare <= block.x.shape[1] or self.ties_are_chance(rest.y):
            return FitRows(rows, estimator)
        rest = rest.rescaled(rest.nobs / len(rest.x) if layout.sampled else 1.0)
        return FitRows(MemoryRows(rest, rows.on_pass), estimator, levels=found, tied=(aside, len(found.codes())))

    def _some_levels(self, block: Block, size: int = 0) -> Block:
        """Whole levels of the largest factor; all of them, unless they are many."""
        step = min(len(block.x) // (size or sample_size(block.x.shape[1])), max(self.layout.effect_sizes) // 50) | 1
        if step == 1:
            return block
        codes = np.asarray(block.effects)[:, np.argmax(self.layout.effect_sizes)]
        present = np.flatnonzero(np.bincount(codes))
        chosen = np.zeros(present[-1] + 1, dtype=bool)
        chosen[present[:: min(step, len(present) // 50 + 1)]] = True
        return block.take(np.flatnonzero(chosen[codes]))

    def level_sample(self, rows: Rows, fit: WorkingFit) -> Block:
        return self._some_levels(whole(rows))

    def null(self, rows: FitRows) -> Array:
        block, sizes = whole(rows.rows), self.layout.effect_sizes
        null = Panel.of(some := self._some_levels(block), sizes).columns.null
        return Panel.of(block, sizes).columns.null if null.size and some is not block else null

    def solver(self, rows: FitRows, leverage: LeverageFit | None) -> AbsorbedSolver:
        return AbsorbedSolver(whole(rows.weighted(leverage)), self.layout, rows.levels)

    def restored(
        self,
        rows: FitRows,
        fitted_model: FittedModel,
        to_params: Array,
        null: Array,
        coefs: Array,
        s_coefs: Array | None,
    ) -> WorkingFit:
        return working_fit(
            whole(rows.weighted(fitted_model.leverage)), self.layout, fitted_model, to_params, null, coefs
        )

    def rank(self, rows: Rows) -> int:
        panel = Panel.of(whole(rows), self.layout.effect_sizes)
        return panel.width + panel.dummies.rank

    def sweep(self, rows: Rows, columns: PerRow, weights: PerRow) -> EffectsSweep:
        block = whole(rows)
        dummies, plain = Dummies(np.asarray(block.effects), self.layout.effect_sizes), precisions(block)
        found = np.concatenate(rows.sum(lambda part: [part.weigh(weights(part) * part.ones**2)]))
        if (idle := dummies.sums(np.abs(found)) == 0).any():
            found += (dummies.spread(idle * 1.0) > 0) * (_IDLE * (1 if plain is None else plain))
        return EffectsSweep(columns, block, Projector(dummies, found))

    def check_size(self, rows: Rows, leaves_out: str) -> None:
        block, sizes = whole(rows), self.layout.effect_sizes
        if leaves_out == "rows" and sum(sizes) - max(sizes) > MOST_DENSE:
            raise ValueError(
                "cov_type='HC3' cannot be had at this size: it needs each row's leverage, which is known only if the "
                f"absorbed factors beyond the largest have at most {MOST_DENSE} levels. Use 'HC1' or 'cluster'."
            )
        if leaves_out != "clusters":
            return
        if np.asarray(block.groups).shape[1] > 1:
            raise ValueError(
                "cov_type='CR3' takes one way of clustering when effects are absorbed. Give one of the two groups, or "
                "use cov_type='cluster' if both have many clusters."
            )
        count = sum(sizes) - sum(sizes[j] for j in _nested(Dummies(np.asarray(block.effects), sizes), block.groups))
        if count > 2 * MOST_DENSE or count * len(block.x) > _MOST_CELLS:
            raise ValueError(
                f"cov_type='CR3' cannot be had at this size: {count:,} absorbed levels run across the clusters, and "
                "each needs a column. Use cov_type='cluster'."
            )

    def _swept(self, fit: WorkingFit, weights: PerRow) -> tuple[EffectsSweep, MemoryRows]:
        """What is left of a column that the effects explain, in the rows that have weight, is made exactly zero."""
        sweep = self.sweep(fit.basis.rows, attrgetter("x"), weights)

        def swept(part: Block) -> Block:
            return part._replace(x=(x := sweep(part)), y=residuals(part, fit.coefs) + x @ fit.coefs)

        before, block = whole(fit.basis.rows).x, whole(fit.basis.rows.map(swept))
        sizes = np.abs(np.asarray(sweep.projector.weights))
        step = len(sizes) // 2000 + 1  # a few rows clear most columns

        def faint(j: int, rows: slice) -> bool:
            return bool(sizes[rows] @ block.x[rows, j] ** 2 <= _EXPLAINED * (sizes[rows] @ before[rows, j] ** 2))

        for j in range(before.shape[1]):
            if faint(j, slice(None, None, step)) and faint(j, slice(None)):
                block.x[block.weigh(weights(whole(fit.basis.rows))) != 0, j] = 0
        return sweep, MemoryRows(block)

    def undetermined(self, fit: WorkingFit, weights: PerRow) -> Array:
        return invert(whole(self._swept(fit, weights)[1]).gram(weights(whole(fit.basis.rows))))[1]

    def for_covariance(self, fit: WorkingFit, slopes: Callable[[WorkingFit], PerRow], leaves_out: str) -> WorkingFit:
        basis, block, weights = fit.basis, whole(fit.basis.rows), slopes(fit)
        sweep, rows = self._swept(fit, weights)
        nested = _nested(sweep.projector.dummies, block.groups)
        if leaves_out == "clusters":
            shared = _shared_dummies(sweep.projector, block, nested, weights(block))
            rows = MemoryRows(whole(rows)._replace(x=np.hstack([whole(rows).x, shared])))
        added = whole(rows).x.shape[1] - basis.rank
        return replace(
            fit,
            basis=Coordinates.of(whole(rows), basis.nobs, basis.to_params, basis.null, basis.slack),
            coefs=np.r_[fit.coefs, np.zeros(added)],
            n_effects=fit.n_effects - added,
            effect_leverage=sweep.leverage() if leaves_out == "rows" else None,
            nested=sweep.projector.dummies.only(nested).rank - 1 if nested else 0,
            swept_in_full=sweep.converged,
        )

    def level_counts(self, rows: Rows, classify: PerRow, classes: int) -> LevelCounts:
        # On all the rows at once: a table of every level for each block would cost their product.
        block, found = self.layout.counted(whole(rows)), np.concatenate(rows.sum(lambda part: [classify(part)]))
        factors: list[Factor | AbsorbedFactor] = [*self.layout.factors, *self.layout.absorbed]
        return [(f, tally(f.codes(block), len(f.labels), found, classes, block.freq)) for f in factors]
