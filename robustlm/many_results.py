"""The results of many fits of one model."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from . import _storage
from ._core import Array
from ._core.threads import interruptible
from ._inference.whole_fit import Job, run
from ._input import columns
from ._input.dataset import MemoryDataset
from ._many.fitting import sparse_window
from ._many.sets import part_of
from ._many.table import ManyFits
from ._report import many as report
from ._report.tables import Summary
from ._storage.files import Storable
from ._support import Monitor, announce, checks
from ._support.aliases import Vector
from .results import RobustLMResults

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["ManyResults"]


class ManyResults(Storable):
    """What `RobustLM.fit_groups` and `RobustLM.fit_rolling` return. Tables have a row for each fit.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> from robustlm import RobustLM
    >>> data = sm.datasets.grunfeld.load_pandas().data
    >>> many = RobustLM.from_formula("np.log(invest) ~ np.log(value)", data).fit_groups("firm")
    >>> many.params.shape, int(many["IBM"].nobs)
    ((11, 2), 20)
    """

    def __init__(self, model: Any, job: Job, fits: ManyFits) -> None:
        self._model, self._job, self._fits = model, job, fits

    @classmethod
    def _announced(cls, model: Any, job: Job, fits: ManyFits) -> ManyResults:
        announce(fits.fit_warnings)
        return cls(model, job, fits)

    def __repr__(self) -> str:
        return f"<ManyResults: {len(self):,} {self._model.estimator!r} fits of {self._model.endog_names!r}>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def __len__(self) -> int:
        return len(self._fits.table.keys)

    def __iter__(self) -> Any:
        return iter(self._fits.table.keys)

    def _frame(self, values: Array) -> pd.DataFrame:
        return pd.DataFrame(values, self._fits.table.keys, self._model.exog_names, copy=True)

    def _series(self, name: str) -> pd.Series:
        return pd.Series(getattr(self._fits.table, name), self._fits.table.keys, name=name, copy=True)

    @property
    def _df(self) -> Array:
        return np.where(self._job.use_t, self._fits.table.df, np.inf)[:, None]

    @property
    def params(self) -> pd.DataFrame:
        """The coefficients; NaN for a set of rows that was not fitted, or that lacks a level which they need."""
        return self._frame(self._fits.table.params)

    @property
    def bse(self) -> pd.DataFrame:
        """Their standard errors."""
        return self._frame(self._fits.table.bse)

    @property
    def tvalues(self) -> pd.DataFrame:
        """Each coefficient over its standard error."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.DataFrame:
        """The two-sided p-value of each against zero."""
        return self._frame(2 * special.stdtr(self._df, -np.abs(self.tvalues.to_numpy())))

    @property
    def scale(self) -> pd.Series:
        """Each fit's σ."""
        return self._series("scale")

    @property
    def nobs(self) -> pd.Series:
        """Each fit's number of rows."""
        return self._series("nobs")

    @property
    def rsquared(self) -> pd.Series:
        """Each fit's robust R²."""
        return self._series("rsquared")

    @property
    def converged(self) -> pd.Series:
        """Whether each fit reached `tol`."""
        return self._series("converged")

    @property
    def flags(self) -> pd.Series:
        """A tuple of each fit's flags. It is ("not_fitted",) if there is no fit."""
        table = self._fits.table
        return pd.Series([table.kinds[code] for code in table.flags.tolist()], table.keys, object, "flags")

    def _rows(self) -> MemoryDataset:
        data = self._model._data
        if not isinstance(data, MemoryDataset):
            raise ValueError("This needs the rows of the data, which remove_data() has let go or which are Dask's.")
        return data

    def _per_row(self, values: Array | None) -> Vector:
        if self._fits.window is not None:
            raise AttributeError("A row lies in many windows, so it has no one residual or weight. Use many[key].")
        return self._rows().by_row(np.array(values))

    @property
    def resid(self) -> Vector:
        """Each row's residual in the fit of its group, under the data's index."""
        return self._per_row(self._fits.resid)

    @property
    def weights(self) -> Vector:
        """Each row's robustness weight in the fit of its group."""
        return self._per_row(self._fits.weights)

    @interruptible
    def __getitem__(self, key: Hashable) -> RobustLMResults:
        """That fit's whole result. It is made anew, and has its flags without warning of them again."""
        data, table, sets = self._rows(), self._fits.table, self._fits.sets
        places = np.atleast_1d(np.arange(len(self))[table.keys.get_loc(key)])
        if len(places) != 1 or sets is None:
            raise KeyError(
                f"{key!r} stands for {len(places):,} fits. Give a whole key, of an index without duplicates."
            )
        if "not_fitted" in table.kinds[table.flags[places[0]]]:
            raise ValueError(f"{key!r} was not fitted: it has {table.nobs[places[0]]:g} row(s).")
        part = part_of(data, sets.rows(places[0]))
        with Monitor() as monitor:
            fitted, inference = run(part, self._job, monitor)
        if sets.window is not None and "many_dropped" in table.kinds[table.flags[places[0]]]:
            inference = replace(inference, fit_warnings=[*inference.fit_warnings, sparse_window(sets.window)])
        return RobustLMResults(self._model._of(part, self._job.choices), fitted, inference)

    def _limits(self, alpha: float) -> Array:
        table, tail = self._fits.table, checks.fraction("alpha", alpha) / 2
        reach = -table.bse * (special.stdtrit(self._df, tail) if self._job.use_t else special.ndtri(tail))
        return np.array([table.params - reach, table.params + reach])

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """A long table, with a row for each fit and coefficient.

        Parameters
        ----------
        alpha : float
            One less the confidence level of the intervals.

        Returns
        -------
        DataFrame
            The keys, and then the columns of a single result's ``tidy``.
        """
        keys, names = self._fits.table.keys, self._model.exog_names
        values = [self.params, self.bse, self.tvalues, self.pvalues, *self._limits(alpha)]
        labels = ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]
        table = {"term": list(names) * len(keys), **dict(zip(labels, map(np.ravel, values), strict=True))}
        headings: list[Hashable] = []
        for name in keys.names:
            while name is not None and name in (*table, *headings):
                name = f"{name} (key)"
            headings.append(name)
        return pd.DataFrame(table, keys.set_names(headings).repeat(len(names))).reset_index()

    def summary(self) -> Summary:
        """An overview: how the coefficients spread over the fits, and the flags.

        Returns
        -------
        Summary
        """
        choices = [("Estimator", self._job.choices.estimator.label), ("Cov. Type", self._job.request.name)]
        return report.summary(self._fits, self._model._data.layout, choices, self.pvalues.to_numpy())

    def plot(self, term: Hashable, alpha: float = 0.05, ax: Axes | None = None) -> Figure:
        """Plot one coefficient of each fit, with its interval.

        Parameters
        ----------
        term : name
            The coefficient.
        alpha : float
            One less the confidence level.
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        if term not in (names := self._model.exog_names):
            raise columns.absent(term, names, "the design")
        values = np.array([self._fits.table.params, *self._limits(alpha)])[:, :, names.index(term)]
        return report.plot(self._fits, values, str(term), ax)

    def remove_data(self) -> None:
        """Let go of the rows. The tables, the summary and the plot still work."""
        self._model = self._model._of(self._model._data.without_rows(), self._job.choices)
        self._fits = replace(self._fits, sets=None, resid=None, weights=None)

    def __getstate__(self) -> dict[str, Any]:
        model = {"data": (self._model._data, None), "choices": self._job.choices}
        return _storage.pack("many", model=model, job=self._job, fits=self._fits)

    def __setstate__(self, state: dict[str, Any]) -> None:
        from .model import RobustLM

        parts = _storage.unpack("many", state)
        self._model, self._fits = RobustLM._of(**parts["model"]), parts["fits"]
        self._job = Job(self._model._choices, **parts["job"])
