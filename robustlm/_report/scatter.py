"""The summary of a fit of location and scatter."""

from typing import TYPE_CHECKING

import numpy as np

from ..robust_cov._fitting import covariance
from ..robust_cov._results import correlation
from .tables import Summary, Table, facts, number, remarks

if TYPE_CHECKING:
    from ..robust_cov import RobustCovResults


def summary(results: "RobustCovResults") -> Summary:
    fit, layout = results._fit, results._data.layout
    names = layout.texts
    left = [
        ("Weights", fit.label),
        ("v", "1" if fit.v == "one" else "u"),
        ("Correction", f"{fit.correction:.5g}"),
        ("Method", fit.method),
        ("Converged", "yes" if fit.converged else "NO"),
    ]
    right = [
        ("No. Observations", str(results.nobs)),
        ("Dropped as Missing", str(layout.n_missing)),
        ("No. Columns", str(len(names))),
        ("Outliers (2.5% level)", str(results._outlier_count)),
        ("No. Iterations", str(fit.n_iter)),
        *([("Data Passes", str(results._passes))] if layout.lazy else []),
    ]
    spreads = np.sqrt([fit.correction * covariance(fit.transform).diagonal(), fit.classical_cov.diagonal()])
    values = np.column_stack([fit.location, fit.classical_location, *spreads])
    heading = ["", "robust location", "classical mean", "robust sd", "classical sd"]
    rows = [[name, *map(number, row)] for name, row in zip(names, values, strict=True)]
    tables, notes = [Table(facts(left, right), "lrlr", False), Table([heading, *rows], "lrrrr", True)], []
    if len(names) > 1:
        both = np.tril(correlation(covariance(fit.transform))) + np.triu(correlation(fit.classical_cov), 1)
        rows = [[name, *(f"{value:.3f}" for value in row)] for name, row in zip(names, both, strict=True)]
        tables.append(Table([["correlation", *names], *rows], "l" + "r" * len(names), True))
        notes.append("Correlations are robust below the diagonal, and classical above it.")
    return Summary("Robust Location and Scatter", tables, notes + remarks(fit.troubles, fit.notes))
