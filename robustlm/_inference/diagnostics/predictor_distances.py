"""How far each row of a regression lies from the others among the predictors' variables."""

from dataclasses import dataclass
from functools import partial
from itertools import combinations_with_replacement

import numpy as np
from scipy import special

from ..._choices.scatter_weights import MCD
from ..._core import Array, Block, Rows, median
from ..._core.order import median_of
from ..._core.sampling import share, spread_rows
from ..._core.scatter.irls import Settings
from ..._core.threads import interruptible
from ..._estimation import scatter
from ..._estimation.scatter_loop import Degenerate
from ..._input.dataset import Dataset
from ..._input.layout import Profile
from ..._support import Monitor, announce

_TIED = 1 / 3  # a value that so many rows share would have an ellipsoid close in on it
_REPEATED = 100_000  # up to so many rows, frequencies are written out, so that the search is that of the repeated rows
_ONE_COLUMN_CUTOFF = float(special.chdtri(1, 0.025) ** 0.5)


def _variables(block: Block, columns: list[int]) -> Block:
    x = block.x[:, columns]
    return Block(x if block.variables is None else np.hstack([x, block.variables]), block.y, freq=block.freq)


def _repeated(block: Block) -> Block:
    assert block.freq is not None
    return block.take(np.arange(len(block.x)).repeat(block.freq.astype(np.intp)))._replace(freq=None)


def _select(block: Block, columns: list[int]) -> Block:
    return block._replace(x=block.x[:, columns])


@dataclass(frozen=True)
class PredictorDistances:
    """A joint distance among the variables that allow one, or a tied variable's own distance if that is greater."""

    columns: list[int]
    joint: list[int]
    fit: scatter.ScatterFit | None
    tied: list[tuple[int, float, float]]  # each variable with its centre and its spread

    @property
    def limit(self) -> float:
        return self.fit.cutoff() if self.fit else _ONE_COLUMN_CUTOFF if self.tied else np.inf

    def __call__(self, block: Block) -> Array:
        x = _variables(block, self.columns).x
        distances = np.zeros(len(x)) if self.fit is None else self.fit.distances(x[:, self.joint])
        for j, centre, spread in self.tied:
            distances = np.maximum(distances, np.abs(x[:, j] - centre) / spread * (self.limit / _ONE_COLUMN_CUTOFF))
        return distances


def _products(x: Array, columns: list[int]) -> set[int]:
    """Those of the `columns` that are the product of two others, or the square of one, in these few rows."""
    found: set[int] = set()
    for a, b in combinations_with_replacement(columns if len(columns) <= 100 else [], 2):
        product = (x[:, a] * x[:, b])[:, None]
        equal = (np.abs(x[:, columns] - product) <= 1e-9 * np.abs(product)).all(axis=0)
        found |= {j for j, same in zip(columns, equal, strict=True) if same and j not in (a, b) and product.any()}
    return found


def _on_its_own(rows: Rows, sample: Block, j: int) -> tuple[int, float, float]:
    """A tied variable's median, and a spread from the rows that differ from it, however few they are."""
    centre = median_of(sample.x[:, j], sample.freq)
    apart = rows.map(lambda block: _select(block, [j]).take(block.x[:, j] != centre))
    return j, centre, 1.4826 * median(apart, lambda block: np.abs(block.x[:, 0] - centre))


def _commonest_share(values: Array, sample: Block) -> float:
    counts = np.bincount(np.unique(values, return_inverse=True)[1], sample.freq)
    return float(counts.max() / sample.nobs) if counts.max() > 1 else 0.0


@interruptible
def predictor_distances(data: Dataset) -> PredictorDistances:
    layout = data.layout
    columns, nobs = layout.continuous if layout.variables is None else layout.variables, layout.nobs
    with Monitor(progress=None) as monitor:
        rows = data.rows(monitor.count_pass).map(partial(_variables, columns=columns))
        if nobs <= _REPEATED and not rows.sum(lambda block: int(block.freq is None or (block.freq % 1).any())):
            rows = rows.map(_repeated)
        fraction = share(rows, 16_000)
        profile, sample = rows.sum(lambda block: (Profile.of(block), spread_rows(block, fraction)))
        varied = [j for j, values in enumerate(profile.values) if len(values) > 2]
        varied = sorted(set(varied) - _products(sample.x[:: len(sample.x) // 50 + 1], varied))
        joint = [j for j in varied if _commonest_share(sample.x[:, j], sample) < _TIED]
        apart, fit = [j for j in varied if j not in joint], None
        while joint and fit is None:
            breakdown = 0.5 if nobs > 2 * len(joint) + 2 else max(nobs - len(joint) - 1, 0.5) / (2 * nobs)
            try:
                fit = scatter.fit(rows.map(partial(_select, columns=joint)), joint, MCD(breakdown), Settings(), monitor)
            except Degenerate as error:
                dropped = joint.pop(error.columns[-1])
                apart += [] if error.dependent else [dropped]
        tied = [_on_its_own(rows, sample, j) for j in apart]
    announce(fit.fit_warnings if fit else [])
    return PredictorDistances(columns, joint, fit, tied)
