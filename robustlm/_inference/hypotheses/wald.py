"""Wald tests of linear hypotheses, returned as statsmodels' own result objects."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults, MultiCompResult, WaldTestResults
from statsmodels.stats.multitest import multipletests

from ..._core import Array
from ..._input.dataset import Dataset
from ..._input.formula.syntax import respelt
from ..._support import quoted, warn
from ..covariance.standard_errors import Inference
from . import restrictions


def _warn_undefined(inference: Inference, contrasts: Array) -> None:
    if not inference.estimates.estimable(contrasts).all():
        warn("A contrast is not estimable, because the columns it involves are linearly dependent. Its test is NaN.")
    else:
        warn("A contrast has no positive variance under this covariance (see the summary), so its test is NaN.")


def t_test(inference: Inference, contrasts: Array, values: Array, use_t: bool) -> Any:
    estimates = inference.estimates
    effect = np.where(estimates.estimable(contrasts), contrasts @ estimates.params, np.nan)
    sd = np.sqrt(estimates.variances(contrasts))
    if not (sd > 0).all():
        _warn_undefined(inference, contrasts)
    statistic = (effect - values) / np.where(sd > 0, sd, np.nan)
    if use_t:
        return ContrastResults(effect=effect, t=statistic, sd=sd, df_denom=inference.df)
    return ContrastResults(effect=effect, statistic=statistic, sd=sd, df_denom=inference.df, distribution="norm")


def wald_test(inference: Inference, contrasts: Array, values: Array, use_f: bool) -> Any:
    asked = len(contrasts)
    contrasts, values = restrictions.independent(contrasts, values)
    statistic, df = inference.estimates.wald(contrasts, values)
    if np.isnan(statistic):
        _warn_undefined(inference, contrasts)
    elif df < len(contrasts):
        warn(
            f"The covariance has rank {df} for these {len(contrasts)} hypotheses (too few clusters?); the test is NaN."
        )
        statistic = np.nan
    elif df < asked:
        warn(f"Only {df} of the {asked} hypotheses are independent; the test has {df} degrees of freedom.")
    if use_f:
        return ContrastResults(F=statistic / df, df_denom=inference.df, df_num=df)
    return ContrastResults(chi2=statistic, df_denom=df, statistic=statistic, distribution="chi2", distargs=(df,))


def wald_test_terms(
    inference: Inference, data: Dataset, skip_single: bool, extra: Sequence[Any], combine: Sequence[str]
) -> Any:
    names, use_f = data.layout.texts, inference.use_t
    identity = np.eye(len(names))
    terms = [(name, identity[j : j + 1]) for j, name in enumerate(names)]
    if data.design is not None:
        terms = [(term.name, identity[term.start : term.stop]) for term in data.design.terms if term.stop > term.start]
    tests: list[tuple[str, Any]] = [(name, rows) for name, rows in terms if len(rows) > 1 or not skip_single]
    for part in combine:
        if not (matching := [rows for name, rows in terms if part in name or respelt(part, names) in name]):
            raise ValueError(f"combine_terms: no term contains {part!r}; the terms are {quoted(dict(terms))}.")
        tests.append((part, np.vstack(matching)))
    tests += extra
    results = [wald_test(inference, *restrictions.parse(rows, names), use_f) for _, rows in tests]
    table = pd.DataFrame(
        [(test.statistic, float(test.pvalue), test.df_num if use_f else test.df_denom) for test in results],
        [name for name, _ in tests],
        ["statistic", "pvalue", "df_constraint"],
    )
    return WaldTestResults(
        None, "F" if use_f else "chi2", None, table=table.assign(df_denom=inference.df) if use_f else table
    )


def t_test_pairwise(
    inference: Inference, data: Dataset, name: str, methods: Sequence[str], alpha: float, labels: Any
) -> Any:
    design = data.design
    if design is None:
        raise ValueError("t_test_pairwise needs a model made by from_formula, which knows its factors.")
    factors = {term.name: term for term in design.terms if len(term.factors) == 1 and term.name in design.levels}
    term = factors.get(name) or factors.get(f"C({name})") or factors.get(respelt(name, list(factors)))
    if term is None:
        raise ValueError(f"{name!r} is not a factor of the model on its own; those are: {quoted(factors) or 'none'}.")
    coding = term.products[-1][1][0].coding
    assert coding is not None
    levels = design.levels[term.name] if labels is None else list(labels)
    if len(levels) != len(coding):
        raise ValueError(f"factor_labels must name the {len(coding)} levels of {term.name!r}; got {len(levels)}.")
    first, second = np.array(list(combinations(range(len(levels)), 2))).T
    contrasts = np.zeros((len(first), len(design.names)))
    contrasts[:, term.stop - coding.shape[1] : term.stop] = coding[second] - coding[first]
    pairs = [f"{levels[j]}-{levels[i]}" for i, j in zip(first, second, strict=True)]
    frame = t_test(inference, contrasts, np.zeros(len(pairs)), inference.use_t).summary_frame(xname=pairs, alpha=alpha)
    pvalues = frame.iloc[:, 3].to_numpy()
    for method in methods:
        adjusted = np.full(len(pairs), np.nan)
        if (known := ~np.isnan(pvalues)).any():
            with np.errstate(divide="ignore"):  # at a p-value of 1
                adjusted[known] = multipletests(pvalues[known], alpha, method)[1]
        frame[f"pvalue-{method}"], frame[f"reject-{method}"] = adjusted, adjusted <= alpha
    return MultiCompResult(
        result_frame=frame, contrasts=contrasts, term=term.name, contrast_labels=pairs, term_encoding_matrix=coding
    )
