"""High breakdown."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tools.sm_exceptions import EstimationWarning

from robustlm import RobustLM
from tests.helpers import arrays, equation_error


def with_cluster(n, m, share, seed):
    y, x = arrays(n, m, seed, outliers=0)
    random, bad = np.random.default_rng(seed), int(share * n)
    x[:bad, 1] = random.normal(10, 0.5, bad)
    y[:bad] = random.normal(-60, 0.5, bad)
    return y, x


@pytest.mark.may_warn("influential_rows")
@pytest.mark.parametrize(("n", "m", "share"), [(100, 4, 0.35), (300, 10, 0.3), (400, 20, 0.2), (60_000, 4, 0.35)])
@pytest.mark.parametrize("seed", range(3))
def test_a_bad_leverage_cluster_is_rejected(n, m, share, seed):
    y, x = with_cluster(n, m, share, seed)
    result = RobustLM(y, x, estimator="mm").fit(cov_type="HC0")
    assert np.abs((result.params - 1) / result.bse).max() < 4.5
    assert not result.weights[: int(share * n)].any() and equation_error(result) < 3e-8
    assert RobustLM(y, x).fit().params[1] < 0


def test_a_cluster_is_found_where_no_random_start_is_clean():
    y, x = with_cluster(600, 30, 0.3, 0)
    result = RobustLM(y, x @ np.random.default_rng(1).normal(size=(30, 30)), estimator="mm").fit()
    assert not result.weights[:180].any()


def test_mm_is_deterministic_and_leaves_the_global_random_state():
    y, x = arrays()
    fits = []
    for seed in (1, 2):
        np.random.seed(seed)  # noqa: NPY002
        fits.append(RobustLM(y, x, estimator="mm").fit().params)
        assert np.random.random() == np.random.RandomState(seed).random()  # noqa: NPY002
    assert_array_equal(*fits)


@pytest.mark.parametrize("formula", ["y ~ x + g", "y ~ g", "y ~ 0 + g"])
@pytest.mark.parametrize("sizes", [[6] * 40, [50, 50, 2]], ids=["many", "pair"])
def test_factors_do_not_break_the_search(formula, sizes):
    random = np.random.default_rng(0)
    level = np.repeat(np.arange(len(sizes)), sizes)
    data = pd.DataFrame({"g": pd.Categorical(level), "x": random.normal(size=len(level))})
    truth = 3.0 * level + data.x * ("x" in formula)
    data["y"] = truth + random.normal(0, 0.5, len(level)) + 30 * (np.arange(len(level)) % 13 == 0)
    result = RobustLM.from_formula(formula, data, estimator="mm").fit()
    assert np.abs(result.fittedvalues - truth).max() < 1.2


@pytest.mark.parametrize("n", [41, 50_001])
def test_more_than_half_on_a_plane_gives_that_plane(n):
    y, x = arrays(n)
    on_plane = np.arange(n) < 0.56 * n
    y[on_plane] = x[on_plane] @ [0.1, -2, 3, 0]
    with pytest.warns(EstimationWarning, match="scale is zero"):
        result = RobustLM(y, x, estimator="mm").fit()
    assert_allclose(result.params, [0.1, -2, 3, 0], atol=1e-12)
    assert result.scale == 0
    assert_array_equal(result.weights, on_plane)


def test_a_bare_majority_on_a_plane_gives_that_plane():
    y, x = arrays(41)
    y[:21] = x[:21] @ [0.1, -2, 3, 1]
    with pytest.warns(EstimationWarning, match="scale is zero"):
        assert_allclose(RobustLM(y, x, estimator="mm").fit().params, [0.1, -2, 3, 1])


def test_the_sandwich_allows_for_the_estimated_scale():
    """Under skewed errors the intercept's variance is wrong without that term."""
    random = np.random.default_rng(0)
    y = random.exponential(size=4000) ** 1.5
    result = RobustLM(y, np.ones(4000), estimator="mm").fit(cov_type="HC0")
    held = result.model.fit(scale_est=result.scale, cov_type="HC0")
    parts = [RobustLM(np.delete(y, np.s_[i::40]), np.ones(3900), estimator="mm").fit().params[0] for i in range(40)]
    jackknife = np.sqrt(39 * np.var(parts))
    assert abs(result.bse[0] / jackknife - 1) < 0.2 < abs(held.bse[0] / jackknife - 1)
