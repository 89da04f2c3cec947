"""The summary of a regression."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._fitted import ESTIMATORS
from .tables import Summary, Summary2, Table, count, facts, number, remarks

if TYPE_CHECKING:
    from ..results import RobustLMResults

_TITLE = "Robust Linear Model Results"


def _facts(results: "RobustLMResults", yname: str | None) -> list[list[str]]:
    fitted, layout, totals = results._fitted, results._data.layout, results._totals
    prior = results.model._choices.prior_weights
    left = [
        ("Dep. Variable", yname or layout.response),
        ("Estimator", ESTIMATORS[fitted.plane.estimator].label),
        ("Norm", fitted.norm_label),
        *([("Leverage", fitted.leverage_label)] if fitted.leverage_label else []),
        *([("Prior Weights", ", ".join(prior))] if prior else []),
        ("Scale Est.", fitted.scale_label),
        ("Scale", f"{results.scale:.5g}"),
        ("Cov. Type", results._inference.label),
        ("Converged", "yes" if results.converged else "NO"),
        ("No. Iterations", str(results.n_iter)),
        ("Df Residuals", count(results.df_resid)),
        *([("Data Passes", str(fitted.history["passes"]))] if layout.lazy else []),
    ]
    slopes = count(results.df_model)
    if results.use_t:
        wald = (f"Wald F({slopes}, {count(results.df_resid_inference)})", f"{results.fvalue:.4g}")
    else:
        wald = (f"Wald chi2({slopes})", f"{results.fvalue * results.df_model:.4g}")
    right = [
        ("No. Observations", count(results.nobs)),
        ("Dropped as Missing", str(layout.n_missing)),
        *([("Zero Weight", str(layout.n_unweighted))] if layout.n_unweighted else []),
        ("Down-weighted", count(totals.downweighted)),
        ("  below weight 0.5", count(totals.below_half)),
        ("Rejected", count(totals.rejected)),
        ("Robust R-squared", f"{results.rsquared:.3f}"),
        ("Adj. R-squared", f"{results.rsquared_adj:.3f}"),
        *([wald, ("Prob (Wald)", f"{results.f_pvalue:.3g}")] if results.df_model else []),
    ]
    return facts(left, right)


def _coefficients(
    results: "RobustLMResults", xname: Sequence[str] | None, alpha: float, labels: list[str]
) -> pd.DataFrame:
    names = results._data.layout.texts if xname is None else list(xname)
    if len(names) != len(results.params):
        raise ValueError(
            f"xname must have one name for each of the {len(results.params)} coefficients; got {len(names)}."
        )
    letter = "t" if results.use_t else "z"
    values = [results.params, results.bse, results.tvalues, results.pvalues, results.conf_int(alpha)]
    columns = [*labels, letter, f"P>|{letter}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    return pd.DataFrame(np.column_stack(values), names, columns)


def _notes(results: "RobustLMResults") -> list[str]:
    notes = list(results._inference.notes)
    if results.df_model and np.isnan(results.fvalue) and not results._troubles:
        notes.append("There is no Wald test of all slopes: their covariance is singular, as with too few clusters.")
    return remarks(results._troubles, notes)


def summary(
    results: "RobustLMResults", yname: str | None, xname: Sequence[str] | None, title: str | None, alpha: float
) -> Summary:
    frame = _coefficients(results, xname, alpha, ["coef", "std err"])
    rows = [
        [
            name,
            number(coef),
            number(se),
            f"{t:.3f}" if abs(t) < 1e6 else number(t),
            f"{p:.3f}",
            number(low),
            number(high),
        ]
        for name, coef, se, t, p, low, high in frame.itertuples()
    ]
    tables = [Table(_facts(results, yname), "lrlr", False), Table([["", *frame.columns], *rows], "lrrrrrr", True)]
    return Summary(title or _TITLE, tables, _notes(results))


def summary2(
    results: "RobustLMResults",
    yname: str | None,
    xname: Sequence[str] | None,
    title: str | None,
    alpha: float,
    float_format: str,
) -> Summary2:
    top, frame = _facts(results, yname), _coefficients(results, xname, alpha, ["Coef.", "Std.Err."])
    rows = [[name, *(float_format % value for value in values)] for name, *values in frame.itertuples()]
    report = Summary2(
        title or _TITLE,
        [Table(top, "lrlr", False), Table([["", *frame.columns], *rows], "lrrrrrr", True)],
        _notes(results),
    )
    report.tables = [pd.DataFrame(top), frame]
    return report
