"""Limits on `maxlags`, and the check for errors that are correlated over time."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import fftconvolve

from robustlm import RobustLM, param_cov
from tests.expected_flags import expect, raises_flag, suggested
from tests.helpers import ESTIMATORS, arrays, balanced
from tests.remedy_data import series

F = RobustLM.from_formula


def hac(model, maxlags, cov_type="HAC"):
    return model.fit(cov_type=cov_type, cov_kwds={"maxlags": maxlags})


@pytest.mark.parametrize("maxlags", [200, 10**9])
def test_more_lags_than_rows_are_refused(maxlags):
    data, (y, x) = balanced(10, 20), arrays(200)
    calls = [
        lambda: hac(RobustLM(y, x), maxlags),
        lambda: RobustLM(y, x).fit().get_robustcov_results("HAC", maxlags=maxlags),
        lambda: hac(RobustLM(y, x, time=np.arange(200)), maxlags),
        lambda: hac(F("y ~ x | firm", data, unit="firm", time="year"), maxlags, "DK"),
        lambda: param_cov(x, y, 1.0, "huber", cov_type="HAC", cov_kwds={"maxlags": maxlags}),
    ]
    for call in calls:
        with pytest.raises(ValueError, match=f"maxlags={maxlags} must be less than the number of rows, which is 200"):
            call()


@pytest.mark.parametrize("options", [{}, {"time": "t"}, {"sampling_weights": "w"}, {"freq_weights": "w"}], ids=str)
def test_lags_that_span_much_of_a_series_warn(options):
    model = F("y ~ x", series(200, 0.0).assign(w=1 + np.arange(200) % 2), **options)
    expect("few_clusters", lambda: hac(model, 199))
    expect("", lambda: hac(model, 39))


def test_long_lags_are_sound_in_a_panel_and_among_distant_times():
    model = F("y ~ x", balanced(40, 5), unit="firm", time="year")
    expect("", lambda: hac(model, 150))
    data = series(100, 0.0).assign(t=np.random.default_rng(0).integers(500, 1500, 100).cumsum())
    expect("", lambda: hac(F("y ~ x", data, time="t"), 3000))


@pytest.mark.parametrize(("n", "maxlags"), [(300, 16), (300, 17), (70_000, 3), (70_000, 13_000), (70_000, 60_000)])
@pytest.mark.parametrize("gaps", [False, True])
def test_the_newey_west_sum_is_right_at_any_number_of_lags(n, maxlags, gaps):
    y, x = arrays(n, 2)
    times = np.random.default_rng(1).integers(1, 2 + gaps, n).cumsum()
    model = RobustLM(y, x, "ls", time=times if gaps else None)
    result, _ = expect("few_clusters" * (maxlags > n / 2), lambda: hac(model, maxlags))
    scores = np.zeros((times[-1] + 1, 2))
    scores[times] = (x * result.resid[:, None]) @ np.linalg.inv(x.T @ x)
    kernel = 1 - np.abs(np.arange(-maxlags, maxlags + 1)) / (maxlags + 1)
    smoothed = fftconvolve(scores, kernel[:, None])[maxlags:-maxlags]
    assert_allclose(result.cov_params(), scores.T @ smoothed, rtol=1e-7)


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("formula", ["y ~ x", "y ~ 1", "y ~ x + C(season)", "y ~ x | season"])
def test_serial_errors_are_flagged_in_any_order_of_the_rows(estimator, formula):
    data = series(300, 0.8).assign(season=lambda d: d.t % 4)
    models = [F(formula, rows, time="t", estimator=estimator) for rows in (data, data.sample(frac=1, random_state=0))]
    (result, first), (_, second) = (expect("correlated_errors", model.fit) for model in models)
    assert first == second and "cov_type='HAC'" in first
    expect("", lambda: models[0].fit(cov_type=result.cov_type))
    expect("correlated_errors", lambda: pickle.loads(pickle.dumps(result)).get_robustcov_results(None))


@pytest.mark.parametrize("weights", ["var_weights", "freq_weights", "sampling_weights"])
def test_weights_and_missing_rows_neither_hide_nor_cause_the_flag(weights):
    for rho, flag in ((0.8, "correlated_errors"), (0.0, "")):
        data = series(300, rho).assign(w=lambda d: d.t % 5, x=lambda d: d.x.mask(d.t % 17 == 0))
        expect(flag, F("y ~ x", data, time="t", **{weights: "w"}).fit)


def test_the_suggested_lags_are_in_steps_of_time():
    data = series(300, 0.8)
    texts = [
        expect("correlated_errors", F("y ~ x", data, time=time).fit)[1]
        for time in (data.t, 100 * data.t + (data.t == 0), pd.date_range("2020", periods=300))
    ]
    plain, sparse, dated = (suggested("maxlags", text) for text in texts)
    assert plain == dated == sparse // 100


def test_independent_errors_seldom_raise_the_flag():
    alarms = 0
    for seed in range(300):
        data = series([20, 60, 200][seed % 3], 0.0, seed)
        data["y"] = data.x + (data.y - data.x) * np.exp(data.x / 3 * (seed % 2)) + 9 * (data.t % 23 == 0)
        alarms += raises_flag("correlated_errors", F("y ~ x", data, time="t").fit)
    assert alarms <= 2


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ 0 + x"])
def test_each_of_many_series_has_the_flag_of_its_single_fit(formula):
    data = pd.concat([series(150, rho, 3).assign(firm=rho) for rho in (0.0, 0.8)]).sample(frac=1, random_state=0)
    with pytest.warns(UserWarning, match="correlated over time"):
        many = F(formula, data.assign(firm=(data.firm > 0) * 1), unit="firm", time="t").fit_groups("firm")
    assert ["correlated_errors" in flags for flags in many.flags] == [False, True]
