"""Robust distances of a regression's rows among the numeric predictors, which identify its leverage points."""

from dataclasses import dataclass
from functools import partial
from itertools import combinations_with_replacement

import numpy as np
from scipy import special

from ..._choices.scatter_weights import MCD
from ..._core import Array, Block, Rows, median
from ..._core.order import median_of
from ..._core.sampling import sampling_fraction, systematic_sample
from ..._core.scatter.irls import Settings
from ..._core.threads import interruptible
from ..._estimation import scatter
from ..._estimation.scatter_checks import Degenerate
from ..._input.dataset import Dataset
from ..._input.layout import Profile
from ..._support import Monitor, issue_warnings
from .replicates import variable_columns

# A predictor is left out of the MCD if this share of the rows have one value of it, since the MCD's ellipsoid could
# collapse onto that value. The share is a heuristic.
_MAX_TIED_SHARE = 1 / 3
# Up to this many observations, whole frequency weights are expanded to repeated rows, so that the MCD's search is the
# same as for data that repeats them. The limit bounds the time and the memory.
_MAX_EXPANDED_ROWS = 100_000
_UNIVARIATE_CUTOFF = float(special.chdtri(1, 0.025) ** 0.5)  # the square root of the 97.5% point of χ² on 1 degree


def _predictors(block: Block, columns: list[int]) -> Block:
    """Return rows whose x is the given `columns`, followed by the predictors that a formula shows only transformed."""
    x = block.x[:, columns]
    return Block(x if block.variables is None else np.hstack([x, block.variables]), block.y, freq=block.freq)


def _expand_frequencies(block: Block) -> Block:
    """Repeat each row as often as its frequency weight says, which must be a whole number."""
    assert block.freq is not None
    return block.take(np.arange(len(block.x)).repeat(block.freq.astype(np.intp)))._replace(freq=None)


def _select(block: Block, columns: list[int]) -> Block:
    """Return the rows with only the given `columns` of x."""
    return block._replace(x=block.x[:, columns])


@dataclass(frozen=True)
class PredictorDistances:
    """A function that gives each row's robust distance among the numeric predictors.

    This is the distance under the minimum covariance determinant (MCD) estimate. A predictor with too many ties for
    the MCD has a univariate distance instead, rescaled to the same cut-off, and a row gets the greatest of these.
    """

    columns: list[int]  # the columns of the design that are numeric predictors
    joint: list[int]  # the predictors that the MCD covers, as columns of `_predictors`
    fit: scatter.ScatterFit | None  # the MCD, or None if it covers no predictor
    tied: list[tuple[int, float, float]]  # each heavily tied predictor, with its centre and its spread

    @property
    def cutoff(self) -> float:
        """The distance beyond which a row is a leverage point. It is infinite if there is no numeric predictor."""
        return self.fit.cutoff() if self.fit else _UNIVARIATE_CUTOFF if self.tied else np.inf

    def __call__(self, block: Block) -> Array:
        """Return the robust distance of each row of the `block`."""
        x = _predictors(block, self.columns).x
        distances = np.zeros(len(x)) if self.fit is None else self.fit.distances(x[:, self.joint])
        for j, centre, spread in self.tied:
            distances = np.maximum(distances, np.abs(x[:, j] - centre) / spread * (self.cutoff / _UNIVARIATE_CUTOFF))
        return distances


def _product_columns(x: Array, columns: list[int]) -> set[int]:
    """Return the `columns` of `x` that are the product of two others or the square of one. Over 100 are not checked."""
    products: set[int] = set()
    for a, b in combinations_with_replacement(columns if len(columns) <= 100 else [], 2):
        product = (x[:, a] * x[:, b])[:, None]
        equal = (np.abs(x[:, columns] - product) <= 1e-9 * np.abs(product)).all(axis=0)
        products |= {j for j, same in zip(columns, equal, strict=True) if same and j not in (a, b) and product.any()}
    return products


def _univariate_summary(rows: Rows, sample: Block, j: int) -> tuple[int, float, float]:
    """Return `j`, that column's median in the `sample`, and its normalized MAD among the rows that differ from it."""
    centre = median_of(sample.x[:, j], sample.freq)
    untied = rows.map(lambda block: _select(block, [j]).take(block.x[:, j] != centre))
    return j, centre, 1.4826 * median(untied, lambda block: np.abs(block.x[:, 0] - centre))


def _tied_share(sample: Block, j: int) -> float:
    """Return the share of the `sample` that has the commonest value of column `j`, or 0 if no value is repeated."""
    counts = np.bincount(np.unique(sample.x[:, j], return_inverse=True)[1], sample.freq)
    return float(counts.max() / sample.nobs) if counts.max() > 1 else 0.0


@interruptible
def predictor_distances(data: Dataset) -> PredictorDistances:
    """Fit the MCD to the numeric predictors, and return the function that gives a row's robust distance.

    Predictors with only two values, products of other predictors, and collinear predictors are left out. Any warnings
    of the MCD are issued here.

    A predictor gets a univariate distance instead if `_MAX_TIED_SHARE` of a sample of about 16,000 rows have one value
    of it, or if the MCD collapses on it. The breakdown point is 50%, or lower if there are too few rows for that.
    """
    columns, nobs = variable_columns(data.layout), data.layout.nobs
    with Monitor(progress=None) as monitor:
        rows = data.rows(monitor.count_pass).map(partial(_predictors, columns=columns))
        if nobs <= _MAX_EXPANDED_ROWS and not rows.reduce(
            lambda block: int(block.freq is None or (block.freq % 1).any())
        ):
            rows = rows.map(_expand_frequencies)
        fraction = sampling_fraction(rows, 16_000)
        profile, sample = rows.reduce(lambda block: (Profile.of(block), systematic_sample(block, fraction)))
        numeric = [j for j, values in enumerate(profile.values) if len(values) > 2]
        # About 50 rows are enough to recognise a product.
        numeric = sorted(set(numeric) - _product_columns(sample.x[:: len(sample.x) // 50 + 1], numeric))
        joint = [j for j in numeric if _tied_share(sample, j) < _MAX_TIED_SHARE]
        tied, fit = [j for j in numeric if j not in joint], None
        while joint and fit is None:
            breakdown = 0.5 if nobs > 2 * len(joint) + 2 else max(nobs - len(joint) - 1, 0.5) / (2 * nobs)
            try:
                fit = scatter.fit(rows.map(partial(_select, columns=joint)), joint, MCD(breakdown), Settings(), monitor)
            except Degenerate as error:
                dropped = joint.pop(error.columns[-1])
                tied += [] if error.dependent else [dropped]
        summaries = [_univariate_summary(rows, sample, j) for j in tied]
    issue_warnings(fit.fit_warnings if fit else [])
    return PredictorDistances(columns, joint, fit, summaries)
