"""An adapter that presents a result as a model of the marginaleffects package, version 0.6.

Only `RobustLMResults.to_marginaleffects` imports this module, since marginaleffects and polars are optional.

A `Design` is a parsed formula; `design` is None for a model made from arrays, whose variables are its columns. The
`Layout` holds the columns' names and the position of the intercept (`constant`).
"""

import re
import sys
from collections.abc import Hashable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from .._core import Array
from .._inference.covariance.estimates import Estimates
from .._input import columns
from .._input.dataset import Dataset, MemoryDataset, active
from .._input.formula.design import Design
from .._input.new_data import read_new
from .._support import quoted

try:
    import polars as pl
    from marginaleffects.classes import ModelAbstract, ModelVault
    from marginaleffects.sanitize.utils import get_type_dictionary
except ImportError as error:
    raise ImportError(
        'to_marginaleffects needs extra packages: pip install "marginaleffects~=0.6.0" "polars<2".'
    ) from error

_DATA_LABEL = "the data for marginaleffects"
# marginaleffects 0.6 refuses data that has columns with these names, so they are left out unless the model needs them.
_RESERVED_COLUMNS = "rowid type group estimate std_error p_value s_value conf_low conf_high term contrast statistic"
# The relative size up to which a component of a Jacobian is taken for rounding error. The value is a heuristic, and is
# large because marginaleffects computes Jacobians as finite differences of finite differences.
_JACOBIAN_NOISE = 0.05


def _rows_of_fit(data: Dataset) -> pd.DataFrame:
    """Return the rows that took part in the fit, as a frame of the original variables, if the result still has them."""
    if isinstance(data, MemoryDataset):
        if data.design is None:
            return pd.DataFrame(active(data.checked()).x, columns=data.layout.names)  # `active`: of non-zero weight
        frame, needed = data.source.frame, data.design.evaluator.columns
        if frame is not None and all(columns.labels_of(frame, name) or name in frame.index.names for name in needed):
            rows = frame.iloc[data.active_positions]
            return rows.reset_index([name for name in rows.index.names if name is not None and name not in rows])
    raise ValueError("This result does not hold the columns of its data. Pass them, or a sample, as data=.")


def _factor_levels(design: Design | None, name: Hashable) -> list[Any] | None:
    """Return the levels of the variable `name` if the formula uses it as a factor, bare or in C(); otherwise None."""
    pattern = rf"{re.escape(str(name))}|C\(\s*`?{re.escape(str(name))}`?\s*[,)].*"
    factors = design.levels if design else {}
    return next((levels for text, levels in factors.items() if re.fullmatch(pattern, text)), None)


def _to_polars(values: pd.Series, levels: list[Any] | None) -> tuple[pl.Series, dict[str, Any] | None]:
    """Return a column as a polars Series, and a mapping from its texts back to the original values.

    Numbers, booleans and dates keep their type, and their mapping is None. Any other column becomes an Enum of texts,
    whose categories start with the model's `levels` for it.
    """
    plain = values.astype(object).infer_objects() if isinstance(values.dtype, pd.CategoricalDtype) else values
    if columns.kind(plain) == "number" or plain.dtype.kind in "biufMm":
        return pl.from_pandas(plain), None
    codes, observed = pd.factorize(values, sort=isinstance(values.dtype, pd.CategoricalDtype))
    originals = {str(level): level for level in [*(levels or []), *observed]}
    texts = pl.Series([*map(str, observed), None], dtype=pl.Enum(list(originals)))
    # A missing value has the code −1, which wraps round to the final None.
    return texts.gather(codes % len(texts)), originals


class _PartlyUndefinedCovariance(np.ndarray[Any, Any]):
    """A covariance matrix V in which the variance of some combinations of the coefficients is undefined.

    marginaleffects 0.6 computes standard errors from J·V·Jᵀ, where J is a Jacobian. A plain array with NaNs would make
    all of them NaN. This class redefines J·V, so that only the quantities that involve such a combination are NaN.
    """

    _estimates: Estimates
    _column_rms: Array

    @classmethod
    def of(cls, estimates: Estimates, x: Array) -> "_PartlyUndefinedCovariance":
        """Return the covariance of `estimates`. The design matrix `x` gives the units of the coefficients."""
        matrix = estimates.cov_params().view(cls)
        matrix._estimates, matrix._column_rms = estimates, np.sqrt(np.nanmean(x * x, axis=0))
        return matrix

    def __rmatmul__(self, jacobian: Any) -> Any:
        """Return J·V, with NaN in each row of J that depends on a combination whose variance is undefined."""
        estimates = self._estimates
        # Variance is undefined along three kinds of direction: `aliased` (collinear columns), `unknown` (those that the
        # covariance estimator could not estimate), and any other coefficient whose standard error is NaN.
        no_variance = np.eye(len(self))[:, np.isnan(estimates.bse) & ~estimates.undefined]
        scaled = np.abs(jacobian) / np.where(self._column_rms > 0, self._column_rms, 1)
        # V is held in the factored form F·C·Fᵀ, with F = `to_params`, which is free of NaN.
        product = jacobian @ estimates.to_params @ estimates.cov @ estimates.to_params.T
        for direction in np.hstack([estimates.aliased, estimates.unknown, no_variance]).T:
            # Take the entries of a row of J for the coefficients in this direction. The row is undefined if the share
            # of those entries that lies along the direction, times their size relative to the whole row, exceeds noise.
            along = np.abs(jacobian @ direction) * scaled[:, direction != 0].max(axis=1, initial=0)
            product[along > _JACOBIAN_NOISE * (np.abs(jacobian) @ np.abs(direction)) * scaled.max(axis=1)] = np.nan
        return product


