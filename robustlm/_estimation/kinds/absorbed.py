"""A design with absorbed effects. Its covariances are those of a dense one, on what the effects leave of X."""

from collections.abc import Callable
from dataclasses import replace
from operator import attrgetter

import numpy as np

from ..._core import Array, Basis, Block, MemoryRows, Rows, residuals
from ..._core.absorbed.dummies import MOST_DENSE, Dummies, Projector
from ..._core.absorbed.panel import Panel, precisions
from ..._core.basis import Coordinates
from ..._core.numerics.linalg import row_norms, spectrum
from ..._core.sampling import spread_rows
from ..._input.dataset import PerRow
from ..._input.layout import AbsorbedFactor, Factor
from ..estimators import Estimator
from ..fitted import FittedPlane, WorkingFit
from ..leverage import LeverageFit
from .absorbed_solver import AbsorbedSolver, rough_centres, whole, working_fit
from .dense import Dense, tally
from .interface import FitRows, Kind, LevelCounts, Sweep

_MOST_CELLS = 50_000_000  # of the dummies that CR3 writes out
_IDLE = 1e-13  # the weight of the rows of a level that has none, so that they count alike


class _EffectsSweep(Sweep):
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
    assert block.groups is not None
    if block.groups.shape[1] > 1:
        raise ValueError(
            "cov_type='CR3' takes one way of clustering when effects are absorbed. Use cov_type='cluster' for two."
        )
    shared = [j for j in range(len(dummies.sizes)) if j not in nested]
    count = sum(dummies.sizes[j] for j in shared)
    if count > 2 * MOST_DENSE or count * len(block.x) > _MOST_CELLS:
        raise ValueError(
            f"cov_type='CR3' cannot be had at this size: {count:,} absorbed levels run across the clusters, and each "
            "needs a column. Use cov_type='cluster'."
        )
    if not shared:
        return block.x[:, :0]
    z = dummies.only(shared).dense()
    z /= np.maximum(np.sqrt(block.ones**2 @ z), 1e-300)
    z = (Projector(dummies.only(nested), projector.weights).project(z)[0] if nested else z) * block.ones[:, None]
    z[:, row_norms(z.T) < 1e-7] = 0
    return np.asarray(z @ spectrum(block._replace(x=z).gram(slopes))[1])


class Absorbed(Kind):
    def fit_rows(self, rows: Rows, estimator: Estimator, any_lone: bool = True) -> FitRows:
        return FitRows(rows, estimator)  # reading the data has dropped the lone ones

    def solver(self, rows: FitRows, leverage: LeverageFit | None) -> AbsorbedSolver:
        return AbsorbedSolver(whole(rows.weighted(leverage)), self.layout)

    def restored(
        self, rows: FitRows, plane: FittedPlane, to_params: Array, null: Array, coefs: Array, s_coefs: Array | None
    ) -> WorkingFit:
        return working_fit(whole(rows.weighted(plane.leverage)), self.layout, plane, to_params, null, coefs)

    def rank(self, rows: Rows) -> int:
        panel = Panel.of(whole(rows), self.layout.effect_sizes)
        return panel.width + panel.dummies.rank

    def sweep(self, rows: Rows, columns: PerRow, weights: PerRow) -> _EffectsSweep:
        block = whole(rows)
        dummies, plain = Dummies(np.asarray(block.effects), self.layout.effect_sizes), precisions(block)
        found = np.concatenate(rows.sum(lambda part: [part.weigh(weights(part) * part.ones**2)]))
        if (idle := dummies.sums(np.abs(found)) == 0).any():
            found += (dummies.spread(idle * 1.0) > 0) * (_IDLE * (1 if plain is None else plain))
        return _EffectsSweep(columns, block, Projector(dummies, found))

    def for_covariance(self, fit: WorkingFit, slopes: Callable[[WorkingFit], PerRow], leaves_out: str) -> WorkingFit:
        basis, block, weights = fit.basis, whole(fit.basis.rows), slopes(fit)
        sweep = self.sweep(basis.rows, attrgetter("x"), weights)
        if leaves_out == "rows" and not sweep.projector.exact:
            raise ValueError(
                "cov_type='HC3' cannot be had at this size: it needs each row's leverage, which is known only if the "
                f"absorbed factors beyond the largest have at most {MOST_DENSE} levels. Use 'HC1' or 'cluster'."
            )

        def swept(part: Block) -> Block:
            return part._replace(x=(x := sweep(part)), y=residuals(part, fit.coefs) + x @ fit.coefs)

        rows, nested = basis.rows.map(swept), _nested(sweep.projector.dummies, block.groups)
        if leaves_out == "clusters":
            shared = _shared_dummies(sweep.projector, block, nested, weights(block))
            rows = MemoryRows(whole(rows)._replace(x=np.hstack([whole(rows).x, shared])))
        added = whole(rows).x.shape[1] - basis.rank
        return replace(
            fit,
            basis=Coordinates.of(whole(rows), basis.nobs, basis.to_params, basis.null),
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

    def as_dense(self, rows: FitRows, plane: FittedPlane) -> Basis:
        weighted = rows.weighted(plane.leverage)
        sweep = self.sweep(weighted, lambda block: block.x * block.ones[:, None], plane.reweighting)

        def swept(block: Block) -> Block:
            x = sweep(block) / block.ones[:, None]
            return block._replace(x=x, y=plane.resid(block) + x @ plane.params)

        dense = Dense(replace(self.layout, constant=None))
        return dense.as_dense(FitRows(weighted.map(swept), rows.estimator), replace(plane, leverage=None))

    def raw_moments(self, rows: Rows, fit: WorkingFit) -> tuple[Block, Array, int | None]:
        gram = rows.sum(lambda block: block.with_constant().scaled().gram())
        sample = spread_rows(whole(rows), fit.basis.fraction).with_constant()
        last = np.roll(np.arange(len(gram)), -1)
        return sample._replace(x=sample.x[:, last]), gram[np.ix_(last, last)], len(gram) - 1
