"""Two steps of a bounded-influence fit as tools of their own: leverage weights, and the covariance."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from . import _checks, _fitting, covariance, norms
from . import _scatter_setup as setup
from ._core.basis import find_basis
from ._estimates import Estimates
from ._fitted import ESTIMATORS, with_leverage
from ._input import arrays, read
from ._input.dataset import active
from ._leverage_fit import Columns, LeverageResults, find_weights
from ._monitor import Callback, Monitor
from ._trouble import announce
from .leverage import _Leverage


def fit_leverage(
    kind: _Leverage,
    exog: Any,
    start: Any,
    bl: float,
    bd: float,
    tol: float,
    maxiter: int,
    callback: Callback | None,
    disp: int,
) -> LeverageResults:
    settings, monitor = setup.settings("auto", bl, bd, tol, maxiter), Monitor(callback, disp, None)
    data = read.from_arrays(..., exog, {}, "raise")
    layout = data.layout
    start = None if start is None else setup.start_transform(start, len(layout.names))
    columns = Columns(list(range(len(layout.names))))
    with monitor:
        basis = columns.basis(data.rows(monitor.count_pass), layout)
        if basis.dependent:
            raise setup.refuse_dependent(basis, layout.names)
        fit, troubles = find_weights(kind, columns, basis, layout, settings, monitor, start, own=True)
    results = LeverageResults(fit, data)
    if not read.is_dask(exog):
        results.weights  # noqa: B018  (a faulty f should fail now)
    announce(troubles)
    return results


@dataclass(frozen=True)
class ParamCov:
    """What `param_cov` returns: the covariance C, its standard errors, and the diagonals D and P."""

    cov: Any
    bse: Any
    d: Any
    p: Any


def param_cov(
    exog: Any,
    resid: Any,
    scale: float,
    M: Any,
    estimator: str = "m",
    leverage_weights: Any = None,
    cov_type: str = "H1",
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
        As in `RobustLM.fit`.

    Returns
    -------
    A result with ``cov``, ``bse``, and the diagonals ``d`` and ``p`` (before any small-sample factor).
    """
    estimator = _checks.choice("estimator", estimator, ESTIMATORS)
    norm, sigma = norms._resolve(M, estimator)[0], _checks.positive("scale", scale)
    request = covariance._check(cov_type, cov_kwds, estimator)
    if (leverage_weights is None) != (ESTIMATORS[estimator].leverage is None):
        need = "needs" if leverage_weights is None else "takes no"
        raise ValueError(f"estimator={estimator!r} {need} leverage_weights.")
    given = {} if leverage_weights is None else {"leverage": leverage_weights}
    data = arrays.from_arrays(resid, exog, given, "raise", response="resid")
    attach = partial(with_leverage, fit=None, estimator=estimator)

    with Monitor() as monitor:
        rows = data.rows(monitor.count_pass, request.groups).map(attach)
        basis = find_basis(rows, data.layout.constant, resistant=estimator != "m", centre_y=False)
        zero = np.zeros(basis.rank)
        point = covariance._Fit(
            basis, norm, ESTIMATORS[estimator].weighting, zero, sigma, zero if estimator == "mm" else None
        )
        result = covariance._compute(point, request)
        estimates = Estimates.of(basis, zero, result)
        pieces = basis.rows.sum(lambda block: [np.column_stack(result.diagonals(block))])
    diagonals = np.zeros((len(data.block.x), 2))
    diagonals[active(data.block._replace(y=np.arange(len(diagonals)))).y] = np.concatenate(pieces)
    announce(_fitting.rank_trouble(data.layout, basis) + result.troubles + estimates.troubles(data.layout.texts))
    d, p = (data.by_row(values) for values in diagonals.T)
    return ParamCov(data.by_column(estimates.cov_params()), data.by_column(estimates.bse), d, p)
