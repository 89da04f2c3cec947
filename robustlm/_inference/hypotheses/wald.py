"""Wald tests of linear hypotheses, returned as statsmodels' own result objects."""

from typing import Any

import numpy as np
from statsmodels.stats.contrast import ContrastResults

from ..._core import Array
from ..._support import warn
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
        if reason := inference.too_many(df):
            warn(reason)
        ratio, denominator = inference.f_test(statistic, df)
        return ContrastResults(F=ratio, df_denom=denominator, df_num=df)
    return ContrastResults(chi2=statistic, df_denom=df, statistic=statistic, distribution="chi2", distargs=(df,))
