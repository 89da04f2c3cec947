"""The methods of `RobustLMResults` that predict for new data."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

from .._inference.prediction import Prediction, Predictor, means
from .._input import read
from .._input.frames import as_frame
from .._support import checks
from .._support.aliases import Column, Table, Vector
from ._estimates import ResultsBase

if TYPE_CHECKING:
    from .._interop.marginal_effects import MarginalEffectsModel


class PredictionMethods(ResultsBase):
    """Predicted means, their intervals, and the bridge to the marginaleffects package."""

    @property
    def _predictor(self) -> Predictor:
        """The parts of this fit from which predictions and their variances are computed."""
        return Predictor(self._data, self._fitted, self._inference, self._error_variance)

    def _new_data_options(self, exog: Any, by_formula: bool, absorb: Any, unknown: str) -> dict[str, Any]:
        """Check the arguments `absorb` and `unknown`, and return them as the keywords of `read.on_new_rows`."""
        if absorb is not None and (exog is None or by_formula or not self._fitted.n_effects):
            raise ValueError("absorb goes with a new design matrix, for a fit that has absorbed effects. Leave it out.")
        return {"absorb": absorb, "lenient": checks.choice("unknown", unknown, ("raise", "nan")) == "nan"}

    def predict(
        self,
        exog: Table | None = None,
        transform: bool = True,
        *,
        absorb: Table | Column | None = None,
        unknown: str = "raise",
    ) -> Vector:
        """Return the predicted means.

        Parameters
        ----------
        exog : DataFrame, dict or array_like, optional
            New data, whose columns are matched by name. The default is the data of the fit.
        transform : bool, default True
            Whether to apply the formula to `exog`. If False, `exog` is a design matrix.
        absorb : DataFrame, Series or array_like, optional
            The new rows' levels of the absorbed factors, as in `RobustLM`. They are needed only if neither the formula
            nor a column of `exog` gives them.
        unknown : {"raise", "nan"}, default "raise"
            What to do with a row whose level the fit never saw, or dropped as a singleton.

        Returns
        -------
        Series or ndarray
            The predictions, under the index of `exog`. A row with a missing value gets NaN.

        See Also
        --------
        get_prediction : Predictions with standard errors and intervals.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> from robustlm import RobustLM
        >>> data = sm.datasets.stackloss.load_pandas().data
        >>> result = RobustLM.from_formula("STACKLOSS ~ AIRFLOW + WATERTEMP", data).fit()
        >>> result.predict({"AIRFLOW": [60], "WATERTEMP": [20]}).round().tolist()
        [16.0]
        """
        design = self._data.design if transform else None
        options = self._new_data_options(exog, design is not None, absorb, unknown)
        if exog is None:
            return self._data.per_row(self._fitted.fitted_model.fitted)
        predict_block = partial(means, self._inference.estimates, self._fitted.fitted_model.effects)
        return read.on_new_rows(self._data.layout, design, exog, predict_block, **options)

    def get_prediction(
        self,
        exog: Table | None = None,
        weights: Column | float | None = None,
        *,
        absorb: Table | Column | None = None,
        unknown: str = "raise",
    ) -> Prediction:
        """Return predicted means, with confidence intervals and prediction intervals.

        Parameters
        ----------
        exog : DataFrame, dict or array_like, optional
            New data, whose columns are matched by name. The default is the data of the fit.
        weights : float, str, Series or array_like, optional
            The variance weights of the new rows: the error of a new observation has the variance σ²/weight. If the
            model's `var_weights` named a column that `exog` has too, that column is the default. Otherwise the default
            is 1, with a warning if the model has `var_weights`.
        absorb : DataFrame, Series or array_like, optional
            The new rows' levels of the absorbed factors, as in `predict`.
        unknown : {"raise", "nan"}, default "raise"
            What to do with a row whose level the fit never saw, or dropped as a singleton.

        Returns
        -------
        Prediction
            The predictions. Its ``summary_frame(alpha)`` has the means and both intervals.

        See Also
        --------
        predict : The predicted means alone.

        Notes
        -----
        The prediction interval is for a new observation that is not an outlier, and uses `design_scale`. A
        least-squares fit has the interval of OLS. With absorbed fixed effects the data of the fit are needed, and the
        variance of the estimated effects assumes independent errors.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> from robustlm import RobustLM
        >>> data = sm.datasets.stackloss.load_pandas().data
        >>> result = RobustLM.from_formula("STACKLOSS ~ AIRFLOW + WATERTEMP", data).fit()
        >>> prediction = result.get_prediction({"AIRFLOW": [60], "WATERTEMP": [20]})
        >>> prediction.conf_int().round().tolist()
        [[15.0, 18.0]]
        """
        options = self._new_data_options(exog, self._data.design is not None, absorb, unknown)
        table = self._predictor.table(exog, weights, "var" in self.model._choices.prior_weights, **options)
        return Prediction(table, self._inference.t_df)

    def to_marginaleffects(self, data: Table | None = None) -> MarginalEffectsModel:
        """Return a model for the marginaleffects package, with this fit's covariance and degrees of freedom.

        Parameters
        ----------
        data : DataFrame, optional
            The rows over which marginaleffects averages. The default is the data of the fit; a loaded result or a Dask
            fit has no default.

        Returns
        -------
        marginaleffects.classes.ModelAbstract
            A model to pass to ``avg_slopes``, ``predictions``, ``comparisons`` or ``hypotheses``.
        """
        from .._interop.marginal_effects import MarginalEffectsModel

        if self._fitted.n_effects:
            raise ValueError(
                "Absorbed effects have no standard errors, so marginaleffects cannot compute those of predictions. Use "
                "get_prediction, or fit the factors as C(...)."
            )
        return MarginalEffectsModel(self, self._data, None if data is None else as_frame(data))
