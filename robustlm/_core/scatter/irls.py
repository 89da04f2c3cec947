"""The scatter loop: Σ w(t) z = 0 and Σ [u(t) z zᵀ − v(t) I] = 0, with z = A(x − θ) and t = ‖z‖.

It finds leverage weights (θ held at 0), M-estimates of location and scatter, and refines S-estimates. All
its sums and steps are in z units, so neither the units nor the origin of the data matter.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from ..numerics.anderson import Anderson
from ..numerics.linalg import row_norms, whitener
from ..order import median_of
from ..rows import Block, Rows
from ..sampling import column_centres
from ..types import Array
from .gaps import Sums
from .sums import AT_CENTRE, Equations, Frame, Nearest, ScatterSums, Summer

_MOST_SHRINK = 0.99  # whatever bd allows, the diagonal of A must stay positive
_ROUNDING = 1e-12  # a residual this small that no longer falls is rounding
_COLLAPSE = 1e12  # how far one direction may be stretched beyond the start before the search is given up


@dataclass(frozen=True)
class Settings:
    method: str = "auto"
    bl: float = 0.9
    bd: float = 0.9
    tol: float = 1e-8
    maxiter: int = 500
    report: Callable[[int, Frame, float], None] | None = None


@dataclass(frozen=True)
class ScatterSolution:
    frame: Frame
    n_iter: int
    converged: bool
    collapsed: bool = False  # the rows crowd into a subspace, and A grows without bound
    stretched: Array | None = None  # if not converged: the direction of x in which A has grown most


class _NoWeight(ValueError):
    pass


class _Residual(NamedTuple):
    scatter: Array  # H, which is I at the solution
    shift: Array  # the plain step of the location, in z units
    size: float
    sums: ScatterSums


def _residual(summer: Sums, frame: Frame, centre: tuple[float, float, float], width: int) -> _Residual:
    """How far `frame` is from solving the equations. `centre` is u·t², w·t and v as t tends to 0."""
    moment, force, volume = centre
    pole = force > 1e-3  # w ~ 1/t, as in Tyler's weights: the location can come to rest on a row
    sums = summer(frame, pole)
    scatter, pull, identity = sums.scatter, sums.pull, np.eye(len(sums.pull))
    if sums.central:
        # Such rows resist the pull of the others up to their own force (Vardi and Zhang 2000), and what
        # they add to the scatter is shared equally among the directions that this leaves undecided.
        resisted = pull / max(sums.central * force, float(np.linalg.norm(pull))) if pole else 0 * pull
        spread = np.outer(resisted, resisted) + (1 - resisted @ resisted) * identity / width
        scatter, pull = scatter + sums.central * moment * spread, pull - sums.central * force * resisted
    total = sums.volume + sums.central * volume
    if not (total > 0 and sums.mass > 0 and scatter.any()):
        raise _NoWeight(
            "The weights sum to zero, so no row takes part. Loosen the weight functions, or change the start "
            "(start_location, start_transform)."
        )
    shift = pull / sums.mass
    if sums.nearest is not None and not sums.central:
        shift = _shift_near_pole(sums, sums.nearest, force)
    scatter = scatter / total
    return _Residual(scatter, shift, max(np.abs(scatter - identity).max(), np.abs(shift).max()), sums)


def _shift_near_pole(sums: ScatterSums, nearest: Nearest, force: float) -> Array:
    """The step that treats the nearest row exactly. Its huge weight would make the plain step crawl."""
    weight = nearest.copies * force / nearest.distance
    mass = sums.mass - weight
    if mass <= 1e-9 * weight:
        return nearest.z
    beyond = (sums.pull - weight * nearest.z) / mass - nearest.z
    length = max(float(np.linalg.norm(beyond)), 1e-300)
    shift: Array = nearest.z + beyond * max(1 - nearest.copies * force / (mass * length), 0)
    return shift


def _shortened(step: Array, settings: Settings) -> Array:
    """I + S, with S shortened to the bounds bl and bd. Clipping it instead would change its direction."""
    diagonal = step.diagonal()
    excess = max(np.abs(np.tril(step, -1)).max() / settings.bl, np.abs(diagonal).max() / settings.bd)
    stretch: Array = np.eye(len(step)) + step / max(excess, -diagonal.min() / _MOST_SHRINK, 1)
    return stretch


def _huber_step(frame: Frame, residual: _Residual, settings: Settings) -> Frame:
    scatter = residual.scatter
    diagonal = np.clip((1 - scatter.diagonal()) / 2, -min(settings.bd, _MOST_SHRINK), settings.bd)
    stretch = np.clip(-np.tril(scatter, -1), -settings.bl, settings.bl) + np.diag(1 + diagonal)
    return frame.moved(stretch, residual.shift)


def _full_step(frame: Frame, residual: _Residual, settings: Settings) -> Frame:
    """The step that makes H the identity with the weights held. Huber's is its linear term."""
    root = whitener(residual.scatter)
    if root is None:
        return _huber_step(frame, residual, settings)
    return frame.moved(_shortened(root.T - np.eye(len(root)), settings), residual.shift)


