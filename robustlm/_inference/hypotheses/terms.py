"""Tests of the terms of a formula, and comparisons of the levels of a factor."""

from collections.abc import Sequence
from functools import reduce
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, stats
from statsmodels.stats.contrast import MultiCompResult, WaldTestResults

from ..._core import Array
from ..._core.numerics.linalg import row_norms
from ..._input.dataset import Dataset
from ..._input.formula.design import Design, Part, Term
from ..._input.formula.syntax import respelt
from ..._support import Monitor, quoted, warn
from .. import multiplicity
from ..covariance.estimates import Estimates
from ..covariance.standard_errors import Inference
from . import restrictions
from .wald import t_test, wald_test


def _terms(data: Dataset) -> list[Term]:
    """Without a formula, each column is one."""
    if data.design is None:
        return [Term(name, j, j + 1, []) for j, name in enumerate(data.layout.texts)]
    return [term for term in data.design.terms if term.stop > term.start]


def _containing(term: Term, terms: list[Term]) -> list[Term]:
    return [other for other in terms if term.factors and set(term.factors) < set(other.factors)]


def _held_at(term: Term, design: Design) -> str:
    """Where the columns of `term` give its effect, if they do so only at some value of what it interacts with."""
    places = {}
    for other in _containing(term, design.terms):
        for part in (part for _, parts in other.products for part in parts if part.text not in term.factors):
            if part.text not in design.levels:
                places[part.text] = f"{part.text} is {False if part.text in design.booleans else 0}"
            elif part.coding is not None and len(zeros := np.flatnonzero(~part.coding.any(axis=1))):
                places[part.text] = f"{part.text} is {quoted([design.levels[part.text][zeros[0]]])}"
    return " and ".join(places.values())


def _table(inference: Inference, tests: list[tuple[str, Any]], names: list[str]) -> pd.DataFrame:
    """A test without hypotheses is NaN."""

    def row(hypotheses: Any) -> tuple[float, ...]:
        if hypotheses is None:
            return np.nan, np.nan, 0, np.nan
        test = wald_test(inference, *restrictions.parse(hypotheses, names), inference.use_t)
        return test.statistic, float(test.pvalue), test.df_num if inference.use_t else test.df_denom, test.df_denom

    columns = ["statistic", "pvalue", "df_constraint", "df_denom"]
    table = pd.DataFrame([row(hypotheses) for _, hypotheses in tests], [name for name, _ in tests], columns)
    return table if inference.use_t else table.drop(columns="df_denom")


def wald_test_terms(
    inference: Inference, data: Dataset, skip_single: bool, extra: Sequence[Any], combine: Sequence[str]
) -> Any:
    names, terms = data.layout.texts, _terms(data)
    rows = {term.name: np.eye(len(names))[term.start : term.stop] for term in terms}
    tested = [term for term in terms if term.stop - term.start > 1 or not skip_single]
    tests: list[tuple[str, Any]] = [(term.name, rows[term.name]) for term in tested]
    for part in combine:
        if not (matching := [own for name, own in rows.items() if part in name or respelt(part, names) in name]):
            raise ValueError(f"combine_terms: no term contains {part!r}; the terms are {quoted(rows)}.")
        tests.append((part, np.vstack(matching)))
    design = data.design
    if design is not None and (held := [f"{t.name!r} only where {at}" for t in tested if (at := _held_at(t, design))]):
        warn(f"Because of the interactions, this tests {'; '.join(held[:6])}. For tests of main effects, use anova().")
    table = _table(inference, [*tests, *extra], names)
    return WaldTestResults(None, "F" if inference.use_t else "chi2", None, table=table)


def _estimable(estimates: Estimates, terms: list[Term]) -> Array:
    """Rows that span the estimable combinations of the coefficients of `terms`, each of about one standard error."""
    rows = np.eye(len(estimates.params))[[j for term in terms for j in range(term.start, term.stop)]]
    if (relations := rows @ estimates.aliased).any():
        relations = relations[:, relations.any(axis=0)]
        tied = relations.any(axis=1)
        free = linalg.null_space((relations[tied] / row_norms(relations.T)).T, 1e-9).T
        rows = np.vstack([rows[~tied], np.where(np.abs(free) < 1e-12, 0, free) @ rows[tied]])
    return np.asarray(rows / np.sqrt(np.nan_to_num(estimates.variances(rows), nan=1.0))[:, None])


def check_anova_type(typ: Any) -> None:
    """Refuse any type of test but II, and say how to get the others."""
    if str(typ).upper() not in ("2", "II"):
        raise ValueError(
            f"anova gives type II tests only; got typ={typ!r}. For type III tests, write each factor or boolean as "
            "C(name, Sum), fit again, and call wald_test_terms(). For type I (sequential) tests, or to compare two "
            "models, fit both and call larger.compare_tau_test(smaller)."
        )


def anova(inference: Inference, data: Dataset) -> pd.DataFrame:
    """Type II: what a term adds that is uncorrelated with the terms which contain it."""
    estimates, terms, tests = inference.estimates, _terms(data), list[tuple[str, Any]]()
    for term in terms:
        if not term.factors and term.start == data.layout.constant:
            continue
        above = _estimable(estimates, others := _containing(term, terms))
        both = _estimable(estimates, [term, *others])
        if len(above) and len(both) > len(above):
            shared = np.nan_to_num(estimates.covariance_of(np.vstack([above, both]))[: len(above), len(above) :])
            tests.append((term.name, np.linalg.svd(shared)[2][len(above) :] @ both))
        else:
            tests.append((term.name, both if len(both) > len(above) else None))
    if untested := [name for name, rows in tests if rows is None]:
        warn(f"{quoted(untested)} adds nothing to the other terms, so its test is NaN.")
    return _table(inference, tests, data.layout.texts)


