"""This module builds the summary of a robust estimate of location and scatter."""

import numpy as np

from .._choices.scatter_weights import HighBreakdown
from .._core.numerics.linalg import correlation
from .._estimation.scatter import ScatterFit
from .._input.layout import Layout
from .tables import Summary, TextTable, facts, numbers, remarks

_MAX_MATRIX_COLUMNS = 10  # the most columns whose correlation matrix is printed, chosen so that it fits on a page


def scatter_summary(fit: ScatterFit, layout: Layout, outliers: int, passes: int) -> Summary:
    """Return the summary of a robust estimate of location and scatter, beside the classical estimates.

    `outliers` is the number of rows beyond the distance cutoff, and `passes` the number of passes over Dask data.

    Up to ten columns get a full correlation matrix. With more, the ten pairs are listed whose robust and classical
    correlations differ most.
    """
    names = layout.texts
    left = [
        ("Weights", fit.label),
        *([("Shrinkage", f"{fit.shrinkage:.3g}")] if fit.shrinkage else []),
        # The scatter equation divides Σ u·zzᵀ by Σ v, where v is 1 or the weight u itself.
        ("v", "1" if fit.v == "one" else "u"),
        # This factor makes the covariance consistent at the normal.
        ("Correction", f"{fit.correction:.5g}"),
        ("Method", fit.method),
        ("Converged", "yes" if fit.converged else "NO"),
    ]
    right = [
        ("No. Observations", str(int(fit.nobs))),
        ("Dropped as Missing", str(layout.n_missing)),
        *([] if layout.n_gaps is None else [("Cells Missing", f"{layout.n_gaps / layout.n_rows / len(names):.1%}")]),
        ("No. Columns", str(len(names))),
        ("Outliers (2.5% level)", str(outliers)),
        ("No. Iterations", str(fit.n_iter)),
        *([("Data Passes", str(passes))] if layout.lazy else []),
    ]
    sds = np.sqrt([fit.cov.diagonal(), fit.classical_cov.diagonal()])
    values = np.column_stack([fit.location, fit.classical_location, *sds])
    heading = ["", "robust location", "classical mean", "robust sd", "classical sd"]
    rows = [[name, *numbers(row, row[2])] for name, row in zip(names, values, strict=True)]
    tables, notes = [TextTable(facts(left, right), "lrlr", False), TextTable([heading, *rows], "lrrrr", True)], []
    if len(names) > _MAX_MATRIX_COLUMNS:
        robust, classical, (j, k) = correlation(fit.cov), correlation(fit.classical_cov), np.triu_indices(len(names), 1)
        pairs = [(j[i], k[i]) for i in np.argsort(-np.abs(robust - classical)[j, k], kind="stable")[:10]]
        rows = [[names[a], names[b], f"{robust[a, b]:.3f}", f"{classical[a, b]:.3f}"] for a, b in pairs]
        tables.append(TextTable([["correlation of", "with", "robust", "classical"], *rows], "llrr", True))
        notes.append("These are the ten pairs whose two correlations differ most; corr has all the robust ones.")
    elif len(names) > 1:
        both = np.tril(correlation(fit.cov)) + np.triu(correlation(fit.classical_cov), 1)
        rows = [[name, *(f"{value:.3f}" for value in row)] for name, row in zip(names, both, strict=True)]
        tables.append(TextTable([["correlation", *names], *rows], "l" + "r" * len(names), True))
        notes.append("Correlations are robust below the diagonal, and classical above it.")
    if not isinstance(fit.weights, HighBreakdown) and not fit.shrinkage:
        notes.append(
            "Under these weights outliers can mask each other, so their count may be low. Screen with weights='mcd'."
        )
    return Summary("Robust Location and Scatter", tables, notes + remarks(fit.fit_warnings, fit.notes))
