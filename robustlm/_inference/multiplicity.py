"""Adjustment of p-values for multiple testing."""

import numpy as np
from statsmodels.stats.multitest import multipletests, multitest_alias

from .._core import Array


def adjusted(pvalues: Array, alpha: float, method: str) -> Array:
    """Return the p-values adjusted by a `method` of statsmodels' ``multipletests``.

    A NaN stays NaN, and does not count as a test. `alpha` affects only the two-stage FDR methods.
    """
    if not isinstance(method, str) or method.lower() not in multitest_alias:
        raise ValueError(
            f"method={method!r} is not a correction for multiple tests that statsmodels' multipletests knows. Use one "
            "such as 'holm', 'hs', 'bonferroni', 'sidak' or 'fdr_bh'; t_test_pairwise also takes 'tukey'."
        )
    result, tested = np.full(len(pvalues), np.nan), np.flatnonzero(~np.isnan(pvalues))
    if method == "holm":  # computed here, since statsmodels' Holm runs gc.collect(), which is slower than a fit
        tested = tested[pvalues[tested].argsort()]
        result[tested] = np.minimum(np.maximum.accumulate(pvalues[tested] * np.arange(len(tested), 0, -1)), 1)
    elif len(tested):
        with np.errstate(divide="ignore"):  # some methods take log(1 − p), and p can be 1
            result[tested] = multipletests(pvalues[tested], alpha, method)[1]
    return result