class MarginalEffectsModel(ModelAbstract):  # type: ignore[misc]
    """A robust regression in the form that the functions of marginaleffects accept.

    `RobustLMResults.to_marginaleffects` returns this class. Its methods are called by marginaleffects, not by users.

    Parameters
    ----------
    result : RobustLMResults
        The fit, which must not have absorbed fixed effects.
    rows : Dataset
        The internal record of the model's data.
    frame : DataFrame or None
        The rows over which marginaleffects averages, or None for the rows of the fit.

    See Also
    --------
    RobustLMResults.to_marginaleffects : The method that returns this class.
    """

    def __init__(self, result: Any, rows: Dataset, frame: pd.DataFrame | None) -> None:
        layout, design, frame = rows.layout, rows.design, _rows_of_fit(rows) if frame is None else frame
        if cross_row := [] if design is None else design.not_row_wise or design.evaluator.lagged:
            raise ValueError(
                f"{quoted(cross_row)} depends on other rows, so its marginal effect in one row is undefined. "
                "Use center() or scale(), or add it to the data as a column."
            )
        self._layout, self._design, self._constant = layout, design, None
        # Without a formula the constant is a column of the data. It is hidden from marginaleffects, which would vary
        # it, and `get_exog` puts it back.
        if design is None and layout.constant is not None:
            self._constant = columns.column(frame, layout.names[layout.constant], _DATA_LABEL).iloc[0]
        predictors = [name for j, name in enumerate(layout.names) if j != layout.constant]
        self._variables = predictors if design is None else design.evaluator.columns
        levels, self._originals, table = {name: _factor_levels(design, name) for name in self._variables}, {}, {}
        for name in self._variables:
            values = columns.column(frame, name, _DATA_LABEL)
            table[str(name)], self._originals[name] = _to_polars(values, levels[name])
        for name, values in frame.items():
            if str(name) not in table and name not in _RESERVED_COLUMNS.split():
                with suppress(TypeError, ValueError):  # such as a column of lists, which nothing here can use
                    table[str(name)] = _to_polars(values, None)[0]
        data = pl.DataFrame(table)
        factors = {str(n): "character" for n in levels if levels[n] and data[str(n)].dtype != pl.Boolean}
        vault = ModelVault(
            coef=np.asarray(result.params),
            coefnames=np.array(layout.texts),
            formula="~ " + " + ".join(["1", *(f"`{name}`" for name in self._variables)]),
            modeldata=data,
            package="robustlm",
            vcov=np.asarray(result.cov_params()),
            variables_type={**get_type_dictionary(None, data.select(map(str, self._variables))), **factors},
            variable_names=[layout.response] * (layout.response in table) + list(map(str, self._variables)),
        )
        self.response_name = layout.response
        self.df_resid = float(result.df_resid_inference) if result.use_t else np.inf
        super().__init__(result, vault)

    def __repr__(self) -> str:
        return f"<A model for marginaleffects: {self.model!r}>"

    def validation(self) -> None:
        """Skip the checks of marginaleffects 0.6, which refuse center(), scale() and C() of numbers; all work here."""

    def find_response(self) -> str:
        """Return the name of the response. marginaleffects 0.6 would take the first column that the model uses."""
        return self._layout.response

    def find_predictors(self) -> list[str]:
        """Return the names of the predictor variables, or of the coefficients if a joint test is asking."""
        # In 0.6, joint tests read this list as the coefficients' names, so with a factor they would test wrong ones.
        if sys._getframe(1).f_code.co_name == "joint_hypotheses":
            return self._layout.texts
        return list(map(str, self._variables))

    def get_autodiff_args(self) -> dict[str, str | None]:
        """Declare the model linear, so that predictions and comparisons get exact derivatives, as they do for OLS."""
        return {"model_type": "linear", "family": None, "link": None}

    def get_df(self) -> float:
        """Return the degrees of freedom of t and F tests."""
        return float(self.model.df_resid_inference)

    def get_vcov(self, vcov: bool | str | None = True) -> Array | None:
        """Return the fit's covariance if `vcov` is True, that of another `cov_type` if it is a name, or else None."""
        if not vcov:
            return None
        result = self.model.get_robustcov_results(vcov) if isinstance(vcov, str) else self.model
        estimates = result._inference.estimates
        if np.isnan(estimates.bse).any():
            return _PartlyUndefinedCovariance.of(estimates, self.get_exog(self.vault.modeldata))
        return np.asarray(estimates.cov_params())

    def get_exog(self, newdata: Any) -> Array:
        """Return the design matrix for the polars frame `newdata`. Incomplete or non-estimable rows are NaN."""
        frame = pd.DataFrame(index=pd.RangeIndex(len(newdata)))
        for name, originals in self._originals.items():
            values = newdata[str(name)]
            frame[name] = values.to_pandas() if originals is None else [originals.get(v, v) for v in values]
        if self._constant is not None and self._layout.constant is not None:
            frame.insert(self._layout.constant, self._layout.names[self._layout.constant], self._constant)
        rows = read_new(self._layout, self._design, frame)
        x = np.full((len(frame), len(self._layout.names)), np.nan)
        x[rows.complete] = np.where(self.model._inference.estimates.estimable(rows.x)[:, None], rows.x, np.nan)
        return x

    def get_predict(self, params: Array, newdata: Any) -> pl.DataFrame:
        """Return the predictions at the coefficients `params`, for a polars frame or a design matrix."""
        x = newdata if isinstance(newdata, np.ndarray) else self.get_exog(newdata)
        return pl.DataFrame({"rowid": np.arange(len(x), dtype=np.int32), "estimate": x @ params})
