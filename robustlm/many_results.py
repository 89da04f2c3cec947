"""The results of fitting one model to many groups or rolling windows."""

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
from ._support import Monitor, checks, issue_warnings, plural
from ._support.aliases import Vector
from .results import RobustLMResults

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["ManyResults"]


class ManyResults(Storable):
    """The results of fitting one model to each of many groups or rolling windows.

    `RobustLM.fit_groups` and `RobustLM.fit_rolling` create this object, which then issues the warnings of the fits.
    Its tables have one row for each fit, and ``many[key]`` returns the full `RobustLMResults` of one fit.

    Parameters
    ----------
    model : RobustLM
        The model of all the rows.
    job : Job
        The internal record of the options with which each fit was made.
    fits : ManyFits
        The internal record of the estimates.

    Attributes
    ----------
    params, bse, tvalues, pvalues : DataFrame
        The coefficients, standard errors, t statistics and p-values, with one column for each coefficient.
    scale, nobs, rsquared, converged, flags : Series
        The residual scale, sample size, robust R², convergence status and warning flags of each fit.
    resid, weights : Series or ndarray
        The residual and robustness weight of each row of the data; for groups only.

    See Also
    --------
    RobustLM.fit_groups : Fit a model separately to each group of rows.
    RobustLM.fit_rolling : Fit a model to rolling windows.

    Notes
    -----
    A group or window that could not be fitted has NaN estimates and the flag ``not_fitted``.

    Examples
    --------
    >>> import numpy as np
    >>> import statsmodels.api as sm
    >>> from robustlm import RobustLM
    >>> data = sm.datasets.grunfeld.load_pandas().data
    >>> many = RobustLM.from_formula("np.log(invest) ~ np.log(value)", data).fit_groups("firm")
    >>> many.params.shape, int(many["IBM"].nobs)
    ((11, 2), 20)
    """

    def __init__(self, model: Any, job: Job, fits: ManyFits) -> None:
        self._model, self._job, self._fits = model, job, fits
        issue_warnings(fits.fit_warnings)

    def __repr__(self) -> str:
        return f"<ManyResults: {len(self):,} {self._model.estimator!r} fits of {self._model.endog_names!r}>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def __len__(self) -> int:
        return len(self._fits.table.keys)

    def __iter__(self) -> Any:
        return iter(self._fits.table.keys)

    def _frame(self, values: Array) -> pd.DataFrame:
        """Return `values` as a DataFrame with one row for each fit and one column for each coefficient."""
        return pd.DataFrame(values, self._fits.table.keys, self._model.exog_names, copy=True)

    def _series(self, name: str) -> pd.Series:
        """Return the statistic called `name` as a Series with one entry for each fit."""
        return pd.Series(getattr(self._fits.table, name), self._fits.table.keys, name=name, copy=True)

    @property
    def _df(self) -> Array:
        """The degrees of freedom of each fit's t distribution, as a column; infinite if `use_t` is False."""
        return np.where(self._job.use_t, self._fits.table.df, np.inf)[:, None]

    @property
    def params(self) -> pd.DataFrame:
        """The coefficients; NaN if the group or window was not fitted, or lacks a level that a coefficient needs."""
        return self._frame(self._fits.table.params)

    @property
    def bse(self) -> pd.DataFrame:
        """The standard errors of the coefficients."""
        return self._frame(self._fits.table.bse)

    @property
    def tvalues(self) -> pd.DataFrame:
        """The t statistics: each coefficient divided by its standard error."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.DataFrame:
        """The two-sided p-values for the hypothesis that a coefficient is zero."""
        return self._frame(2 * special.stdtr(self._df, -np.abs(self.tvalues.to_numpy())))

    @property
    def scale(self) -> pd.Series:
        """The residual scale σ of each fit."""
        return self._series("scale")

    @property
    def nobs(self) -> pd.Series:
        """The number of observations in each fit."""
        return self._series("nobs")

    @property
    def rsquared(self) -> pd.Series:
        """The robust R² of each fit."""
        return self._series("rsquared")

    @property
    def converged(self) -> pd.Series:
        """Whether the iterations of each fit converged to within `tol`."""
        return self._series("converged")

    @property
    def flags(self) -> pd.Series:
        """A tuple of warning flags for each fit; ("not_fitted",) for a group or window that was not fitted."""
        table = self._fits.table
        return pd.Series([table.kinds[code] for code in table.flags.tolist()], table.keys, object, "flags")

    def _memory_data(self) -> MemoryDataset:
        """Return the model's data, or raise ValueError if the rows are not in memory."""
        data = self._model._data
        if not isinstance(data, MemoryDataset):
            raise ValueError("The rows of the data were removed by remove_data() or are on Dask. Refit them in memory.")
        return data

    def _per_row(self, values: Array | None) -> Vector:
        """Return `values` under the data's row labels. Raise AttributeError for rolling fits, whose rows overlap."""
        if self._fits.window is not None:
            raise AttributeError("Windows overlap, so a row has no single residual or weight. Use many[key].resid.")
        return self._memory_data().by_row(np.array(values))

    @property
    def resid(self) -> Vector:
        """The residual of each row in the fit of its group, under the data's index."""
        return self._per_row(self._fits.resid)

    @property
    def weights(self) -> Vector:
        """The robustness weight of each row in the fit of its group, under the data's index."""
        return self._per_row(self._fits.weights)

    @interruptible
    def __getitem__(self, key: Hashable) -> RobustLMResults:
        """Refit the group or window `key` and return its full results, with its flags but without new warnings."""
        data, table, sets = self._memory_data(), self._fits.table, self._fits.sets
        matches = np.atleast_1d(np.arange(len(self))[table.keys.get_loc(key)])
        if len(matches) != 1 or sets is None:
            raise KeyError(f"{key!r} matches {len(matches):,} fits. Give a full key, from an index without duplicates.")
        flags = table.kinds[table.flags[matches[0]]]
        if "not_fitted" in flags:
            rows = plural(table.nobs[matches[0]], "row")
            raise ValueError(f"{key!r} was not fitted, so it has no results. It has {rows}.")
        part = part_of(data, sets.rows(matches[0]))
        with Monitor() as monitor:
            fitted, inference = run(part, self._job, monitor)
        # The refit sees only its own rows, so it cannot tell that its window was under half full.
        if sets.window is not None and "many_dropped" in flags:
            inference = replace(inference, fit_warnings=[*inference.fit_warnings, sparse_window(sets.window)])
        return RobustLMResults(self._model._from_dataset(part, self._job.choices), fitted, inference)

    def _confidence_limits(self, alpha: float) -> Array:
        """Return the lower and upper limits at level 1 − `alpha`, in an array of shape (2, fits, coefficients)."""
        table, tail = self._fits.table, checks.fraction("alpha", alpha) / 2
        margin = -table.bse * (special.stdtrit(self._df, tail) if self._job.use_t else special.ndtri(tail))
        return np.array([table.params - margin, table.params + margin])

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return a long table with one row for each fit and coefficient.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have the confidence level 1 − `alpha`.

        Returns
        -------
        DataFrame
            The keys of the fits, followed by the columns ``term``, ``estimate``, ``std_error``, ``statistic``,
            ``p_value``, ``conf_low`` and ``conf_high``.

        See Also
        --------
        RobustLMResults.tidy : The same table for a single fit.

        Examples
        --------
        >>> import numpy as np
        >>> import statsmodels.api as sm
        >>> from robustlm import RobustLM
        >>> data = sm.datasets.grunfeld.load_pandas().data
        >>> table = RobustLM.from_formula("np.log(invest) ~ np.log(value)", data).fit_groups("firm").tidy()
        >>> len(table), list(table.columns[:4])
        (22, ['firm', 'term', 'estimate', 'std_error'])
        """
        keys, names = self._fits.table.keys, self._model.exog_names
        values = [self.params, self.bse, self.tvalues, self.pvalues, *self._confidence_limits(alpha)]
        labels = ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]
        table = {"term": list(names) * len(keys), **dict(zip(labels, map(np.ravel, values), strict=True))}
        headings: list[Hashable] = []  # the names of the keys, changed where they would clash with another column
        for name in keys.names:
            while name is not None and name in (*table, *headings):
                name = f"{name} (key)"
            headings.append(name)
        return pd.DataFrame(table, keys.set_names(headings).repeat(len(names))).reset_index()

    def summary(self) -> Summary:
        """Summarise the distribution of each coefficient over the fits, and the warning flags.

        Returns
        -------
        Summary
            Print it, or use its ``as_text``, ``as_html``, ``as_latex`` or ``as_csv``.
        """
        choices = [("Estimator", self._job.choices.estimator.label), ("Cov. Type", self._job.request.name)]
        return report.summary(self._fits, self._model._data.layout, choices, self.pvalues.to_numpy())

    def plot(self, term: Hashable, alpha: float = 0.05, ax: Axes | None = None) -> Figure:
        """Plot the estimate of one coefficient in each fit, with its confidence interval.

        Parameters
        ----------
        term : hashable
            The name of the coefficient.
        alpha : float, default 0.05
            The intervals have the confidence level 1 − `alpha`.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on; by default those of a new figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that holds the plot.
        """
        if term not in (names := self._model.exog_names):
            raise columns.absent(term, names, "the design")
        values = np.array([self._fits.table.params, *self._confidence_limits(alpha)])[:, :, names.index(term)]
        return report.plot(self._fits, values, str(term), ax)

    def remove_data(self) -> None:
        """Release the rows of the data. The tables of estimates, the summary and the plot still work."""
        self._model = self._model._from_dataset(self._model._data.without_rows(), self._job.choices)
        self._fits = replace(self._fits, sets=None, resid=None, weights=None)

    def __getstate__(self) -> dict[str, Any]:
        model = {"data": (self._model._data, None), "choices": self._job.choices}
        return _storage.pack("many", model=model, job=self._job, fits=self._fits)

    def __setstate__(self, state: dict[str, Any]) -> None:
        from .model import RobustLM

        parts = _storage.unpack("many", state)
        self._model, self._fits = RobustLM._from_dataset(**parts["model"]), parts["fits"]
        self._job = Job(self._model._choices, **parts["job"])
