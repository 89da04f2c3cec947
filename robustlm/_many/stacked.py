"""Plain M-estimates of many sets of rows at once. A hard or doubtful set is left to the ordinary path."""

from functools import partial
from typing import NamedTuple

import numpy as np

from .._choices.norms import Huber, LeastSquares
from .._core import Array, Block
from .._core.numerics.quadrature import NORMAL_QUARTILE
from .._core.regression.rivals import suspect
from .._estimation.fitted import FittedPlane
from .._estimation.kinds import kind_of
from .._inference.covariance.standard_errors import TOO_SMALL
from .._inference.diagnostics.fit_statistics import normal_means
from .._inference.diagnostics.influential_rows import SCREENED, find_rival
from .._inference.diagnostics.level_doubts import ALL_BUT_REJECTED
from .._inference.whole_fit import Job
from .._input.layout import Layout

_STEPS = 80  # after which a fit counts as slow
_INFLATION = 1e6  # of a variance, up to which a Gram matrix of centred columns keeps digits enough
_COLLAPSED = 1e-7  # σ over the size of the response, below which the fit may be exact
_MUCH_LEVERAGE = 0.9


class Stack(NamedTuple):
    """Sets of rows, each padded with zeros to the length of the longest."""

    x: Array  # set, column, row
    y: Array
    present: Array

    @classmethod
    def of(cls, block: Block, rows: Array, present: Array) -> "Stack":
        x = np.stack([column.take(rows) * present for column in block.x.T], axis=1)
        return cls(x, block.y.take(rows) * present, present)


class StackFit(NamedTuple):
    plain: Array  # the mask of the sets whose values stand
    params: Array
    bse: Array
    scale: Array
    rsquared: Array
    resid: Array
    weights: Array


def applies(layout: Layout, block: Block, job: Job) -> bool:
    """Whether the equations are Huber's or least squares', whose root does not depend on the way to it."""
    choices, options = job.choices, job.options
    return (
        choices.estimator.name == "m"
        and isinstance(choices.norm, Huber | LeastSquares)
        and options.scale_est in (None, "mad")
        and options.maxiter >= _STEPS
        and job.request.name in ("H1", "HC0", "HC1", "HC3")
        and block.freq is None
        and block.root is None
        and (layout.constant is not None or not layout.factors)
        and len(layout.names) <= 30
    )


def _sorted(values: Array, present: Array) -> Array:
    return np.sort(np.where(present, values, np.inf), axis=-1)


def _at(ordered: Array, places: Array) -> Array:
    return np.take_along_axis(ordered, places.reshape(-1, *[1] * (ordered.ndim - 1)), -1)[..., 0]


