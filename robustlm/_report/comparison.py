"""Least squares beside a robust fit."""

import pandas as pd

from .tables import Summary, TextTable, count, numbers


class Comparison:
    """What `compare_ols` returns.

    Attributes
    ----------
    table : DataFrame
        ``ols``, ``ols_se``, ``robust``, ``robust_se``, and ``shift``, the difference in robust standard errors.
    statistic, pvalue : float
        The F test of the two fits having the same slopes.
    df : pair
        Its degrees of freedom.
    """

    def __init__(self, table: pd.DataFrame, statistic: float, pvalue: float, df: tuple[int, float], label: str) -> None:
        self.table, self.statistic, self.pvalue, self.df, self._label = table, statistic, pvalue, df, label

    def _summary(self) -> Summary:
        rows = [
            [name, *numbers(values, values[3] if values[3] > 0 else values[2]), f"{shift:.2f}"]
            for name, *values, shift in self.table.itertuples()
        ]
        notes = [
            f"Covariance: {self._label}. The shift is in robust standard errors.",
            f"Same slopes: F({self.df[0]}, {count(self.df[1])}) = {self.statistic:.3f}, p = {self.pvalue:.3g}.",
        ]
        if self.pvalue > 0.05 and self.table["shift"].abs().max() > 2:
            notes.append("One or two rows cannot make that test significant, however far they shift a coefficient.")
        return Summary(
            "Least Squares and the Robust Fit", [TextTable([["", *self.table], *rows], "lrrrrr", True)], notes
        )

    def __repr__(self) -> str:
        return self._summary().as_text()

    def _repr_html_(self) -> str:
        return self._summary().as_html()
