"""The only row of a level is fitted exactly, and says nothing about the rest."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import EstimationWarning

from robustlm import RobustLM
from tests.helpers import ESTIMATORS, arrays, frame


def firms(n=100):
    """20 firms that share `n` rows, and 50 firms of one row, the first of which is the reference level."""
    random = np.random.default_rng(0)
    firm = np.r_[np.arange(n) % 20 + 50, np.arange(50)]
    data = pd.DataFrame({"firm": firm, "x": random.normal(size=n + 50), "w": random.uniform(0.5, 2, n + 50)})
    return data.assign(y=data.x + np.sin(firm) + random.normal(size=n + 50), era=data.index % 37)


@pytest.mark.may_warn("full_leverage", "single_row_level")
@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("weights", [{}, {"var_weights": "w"}, {"sampling_weights": "w"}], ids=str)
def test_the_rest_is_the_fit_without_them(estimator, weights):
    data, options = firms(300), {"cov_type": "HC1" if "sampling_weights" in weights else "H1"}
    whole, rest = (
        RobustLM.from_formula("y ~ x + C(firm)", rows, estimator=estimator, **weights).fit(**options)
        for rows in (data, data[:300])
    )
    assert "single_row_level" in whole.flags and (whole.nobs, whole.df_resid) == (350, rest.df_resid)
    for name in ("scale", "design_scale", "rsquared", "rsquared_adj"):
        assert_allclose(getattr(whole, name), getattr(rest, name), rtol=1e-6)
    assert_allclose(whole.resid, np.r_[rest.resid, np.zeros(50)], atol=1e-6)
    assert_allclose(whole.conf_int().loc["x"], rest.conf_int().loc["x"], rtol=1e-6)
    loaded = pickle.loads(pickle.dumps(whole))
    assert_allclose(*(fit.get_robustcov_results("HC1").bse["x"] for fit in (loaded, rest)), rtol=1e-6)
    assert whole.outlier_table().sort_index().studentized.isna().tolist() == [False] * 300 + [True] * 50


@pytest.mark.may_warn("single_row_level")
def test_on_many_rows():
    data = firms(40_000)
    whole, rest = (RobustLM.from_formula("y ~ x + C(firm)", rows).fit() for rows in (data, data[:40_000]))
    assert_allclose([whole.scale, whole.bse["x"]], [rest.scale, rest.bse["x"]], rtol=1e-6)


@pytest.mark.may_warn("single_row_level")
@pytest.mark.parametrize("formula", ["y ~ x + C(firm)", "y ~ 0 + C(firm) + x", "y ~ x + C(firm, Sum)"])
def test_under_least_squares_their_own_coefficients_are_those_of_ols(formula):
    data = firms()
    ours, ols = (
        RobustLM.from_formula(formula, data, M="ls", var_weights="w").fit(),
        smf.wls(formula, data, weights=data.w).fit(),
    )
    assert_allclose(ours.conf_int(), ols.conf_int().loc[ours.params.index], rtol=1e-7, atol=1e-9)
    assert_allclose(ours.fvalue, ols.fvalue)
    smaller = RobustLM.from_formula("y ~ x", data, M="ls", var_weights="w").fit()
    assert_allclose(
        ours.compare_tau_test(smaller)[1], ols.compare_f_test(smf.wls("y ~ x", data, weights=data.w).fit())[1]
    )


def test_a_total_row_is_named():
    data = frame()
    data.loc[120] = {"x": data.x.sum(), "z": data.z.sum(), "g": "Total", "firm": 0, "y": data.y.sum()}
    with pytest.warns(EstimationWarning, match="'g' = 'Total'"):
        assert RobustLM.from_formula("y ~ x + z + g", data).fit().flags == ("single_row_level",)


@pytest.mark.may_warn("full_leverage", "influential_rows", "single_row_level")
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_row_that_is_merely_far_out_is_not_alone(estimator):
    y, x = arrays()
    x[:, 3], x[0, 1] = np.arange(80) == 5, 1e9
    result = RobustLM(y, x, estimator=estimator).fit(cov_type="HC0")
    rest = RobustLM(np.delete(y, 5), np.delete(x, 5, axis=0)[:, :3], estimator=estimator).fit(cov_type="HC0")
    assert_allclose([*result.params[:3], result.scale], [*rest.params, rest.scale], rtol=1e-6)
    assert "1 row is alone" in result.summary().extra_txt


@pytest.mark.may_warn("rank_deficient", "single_row_level")
def test_beside_columns_that_are_dependent():
    data = frame().assign(g=lambda d: d.g.mask(d.index == 1, "d"))
    result, rest = (RobustLM.from_formula("y ~ g * x", rows).fit() for rows in (data, data.drop(1)))
    assert_allclose(result.bse[rest.bse.index], rest.bse, rtol=1e-6)
    assert_allclose(result.params, np.linalg.pinv(result.model.exog) @ result.fittedvalues, atol=1e-9)
    assert abs(result.resid[1]) < 1e-9 and result.bse.drop(rest.bse.index).isna().all()
