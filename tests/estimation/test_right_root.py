"""Where the equations have several roots, the answer is the right one, whatever the row order and the units."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import EstimationWarning

from robustlm import RobustLM, norms
from tests.helpers import arrays


def rare_levels(seed, bad, n=60_000):
    """Five levels of 100 rows, in each of which `bad` are 50 too high. The true fitted value is x."""
    random, g = np.random.default_rng(seed), np.zeros(n, dtype=int)
    g[:500] = np.repeat(np.arange(1, 6), 100)
    data = pd.DataFrame({"g": g, "x": random.normal(size=n)})
    data["y"] = data.x + random.normal(size=n) + 50 * ((data.index < 500) & (data.index % 100 < bad))
    return data.iloc[random.permutation(n)]


@pytest.mark.may_warn("rejected_leverage")
@pytest.mark.parametrize("options", [{"estimator": "mm"}, {"M": "bisquare"}], ids=str)
@pytest.mark.parametrize("formula", ["y ~ x + C(g)", "y ~ x * C(g, Sum)"])
@settings(max_examples=4)
@given(seed=st.integers(0, 10**6), unit=st.sampled_from([1e-7, 3.0, 1e9]))
def test_a_rare_level_follows_its_majority_in_any_order_and_units(options, formula, seed, unit):
    data = rare_levels(seed, 38)
    result = RobustLM.from_formula(formula, data, **options).fit()
    assert np.abs(result.fittedvalues - data.x).max() < 3
    other = RobustLM.from_formula(formula, data[::-1].assign(x=data.x / unit, y=data.y * unit), **options).fit()
    assert_allclose(other.fittedvalues[::-1] / unit, result.fittedvalues, atol=1e-3)


@settings(max_examples=40)
@given(seed=st.integers(0, 10**6), m=st.integers(3, 8), spare=st.integers(1, 8), unit=st.sampled_from([1e-7, 3.0, 1e9]))
def test_with_few_rows_to_a_column_order_and_units_do_not_matter(seed, m, spare, unit):
    y, x = arrays(m + spare, m, seed)
    order = np.random.default_rng(seed).permutation(len(y))
    plain = RobustLM(y, x, estimator="mm").fit()
    other = RobustLM(y[order] * unit, x[order] * unit ** np.linspace(0, 1, m), estimator="mm").fit()
    assert_allclose(other.scale / unit, plain.scale, rtol=1e-6)


@pytest.mark.parametrize(
    ("seed", "scale"), list(enumerate([1.244677, 0.6285904, 0.831689, 0.8958618, 1.239657, 0.5163159]))
)
def test_at_twelve_by_six_the_scale_is_no_larger_than_lmrobs(seed, scale):
    """The figures are from lmrob.S of robustbase 0.95-0, with 5,000 starts."""
    assert RobustLM(*arrays(12, 6, seed, outliers=0), estimator="mm").fit().scale < scale * (1 + 1e-4)


@pytest.mark.may_warn("rejected_leverage")
@pytest.mark.parametrize(("name", "norm"), [("bisquare", norms.Bisquare()), ("hampel", norms.Hampel())])
def test_a_redescending_norm_ends_where_plain_reweighting_does(name, norm):
    for seed in range(150):
        x = arrays(25, 4, seed)[1]
        y = np.random.default_rng([seed, 1]).standard_t(2, 25)
        params = RobustLM(y, x).fit().params
        for _ in range(1000):
            resid = y - x @ params
            weights = norm.weights(resid * 0.6744897501960817 / np.median(np.abs(resid)))
            step = np.linalg.solve(x.T * weights @ x, x.T * weights @ resid)
            params = params + step
            if np.abs(step).max() < 1e-8:
                assert_allclose(RobustLM(y, x, name).fit().params, params, atol=1e-5)
                break


@pytest.mark.parametrize("seed", range(10))
def test_frequencies_that_make_k_rows_a_majority_give_a_scale_of_zero(seed):
    model = RobustLM(*arrays(6, 4, seed), estimator="mm", freq_weights=[2, 3, 1, 1, 2, 1])
    with pytest.warns(EstimationWarning, match="scale is zero"):
        result = model.fit(cov_type="HC0")
    assert result.scale == 0 and "nan" in str(result.summary())


@pytest.mark.may_warn("zero_correction")
@pytest.mark.parametrize("cov_type", ["H1", "HC1"])
def test_a_fixed_scale_that_keeps_only_k_rows_gives_no_standard_errors(cov_type):
    fits = [RobustLM(*arrays(6, 4, seed), "bisquare").fit(scale_est=0.02, cov_type=cov_type) for seed in range(30)]
    exact = [fit for fit in fits if np.count_nonzero(fit.weights) <= 4]
    assert exact and all(np.isnan(fit.bse).all() and "zero_correction" in fit.flags for fit in exact)


@pytest.mark.parametrize("slope", [0, 1])
@pytest.mark.parametrize("seed", range(6))
def test_a_bare_majority_among_many_columns_gives_its_plane(slope, seed):
    y, x = arrays(200, 12, seed)
    y = np.where(np.arange(200) < 104, 0, np.exp(y / 4)) + slope * x.sum(axis=1)
    with pytest.warns(EstimationWarning, match="scale is zero"):
        assert_allclose(RobustLM(y, x, estimator="mm").fit().params, slope, atol=1e-9)
