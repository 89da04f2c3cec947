"""Whether a minority of the rows decides a coefficient.

A search on a sample looks for a plane that suits the majority better. Only if it finds one is the model refitted
without the rows that lie off that plane, and that refit has the last word.
"""

from typing import NamedTuple

import numpy as np

from ..._core import Array, Block, Rows
from ..._core.regression.rivals import AlternativeFit, Contest
from ..._estimation import regression
from ..._estimation.design_types import DesignType, design_type_of
from ..._estimation.estimators import Choices
from ..._estimation.fitted import FittedModel, Minority, WorkingFit
from ..._estimation.stages import Options
from ..._input.dataset import Dataset, MemoryDataset
from ..._support import FitWarning, Monitor, quoted
from ..covariance.cov_types import compute_covariance
from ..covariance.estimates import Estimates
from ..covariance.records import CovarianceRequest

_SCREENED, _SEARCHED = 300, 1000  # rows, or ten to a column
# A group decides a coefficient that it changes by so many standard errors: the larger of the two fits', if it has
# captured MM or pulls another estimator; or, for those others, the refit's alone.
_CAPTURED, _PULLED, _PLAIN = 2.8, 2.0, 4.0
_FEW_ROWS = 7  # after picking among n rows, a standard error is too small by this plus twice the columns, over n
_PULLED_ROWS = 4  # fewer can pull one way by chance, so they must change a coefficient by far more:
_DECISIVE = 0.5  # by this much of the larger of its two values


def unsampled(resists: bool) -> int:
    """Up to so many rows, `find_rival` looks at them all."""
    return 2 * (_SEARCHED if resists else _SCREENED)


def find_alternative(
    design_type: DesignType, sample: Block, fitted_model: FittedModel, centred: bool, count: int
) -> AlternativeFit | None:
    """From the `level_sample` of a fit to `count` rows. With `centred`, it has a constant."""
    layout, resists = design_type.layout, fitted_model.estimator.high_breakdown

    def contest(size: int, wary: bool = True) -> Contest:
        rows = design_type.independent_rows(sample, fitted_model, max(size, 10 * min(len(layout.names), 50)), wary)
        return Contest.of(rows, layout.continuous, centred)

    if not resists and not contest(_SCREENED, wary=False).is_suspect():
        return None
    few = contest(_SEARCHED)
    if not len(few.columns):
        return None
    width, size = few.trials.z.shape
    sampled = count > 2 * _SEARCHED and size < count
    alternative = few.alternative(resists, 1.5 * (width / size) ** 0.5 * sampled)
    return contest(len(sample.x)).polished(alternative) if alternative and sampled else alternative


def _errors(design_type: DesignType, fit: WorkingFit) -> tuple[Array, Array]:
    """θ, and the larger of two standard errors, so that neither unequal variances nor few rows raise an alarm."""
    names = ["HC1"] if fit.sampled else ["HC1", "H1"]
    each = [
        Estimates.of(fit.basis, fit.coefs, compute_covariance(design_type, fit, CovarianceRequest(name)))
        for name in names
    ]
    return each[0].params, np.fmax.reduce([estimates.bse for estimates in each])


class Change(NamedTuple):
    """The coefficients and their standard errors with a group of rows, and without it. Fits may be stacked."""

    before: Array
    after: Array
    errors_before: Array
    errors_after: Array

    @property
    def sizes(self) -> Array:
        return np.asarray(np.nan_to_num(np.abs(self.after - self.before) / self.errors_after))

    def decisive(
        self, count: Array | float, nobs: Array | float, rank: int, resists: bool, constant: int | None
    ) -> Array:
        """Which coefficients a group of `count` of the `nobs` rows decides."""
        change, sizes, caution = np.abs(self.after - self.before), self.sizes, 1 + (_FEW_ROWS + 2 * rank) / nobs
        least, plain = (
            np.minimum(sizes, np.nan_to_num(change / self.errors_before, nan=np.inf)),
            sizes > _PLAIN * caution,
        )
        decisive = np.where(
            count < _PULLED_ROWS,  # the sandwich of a fit that rests on a wild row or two is no guide
            plain & (change > _DECISIVE * np.maximum(np.abs(self.before), np.abs(self.after))),
            least > _CAPTURED * caution if resists else (least > _PULLED * caution) | plain,
        )
        if constant is not None:
            decisive[..., constant] &= resists & (decisive.sum(axis=-1) == 1)
        return np.asarray(decisive)


