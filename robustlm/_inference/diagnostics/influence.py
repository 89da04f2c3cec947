"""Influence measures: hat values, studentized residuals, and one-step changes in the coefficients without a row."""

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
from .outliers import hat_values, studentized_resid

_COLUMNS = ["hat", "resid", "studentized", "dffits"]  # the first columns of the table; those of dfbeta follow


class Influence:
    """Measures of how much each row influences a robust regression.

    `RobustLMResults.get_influence` returns this object; do not construct it yourself. Its members have the names and
    shapes of those of statsmodels' ``OLSInfluence``.

    Parameters
    ----------
    table : DataFrame
        Each row's hat value, residual, studentized residual and DFFITS, followed by its DFBETA for each coefficient.
    names : sequence of str
        The names of the coefficients.
    bse : ndarray
        The standard errors of the coefficients.
    rank : int
        The rank of the design, counting any absorbed fixed effects.
    nobs : float
        The number of observations.

    Attributes
    ----------
    hat_matrix_diag, resid, resid_studentized : ndarray
        Each row's leverage, residual and studentized residual.
    dfbeta, dfbetas : ndarray
        The change that each row makes to each coefficient, in the coefficient's units and in its standard errors.
    cooks_distance, dffits : tuple
        Cook's distances with their p-values, and DFFITS with its customary threshold.

    See Also
    --------
    robustlm.RobustLMResults.outlier_table : Classify the rows by residual and by robust distance.
    statsmodels.stats.outliers_influence.OLSInfluence : The same measures for least squares.

    Notes
    -----
    The effect of leaving out a row is approximated by one Newton step, with the scale and any leverage weights held
    fixed. A row that the fit rejects has no influence, however far out it lies, so use ``outlier_table`` to find
    outliers. Under frequency weights, one copy of the row is left out. With ``M="ls"``, the hat values, DFBETA and
    Cook's distances are those of ordinary least squares.

    References
    ----------
    .. [1] Belsley, D. A., Kuh, E. and Welsch, R. E. (1980). *Regression Diagnostics*. Wiley.
    .. [2] Cook, R. D. (1977). Detection of influential observation in linear regression. *Technometrics* 19, 15-18.
    .. [3] Koller, M. and Stahel, W. A. (2011). Sharpening Wald-type inference in robust regression for small samples.
       *Computational Statistics & Data Analysis* 55, 2504-2515.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> from robustlm import RobustLM
    >>> data = sm.datasets.stackloss.load_pandas().data
    >>> result = RobustLM.from_formula("STACKLOSS ~ AIRFLOW + WATERTEMP", data).fit()
    >>> distances, pvalues = result.get_influence().cooks_distance
    >>> int(distances.argmax())
    0
    """

    def __init__(self, table: Any, names: Sequence[str], bse: Array, rank: int, nobs: float) -> None:
        self._table, self._names, self._bse, self._rank, self._nobs = table, names, bse, rank, nobs

    def __repr__(self) -> str:
        return f"<Influence: {self._nobs:,.0f} rows on {len(self._names)} coefficients; see summary_frame()>"

    @property
    def hat_matrix_diag(self) -> Vector:
        """Each row's leverage in weighted least squares with the fit's final weights, which is 0 if it is rejected."""
        return self._table["hat"].values.copy()

    @property
    def resid(self) -> Vector:
        """The residuals, in the units of the response."""
        return self._table["resid"].values.copy()

    @property
    def resid_studentized(self) -> Vector:
        """Each residual divided by its own standard deviation, which is estimated from the design-adaptive scale.

        An outlier does not inflate that scale, so the internally and externally studentized residuals are the same.
        """
        return self._table["studentized"].values.copy()

    resid_studentized_internal = resid_studentized_external = resid_studentized

    @property
    def dfbeta(self) -> Matrix:
        """The coefficients less a one-step approximation to their values without each row, as an n by k array."""
        return self._table.iloc[:, len(_COLUMNS) :].values.copy()

    @property
    def dfbetas(self) -> Matrix:
        """The change that each row makes to each coefficient, divided by the coefficient's standard error."""
        return self.dfbeta / self._bse

    @property
    def cooks_distance(self) -> tuple[Vector, Vector]:
        """The Cook's distances, and their upper tail probabilities under the distribution F(k, n - k)."""
        distances = self._table["dffits"].values ** 2 / self._rank
        return distances, special.fdtrc(self._rank, self._nobs - self._rank, distances)

    @property
    def dffits(self) -> tuple[Vector, float]:
        """The change that each row makes to its own fitted value, in standard errors, and the threshold 2√(k/n)."""
        return self._table["dffits"].values.copy(), 2 * (self._rank / self._nobs) ** 0.5

    dffits_internal = dffits

    def summary_frame(self) -> pd.DataFrame:
        """Collect the influence measures in one table, with the column names that statsmodels uses.

        Returns
        -------
        DataFrame
            One row for each row of the data, under its label. The columns are ``dfb_<name>`` for the DFBETAS of each
            coefficient, ``cooks_d``, ``standard_resid``, ``hat_diag``, ``dffits_internal``, ``student_resid`` and
            ``dffits``. The two kinds of residual are equal, and so are the two kinds of DFFITS.

        See Also
        --------
        robustlm.RobustLMResults.outlier_table : Classify the rows by residual and by robust distance.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> from robustlm import RobustLM
        >>> data = sm.datasets.stackloss.load_pandas().data
        >>> result = RobustLM.from_formula("STACKLOSS ~ AIRFLOW + WATERTEMP", data).fit()
        >>> int(result.get_influence().summary_frame()["cooks_d"].idxmax())
        0
        """
        table = self._table
        dfbetas = table.iloc[:, len(_COLUMNS) :] / self._bse
        dfbetas.columns = [f"dfb_{name}" for name in self._names]
        return dfbetas.assign(
            cooks_d=table["dffits"] ** 2 / self._rank,
            standard_resid=table["studentized"],
            hat_diag=table["hat"],
            dffits_internal=table["dffits"],
            student_resid=table["studentized"],
            dffits=table["dffits"],
        )


