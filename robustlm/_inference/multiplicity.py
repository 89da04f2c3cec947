"""P-values that allow for the number of tests."""

import numpy as np
from statsmodels.stats.multitest import multipletests, multitest_alias

from .._core import Array


def adjusted(pvalues: Array, alpha: float, method: str) -> Array:
    """A NaN stays so, and does not count as a test."""
    if not isinstance(method, str) or method.lower() not in multitest_alias:
        raise ValueError(
            f"method={method!r} is not a correction for multiple tests that statsmodels' multipletests knows. Use one "
            "such as 'holm', 'hs', 'bonferroni', 'sidak' or 'fdr_bh'; t_test_pairwise also takes 'tukey'."
        )
    result, known = np.full(len(pvalues), np.nan), np.flatnonzero(~np.isnan(pvalues))
    if method == "holm":  # statsmodels collects garbage for this one, which takes far longer than a fit
        known = known[pvalues[known].argsort()]
        result[known] = np.minimum(np.maximum.accumulate(pvalues[known] * np.arange(len(known), 0, -1)), 1)
    elif len(known):
        with np.errstate(divide="ignore"):  # at a p-value of 1
            result[known] = multipletests(pvalues[known], alpha, method)[1]
    return result
