"""The outlier map of Rousseeuw and van Zomeren (1990): residuals against robust distances."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..._choices.scatter_weights import MCD
from ..._core import Array, Block
from ..._core.regression.design_scale import shrinkage
from ..._core.threads import interruptible
from ..._estimation import scatter
from ..._estimation.fitted import FittedModel, RegressionFit
from ..._estimation.hat import DesignScale
from ..._input.dataset import Dataset
from ..._support import FitWarning, Monitor
from .. import multiplicity
from ..unequal_weights import warn_if_unequal
from .predictor_distances import predictor_distances

_LONG_TAILS = 0.4  # the share of rows that tails as long as those of t₃ can have marked, in many columns
_TAIL = 8.0  # found by simulation
_MOST_TESTS = 20_000_000  # p-values that are written out under freq_weights; adjusting them takes about 1 GB
RESIDUAL_CUTOFF = 2.5
CLASSES = ["regular", "vertical outlier", "good leverage", "bad leverage"]
_COLUMNS = ["sresid", "weights", "leverage_weights", "distance", "studentized", "fitted", "influential_rows", "level"]


def hat(block: Block, fitted_model: FittedModel, design: DesignScale) -> Array:
    """Each row's leverage in the least-squares fit that has this fit's weights."""
    return np.where(fitted_model.aside(block), 1.0, design.hat(block))


def studentized(block: Block, fitted_model: FittedModel, design: DesignScale) -> Array:
    """r/(τ·σ_D). A row that is alone in its level has none, and any other that is fitted exactly has 0."""
    if not fitted_model.scale:
        return fitted_model.sresid(block)
    leverages = hat(block, fitted_model, design) * (1 if block.freq is None else block.freq > 0)
    spreads = shrinkage(leverages) * design.scale
    return np.where(np.isnan(spreads) & (fitted_model.aside(block) != 1), 0, fitted_model.scaled_resid(block) / spreads)


def marked(fitted: RegressionFit, block: Block) -> Array:
    return (
        np.zeros(len(block.x), dtype=bool)
        if fitted.minority is None
        else fitted.minority.marks(block, fitted.fitted_model)
    )


def row_values(data: Dataset, fitted: RegressionFit, design: DesignScale) -> tuple[Any, float]:
    """A table of `_COLUMNS` in the data's order, and the distance beyond which a row has leverage."""
    distances, fitted_model = predictor_distances(data), fitted.fitted_model
    factors = data.layout.factors

    def values(block: Block) -> Array:
        own = fitted_model.sresid(block), fitted_model.weights(block), fitted_model.leverage_weights(block)
        level = factors[0].codes(block) if factors else np.zeros(len(block.x))
        return np.array(
            [
                *own,
                distances(block),
                studentized(block, fitted_model, design),
                fitted_model.fitted(block),
                marked(fitted, block),
                level,
            ]
        ).T

    return data.per_row(values, _COLUMNS), distances.limit


def classify(table: pd.DataFrame, limit: float) -> pd.DataFrame:
    codes = (np.abs(table["studentized"].to_numpy()) > RESIDUAL_CUTOFF) + 2 * (table["distance"].to_numpy() > limit)
    return table.assign(
        **{"class": pd.Categorical.from_codes(codes, CLASSES), "order": -np.abs(table["sresid"].to_numpy())}
    )


def outlier_table(data: Dataset, fitted: RegressionFit, design: DesignScale) -> Any:
    table, limit = row_values(data, fitted, design)
    if isinstance(table, pd.DataFrame):
        ordered = classify(table, limit).sort_values("order", kind="stable")
    else:
        ordered = table.map_partitions(classify, limit).sort_values("order")
    return ordered[[*_COLUMNS[:4], "class", "studentized", "influential_rows"]].astype({"influential_rows": bool})