def _newton_step(rows: Rows, frame: Frame, equations: Equations, residual: _Residual, settings: Settings) -> Frame:
    """Newton's step. With dz = Sz − d and dt = z·dz/t, both equations are linear in S and d."""
    width = len(residual.shift)
    j, k = np.tril_indices(width)
    sums = residual.sums

    def through_weights(block: Block) -> tuple[Array, Array]:
        jacobian, moment = np.zeros((len(j) + width,) * 2), np.zeros(width)
        for start in range(0, len(block.x), 2048):  # the products take m²/2 times the room of t
            part = block.take(slice(start, start + 2048))
            z = frame.standardise(part.x)
            t = np.maximum(row_norms(z.T), AT_CENTRE)
            assert equations.slopes is not None
            du, dw, dv = equations.slopes(t)
            products = z[j] * z[k]
            effects = np.vstack([du * products, z * (0 if dw is None else dw)])
            if dv is not None:
                effects[: len(j)] -= residual.scatter[j, k][:, None] * dv
            away = part.weigh(t > AT_CENTRE)
            jacobian += (effects * (away / t)) @ np.vstack([products, -z]).T
            moment += z @ (equations.weights(t)[0] * away)
        return jacobian, moment

    jacobian, moment = rows.sum(through_weights)
    size, row, column, axis = len(j), j[:, None], k[:, None], np.arange(width)
    jacobian[:size, :size] += (row == j) * sums.scatter[column, k] + (column == j) * sums.scatter[row, k]
    jacobian[:size, size:] -= (row == axis) * moment[column] + (column == axis) * moment[row]
    jacobian[size:, :size] += (axis[:, None] == j) * sums.pull[k]
    jacobian[size:, size:] -= sums.mass * np.eye(width)
    jacobian[:size] /= sums.volume
    jacobian[size:] /= sums.mass
    wanted = -np.r_[(residual.scatter - np.eye(width))[j, k], sums.pull / sums.mass]
    solution = np.linalg.lstsq(jacobian, wanted, rcond=1e-7)[0]  # Tyler's equations leave the size free
    step = np.zeros((width, width))
    step[j, k] = solution[:size]
    return frame.moved(_shortened(step, settings), solution[size:])


class _Accelerator:
    """Anderson acceleration of full steps, in the z units of the frame at which it began."""

    def __init__(self) -> None:
        self._anchor: Frame | None = None
        self._anderson = Anderson(6)

    def step(self, frame: Frame, plain: Frame, settings: Settings) -> Frame:
        anchor = self._anchor = self._anchor or frame

        def coordinates(other: Frame) -> Array:
            stretch = solve_triangular(anchor.transform.T, other.transform.T, check_finite=False).T
            return np.concatenate([anchor.transform @ (other.location - anchor.location), stretch.ravel()])

        here = coordinates(frame)
        forward = coordinates(plain) - here
        there = np.add(*self._anderson.blend(here, forward))
        width = len(frame.location)
        stretch = there[width:].reshape(width, width)
        leap = there - here
        if leap @ forward <= 0 or stretch.diagonal().min() <= 0:
            return plain
        there = here + leap * min(1, min(settings.bl, settings.bd, 0.5) / np.abs(leap).max())
        return anchor.moved(there[width:].reshape(width, width), there[:width])


# For each method: its plain step, the residual below which it tries a bolder one, and how much that may raise it.
_METHODS = {"fixed-point": (_huber_step, 0.0, 1.0), "newton": (_full_step, 1.0, 1.0), "auto": (_full_step, 0.3, 1.5)}


def _bold_step(
    rows: Rows,
    equations: Equations,
    settings: Settings,
    frame: Frame,
    plain: Frame,
    residual: _Residual,
    accelerator: _Accelerator,
) -> Frame:
    if settings.method == "auto":
        return accelerator.step(frame, plain, settings)
    resting = residual.sums.central and residual.sums.nearest is not None  # the equations have no slope there
    return plain if resting else _newton_step(rows, frame, equations, residual, settings)


