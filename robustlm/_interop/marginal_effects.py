"""A result as a model of the marginaleffects package. Only `to_marginaleffects` imports this file."""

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
        'to_marginaleffects needs that package: pip install "marginaleffects~=0.6.0" "polars<2".'
    ) from error

_WHERE = "the data for marginaleffects"
# Version 0.6 refuses data with such columns, so those that the model does not need are left out.
_RESERVED = "rowid type group estimate std_error p_value s_value conf_low conf_high term contrast statistic"
_NOISE = 0.05  # its Jacobians are differences of differences, so a share this small may be only rounding


def _rows_of_fit(data: Dataset) -> pd.DataFrame:
    if isinstance(data, MemoryDataset):
        if data.design is None:
            return pd.DataFrame(active(data.checked()).x, columns=data.layout.names)
        frame, needed = data.source.frame, data.design.evaluator.columns
        if frame is not None and all(columns.labels_of(frame, name) or name in frame.index.names for name in needed):
            rows = frame.iloc[data.active_positions]
            return rows.reset_index([name for name in rows.index.names if name is not None and name not in rows])
    raise ValueError("This result does not hold the columns of its data. Pass them, or a sample, as data=.")


def _factor_levels(design: Design | None, name: Hashable) -> list[Any] | None:
    """The levels of a variable that the formula takes as a factor, bare or in C()."""
    pattern = rf"{re.escape(str(name))}|C\(\s*`?{re.escape(str(name))}`?\s*[,)].*"
    return next((own for text, own in (design.levels if design else {}).items() if re.fullmatch(pattern, text)), None)


def _to_polars(values: pd.Series, levels: list[Any] | None) -> tuple[pl.Series, dict[str, Any] | None]:
    """The column; and if it has become an Enum, the value that each of its texts stands for."""
    plain = values.astype(object).infer_objects() if isinstance(values.dtype, pd.CategoricalDtype) else values
    if columns.kind(plain) == "number" or plain.dtype.kind in "biufMm":
        return pl.from_pandas(plain), None
    codes, found = pd.factorize(values, sort=isinstance(values.dtype, pd.CategoricalDtype))
    originals = {str(level): level for level in [*(levels or []), *found]}
    texts = pl.Series([*map(str, found), None], dtype=pl.Enum(list(originals)))
    return texts.gather(codes % len(texts)), originals


class _PartlyKnown(np.ndarray[Any, Any]):
    """A covariance V that says nothing about some directions. With plain NaNs, 0.6 would get NaN for all of J·V."""

    _estimates: Estimates
    _units: Array

    @classmethod
    def of(cls, estimates: Estimates, x: Array) -> "_PartlyKnown":
        matrix = estimates.cov_params().view(cls)
        matrix._estimates, matrix._units = estimates, np.sqrt(np.nanmean(x * x, axis=0))
        return matrix

    def __rmatmul__(self, jacobian: Any) -> Any:
        estimates = self._estimates
        singletons = np.eye(len(self))[:, np.isnan(estimates.bse) & ~estimates.undefined]
        effects = np.abs(jacobian) / np.where(self._units > 0, self._units, 1)
        product = jacobian @ estimates.to_params @ estimates.cov @ estimates.to_params.T
        for direction in np.hstack([estimates.aliased, estimates.unknown, singletons]).T:
            # How much of J's part in the direction's columns lies along it, times the size of that part beside J.
            along = np.abs(jacobian @ direction) * effects[:, direction != 0].max(axis=1, initial=0)
            product[along > _NOISE * (np.abs(jacobian) @ np.abs(direction)) * effects.max(axis=1)] = np.nan
        return product


class MarginalEffectsModel(ModelAbstract):  # type: ignore[misc]
    """What `to_marginaleffects` returns."""

    def __init__(self, result: Any, rows: Dataset, frame: pd.DataFrame | None) -> None:
        layout, design, frame = rows.layout, rows.design, _rows_of_fit(rows) if frame is None else frame
        if varying := [] if design is None else design.not_row_wise or design.evaluator.lagged:
            raise ValueError(
                f"{quoted(varying)} depends on other rows, so it has no effect to give for one of them. "
                "Use center() or scale(), or add it to the data as a column."
            )
        self._layout, self._design, self._constant = layout, design, None
        if design is None and layout.constant is not None:
            self._constant = columns.column(frame, layout.names[layout.constant], _WHERE).iloc[0]
        own = [name for j, name in enumerate(layout.names) if j != layout.constant]
        self._variables = own if design is None else design.evaluator.columns
        levels, self._originals, table = {name: _factor_levels(design, name) for name in self._variables}, {}, {}
        for name in self._variables:
            values = columns.column(frame, name, _WHERE)
            table[str(name)], self._originals[name] = _to_polars(values, levels[name])
        for name, values in frame.items():
            if str(name) not in table and name not in _RESERVED.split():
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
        """That of 0.6 would refuse center(), scale() and C() of numbers, which our design replays rightly."""

    def find_response(self) -> str:
        """That of 0.6 takes the first of the data's columns that the model uses."""
        return self._layout.response

    def find_predictors(self) -> list[str]:
        # In 0.6, joint tests take this list for the coefficients' names, and with a factor would test the wrong ones.
        if sys._getframe(1).f_code.co_name == "joint_hypotheses":
            return self._layout.texts
        return list(map(str, self._variables))

    def get_autodiff_args(self) -> dict[str, str | None]:
        """Exact derivatives for predictions and comparisons, as for OLS."""
        return {"model_type": "linear", "family": None, "link": None}

    def get_df(self) -> float:
        return float(self.model.df_resid_inference)

    def get_vcov(self, vcov: bool | str | None = True) -> Array | None:
        if not vcov:
            return None
        estimates = (
            self.model.get_robustcov_results(vcov) if isinstance(vcov, str) else self.model
        )._inference.estimates
        if np.isnan(estimates.bse).any():
            return _PartlyKnown.of(estimates, self.get_exog(self.vault.modeldata))
        return np.asarray(estimates.cov_params())

    def get_exog(self, newdata: Any) -> Array:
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
        x = newdata if isinstance(newdata, np.ndarray) else self.get_exog(newdata)
        return pl.DataFrame({"rowid": np.arange(len(x), dtype=np.int32), "estimate": x @ params})