def _adjusted(pvalues: Array, counts: Array, alpha: float, method: str) -> Array:
    """Adjust p-values as if each stood `counts` times among the tests. A count of zero gives NaN."""
    result, tested = np.full(len(pvalues), np.nan), np.flatnonzero((counts > 0) & ~np.isnan(pvalues))
    tested = tested[pvalues[tested].argsort()]
    pvalues, counts = pvalues[tested], np.maximum(counts[tested].round(), 1)
    if method == "holm":
        result[tested] = np.minimum(np.maximum.accumulate(pvalues * counts[::-1].cumsum()[::-1]), 1)
    elif counts.sum() > max(_MOST_TESTS, len(counts)):
        raise ValueError(
            f"method={method!r} needs a p-value for each of the {counts.sum():,.0f} observations that freq_weights "
            "count, which is too many. Use method='holm'."
        )
    else:
        copies = counts.astype(np.intp)
        result[tested] = multiplicity.adjusted(pvalues.repeat(copies), alpha, method)[copies.cumsum() - 1]
    return result


def outlier_test(
    data: Dataset, fitted: RegressionFit, design: DesignScale, rank: int, method: str, alpha: float
) -> Any:
    fitted_model, nobs = fitted.fitted_model, fitted.n_counted

    def values(block: Block) -> Array:
        counts = data.layout.counted(block).weigh(1.0 * (block.weigh(block.ones) > 0))
        return np.column_stack([studentized(block, fitted_model, design), counts])

    table = data.per_row(values, ["studentized", "counts"])
    table = table.compute() if data.layout.lazy else table
    warn_if_unequal(data, rank, "outlier_test")
    # A row that loses its weight also loses its leverage, which gives these a longer tail than least squares' have.
    df = (nobs - rank) / (1 + _TAIL * rank / nobs)
    pvalues = 2 * special.stdtr(df, -np.abs(table["studentized"].to_numpy()))
    adjusted = _adjusted(pvalues, table["counts"].to_numpy(), alpha, method)
    return table[["studentized"]].assign(unadj_p=pvalues, adj_p=adjusted, outlier=adjusted <= alpha)


def many_outliers(fit: scatter.ScatterFit) -> list[FitWarning]:
    """A warning if more rows are marked than the weights can withstand."""
    most = max(getattr(fit.weights, "breakdown", 0.0), _LONG_TAILS)
    if fit.marked <= most:
        return []
    remedy = "" if isinstance(fit.weights, MCD) and most == 0.5 else " Or try weights='mcd'."
    message = (
        f"{fit.marked:.0%} of the rows are marked as outliers, which is more than {fit.label} can withstand. That "
        "usually means that the fit has settled on a tight cluster, so that the rows which it marks are the good ones; "
        "or that the rows are from several populations. Look at the rows with the least distances, and refit without "
        f"them if they are such a cluster.{remedy}"
    )
    return [FitWarning("many_outliers", message)]


def excess(fit: scatter.ScatterFit, alpha: float, block: Block) -> Array:
    """Each row's distance, less its cut-off."""
    return np.asarray(fit.distances(block.x) - fit.cutoffs(block.x, alpha))


@interruptible
def count_outliers(data: Dataset, fit: scatter.ScatterFit) -> int:
    with Monitor(progress=None) as monitor:
        return data.rows(monitor.count_pass).sum(lambda block: int((excess(fit, 0.025, block) > 0).sum()))


def scatter_table(data: Dataset, fit: scatter.ScatterFit, alpha: float) -> Any:
    def values(block: Block) -> Array:
        return np.column_stack([fit.distances(block.x), fit.row_weights(block), fit.cutoffs(block.x, alpha)])

    table = data.per_row(values, ["distance", "weights", "outlier"])
    table = table.assign(order=table["distance"] / table["outlier"], outlier=table["distance"] > table["outlier"])
    ordered = table.sort_values("order", ascending=False, **({} if data.layout.lazy else {"kind": "stable"}))
    return ordered.drop(columns="order")


def scatter_points(data: Dataset, fit: scatter.ScatterFit, pair: list[int]) -> Any:
    """A table of each row's robust and classical distance, and its values in a `pair` of columns.

    Gaps are filled, and such a row's distance is stretched so that one cut-off serves for all.
    """

    def values(block: Block) -> Array:
        x = np.where(np.isnan(block.x), fit.centred(block.x) + fit.location, block.x)
        return np.column_stack(
            [fit.distances(x) * (fit.cutoff() / fit.cutoffs(block.x)), fit.classical_distances(x), x[:, pair]]
        )

    return data.per_row(values, ["robust", "classical", "x", "y"])
