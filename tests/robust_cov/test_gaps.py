"""Rows with gaps, and fewer rows than columns."""

import pickle

import dask.dataframe as dd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.covariance import LedoitWolf
from sklearn.utils import get_tags

from robustlm.robust_cov import RobustCov, Tyler
from robustlm.sklearn import RobustCovariance

WEIGHTS = ["huber", "minimax", "t", "tyler", "mcd"]


def normal(n, m, missing=0.0, seed=0):
    """Rows whose columns j and k have the correlation 0.6^|j − k|, and that matrix."""
    random, truth = np.random.default_rng(seed), 0.6 ** np.abs(np.subtract.outer(np.arange(m), np.arange(m)))
    x = random.normal(size=(n, m)) @ np.linalg.cholesky(truth).T
    return np.where(random.random((n, m)) < missing, np.nan, x), truth


@pytest.mark.parametrize("weights", WEIGHTS)
def test_without_gaps_nothing_changes_and_one_gap_changes_little(weights):
    x = normal(300, 4)[0]
    plain = RobustCov(x, weights).fit()
    assert np.array_equal(RobustCov(x, weights, missing="keep").fit().cov, plain.cov)
    x[0, 0] = np.nan
    gapped = RobustCov(x, weights, missing="keep").fit()
    assert_allclose(gapped.cov, plain.cov, atol=0.1 if weights == "mcd" else 0.02)
    assert np.median(np.abs(gapped.weights - plain.weights)) < 0.02


@pytest.mark.parametrize("weights", WEIGHTS)
def test_it_is_consistent_when_gaps_depend_on_another_column(weights):
    x, truth = normal(20_000, 4, 0.1)
    x[x[:, 0] > 0.5, 1] = np.nan
    result = RobustCov(x, weights, missing="keep").fit()
    assert_allclose(np.r_[result.location, result.cov.ravel()], np.r_[np.zeros(4), truth.ravel()], atol=0.08)
    assert result.converged and 0.015 < result.outliers().mean() < 0.04


def test_a_distance_is_that_among_the_columns_that_a_row_has():
    x = pd.DataFrame(normal(200, 5, 0.2)[0] * [1, 1e6, 1, 1e-6, 1] + [0, 1e9, 0, 0, 0], columns=list("abcde"))
    x.loc[3] = np.nan
    result = pickle.loads(pickle.dumps(RobustCov(x, missing="keep").fit()))
    for label, row in x.drop(3)[:20].iterrows():
        gap = (row - result.location).dropna()
        units = np.sqrt(np.diag(result.cov.loc[gap.index, gap.index]))
        assert_allclose(
            result.distances[label] ** 2,
            gap / units @ np.linalg.solve(result.corr.loc[gap.index, gap.index], gap / units),
        )
    assert_allclose(result.mahalanobis(x), result.distances.reindex(x.index))
    assert result.outlier_table().outlier.sort_index().equals(result.outliers().rename("outlier"))
    assert (
        "Cells Missing" in str(result.summary())
        and np.isfinite(result.plot().axes[1].collections[0].get_offsets()).all()
    )
    plt.close("all")


def test_the_mcd_finds_a_shifted_fifth_among_gaps():
    x = normal(400, 10, 0.15)[0]
    x[:80] += 5
    marked = RobustCov(x, "mcd", missing="keep").fit().outliers()
    assert marked[:80].mean() > 0.97 and marked[80:].mean() < 0.04


@pytest.mark.parametrize("m", [2, 6, 15])
@pytest.mark.parametrize("pattern", ["scattered", "one column", "staggered"])
def test_the_mcd_does_not_settle_on_the_rows_that_lack_most(m, pattern):
    x = normal(400, m, 0.3 * (pattern == "scattered"))[0]
    x[::5] += 8
    if pattern == "one column":
        x[:260, 0] = np.nan
    if pattern == "staggered":
        x[np.arange(400)[:, None] < np.linspace(0, 280, m)] = np.nan
    x = pd.DataFrame(x)
    result = RobustCov(x, "mcd", missing="keep").fit()
    marked = result.outliers()
    bad = marked.index % 5 == 0
    assert marked[bad].all() and marked[~bad].mean() < 0.05
    assert_allclose(RobustCov(x[::-1], "mcd", missing="keep").fit().cov, result.cov, atol=1e-6)