def _numeric_means(data: Dataset, design: Design, part: Part) -> Array:
    """From the columns of its own term, or else from those that give it a slope for every level of a factor."""
    with Monitor(progress=None) as monitor:
        sums, nobs = data.rows(monitor.count_pass).sum(lambda block: (block.moment(np.ones(len(block.x))), block.nobs))
    for term in design.terms:
        multiplier, parts = term.products[0]
        others, own = [other for other in parts if other.text != part.text], sums[term.start : term.stop] / nobs
        if len(term.products) > 1 or len(others) == len(parts):
            continue
        if not others:
            return np.asarray(own / multiplier)
        if len(others) == 1 and np.array_equal(others[0].coding, np.eye(len(own))):  # type: ignore[arg-type]
            return np.asarray(own.sum(keepdims=True) / multiplier)
    raise ValueError(f"average=True needs the mean of {part.text!r}. Add it to the formula as a term of its own.")


def _factor_levels(design: Design) -> dict[str, list[Any]]:
    """Return the levels of each factor and each boolean."""
    return {**design.levels, **{text: [False, True] for text in design.booleans}}


def _coding(design: Design, part: Part) -> Array | None:
    """Return the columns that each level of a factor gives, or None for a number. A boolean has two levels."""
    if part.text in design.booleans:
        return np.array([[0.0], [1.0]])
    return part.coding if part.text in design.levels else None


def _level_rows(data: Dataset, design: Design, text: str, terms: list[Term]) -> Array:
    """For each level of a factor, its part in `terms`, at the means of numbers and of other factors' levels."""

    def values(part: Part) -> Array:
        if (coding := _coding(design, part)) is None:
            return _numeric_means(data, design, part)[None]
        return coding if part.text == text else np.asarray(coding.mean(axis=0, keepdims=True))

    def crossed(inner: Array, outer: Array) -> Array:
        product = outer[:, :, None] * inner[:, None, :]
        return np.asarray(product.reshape(len(product), -1))

    rows = np.zeros((len(_factor_levels(design)[text]), len(design.names)))
    for term in terms:
        start = term.start
        for multiplier, parts in term.products:
            block = multiplier * reduce(crossed, map(values, parts), np.ones((1, 1)))
            rows[:, start : start + block.shape[1]] = block
            start += block.shape[1]
    return rows


def t_test_pairwise(
    inference: Inference, data: Dataset, name: str, methods: Sequence[str], alpha: float, labels: Any, average: bool
) -> Any:
    design = data.design
    if design is None:
        raise ValueError("t_test_pairwise needs a model made by from_formula, which knows its factors.")
    if any(str(method).lower() == "dunnett" for method in methods):
        raise ValueError(
            "method='dunnett' is not available, since t_test_pairwise compares every pair of levels. To compare each "
            "level with a control, call it without method, keep the rows of result_frame that name the control, and "
            "pass their unadjusted p-values to statsmodels.stats.multitest.multipletests(pvalues, method='holm'). "
            "That is slightly more conservative than Dunnett's test."
        )
    all_levels = _factor_levels(design)
    factors = {term.name: term for term in design.terms if len(term.factors) == 1 and term.name in all_levels}
    term = factors.get(name) or factors.get(f"C({name})") or factors.get(respelt(name, list(factors)))
    if term is None:
        raise ValueError(f"{name!r} is not a factor of the model on its own; those are: {quoted(factors) or 'none'}.")
    rows = _level_rows(data, design, term.name, [term, *_containing(term, design.terms) * average])
    levels = all_levels[term.name] if labels is None else list(labels)
    if len(levels) != len(rows):
        raise ValueError(f"factor_labels must name the {len(rows)} levels of {term.name!r}; got {len(levels)}.")
    if not average and (at := _held_at(term, design)):
        warn(f"Because of the interactions, this compares {term.name!r} only where {at}. For means, pass average=True.")
    first, second = np.array(list(combinations(range(len(levels)), 2))).T
    contrasts, pairs = (
        rows[second] - rows[first],
        [f"{levels[j]}-{levels[i]}" for i, j in zip(first, second, strict=True)],
    )
    frame = t_test(inference, contrasts, np.zeros(len(pairs)), inference.use_t).summary_frame(xname=pairs, alpha=alpha)
    effects, errors, sizes, pvalues = frame.iloc[:, :4].to_numpy().T
    for method in methods:
        if str(method).lower() == "tukey":
            adjusted, known = np.full(len(pairs), np.nan), ~np.isnan(pvalues)
            ranges = stats.studentized_range(len(levels), inference.t_df or np.inf)
            adjusted[known], reach = ranges.sf(2**0.5 * np.abs(sizes[known])), ranges.isf(alpha) / 2**0.5 * errors
            frame["low-tukey"], frame["upp-tukey"] = effects - reach, effects + reach
        else:
            adjusted = multiplicity.adjusted(pvalues, alpha, method)
        frame[f"pvalue-{method}"], frame[f"reject-{method}"] = adjusted, adjusted <= alpha
    coding = _coding(design, term.products[-1].parts[0])
    return MultiCompResult(
        result_frame=frame, contrasts=contrasts, term=term.name, contrast_labels=pairs, term_encoding_matrix=coding
    )
