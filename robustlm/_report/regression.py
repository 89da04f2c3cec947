"""The summary of a regression."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._estimation.fitted import RegressionFit
from .._inference.fit_statistics import FitStatistics
from .._inference.standard_errors import Inference
from .._input.layout import Layout
from .tables import Summary, Summary2, TextTable, count, facts, number, remarks

_TITLE = "Robust Linear Model Results"


@dataclass(frozen=True)
class RegressionReport:
    """The values that a summary shows."""

    layout: Layout
    prior_weights: list[str]
    fitted: RegressionFit
    inference: Inference
    statistics: FitStatistics

    def _facts(self, yname: str | None) -> list[list[str]]:
        fitted, layout, inference, statistics = self.fitted, self.layout, self.inference, self.statistics
        left = [
            ("Dep. Variable", yname or layout.response),
            ("Estimator", fitted.plane.estimator.label),
            ("Norm", fitted.norm_label),
            *([("Leverage", fitted.leverage_label)] if fitted.leverage_label else []),
            *([("Prior Weights", ", ".join(self.prior_weights))] if self.prior_weights else []),
            ("Scale Est.", fitted.scale_label),
            ("Scale", f"{fitted.plane.scale:.5g}"),
            ("Cov. Type", inference.label),
            ("Converged", "yes" if fitted.converged else "NO"),
            ("No. Iterations", str(fitted.n_iter)),
            ("Df Residuals", count(fitted.nobs - inference.estimates.rank - fitted.n_effects)),
            *(("Absorbed", f"{f.name} ({len(f.labels):,} levels)") for f in layout.absorbed),
            *([("Data Passes", str(fitted.history["passes"]))] if layout.lazy else []),
        ]
        slopes, (ratio, pvalue) = inference.estimates.n_slopes, inference.slopes_test()
        if inference.use_t:
            wald = (f"Wald F({slopes}, {count(inference.df)})", f"{ratio:.4g}")
        else:
            wald = (f"Wald chi2({slopes})", f"{ratio * slopes:.4g}")
        right = [
            ("No. Observations", count(fitted.nobs)),
            ("Dropped as Missing", str(layout.n_missing)),
            *([("Dropped as Alone", str(layout.n_alone))] if layout.absorbed else []),
            *([("Zero Weight", str(layout.n_unweighted))] if layout.n_unweighted else []),
            ("Down-weighted", count(statistics.downweighted)),
            ("  below weight 0.5", count(statistics.below_half)),
            ("Rejected", count(statistics.rejected)),
            ("Robust Within R-squared" if layout.absorbed else "Robust R-squared", f"{statistics.rsquared:.3f}"),
            (
                "Adj. Within R-squared" if layout.absorbed else "Adj. R-squared",
                f"{statistics.rsquared_adj(fitted, inference.estimates):.3f}",
            ),
            *([wald, ("Prob (Wald)", f"{pvalue:.3g}")] if slopes else []),
        ]
        return facts(left, right)

    def _coefficients(self, xname: Sequence[str] | None, alpha: float, labels: list[str]) -> pd.DataFrame:
        inference, wanted = self.inference, len(self.layout.names)
        names = self.layout.texts if xname is None else list(xname)
        if len(names) != wanted:
            raise ValueError(f"xname must have one name for each of the {wanted} coefficients; got {len(names)}.")
        letter = "t" if inference.use_t else "z"
        values = [inference.estimates.params, inference.estimates.bse, inference.tvalues(), inference.pvalues()]
        columns = [*labels, letter, f"P>|{letter}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        return pd.DataFrame(np.column_stack([*values, inference.limits(alpha)]), names, columns)

    def _notes(self) -> list[str]:
        troubles, notes = self.fitted.troubles + self.inference.troubles, list(self.inference.notes)
        if self.inference.estimates.n_slopes and np.isnan(self.inference.slopes_test()[0]) and not troubles:
            notes.append("There is no Wald test of all slopes: their covariance is singular, as with too few clusters.")
        return remarks(troubles, notes)

    def _tables(self, yname: str | None, frame: pd.DataFrame, rows: list[list[str]]) -> list[TextTable]:
        return [TextTable(self._facts(yname), "lrlr", False), TextTable([["", *frame.columns], *rows], "lrrrrrr", True)]

    def summary(self, yname: str | None, xname: Sequence[str] | None, title: str | None, alpha: float) -> Summary:
        frame = self._coefficients(xname, alpha, ["coef", "std err"])
        rows = [
            [name, number(b), number(se), f"{t:.3f}" if abs(t) < 1e6 else number(t), f"{p:.3f}", *map(number, limits)]
            for name, b, se, t, p, *limits in frame.itertuples()
        ]
        return Summary(title or _TITLE, self._tables(yname, frame, rows), self._notes())

    def summary2(
        self, yname: str | None, xname: Sequence[str] | None, title: str | None, alpha: float, float_format: str
    ) -> Summary2:
        frame = self._coefficients(xname, alpha, ["Coef.", "Std.Err."])
        rows = [[name, *(float_format % value for value in values)] for name, *values in frame.itertuples()]
        report = Summary2(title or _TITLE, self._tables(yname, frame, rows), self._notes())
        report.tables = [pd.DataFrame(self._facts(yname)), frame]
        return report
