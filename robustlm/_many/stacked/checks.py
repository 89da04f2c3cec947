"""Which sets of a stack a single fit would surely raise no flag for."""

from functools import partial

import numpy as np

from ..._core import Array, Block
from ..._core.regression.rivals import AlternativeFit, Contest, Contestants, alternatives_of, suspect
from ..._core.ties import row_keys
from ..._estimation.design_types import design_type_of
from ..._estimation.fitted import FittedModel
from ..._inference.diagnostics.influential_rows import Change, find_alternative, unsampled
from ..._inference.diagnostics.level_checks import ALL_BUT_REJECTED
from ..._inference.whole_fit import Job
from ..._input.layout import Layout
from .errors import MUCH_LEVERAGE, standard_errors
from .solving import Solution, solve
from .stack import Stack, at, ordered, upper_median

_MARGIN = 0.999  # on standard errors, so that rounding cannot hide a flag


def _sound_levels(stack: Stack, fit: Solution) -> Array:
    """Whether no level is rejected, alone or tied."""
    sound = ~(np.diff(ordered(stack.y, stack.present), axis=1) == 0).any(axis=1)
    sound &= (fit.q * fit.q).sum(axis=1).max(axis=1) < MUCH_LEVERAGE
    votes = np.where(fit.weights < ALL_BUT_REJECTED / _MARGIN, 1.0, -1.0)[stack.present]
    sets = stack.present.nonzero()[0]
    for codes in stack.levels:
        cells, places = np.unique(sets * (size := int(codes.max()) + 1) + codes[stack.present], return_inverse=True)
        sound[cells[np.bincount(places, votes) >= 0] // size] = False
    return np.asarray(sound)


def _sound_replicates(stack: Stack, fit: Solution) -> Array:
    """Return a mask of the sets in which no value of a numeric predictor has most of its replicates rejected."""
    sound, rejected = np.ones(len(stack.y), dtype=bool), stack.present & (fit.weights < ALL_BUT_REJECTED / _MARGIN)
    sets, places = rejected.nonzero()
    for values in stack.predictors if len(sets) else []:
        _, firsts, lost = np.unique(row_keys(sets, values[sets, places]), return_index=True, return_counts=True)
        own, place = sets[firsts[lost > 1]], places[firsts[lost > 1]]
        sizes = ((values[own] == values[own, place, None]) & stack.present[own]).sum(axis=1)
        sound[own[2 * lost[lost > 1] > sizes]] = False
    return sound


def _remoteness(stack: Stack, layout: Layout) -> tuple[Array, Array]:
    """As a `Contest` has it; and in which sets the continuous columns are plainly so."""
    x, present, counts = stack.x[:, layout.continuous], stack.present[:, None], stack.counts
    values = ordered(x, present)
    sizes = np.abs(x - (centres := at(values, counts // 2))[:, :, None] * (layout.constant is not None))
    spreads = 1.4826 * upper_median(sizes, present)
    varied = (spreads > 0) & (values[:, :, 0] < centres) & (centres < at(values, counts - 1))
    return (sizes / np.where(spreads > 0, spreads, 1)[:, :, None]).max(axis=1, initial=0), np.asarray(
        varied.all(axis=1)
    )


def _rivals(stack: Stack, fit: Solution, searched: Array, layout: Layout, job: Job) -> dict[int, AlternativeFit]:
    (estimator, norm), counts, centred = (
        (job.choices.estimator, job.choices.norm),
        stack.counts,
        layout.constant is not None,
    )
    found, contests = dict[int, AlternativeFit | None](), dict[int, Contest]()
    for i in np.flatnonzero(searched).tolist():
        x, own = stack.x[i, :, : counts[i]].T, (i, slice(counts[i]))
        if counts[i] <= unsampled(estimator.high_breakdown):
            rows = Contestants(Block(x, fit.resid[own]), fit.weights[own])
            contests[i] = Contest.of(rows, layout.continuous, centred)
        else:
            fitted_model = FittedModel(estimator, norm, None, fit.params[i], fit.scale[i], 0.0)
            found[i] = find_alternative(
                design_type_of(layout), Block(x, stack.y[own]), fitted_model, centred, counts[i]
            )
    found.update(zip(contests, alternatives_of(list(contests.values()), estimator.high_breakdown), strict=True))
    return {i: alternative for i, alternative in found.items() if alternative is not None}


def _errors(fit: Solution, job: Job) -> tuple[Array, Array]:
    (sandwich, sound), averaged = (
        standard_errors(fit, job.choices.norm, "HC1"),
        standard_errors(fit, job.choices.norm, "H1")[0],
    )
    return _MARGIN * np.maximum(sandwich, averaged), sound & fit.plain


def _undecided(stack: Stack, fit: Solution, alternatives: dict[int, AlternativeFit], layout: Layout, job: Job) -> Array:
    """Which of these M-estimates hardly change without the rows that lie off their rivals."""
    sets = np.array(list(alternatives))
    marks = np.array(
        [
            own.group(fit.resid[i], own.change @ stack.x[i] + own.offset, fit.weights[i])
            for i, own in alternatives.items()
        ]
    )
    present = stack.present[sets]
    refit = solve(stack.part(sets, present & ~marks), layout, job)
    (before, sound), (after, sound_too) = _errors(Solution(*(field[sets] for field in fit)), job), _errors(refit, job)
    counts = [rows.sum(axis=1, keepdims=True) for rows in (present & marks, present)]
    decisive = Change(fit.params[sets], refit.params, before, after).decisive(
        counts[0], counts[1], len(layout.names), False, layout.constant
    )
    return np.asarray(sound & sound_too & ~decisive.any(axis=1))


def passes_checks(stack: Stack, fit: Solution, plain: Array, layout: Layout, job: Job) -> Array:
    """Those of the `plain` sets that are."""
    (remoteness, varied), resists = _remoteness(stack, layout), job.choices.estimator.high_breakdown
    plain = plain & _sound_replicates(stack, fit)
    searched = plain = plain & varied & (_sound_levels(stack, fit) if layout.factors else True)
    if not resists:
        median = partial(upper_median, present=stack.present)
        suspects = suspect(fit.q, fit.resid, fit.weights, remoteness, stack.present * 1.0, median)
        searched = plain & (suspects | (stack.counts > unsampled(resists)))
    if alternatives := _rivals(stack, fit, searched, layout, job):
        plain[list(alternatives)] = (
            False if resists or layout.factors else _undecided(stack, fit, alternatives, layout, job)
        )
    return plain
