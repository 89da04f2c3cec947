"""The results of a fit of location and scatter."""

from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from .. import _checks, _storage
from .._core.rows import Block
from .._core.types import Array, Function
from .._input import read
from .._input.dataset import Dataset
from .._monitor import Monitor
from .._trouble import Trouble
from ._fitting import Scatter, covariance

if TYPE_CHECKING:
    from .._report.tables import Summary


def cutoff(m: int, alpha: float = 0.025) -> float:
    """The distance that a share `alpha` of normal rows exceed."""
    return float(special.chdtri(m, _checks.fraction("alpha", alpha)) ** 0.5)


def _of_x(function: Function, block: Block) -> Array:
    return function(block.x)


class RobustCovResults(_storage.Storable):
    """What `RobustCov.fit` returns. Values are labelled as the input was.

    Attributes
    ----------
    location, cov, corr
        θ, the covariance τ²(AᵀA)⁻¹, and its correlation matrix.
    weights, distances
        For each row, u and the Mahalanobis distance under `cov` (not squared).
    transform, correction
        A and τ².
    nobs, n_iter, converged
    """

    def __init__(self, data: Dataset, fit: Scatter, passes: int) -> None:
        self._data, self._fit, self._passes = data, fit, passes

    def __repr__(self) -> str:
        return f"<RobustCovResults: {self._fit.label} fit of {len(self._fit.location)} columns to {self.nobs} rows>"

    @property
    def location(self) -> Any:
        return self._data.by_column(self._fit.location)

    @property
    def cov(self) -> Any:
        return self._data.by_column(self.correction * covariance(self._fit.transform))

    @property
    def corr(self) -> Any:
        return self._data.by_column(correlation(covariance(self._fit.transform)))

    @property
    def transform(self) -> Any:
        return self._data.by_column(self._fit.transform)

    @property
    def correction(self) -> float:
        return self._fit.correction

    @property
    def nobs(self) -> int:
        return int(self._fit.nobs)

    @property
    def n_iter(self) -> int:
        return self._fit.n_iter

    @property
    def converged(self) -> bool:
        return self._fit.converged

    @cached_property
    def weights(self) -> Any:
        return self._data.per_row(partial(_of_x, self._fit.u))

    @cached_property
    def distances(self) -> Any:
        return self._data.per_row(partial(_of_x, self._fit.distances))

    def mahalanobis(self, new: Any) -> Any:
        """The distances of new rows, not squared. Columns are matched by name, and incomplete rows give NaN."""
        return read.on_new_rows(self._data.layout, None, new, self._fit.distances)

    def outliers(self, alpha: float = 0.025) -> Any:
        """For each row, whether it lies beyond the distance that a share `alpha` of normal rows exceed."""
        return self.distances > cutoff(len(self._fit.location), alpha)

    @cached_property
    def _outlier_count(self) -> int:
        distances, limit = self._fit.distances, cutoff(len(self._fit.location))
        with Monitor(progress=None) as monitor:
            return self._data.rows(monitor.count_pass).sum(lambda block: int((distances(block.x) > limit).sum()))

    def summary(self) -> "Summary":
        """The robust estimates beside the classical ones."""
        from .._report import scatter

        return scatter.summary(self)

    def plot(self, columns: Any = None, axes: Any = None, *, n_labels: int = 3) -> Any:
        """Robust against classical distances, and both tolerance ellipses for two `columns` (the first two)."""
        from .._report import plots

        return plots.scatter(self, columns, axes, _checks.whole("n_labels", n_labels, 0))

    def remove_data(self) -> None:
        """Let go of the rows. The estimates, the summary and `mahalanobis` still work."""
        self._outlier_count  # noqa: B018  (the summary will need it)
        self._data = self._data.without_rows()
        for name in ("weights", "distances"):
            vars(self).pop(name, None)

    def __getstate__(self) -> dict[str, Any]:
        fit = {**vars(self._fit), "troubles": list(map(tuple, self._fit.troubles))}
        counts = {"outliers": self._outlier_count, "passes": self._passes}
        return _storage.pack({"data": self._data.record(), "fit": fit, **counts})

    def __setstate__(self, state: dict[str, Any]) -> None:
        record = _storage.unpack(state)
        self._data, self._passes = Dataset.from_record(record["data"]), record["passes"]
        self._fit = Scatter(**{**record["fit"], "troubles": list(map(Trouble._make, record["fit"]["troubles"]))})
        self._outlier_count = record["outliers"]


def correlation(matrix: Array) -> Array:
    spreads = np.sqrt(matrix.diagonal())
    scaled: Array = matrix / spreads / spreads[:, None]
    np.fill_diagonal(scaled, 1)
    return scaled
