"""The covariance of the coefficients as a step of its own."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from . import _storage
from ._choices.norms import NormLike
from ._core.threads import interruptible
from ._estimation.estimators import estimator_named
from ._inference.covariance.cov_types import check_covariance
from ._inference.covariance.standard_errors import from_residuals
from ._input import arrays
from ._support import announce, checks
from ._support.aliases import Column, Matrix, Table, Vector


@dataclass(frozen=True)
class ParamCov:
    """What `param_cov` returns: the covariance C, its standard errors, and the diagonals D and P."""

    cov: Matrix
    bse: Vector
    d: Vector
    p: Vector


_storage.pickle_as(ParamCov, "param_cov")


@interruptible
def param_cov(
    exog: Table,
    resid: Column,
    scale: float,
    M: NormLike,
    estimator: str = "m",
    leverage_weights: Column | None = None,
    cov_type: str | None = "H1",
    cov_kwds: dict[str, Any] | None = None,
) -> ParamCov:
    """The covariance of robust regression coefficients, from given residuals, scale and weights.

    Parameters
    ----------
    exog, resid
        The design and the residuals, in memory.
    scale : float
        σ.
    M
        The norm. A name stands for its plain tuning.
    estimator : {"m", "mallows", "schweppe", "mm"}
        For "mm", `resid` also stands in for the residuals of the S-estimate in a sandwich's term for σ.
    leverage_weights
        One per row; needed by "mallows" and "schweppe".
    cov_type, cov_kwds
        As in `RobustLM.fit`, where None picks the estimator's own.

    Returns
    -------
    A result with ``cov``, ``bse``, and the diagonals ``d`` and ``p`` (before any small-sample factor).
    """
    chosen = estimator_named(estimator)
    norm, sigma = chosen.norm(M)[0], checks.positive("scale", scale)
    request = check_covariance(cov_type, cov_kwds, chosen)
    if (leverage_weights is None) != (chosen.leverage is None):
        need = "needs" if leverage_weights is None else "takes no"
        raise ValueError(f"estimator={chosen.name!r} {need} leverage_weights.")
    given = {} if leverage_weights is None else {"leverage": leverage_weights}
    data = arrays.from_arrays(resid, exog, given, "raise", response="resid")
    estimates, diagonals, fit_warnings = from_residuals(data, chosen, norm, sigma, request)
    announce(fit_warnings)
    return ParamCov(data.by_column(estimates.cov_params()), data.by_column(estimates.bse), *map(data.by_row, diagonals))
