"""Data that is awkward for floating point, or for an iteration, gives the answer of clean data."""

import warnings
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ModelWarning

from robustlm import RobustLM
from tests.helpers import ESTIMATORS, arrays, equation_error, mad_scale, same_fit

each_estimator = pytest.mark.parametrize("estimator", ESTIMATORS)
each_size = pytest.mark.parametrize("n", [80, 70_000])


@each_estimator
@pytest.mark.parametrize("y_unit", [1e-12, 1, 1e12])
@pytest.mark.parametrize("units", [[1, 1e12, 1, 1e-12], [1e-12, 1e-12, 1e12, 1e100]])
def test_units_do_not_matter(estimator, y_unit, units):
    y, x = arrays()
    plain = RobustLM(y, x, estimator=estimator).fit()
    scaled = RobustLM(y * y_unit, x * units, estimator=estimator).fit()
    assert_allclose(scaled.params * units / y_unit, plain.params, rtol=1e-7)
    assert_allclose(scaled.tvalues, plain.tvalues, rtol=1e-7)
    assert_allclose([scaled.fvalue, scaled.rsquared], [plain.fvalue, plain.rsquared], rtol=1e-7)
    assert_allclose(scaled.f_test("x1 + x3, x1 - x3").fvalue, plain.f_test("x1, x3").fvalue, rtol=1e-7)


@each_estimator
@each_size
def test_epoch_seconds_and_a_large_offset(estimator, n):
    y, x = arrays(n)
    x[:, 1], y = np.round(3000 * x[:, 1]), np.round(y * 1024) / 1024
    plain = RobustLM(y, x, estimator=estimator).fit(cov_type="HC1")
    far = x + [0, 1.7e9, 0, 0]
    shifted = RobustLM(y + 1e12, far, estimator=estimator).fit(cov_type="HC1")
    assert_allclose(shifted.params[1:], plain.params[1:], rtol=1e-7)
    assert_allclose(
        [shifted.scale, shifted.fvalue, *shifted.bse[1:]], [plain.scale, plain.fvalue, *plain.bse[1:]], rtol=1e-7
    )
    assert_allclose(shifted.get_prediction(far[:5]).se_mean, plain.get_prediction(x[:5]).se_mean, rtol=1e-7)
    assert_allclose(shifted.resid, plain.resid, atol=1e-3)  # y itself is rounded to 1e-4


@each_estimator
@each_size
@pytest.mark.parametrize("sentinel", [1e30, -1e300])
@pytest.mark.parametrize("rule", [None, "chi"])
def test_a_sentinel_in_y_is_just_another_outlier(estimator, n, sentinel, rule):
    y, x = arrays(n)
    fits = []
    for value in (sentinel, np.sign(sentinel) * 1e4):
        y[0] = value
        fits.append(RobustLM(y + 10, x, estimator=estimator).fit(scale_est=rule))
    same_fit(*fits, rtol=1e-5)


@pytest.mark.parametrize("estimator", ESTIMATORS[1:])
@pytest.mark.parametrize("columns", [[1], [1, 2]])
def test_a_sentinel_in_x_is_just_another_leverage_point(estimator, columns):
    y, x = arrays()
    fits = []
    for value in (1e30, 1e9):
        x[0, columns] = value
        fits.append(RobustLM(y, x, estimator=estimator).fit(cov_type="HC0"))
    same_fit(*fits, rtol=1e-4)


@pytest.mark.may_warn("influential_rows")
@pytest.mark.parametrize("degree", [5, 8, 10])
def test_raw_polynomials_are_as_accurate_as_qr(degree):
    t = np.linspace(-9, -3, 82)
    x, y = np.vander(t, degree + 1, increasing=True), np.sin(t) + np.random.default_rng(0).normal(0, 0.01, 82)
    exact = np.vectorize(Fraction)(np.column_stack([x, y]))
    system = exact[:, :-1].T @ exact
    for j in range(degree + 1):  # Gauss-Jordan on the normal equations, in exact arithmetic
        system[j] /= system[j, j]
        system -= np.outer(system[:, j] * (np.arange(degree + 1) != j), system[j])
    truth = system[:, -1].astype(float)
    q, r = np.linalg.qr(x)
    by_qr = np.abs(np.linalg.solve(r, q.T @ y) / truth - 1).max()
    assert np.abs(RobustLM(y, x, "ls").fit().params / truth - 1).max() < 10 * by_qr


@each_estimator
def test_a_rare_level_among_many_rows(estimator):
    y, x = arrays(100_000)
    x[:, 3] = np.arange(len(y)) % 9973 == 5
    y = x.sum(axis=1) + 50 * x[:, 3] + np.random.default_rng(1).normal(size=len(y))
    y[5] += 500
    result = RobustLM(y, x, estimator=estimator).fit()
    assert abs(result.params[3] - 51) < 1.2 and equation_error(result) < 3e-8


@pytest.mark.may_warn("influential_rows", "rejected_leverage")
def test_default_fits_to_ordinary_small_samples_converge():
    failures = 0
    for seed in range(2000):
        random = np.random.default_rng(seed)
        m = random.integers(2, 6)
        x = random.standard_t(5, (random.integers(3 * m + 4, 50), m))
        x[:, 0] = 1
        estimator = "mm" if seed % 20 == 0 else ESTIMATORS[seed % 3]
        failures += not RobustLM(random.standard_t(3, len(x)), x, estimator=estimator).fit().converged
    assert failures <= 2


@given(
    seed=st.integers(0, 10**6),
    n=st.integers(2, 25),
    m=st.integers(1, 4),
    estimator=st.sampled_from(ESTIMATORS),
    norm=st.sampled_from([None, "hampel", "bisquare", "andrews"]),
    ties=st.sampled_from([0, 1, 8]),
    outlier=st.sampled_from([0, 30, 1e9]),
    exponents=st.lists(st.integers(-12, 12), min_size=5, max_size=5),
)
def test_every_fit_solves_its_equations_or_says_why_not(seed, n, m, estimator, norm, ties, outlier, exponents):
    y, x = arrays(n, m, seed)
    x, y = (np.round(values, ties) for values in (x, y))
    y[0] += outlier
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = RobustLM(
                y * 10.0 ** exponents[4], x * 10.0 ** np.array(exponents[:m]), norm, estimator=estimator
            ).fit()
        except ValueError as error:
            assert n <= m and "Too few rows" in str(error)
            return
        assert str(result.summary())
    assert all(issubclass(warning.category, ModelWarning | UserWarning) for warning in caught)
    assert bool(caught) == bool(result.flags) and np.isfinite(result.params).all()
    if not caught:
        assert np.isfinite(result.bse).all() and equation_error(result) < 1e-6
        assert estimator == "mm" or abs(result.scale / mad_scale(result) - 1) < 1e-6