def _newton_step_factor(data: Dataset, model: FittedModel) -> float:
    """Return the mean robustness weight over the mean of ψ′, the factor by which an IRLS step is shorter than Newton's.

    It is 1 for an exact fit, and NaN if the mean of ψ′ is not positive.
    """

    def sums(block: Block) -> Array:
        t, in_slope = model.t(block), model.estimator.weighting.in_slope
        return np.array([block.total(in_slope(block, f(t))) for f in (model.norm.weights, model.norm.psi_deriv)])

    if not model.scale:
        return 1.0
    with Monitor(progress=None) as monitor:
        weight, slope = data.rows(monitor.count_pass).map(model.informative).reduce(sums)
    return float(weight / slope) if slope > 0 else np.nan


@interruptible
def influence(data: Dataset, fitted: RegressionFit, estimates: Estimates, design: DesignScale, sd: float) -> Influence:
    """Compute the influence measures of every row.

    `design` holds the design-adaptive scale and a function for the hat values. `sd` is the standard deviation of the
    error of a clean row.
    """
    model, layout, step_factor = fitted.fitted_model, data.layout, _newton_step_factor(data, fitted.fitted_model)
    # `hat.root` whitens the weighted Gram matrix, so a whitened row times this is (XᵀGX)⁻¹x, for IRLS weights G.
    to_params = design.hat.root.T @ estimates.to_params[:, : len(design.hat.root)].T

    def measures(block: Block) -> Array:
        """Return the `_COLUMNS` and dfbeta of these rows. A row with a hat value of 1 is given no influence."""
        # `size` is the weight that goes with one observation: a whole sampling weight, or one copy of a repeated row.
        size, hat = observation_size(block, layout.sampled), hat_values(block, model, design)
        weights, hat = model.reweighting(block) * size, np.where(hat == 1, 1, hat * size)
        resid = model.scaled_resid(block)
        matters = (weights * block.sqrt_weights != 0) & (hat < 1 - 1e-9) & (resid != 0)
        deleted = np.where(matters, step_factor * resid / (1 - hat), 0)  # the leave-one-out residual of a Newton step
        dfbeta = np.where(matters[:, None], design.hat.whitened(block) @ to_params * (weights * deleted)[:, None], 0)
        dffits = np.where(matters, deleted * np.sqrt(weights * hat) / sd, 0)
        return np.column_stack([hat, model.resid(block), studentized_resid(block, model, design), dffits, dfbeta])

    table = data.per_row(measures, [*_COLUMNS, *map(str, range(len(layout.names)))])
    return Influence(table, layout.texts, estimates.bse, estimates.rank + fitted.n_effects, fitted.n_counted)
