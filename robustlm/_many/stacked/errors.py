"""The standard errors of each set of a stack."""

import numpy as np

from ..._choices.norm import Norm
from ..._core import Array
from ..._inference.covariance.standard_errors import TOO_SMALL
from .solving import Solution
from .stack import gram

MUCH_LEVERAGE = 0.9
_NEARLY_SINGULAR = 1e4  # an entry of the inverse of a weighted Gram matrix of orthonormal columns


def _inverse(q: Array, weights: Array) -> tuple[Array, Array]:
    inverse = np.linalg.inv(np.nan_to_num(gram(q, weights)) + 1e-12 * np.eye(q.shape[1]))
    return inverse, np.abs(inverse).max(axis=(1, 2)) < _NEARLY_SINGULAR


def standard_errors(fit: Solution, norm: Norm, name: str) -> tuple[Array, Array]:
    """Those of θ, and which sets would raise no flag for them. Only an M-estimate may ask for a sandwich."""
    q, back, n, width = fit.q, fit.back, fit.present.sum(axis=1), fit.q.shape[1]
    slopes, squares = norm.psi_deriv(fit.t) * fit.present, norm.psi(fit.t) ** 2
    if name in ("H1", "weighted"):
        mean = slopes.sum(axis=1) / n
        k = 1 + width / n * ((slopes**2).sum(axis=1) / n / mean**2 - 1)
        inverse, sound = _inverse(q, fit.weights * (n / fit.weights.sum(axis=1))[:, None])
        variances = (back @ inverse * back).sum(axis=2)
        if name == "H1":
            variances, discounted = (back * back).sum(axis=2), variances
            sound &= (variances > 1.001 * TOO_SMALL**2 * discounted).all(axis=1)
        variances *= (k * k * squares.sum(axis=1) / (n - width) / mean**2)[:, None]
        sound &= (mean > 0) & (((fit.weights * fit.t) ** 2).sum(axis=1) > 1e-6 * n)
    else:
        inverse, sound = _inverse(q, slopes)
        changes = inverse @ q
        hat = slopes * (changes * q).sum(axis=1)
        squares /= (1 - hat) ** 2 if name == "HC3" else (1 - width / n)[:, None] ** (name == "HC1")
        variances = ((back @ changes) ** 2 @ squares[:, :, None])[:, :, 0]
        sound &= hat.max(axis=1) < MUCH_LEVERAGE
    return np.sqrt(variances) * fit.scale[:, None], sound & (variances > 0).all(axis=1)