def _row_labels(data: Dataset, fitted_model: FittedModel, minority: Minority, most: int = 5) -> str:
    def values(block: Block) -> Array:
        return np.where(
            minority.marks(block, fitted_model), np.abs(fitted_model.resid(block) - minority.moves(block)), 0
        )[:, None]

    table = data.per_row(values, ["distance"])
    marked = table[table["distance"] > 0]
    count, worst = len(marked), marked.nlargest(most, "distance")
    labels = (worst.compute() if data.layout.lazy else worst).index
    return f"{count:,} row(s) ({quoted(labels)}{', ...' * (count > most)})"


def _how_to_refit(data: Dataset) -> str:
    """Return the words that tell how to leave out the marked rows, given how the model was made."""
    layout = data.layout
    if data.design is None:
        return "refit without them" + " (it covers the complete rows only)" * bool(layout.n_missing)
    if isinstance(data, MemoryDataset) and (index := data.source.index) is not None and len(index) > layout.n_rows:
        if not index.is_unique:
            return "give the data a unique index, fit again, and refit with subset= set to the other rows"
        if len(index) > layout.n_rows + layout.n_missing + layout.n_alone:  # the model has a subset already
            return "refit with subset=~result.influential_rows.reindex(data.index, fill_value=True)"
    return "refit with subset=~result.influential_rows"


def influential_rows(
    data: Dataset, rows: Rows, choices: Choices, options: Options, fitted_model: FittedModel, point: WorkingFit
) -> tuple[Minority | None, list[FitWarning]]:
    layout, design_type = data.layout, design_type_of(data.layout)
    sample, centred = design_type.level_sample(rows, point), point.basis.constant is not None
    if (
        not fitted_model.scale
        or (alternative := find_alternative(design_type, sample, fitted_model, centred, point.basis.rows.size)) is None
    ):
        return None, []
    minority = design_type.minority(rows, fitted_model, alternative)
    others = rows.map(lambda block: block.take(~minority.marks(block, fitted_model)))
    count = layout.nobs - others.sum(lambda block: layout.counted(block).nobs)
    if not 0 < count < layout.nobs / 2:
        return None, []
    if np.ptp(others.sum(lambda block: [block.y.min(), block.y.max()] if len(block.y) else [])) == 0:
        return None, []  # the minority is all that varies in a tied response, such as the ones of a binary outcome
    if layout.sampled:
        unit = others.sum(lambda block: block.nobs) / (layout.nobs - count)
        others = others.map(lambda block: block.rescaled(unit))
    try:
        refit = regression.fit(data, others, choices, options._replace(start_params=None, tol=1e-6), Monitor())[1]
    except ValueError:  # without them there is no fit to compare
        return None, []
    before, (after, errors) = fitted_model.params, _errors(design_type, refit)
    if not refit.scale:  # the others lie exactly on a plane
        errors = np.where(refit.basis.null.any(axis=1), np.nan, 1e-6 * np.abs(before))
    change = Change(before, after, _errors(design_type, point)[1], errors)
    spare = layout.nobs - refit.n_effects
    decisive = change.decisive(count, spare, refit.basis.rank, fitted_model.estimator.high_breakdown, layout.constant)
    if not (decided := [j for j in np.argsort(-change.sizes) if decisive[j]][:3]):
        return None, []
    parts = [f"{layout.names[j]!r}, which is {before[j]:.4g} with them and {after[j]:.4g} without" for j in decided]
    message = (
        f"{_row_labels(data, fitted_model, minority)} decide the coefficient of {'; and of '.join(parts)}. The other rows lie "
        "closer to another plane, but that does not tell which is true. Look at the rows that result.influential_rows "
        f"marks, and if they do not belong, {_how_to_refit(data)}. If they are true but extreme values of a skewed "
        "predictor, transform that predictor, as with a log."
    )
    if not fitted_model.estimator.high_breakdown:
        message += " estimator='mm' may reject such rows, but extreme values of a skewed predictor can decide it too."
    return minority, [FitWarning("influential_rows", message)]