def test_a_pair_that_is_seldom_seen_together_is_flagged():
    x = pd.DataFrame(normal(300, 4)[0], columns=list("abcd"))
    with pytest.warns(Warning, match="'a' and 'b' are both non-missing in only 6 row"):
        assert RobustCov(x.assign(a=x.a[:156], b=x.b[150:]), missing="keep").fit().flags == ("many_dropped",)
    assert not RobustCov(x.assign(a=x.a[:180], b=x.b[150:]), missing="keep").fit().flags


def test_what_is_refused_or_flagged():
    x = pd.DataFrame(normal(200, 4, 0.05)[0], columns=list("abcd"))
    for data, options, words in [
        (x.assign(b=x.b[:3]), {}, "'b' is nearly all missing"),
        (x.assign(b=np.nan), {}, "'b' is all missing"),
        (x.assign(a=x.a[:100], b=x.b[100:]), {}, "'a' and 'b' are never both non-missing"),
        (x.assign(d=x.a + x.b), {}, "no spread in 'a', 'b', 'd'"),
        (x, {"weights": "bisquare"}, "cannot take rows with missing values"),
        (x, {"v": "u"}, "v='u'"),
        (dd.from_pandas(x, 2), {}, "Dask"),
        (x[:4], {}, "shrinkage='auto'"),
    ]:
        with pytest.raises(ValueError, match=words):
            RobustCov(data, missing="keep", **options).fit()
    wide = normal(400, 40, 0.045)[0]
    with pytest.warns(Warning, match="missing='keep'"):
        assert "many_dropped" in RobustCov(wide, missing="drop").fit().flags
    with pytest.raises(ValueError, match="Too few rows.*after dropping 3.. with missing"):
        RobustCov(wide, "mcd", missing="drop").fit()


def test_the_shrunk_shape_solves_its_equation():
    x = normal(20, 30)[0] * np.arange(1, 31)
    result = RobustCov(x, Tyler(0.3)).fit()
    units = np.median(np.abs(x - np.median(x, axis=0)), axis=0) / 0.6744897501960817
    z = (x - result.location) / units / result.distances[:, None]
    shape = 0.7 * z.T @ z / np.trace(z.T @ z) * 30 + 0.3 * np.eye(30)
    assert_allclose(result.cov / np.outer(units, units), shape, atol=1e-6)
    assert_allclose(z.sum(axis=0), 0, atol=1e-5)


@pytest.mark.parametrize(("n", "m", "missing"), [(3, 2, 0), (3, 50, 0), (4, 1, 0), (30, 80, 0.05), (300, 5, 0.1)])
def test_shrinkage_gives_a_positive_definite_matrix_that_can_be_saved(n, m, missing):
    result = pickle.loads(pickle.dumps(RobustCov(normal(n, m, missing)[0], Tyler("auto"), missing="keep").fit()))
    assert result.converged and np.linalg.eigvalsh(result.cov)[0] > 0 and "Shrinkage" in str(result.summary())


def test_it_beats_ledoit_and_wolf_on_bad_rows_and_marks_them():
    x, truth = normal(60, 100)
    x[:6] *= 5
    result = RobustCov(x, Tyler("auto")).fit()
    ours, theirs = (
        np.linalg.norm(cov / np.trace(cov) * 100 - truth) for cov in (result.cov, LedoitWolf().fit(x).covariance_)
    )
    assert ours < theirs and result.outliers()[:6].all() and result.outliers()[6:].sum() <= 3


def test_scikit_learn_takes_both():
    x = normal(100, 5, 0.1)[0]
    model = RobustCovariance(Tyler("auto"), missing="keep").fit(x)
    assert get_tags(model).input_tags.allow_nan and not get_tags(RobustCovariance()).input_tags.allow_nan
    assert np.array_equal(model.predict(x) < 0, model.results_.outliers())
    with pytest.warns(Warning, match="new rows lie further out"):
        RobustCovariance(Tyler(0.1)).fit(normal(30, 60)[0]).predict(normal(30, 60, seed=1)[0])