def solve(
    rows: Rows,
    equations: Equations,
    start: Frame,
    settings: Settings,
    natural: Frame | None = None,
    sums: Sums | None = None,
) -> ScatterSolution:
    """Iterate from `start`. If that is the user's, `natural` is a frame that suits the data.

    Other `sums` than those of the `rows` do not go with Newton's method.
    """
    u, w, v = equations.weights(np.array([AT_CENTRE]))
    centre = (u[0] * AT_CENTRE**2, 0.0 if w is None else w[0] * AT_CENTRE, 1.0 if v is None else v[0])
    sums = sums or Summer(rows, equations, w is not None)
    residual_at = partial(_residual, sums, centre=centre, width=equations.width or len(start.location))
    plain_step, bold_within, slack = _METHODS[settings.method]
    anchors = [start] if natural is None else [start, natural]
    huge = _COLLAPSE * np.max([np.abs(anchor.transform).max(axis=0) for anchor in anchors], axis=0)

    frame, residual, accelerator, caution, last = start, residual_at(start), _Accelerator(), 0, np.inf
    for iteration in range(1, settings.maxiter + 1):
        if settings.report:
            settings.report(iteration, frame, residual.size)
        plain = plain_step(frame, residual, settings)
        if residual.size <= settings.tol or last <= residual.size < _ROUNDING:
            return ScatterSolution(plain, iteration, True)
        if (np.abs(plain.transform) > huge).any() and stretch_between(anchors[-1], plain)[0] > 1e6:
            return ScatterSolution(plain, iteration, False, True, stretch_between(anchors[-1], plain)[1])
        last = residual.size
        if residual.size < bold_within and not caution:
            bold = _bold_step(rows, equations, settings, frame, plain, residual, accelerator)
            with suppress(_NoWeight):  # it overshot so far that every row is rejected
                tried = residual_at(bold)
                if bold is plain or tried.size < slack * residual.size:
                    frame, residual = bold, tried
                    continue
            caution = 2
        frame, residual, accelerator, caution = plain, residual_at(plain), _Accelerator(), max(caution - 1, 0)
    ratio, direction = stretch_between(anchors[-1], frame)
    return ScatterSolution(frame, settings.maxiter, False, False, direction if ratio > 30 else None)


def stretch_between(start: Frame, frame: Frame) -> tuple[float, Array]:
    """How much more A has grown in one direction than in another, and that direction of x."""
    relative = solve_triangular(start.transform.T, frame.transform.T, check_finite=False).T
    _, values, directions = np.linalg.svd(relative)
    return float(values[0] / min(values[-1], 1)), directions[0] @ start.transform


def rough_frame(sample: Block, centred: bool) -> Frame:
    """A start that outliers cannot drag far: the scatter of rows drawn in towards the columns' medians."""
    centres, spreads = column_centres(sample)
    width = len(centres)
    units = np.maximum(spreads, 0 if centred else np.abs(centres))
    units = np.where(units > 0, units, 1)
    frame = Frame(centres if centred else np.zeros(width), np.diag(1 / units))
    for _ in range(20):
        z = frame.standardise(sample.x)
        t = row_norms(z.T)
        reach = 2 * median_of(t, sample.freq) or 1.0
        z *= np.sqrt(sample.weigh(np.ones(len(t)))) / np.maximum(t / reach, 1)
        root = whitener(z @ z.T / sample.nobs)
        if root is None:
            break
        frame = frame._replace(transform=root.T @ frame.transform)
        if np.abs(root / root.diagonal().mean() - np.eye(width)).max() < 0.2:
            break
    return frame


def solve_from_given(
    rows: Rows, sample: Block, equations: Equations, start: Frame, natural: Frame, settings: Settings
) -> ScatterSolution:
    """`solve` from the user's start, resized first if it is plainly in other units than the data."""
    typical = median_of(start._replace(location=natural.location).distances(sample.x), sample.freq)
    if typical and not 1e-4 < typical < 1e4:
        start = start._replace(transform=start.transform / typical)
    return solve(rows, equations, start, settings, natural)


def solve_from_sample(
    rows: Rows, sample: Rows, equations: Equations, start: Frame, settings: Settings
) -> ScatterSolution:
    """`solve`, starting from the solution on `sample` if there is one."""
    if rows.whole is not None and sample.size == rows.size:
        return solve(rows, equations, start, settings)
    rough = solve(sample, equations, start, replace(settings, method="auto", tol=1e-3, maxiter=50, report=None))
    return solve(rows, equations, rough.frame if rough.converged else start, settings)
