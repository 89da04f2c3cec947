"""A level whose rows are all alike says nothing about the slopes or the scale."""

import pickle

import dask.dataframe as dd
import numpy as np
import pytest
from numpy.testing import assert_allclose

from robustlm import RobustLM
from tests.helpers import ESTIMATORS, balanced

FORMS = ["y ~ x | firm", "y ~ x + C(firm)"]


def idle(firms=50, years=6):
    """The last two fifths of the firms have nothing but zeros."""
    data = balanced(firms, years).assign(w=lambda d: 1 + d.index % 3)
    data.loc[data.firm >= 0.6 * firms, ["x", "y"]] = 0.0
    return data, data[data.firm < 0.6 * firms]


@pytest.mark.parametrize("formula", FORMS)
@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("weights", [None, "freq_weights", "var_weights", "sampling_weights"])
def test_the_fit_is_that_without_them(formula, estimator, weights):
    options = {"estimator": estimator, **({weights: "w"} if weights else {})}
    whole, rest = (RobustLM.from_formula(formula, rows, **options).fit() for rows in idle(10, 30))
    whole = pickle.loads(pickle.dumps(whole))
    for name in ("scale", "design_scale", "rsquared", "rsquared_adj", "df_resid"):
        assert_allclose(getattr(whole, name), getattr(rest, name), rtol=1e-6)
    for pair in ((whole, rest), [fit.get_robustcov_results("HC1") for fit in (whole, rest)]):
        assert_allclose(*(fit.conf_int().loc["x"] for fit in pair), rtol=1e-6)
    assert_allclose(whole.resid, np.r_[rest.resid, np.zeros(120)], atol=1e-6)
    assert whole.nobs == (600 if weights == "freq_weights" else 300) and "tied_rows" not in whole.flags
    assert "Set Aside as Tied" in str(whole.summary()) and whole.get_influence().summary_frame().notna().all(axis=None)


@pytest.mark.may_warn("correlated_errors", "rejected_leverage", "tied_rows")
def test_effects_and_dummies_agree_on_tests_and_predictions():
    data = idle()[0]
    (absorbed, small), (dummies, plain) = (
        [RobustLM.from_formula(text, data).fit() for text in (formula.replace("x", "x + w"), formula)]
        for formula in FORMS
    )
    assert_allclose(absorbed.compare_tau_test(small), dummies.compare_tau_test(plain), rtol=1e-5)
    assert_allclose(*(fit.get_prediction(data[::7]).summary_frame() for fit in (small, plain)), atol=1e-6)


def test_on_many_rows_and_on_dask():
    data, rest = idle(10, 4000)
    fits = [RobustLM.from_formula(FORMS[1], rows).fit() for rows in (rest, data, dd.from_pandas(data, 3))]
    assert_allclose([fit.scale for fit in fits], fits[0].scale, rtol=1e-6)


def test_a_single_row_with_a_frequency_is_such_a_level_under_two_factors_too():
    data = balanced(60, 5).query("firm < 30 or year == firm % 5").assign(f=lambda d: 1 + (d.firm >= 30))
    whole, rest = (
        RobustLM.from_formula("y ~ x | firm + year", rows, freq_weights="f").fit() for rows in (data, data[data.f == 1])
    )
    assert_allclose([whole.scale, *whole.bse], [rest.scale, *rest.bse], rtol=1e-6)
    assert_allclose(whole.predict(data)[data.f == 2], data.y[data.f == 2])


def test_least_squares_keeps_them_and_so_do_ties_that_chance_explains():
    assert RobustLM.from_formula(FORMS[0], idle()[0], M="ls").fit().df_resid == 300 - 51
    coarse = balanced(40, 2).assign(y=lambda d: d.y.round())
    assert RobustLM.from_formula("y ~ C(firm)", coarse).fit(scale_est="chi").df_resid == 40


@pytest.mark.may_warn("rejected_leverage")
@pytest.mark.parametrize("formula", ["y ~ x | firm + year", "y ~ x + C(firm) + C(year)", "y ~ x + year | firm"])
def test_where_they_cannot_be_set_aside_they_are_flagged(formula):
    carried = balanced()
    carried.loc[(carried.firm < 20) & (carried.year > 2), ["x", "y"]] = np.nan
    for data in (idle()[0], carried.ffill()):
        with pytest.warns(Warning, match="'(C.)?firm.?'.*have the same response"):
            assert "tied_rows" in RobustLM.from_formula(formula, data).fit().flags
    assert not RobustLM.from_formula(formula, balanced().round()).fit().flags
