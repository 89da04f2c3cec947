"""Levels of a factor whose estimates rest on little: on a single row, or on a minority of their rows."""

import numpy as np

from ..._core import Array, Block, Rows
from ..._core.ties import row_keys
from ..._estimation.design_types import design_type_of
from ..._estimation.fitted import RegressionFit, WorkingFit
from ..._input.layout import AbsorbedFactor, Factor, Layout
from ..._support import FitWarning, quoted

ALL_BUT_REJECTED = 0.1  # a weight below this leaves a row next to no say
_ENOUGH_TO_MATTER = 0.05  # the share of the rows in rejected levels of an absorbed factor, which is not reported
_MANY_COPIES = 0.08  # such a share of residuals near zero takes a tenth off the MAD


def _listed(found: list[tuple[Factor | AbsorbedFactor, Array]], most: int = 5) -> str:
    parts = [
        f"{factor.name!r} at level {quoted(np.asarray(factor.labels, dtype=object)[at])}"
        for factor, at in found
        if len(at)
    ]
    return "; ".join(parts[:most]) + (
        f"; and {len(parts) - most:,} more columns or factors" if len(parts) > most else ""
    )


def level_warnings(rows: Rows, fitted: RegressionFit, layout: Layout) -> list[FitWarning]:
    fitted_model = fitted.fitted_model

    def classify(block: Block) -> Array:
        return np.asarray(
            (fitted_model.relative_weights(block) < ALL_BUT_REJECTED) + 2 * (fitted_model.aside(block) == 1)
        )

    starved, emptied, single, lost_rows, all_rows, n_alone = [], [], [], 0.0, 0.0, 0
    for factor, table in design_type_of(layout).level_counts(rows, classify, 4):
        sizes, lost, n_alone = table.sum(axis=0), table[1], round(table[2:].sum())
        at = np.flatnonzero((lost > 0) & (2 * lost >= sizes))
        if isinstance(factor, AbsorbedFactor) and sizes[at].sum() < _ENOUGH_TO_MATTER * sizes.sum():
            continue
        starved.append((factor, at))
        emptied.append((factor, at[table[0, at] == 0]))
        single.append((factor, np.flatnonzero((sizes == 1) & (table[2:].sum(axis=0) == 1))))
        lost_rows, all_rows = lost_rows + lost[at].sum(), all_rows + sizes[at].sum()
    fit_warnings = []
    if lost_rows:
        meaning = "The estimate for such a level describes only the rest."
        if lost_rows == all_rows:
            meaning = "No row of such a level lies near its estimate, so the estimate describes none of them."
        elif _listed(emptied):
            meaning += f" No row is left of {_listed(emptied)}, so the estimate there describes none."
        message = (
            f"Half or more of the rows of {_listed(starved)} are rejected ({lost_rows:g} of {all_rows:g} have a weight "
            f"below {ALL_BUT_REJECTED}, in {sum(len(at) for _, at in starved):,} level(s)). {meaning} Inspect those "
            "rows. If they are sound and the level is only more variable, give it smaller var_weights."
        )
        fit_warnings.append(FitWarning("level_rejected", message))
    if n_alone:
        assert fitted_model.singleton_marker is not None
        where = (
            _listed(single) or f"a combination of {quoted(layout.pick(np.flatnonzero(fitted_model.singleton_marker)))}"
        )
        message = (
            f"{n_alone:,} row(s) are alone in their level: {where}. Such a row is fitted exactly, so it can "
            "never be down-weighted, and it takes no part in the scale or the other estimates. Check that it is data, "
            "and not a total or a misspelling; or pool such levels."
        )
        fit_warnings.append(FitWarning("single_row_level", message))
    return fit_warnings


def tied_rows(rows: Rows, fitted: RegressionFit, point: WorkingFit, layout: Layout) -> list[FitWarning]:
    """A warning for levels that are mostly copies of one row, and that could not be set aside."""
    fitted_model, design_type = fitted.fitted_model, design_type_of(layout)
    if fitted_model.least_squares or not fitted_model.scale or not design_type.factors:
        return []
    sample = fitted_model.informative(design_type.level_sample(rows, point))
    if len(np.unique(sample.y)) > (1 - _MANY_COPIES / 2) * len(sample.y):
        return []
    factors: list[Factor | AbsorbedFactor] = [*layout.absorbed, *layout.factors]
    for factor in factors:
        codes = factor.codes(sample)
        _, sets, counts = np.unique(row_keys(codes, sample.y), return_inverse=True, return_counts=True)
        copies = (counts[sets] > 1) & (2 * counts[sets] > np.bincount(codes)[codes])
        # A trend goes on where all else is carried forward, so one column that is copied too is enough.
        keys = [row_keys(codes, sample.y, sample.x[:, j])[copies] for j in layout.continuous[:20]]
        if keys:
            distinct = [np.unique(own, return_inverse=True, return_counts=True)[1:] for own in keys]
            copies[copies] = np.logical_or.reduce(
                [2 * sizes[own] > counts[sets][copies] + 0.5 for own, sizes in distinct]
            )
        if copies.mean() >= _MANY_COPIES and not design_type.ties_are_chance(sample.y[~copies]):
            message = (
                f"About {copies.mean():.0%} of the rows repeat the response and a predictor of most rows in their "
                f"level, as in {_listed([(factor, np.unique(codes[copies])[:3])])}. Values that were carried forward "
                "or filled with zeros do that. They distort the scale, so that good rows can look like outliers and "
                "intervals be too short. If they stand in for unknown values, mark them as missing. If they are true, "
                "as zeros in spending data are, keep them: fit the mean with estimator='m', M='ls' and cov_type='HC3', "
                "or use a two-part model."
            )
            return [FitWarning("tied_rows", message)]
    return []
