"""Standard errors with absorbed effects are as guarded as those with dummies."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import EstimationWarning

from robustlm import RobustLM
from robustlm._estimation import regression
from tests.helpers import ESTIMATORS, balanced, panel

F = RobustLM.from_formula


@pytest.mark.may_warn("row_order")
@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize(
    ("treated", "cov_type", "keywords"),
    [
        ("firm == 0 and year > 4", "cluster", {"groups": "firm"}),
        ("firm == 0 and year == 4", "HC0", {}),
        ("firm == 0 and year == 4", "HC1", {}),
        ("firm == 0 and year == 4", "HAC", {"maxlags": 1}),
    ],
)
def test_a_slope_that_rests_on_one_cluster_or_row_has_no_sandwich(estimator, treated, cov_type, keywords):
    data = balanced().eval(f"t = {treated}")
    with pytest.warns(EstimationWarning, match="NaN"):
        result = F("y ~ x + t | firm + year", data, estimator=estimator).fit(cov_type=cov_type, cov_kwds=keywords)
    assert result.bse.isna().tolist() == [False, True] and "full_leverage" in result.flags
    data["t"] = data.eval(treated.replace("== 0", "< 2"))
    assert F("y ~ x + t | firm + year", data).fit(cov_type=cov_type, cov_kwds=keywords).bse.notna().all()


@pytest.mark.may_warn("level_rejected", "singular_s1")
@pytest.mark.parametrize("cov_type", ["HC0", "HC3", "H3"])
def test_a_level_whose_rows_are_both_clipped_gives_one_error_however_it_is_coded(cov_type):
    data = balanced(20, 2)
    data.loc[[6, 7], "y"], data.loc[[6, 7], "x"] = [30, -30], [5, 6]
    formulas = ["y ~ x | firm", "y ~ x + C(firm)", "y ~ x + C(firm, Treatment(3))"]
    errors = [F(formula, data).fit(cov_type=cov_type, scale_est=1.0).bse["x"] for formula in formulas]
    assert_allclose(errors, errors[0], rtol=1e-6)


def persistent(seed, firms=60):
    random, data = np.random.default_rng(seed), balanced(firms, 20)
    x, errors = random.normal(size=(2, firms, 20)).cumsum(axis=2).reshape(2, -1)
    return data.assign(x=x, y=x + errors + 30 * (random.random(len(x)) < 0.03))


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_correlated_errors_are_flagged_and_the_call_that_is_shown_works(estimator):
    data = persistent(0)
    model = RobustLM(data.y, data[["x"]], absorb=data[["firm", "year"]], estimator=estimator)
    with pytest.warns(EstimationWarning, match="correlated within 'firm'") as caught:
        default = model.fit()
    call = next(str(w.message) for w in caught if "correlated" in str(w.message)).rpartition("Use ")[2][:-1]
    clustered = eval(f"model.{call}")
    assert "correlated_errors" in default.flags and not clustered.flags and clustered.bse["x"] > 1.5 * default.bse["x"]
    assert "correlated_errors" not in model.fit(cov_type=default.cov_type).flags


def test_independent_errors_seldom_raise_it_even_if_they_are_unequal_and_the_firms_few():
    raised = 0
    for seed in range(150):
        data = balanced(*[(8, 20), (40, 10), (100, 3)][seed % 3], seed)
        data["y"] = data.x + (data.y - data.x) * np.exp(data.x * (seed % 2)) + 9 * (data.index % 23 == 0)
        raised += "correlated_errors" in F("y ~ x | firm + year", data).fit().flags
    assert raised <= 1


def test_a_covariance_past_its_size_is_refused_before_the_fit(monkeypatch):
    data = balanced(600, 4).assign(other=lambda d: d.index % 599)
    monkeypatch.delattr(regression, "fit")
    for options in ({"cov_type": "HC3"}, {"cov_type": "CR3", "cov_kwds": {"groups": "year"}}):
        with pytest.raises(ValueError, match="is not available at this size"):
            F("y ~ x | firm + other", data).fit(**options)


@pytest.mark.parametrize("factors", ["firm", "year + firm", "firm + year + region"])
@pytest.mark.parametrize("options", [{}, {"M": "ls", "var_weights": "z"}, {"M": "bisquare"}], ids=str)
def test_prediction_intervals_are_those_of_the_dummies(factors, options):
    data = panel(size=9)
    written = " + ".join(f"C({name})" for name in factors.split(" + "))
    fits = [F(formula, data, **options).fit() for formula in (f"y ~ x + z | {factors}", f"y ~ x + z + {written}")]
    for new in (None, data.assign(year=data.year.to_numpy()[::-1], x=data.x + 3)):
        assert_allclose(*(fit.get_prediction(new).summary_frame() for fit in fits), rtol=1e-5, atol=1e-5)


def test_also_by_conjugate_gradients_and_beyond_those_with_a_warning(monkeypatch):
    data = panel(200, size=6)
    exact = F("y ~ x | firm + year", data).fit().get_prediction(data[:50]).se_mean
    monkeypatch.setattr("robustlm._core.absorbed.dummies.MOST_DENSE", 0)
    result = F("y ~ x | firm + year", data).fit()
    assert_allclose(result.get_prediction(data[:50]).se_mean, exact, rtol=1e-5)
    with pytest.warns(Warning, match="as balanced"):
        result.get_prediction()


@pytest.mark.parametrize("factors", ["year + industry + firm", "firm + year + industry", "industry + year + firm"])
def test_a_firm_in_another_firms_industry_has_no_prediction(factors):
    data = balanced().assign(industry=lambda d: d.firm % 4)
    result = F(f"y ~ x | {factors}", data).fit()
    assert result.predict(data).notna().all()
    with pytest.warns(Warning, match="not estimable"):
        assert result.predict(data[:3].assign(industry=[0, 1, 2])).isna().tolist() == [False, True, True]


@pytest.mark.parametrize("formula", ["y ~ x | firm", "y ~ x + C(firm)"])
def test_an_unknown_level_can_be_nan(formula):
    data = balanced()
    result = F(formula, data, subset=data.firm > 0).fit()
    with pytest.raises(ValueError, match="unknown='nan'"):
        result.predict(data)
    assert_allclose(result.predict(data, unknown="nan"), result.fittedvalues.reindex(data.index))
    assert np.isnan(result.get_prediction(data, unknown="nan").se_obs).sum() == 10
