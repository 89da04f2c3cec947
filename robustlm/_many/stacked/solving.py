"""The coefficients and the scale of each set of a stack."""

from typing import NamedTuple

import numpy as np

from ..._choices.norms import Bisquare
from ..._core import Array, Block, MemoryRows, find_basis, residuals
from ..._core.numerics.bisquare import S_TUNING
from ..._core.numerics.linalg import solve_each
from ..._core.numerics.quadrature import NORMAL_QUARTILE
from ..._core.regression import starts
from ..._inference.whole_fit import Job
from ..._input.layout import Layout
from .stack import Stack, at, gram

STEPS = 80  # after which a fit counts as slow
_INFLATION = 1e6  # of a variance, up to which a Gram matrix of centred columns keeps digits enough
_COLLAPSED = 1e-7  # σ over the size of the response, below which the fit may be exact


class Solution(NamedTuple):
    plain: Array  # the mask of the sets whose values stand
    present: Array
    q: Array  # orthonormal columns
    back: Array  # what takes their coefficients to θ
    y: Array  # centred, if there is a constant
    params: Array
    scale: Array
    resid: Array
    t: Array
    weights: Array


def _huber(q: Array, y: Array, present: Array, job: Job) -> tuple[Array, Array, Array]:
    """The coefficients of the orthonormal columns `q`, σ, and which sets have converged. Those drop out as they do."""
    norm, counts = job.choices.norm, present.sum(axis=1)
    coefs, scales, done = (q @ y[:, :, None])[:, :, 0], np.ones(len(y)), np.zeros(len(y), dtype=bool)
    open_, padding = np.arange(len(y)), np.where(present, 0, np.inf)
    for _ in range(STEPS):
        resid, n = y - (coefs[open_, None] @ q)[:, 0], counts[open_]
        sizes = np.abs(resid) + padding
        sizes.sort(axis=1)
        scale = (at(sizes, (n - 1) // 2) + at(sizes, n // 2)) / (2 * NORMAL_QUARTILE)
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


def _s_estimates(stack: Stack, plain: Array, layout: Layout, job: Job) -> tuple[Array, Array]:
    """The residuals and the scales, by the search of a single fit. A scale of zero marks a set that is not plain."""
    resid, scales, options = np.zeros(stack.y.shape), np.zeros(len(plain)), job.options
    blocks = {i: Block(stack.x[i].T, stack.y[i]) for i in np.flatnonzero(plain)}
    bases = {i: find_basis(MemoryRows(block), layout.constant, resistant=True) for i, block in blocks.items()}
    if bases := {i: basis for i, basis in bases.items() if not basis.dependent}:
        maxiter = max(options.maxiter, starts.STEPS)
        found = starts.s_minima(list(bases.values()), layout.continuous, Bisquare(S_TUNING), None, options.tol, maxiter)
        for (i, basis), (best, *_) in zip(bases.items(), found, strict=True):
            resid[i], scales[i] = residuals(basis.sample, best.coefs), best.scale * best.converged
    return resid, scales


def _m_step(q: Array, y: Array, start: Array, scales: Array, job: Job) -> tuple[Array, Array]:
    """Plain reweighting from the residuals `start`, whose root is the single fit's; and which sets have converged."""
    coefs, done, open_ = (q @ (y - start)[:, :, None])[:, :, 0], np.zeros(len(y), dtype=bool), np.flatnonzero(scales)
    for _ in range(4 * STEPS):
        if not len(open_):
            break
        own = q[open_]
        t = (y[open_] - (coefs[open_, None] @ own)[:, 0]) / scales[open_, None]
        weights = job.choices.norm.weights(t)
        step = solve_each(gram(own, weights), (own @ (weights * t)[:, :, None])[:, :, 0])
        coefs[open_] += step * scales[open_, None]
        done[open_] = (step * step).sum(axis=1) <= y.shape[1] * (job.options.tol / 10) ** 2
        open_ = open_[~done[open_]]
    return coefs, done


def solve(stack: Stack, layout: Layout, job: Job) -> Solution:
    constant = layout.constant
    x, y, present, counts, width = stack.x, stack.y, stack.present, stack.counts, stack.x.shape[1]
    size, shift, offset = np.abs(y).max(axis=1), np.tile(np.eye(width), (len(y), 1, 1)), np.zeros((len(y), width))
    if constant is not None:  # centred columns, whose coefficients `shift` carries back
        totals = x.sum(axis=2)
        shift[:, constant] = np.where(np.arange(width) == constant, 1, -totals / totals[:, [constant]])
        offset[:, constant] = y.sum(axis=1) / totals[:, constant]
        x, y = shift.swapaxes(1, 2) @ x, y - offset[:, [constant]] * x[:, constant]
    products = x @ x.swapaxes(1, 2)
    units = np.sqrt(np.einsum("gjj->gj", products))
    values, axes = np.linalg.eigh(np.nan_to_num(products / units[:, None] / units[:, :, None], posinf=0, neginf=0))
    plain = (values[:, 0] * _INFLATION > 1) & (units > 1e-6 * np.abs(stack.x).max(axis=2)).all(axis=1)
    plain &= counts > width + 1
    whitener = np.where(plain[:, None, None], axes / np.sqrt(values)[:, None] / units[:, :, None], 0)
    q, back = whitener.swapaxes(1, 2) @ x, shift @ whitener
    if job.choices.estimator.starts_from_s:
        start, scale = _s_estimates(stack, plain, layout, job)
        coefs, converged = _m_step(q, y, start, scale, job)
    else:
        coefs, scale, converged = _huber(q, y, present, job)
    plain &= converged & (scale > _COLLAPSED * size)
    resid = y - np.where(plain[:, None], (coefs[:, None] @ q)[:, 0], 0)
    t, params = resid / np.where(plain, scale, np.inf)[:, None], offset + (back @ coefs[:, :, None])[:, :, 0]
    return Solution(plain, present, q, back, y, params, scale, resid, t, job.choices.norm.weights(t) * present)
