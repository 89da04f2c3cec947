"""The results of a fit of location and scatter."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import pandas as pd

from .. import _storage
from .._core import Array, Block, Function
from .._core.numerics.linalg import correlation
from .._estimation.scatter import ScatterFit
from .._inference.diagnostics import outliers
from .._input import read
from .._input.dataset import Dataset
from .._report import plots
from .._report.scatter import scatter_summary
from .._report.tables import Summary
from .._storage.files import Storable
from .._support import checks
from .._support.aliases import Matrix, Table, Vector

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _of_x(function: Function, block: Block) -> Array:
    return function(block.x)


class RobustCovResults(Storable):
    """What `RobustCov.fit` returns. Values are labelled as the input was.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> from robustlm.robust_cov import Bisquare, RobustCov
    >>> data = sm.datasets.statecrime.load_pandas().data[["murder", "poverty", "single"]]
    >>> result = RobustCov(data, Bisquare()).fit()
    >>> round(float(result.corr.loc["murder", "single"]), 2), bool(result.outliers()["District of Columbia"])
    (0.81, True)
    """

    def __init__(self, data: Dataset, fit: ScatterFit, passes: int) -> None:
        self._data, self._fit, self._passes = data, fit, passes

    def __repr__(self) -> str:
        return f"<RobustCovResults: {self._fit.label} fit of {len(self._fit.location)} columns to {self.nobs} rows>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @property
    def location(self) -> Vector:
        """The robust centre θ."""
        return self._data.by_column(self._fit.location)

    @property
    def cov(self) -> Matrix:
        """The robust covariance, τ²(AᵀA)⁻¹."""
        return self._data.by_column(self._fit.cov)

    @property
    def corr(self) -> Matrix:
        """The correlation matrix of `cov`."""
        return self._data.by_column(correlation(self._fit.cov))

    @property
    def transform(self) -> Matrix:
        """The lower triangular A, which standardises a row as z = A(x − θ)."""
        return self._data.by_column(self._fit.transform)

    @property
    def correction(self) -> float:
        """The factor τ² in `cov`."""
        return self._fit.correction

    @property
    def nobs(self) -> int:
        """The number of rows in the fit."""
        return int(self._fit.nobs)

    @property
    def n_iter(self) -> int:
        """The number of iterations on all the rows."""
        return self._fit.n_iter

    @property
    def converged(self) -> bool:
        """Whether the equations hold to `tol`."""
        return self._fit.converged

    @property
    def flags(self) -> tuple[str, ...]:
        """A short name for each kind of warning that the fit gave; empty if all is well."""
        return tuple(fit_warning.flag for fit_warning in self._fit.fit_warnings)

    @cached_property
    def weights(self) -> Vector:
        """The weight u of each row in the scatter. Under the MCD it is 1 or 0."""
        return self._data.per_row(self._fit.row_weights)

    @cached_property
    def distances(self) -> Vector:
        """The Mahalanobis distance of each row under `cov`, not squared."""
        return self._data.per_row(partial(_of_x, self._fit.distances))

    def mahalanobis(self, new: Table) -> Vector:
        """The distances of new rows from `location` under `cov`.

        Parameters
        ----------
        new : DataFrame, dict or array
            Columns are matched by name if both have names.

        Returns
        -------
        Series or array
            The distances, not squared; NaN for an incomplete row, unless the fit has ``missing="keep"``.
        """
        return read.on_new_rows(self._data.layout, None, new, partial(_of_x, self._fit.distances))

    def outliers(self, alpha: float = 0.025) -> Vector:
        """Mark the rows that lie far from the rest. Screening calls for the weights "mcd".

        Parameters
        ----------
        alpha : float
            The share of clean normal rows that is to be marked. Under high-breakdown weights the cut-off allows
            for the numbers of rows and columns; under the others it is that of χ², for the row's own number of
            values. With shrinkage it comes from the spread of the distances.

        Returns
        -------
        Series or array of bool
        """
        return self._data.per_row(partial(outliers.excess, self._fit, checks.fraction("alpha", alpha))) > 0

    def outlier_table(self, alpha: float = 0.025) -> pd.DataFrame:
        """Each row's distance and weight, and whether it is an outlier.

        Parameters
        ----------
        alpha : float
            As in `outliers`.

        Returns
        -------
        DataFrame
            ``distance``, ``weights`` and ``outlier``, with the furthest row first.
        """
        return outliers.scatter_table(self._data, self._fit, checks.fraction("alpha", alpha))

    @cached_property
    def _outlier_count(self) -> int:
        return outliers.count_outliers(self._data, self._fit)

    def summary(self) -> Summary:
        """The robust estimates beside the classical ones.

        Returns
        -------
        Summary
            Print it, or use its ``as_text``, ``as_html``, ``as_latex`` or ``as_csv``.
        """
        return scatter_summary(self._fit, self._data.layout, self._outlier_count, self._passes)

    def plot(
        self, columns: Sequence[Hashable] | None = None, axes: Sequence[Axes] | None = None, *, n_labels: int = 3
    ) -> Figure:
        """Plot robust against classical distances, and both tolerance ellipses.

        Parameters
        ----------
        columns : two names or positions, optional
            The columns for the ellipses; by default the first two.
        axes : two matplotlib Axes, optional
            Where to draw; by default on a new figure.
        n_labels : int
            How many of the furthest rows to name.

        Returns
        -------
        matplotlib.figure.Figure
        """
        names, n_labels = self._data.layout.names, checks.whole("n_labels", n_labels, 0)
        pair = plots.column_pair(columns, names)
        points = outliers.scatter_points(self._data, self._fit, [pair[0], pair[-1]])
        return plots.scatter(points, self._fit, names, pair, axes, n_labels)

    def remove_data(self) -> None:
        """Let go of the rows. The estimates, the summary and `mahalanobis` still work."""
        self._outlier_count  # noqa: B018  (the summary will need it)
        self._data = self._data.without_rows()
        for name in ("weights", "distances"):
            vars(self).pop(name, None)

    def __getstate__(self) -> dict[str, Any]:
        counts = {"outliers": self._outlier_count, "passes": self._passes}
        return _storage.pack("scatter", data=(self._data, None), fit=self._fit, **counts)

    def __setstate__(self, state: dict[str, Any]) -> None:
        parts = _storage.unpack("scatter", state)
        self._data, self._fit, self._passes = parts["data"], parts["fit"], parts["passes"]
        if parts["outliers"] is not None:
            self._outlier_count = parts["outliers"]
