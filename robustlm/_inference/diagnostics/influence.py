"""How much each row moves a fit: hat values, and the change in θ that one step without the row would make."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..._core import Array, Block
from ..._core.threads import interruptible
from ..._estimation.fitted import FittedModel, RegressionFit, observation_size
from ..._estimation.hat import DesignScale
from ..._input.dataset import Dataset
from ..._support import Monitor
from ..._support.aliases import Matrix, Vector
from ..covariance.estimates import Estimates
from .outliers import hat, studentized

_COLUMNS = ["hat", "resid", "studentized", "dffits"]  # the changes in θ follow


class Influence:
    """What `get_influence` returns. Its members are shaped as those of statsmodels' ``OLSInfluence``."""

    def __init__(self, table: Any, names: Sequence[str], bse: Array, rank: int, nobs: float) -> None:
        self._table, self._names, self._bse, self._rank, self._nobs = table, names, bse, rank, nobs

    def __repr__(self) -> str:
        return f"<Influence: {self._nobs:,.0f} rows on {len(self._names)} coefficients; see summary_frame()>"

    @property
    def hat_matrix_diag(self) -> Vector:
        """Each row's leverage in the least-squares fit that has this fit's weights. A rejected row has none."""
        return self._table["hat"].values.copy()

    @property
    def resid(self) -> Vector:
        """The residuals."""
        return self._table["resid"].values.copy()

    @property
    def resid_studentized(self) -> Vector:
        """Each residual over its own standard deviation. No row inflates that, so one kind serves for both."""
        return self._table["studentized"].values.copy()

    resid_studentized_internal = resid_studentized_external = resid_studentized

    @property
    def dfbeta(self) -> Matrix:
        """θ less what it would be without each row, to one step."""
        return self._table.iloc[:, len(_COLUMNS) :].values.copy()

    @property
    def dfbetas(self) -> Matrix:
        """`dfbeta` in standard errors."""
        return self.dfbeta / self._bse

    @property
    def cooks_distance(self) -> tuple[Vector, Vector]:
        """Cook's distances, and their p-values under F."""
        distances = self._table["dffits"].values ** 2 / self._rank
        return distances, special.fdtrc(self._rank, self._nobs - self._rank, distances)

    @property
    def dffits(self) -> tuple[Vector, float]:
        """The change in each row's own fitted value, in standard errors; and the usual threshold for it."""
        return self._table["dffits"].values.copy(), 2 * (self._rank / self._nobs) ** 0.5

    dffits_internal = dffits

    def summary_frame(self) -> pd.DataFrame:
        """All the measures, under the rows' labels and the column names of statsmodels."""
        table = self._table
        changes = table.iloc[:, len(_COLUMNS) :] / self._bse
        changes.columns = [f"dfb_{name}" for name in self._names]
        return changes.assign(
            cooks_d=table["dffits"] ** 2 / self._rank,
            standard_resid=table["studentized"],
            hat_diag=table["hat"],
            dffits_internal=table["dffits"],
            student_resid=table["studentized"],
            dffits=table["dffits"],
        )


def _lengthening(data: Dataset, fitted_model: FittedModel) -> float:
    """Mean weight over mean ψ′. A step that holds the weights fixed falls short of Newton's by this factor."""

    def sums(block: Block) -> Array:
        t, in_slope = fitted_model.t(block), fitted_model.estimator.weighting.in_slope
        return np.array(
            [block.total(in_slope(block, part(t))) for part in (fitted_model.norm.weights, fitted_model.norm.psi_deriv)]
        )

    if not fitted_model.scale:
        return 1.0
    with Monitor(progress=None) as monitor:
        weight, slope = data.rows(monitor.count_pass).map(fitted_model.informative).sum(sums)
    return float(weight / slope) if slope > 0 else np.nan


@interruptible
def influence(data: Dataset, fitted: RegressionFit, estimates: Estimates, design: DesignScale, sd: float) -> Influence:
    """`sd` is the standard deviation of a clean error."""
    fitted_model, layout, factor = fitted.fitted_model, data.layout, _lengthening(data, fitted.fitted_model)
    to_params = design.hat.root.T @ estimates.to_params[:, : len(design.hat.root)].T

    def measures(block: Block) -> Array:
        size, leverages = observation_size(block, layout.sampled), hat(block, fitted_model, design)
        weights, leverages = fitted_model.reweighting(block) * size, np.where(leverages == 1, 1, leverages * size)
        resid = fitted_model.scaled_resid(block)
        moves = (weights * block.ones != 0) & (leverages < 1 - 1e-9) & (resid != 0)
        pull = np.where(moves, factor * resid / (1 - leverages), 0)
        changes = np.where(moves[:, None], design.hat.whitened(block) @ to_params * (weights * pull)[:, None], 0)
        dffits = np.where(moves, pull * np.sqrt(weights * leverages) / sd, 0)
        return np.column_stack(
            [leverages, fitted_model.resid(block), studentized(block, fitted_model, design), dffits, changes]
        )

    table = data.per_row(measures, [*_COLUMNS, *map(str, range(len(layout.names)))])
    return Influence(table, layout.texts, estimates.bse, estimates.rank + fitted.n_effects, fitted.n_counted)