def _upper_median(values: Array, present: Array) -> Array:
    return _at(_sorted(values, present), present.sum(axis=-1).ravel() // 2)


def _solve(q: Array, y: Array, present: Array, job: Job) -> tuple[Array, Array, Array]:
    """The coefficients of the orthonormal columns `q`, σ, and which sets have converged. Those drop out as they do."""
    norm, counts = job.choices.norm, present.sum(axis=1)
    coefs, scales, done = (q @ y[:, :, None])[:, :, 0], np.ones(len(y)), np.zeros(len(y), dtype=bool)
    open_, padding = np.arange(len(y)), np.where(present, 0, np.inf)
    for _ in range(_STEPS):
        resid, n = y - (coefs[open_, None] @ q)[:, 0], counts[open_]
        sizes = np.abs(resid) + padding
        sizes.sort(axis=1)
        scale = (_at(sizes, (n - 1) // 2) + _at(sizes, n // 2)) / (2 * NORMAL_QUARTILE)
        t = resid / scale[:, None]
        slope = (norm.psi_deriv(t).sum(axis=1) - (y.shape[1] - n)) / n
        step = (q @ norm.psi(t)[:, :, None])[:, :, 0] / np.maximum(slope, 0.6)[:, None]
        coefs[open_] += step * scale[:, None]
        change = np.maximum(np.sqrt((step * step).sum(axis=1) / n), np.abs(scales[open_] / scale - 1))
        scales[open_], done[open_] = scale, change <= job.options.tol / 2
        if not (left := ~done[open_] & np.isfinite(change)).any():
            break
        if left.mean() < 0.7:
            open_, q, y, padding = open_[left], q[left], y[left], padding[left]
    return coefs, scales, done


def _gram(q: Array, weights: Array) -> Array:
    return np.asarray((q * weights[:, None]) @ np.swapaxes(q, 1, 2))


def _variances(q: Array, back: Array, t: Array, present: Array, job: Job) -> tuple[Array, Array]:
    """Those of θ over σ², and which sets would raise no flag for them. θ is `back` times the coefficients of `q`."""
    norm, name, n, width = job.choices.norm, job.request.name, present.sum(axis=1), q.shape[1]
    slopes, squares = norm.psi_deriv(t) * present, norm.psi(t) ** 2
    ridge = 1e-12 * np.eye(width)
    if name == "H1":
        mean, g = slopes.sum(axis=1) / n, norm.weights(t) * present
        factor = (
            (1 + width / n * ((slopes**2).sum(axis=1) / n / mean**2 - 1)) ** 2
            * squares.sum(axis=1)
            / (n - width)
            / mean**2
        )
        plain = (back * back).sum(axis=2)
        discounted = (back @ np.linalg.inv(_gram(q, g * (n / g.sum(axis=1))[:, None]) + ridge) * back).sum(axis=2)
        return plain * factor[:, None], (plain > 1.001 * TOO_SMALL**2 * discounted).all(axis=1)
    inverse = np.linalg.inv(_gram(q, slopes) + ridge)
    changes = inverse @ q
    hat = slopes * (changes * q).sum(axis=1)
    squares = squares / (1 - hat) ** 2 if name == "HC3" else squares * (n / (n - width))[:, None] ** (name == "HC1")
    sound = (hat.max(axis=1) < _MUCH_LEVERAGE) & (np.abs(inverse).max(axis=(1, 2)) < 1e4)
    return ((back @ changes) ** 2 @ squares[:, :, None])[:, :, 0], sound


def _may_be_decided(stack: Stack, q: Array, resid: Array, weights: Array, layout: Layout) -> tuple[Array, Array]:
    """Which sets the screen for influential rows would pass on; and in which the continuous columns are plainly so."""
    x, present, counts = stack.x[:, layout.continuous], stack.present, stack.present.sum(axis=1)
    ordered = _sorted(x, present[:, None])
    sizes = np.abs(x - _at(ordered, counts // 2)[:, :, None] * (layout.constant is not None))
    spreads = 1.4826 * _upper_median(sizes, present[:, None])
    varied = (
        (spreads > 0)
        & (_at(ordered, 0 * counts) < _at(ordered, counts // 2))
        & (_at(ordered, counts // 2) < _at(ordered, counts - 1))
    )
    remoteness = (sizes / np.where(spreads > 0, spreads, 1)[:, :, None]).max(axis=1, initial=0)
    suspects = suspect(q, resid, weights, remoteness, present * 1.0, partial(_upper_median, present=present))
    return suspects | (counts > 2 * SCREENED), np.asarray(varied.all(axis=1))


def fit(stack: Stack, layout: Layout, job: Job) -> StackFit:
    (x, y, present), norm, constant = stack, job.choices.norm, layout.constant
    counts, width = present.sum(axis=1), x.shape[1]
    size, shift, offset = np.abs(y).max(axis=1), np.tile(np.eye(width), (len(y), 1, 1)), np.zeros((len(y), width))
    if constant is not None:  # centred columns, whose coefficients `shift` carries back
        shift[:, constant] = np.where(
            np.arange(width) == constant, 1, -x.sum(axis=2) / (counts * x[:, constant, 0])[:, None]
        )
        offset[:, constant] = y.sum(axis=1) / (counts * x[:, constant, 0])
        x, y = np.swapaxes(shift, 1, 2) @ x, y - offset[:, [constant]] * x[:, constant]
    gram = x @ np.swapaxes(x, 1, 2)
    units = np.sqrt(np.einsum("gjj->gj", gram))
    values, axes = np.linalg.eigh(np.nan_to_num(gram / units[:, None] / units[:, :, None], posinf=0, neginf=0))
    plain = (
        (values[:, 0] * _INFLATION > 1)
        & (units > 1e-6 * np.abs(stack.x).max(axis=2)).all(axis=1)
        & (counts > width + 1)
    )
    whitener = np.where(plain[:, None, None], axes / np.sqrt(values)[:, None] / units[:, :, None], 0)
    q, back = np.swapaxes(whitener, 1, 2) @ x, shift @ whitener
    coefs, scale, converged = _solve(q, y, present, job)
    plain &= converged & (scale > _COLLAPSED * size)
    fitted = np.where(plain[:, None], (coefs[:, None] @ q)[:, 0], 0)
    resid = y - fitted
    t = resid / np.where(plain, scale, np.inf)[:, None]
    weights, params = norm.weights(t) * present, offset + (back @ coefs[:, :, None])[:, :, 0]
    variances, sound = _variances(q, back, t, present, job)
    suspects, varied = _may_be_decided(stack, q, resid, weights, layout)
    plain &= sound & varied & (variances > 0).all(axis=1)
    if layout.factors:  # a level may be rejected, alone or tied
        ties = (np.diff(_sorted(y, present), axis=1) == 0).any(axis=1)
        lowest = np.where(present, weights, 1).min(axis=1)
        plain &= (lowest > ALL_BUT_REJECTED) & ((q * q).sum(axis=1).max(axis=1) < _MUCH_LEVERAGE) & ~ties
    kind = kind_of(layout)
    for i in np.flatnonzero(plain & suspects):
        plane = FittedPlane(job.choices.estimator, norm, None, params[i], scale[i], 0.0)
        rows = Block(stack.x[i, :, : counts[i]].T, stack.y[i, : counts[i]])
        plain[i] = find_rival(kind, rows, plane, constant is not None, counts[i]) is None
    centre = (weights * y).sum(axis=1, keepdims=True) / weights.sum(axis=1, keepdims=True) * (constant is not None)
    explained, (weight, slope) = (weights * (fitted - centre) ** 2).sum(axis=1), normal_means(norm, 1.0)
    rsquared = explained / (explained + weight / slope * (weights * resid**2).sum(axis=1))
    return StackFit(plain, params, np.sqrt(variances) * scale[:, None], scale, rsquared, resid, weights)
