import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from robustlm import RobustLM
from tests.helpers import arrays, frame, panel

me = pytest.importorskip("marginaleffects", reason="It needs a later NumPy than our oldest.")
COLUMNS = ["estimate", "std_error", "p_value", "conf_low", "conf_high"]


def values(table):
    return np.column_stack([table[name] for name in COLUMNS])


@pytest.mark.may_warn("few_clusters")
@pytest.mark.parametrize(
    "options", [{}, {"use_t": False}, {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}], ids=str
)
def test_slopes_and_hypotheses_have_our_covariance_and_degrees_of_freedom(options):
    result = RobustLM.from_formula("y ~ g + x + z", frame(), estimator="mm").fit(**options)
    model, table = result.to_marginaleffects(), result.tidy()[COLUMNS]
    for found in (me.avg_slopes(model, eps_vcov=1e-2), me.avg_comparisons(model)):
        assert_allclose(values(found), table[1:], rtol=1e-6, atol=1e-12)
    assert_allclose(values(me.hypotheses(model)), table, rtol=1e-5, atol=1e-12)
    assert_allclose(me.hypotheses(model, "x = z")["std_error"], result.t_test("x = z").sd, rtol=1e-5)
    assert_allclose(me.hypotheses(model, joint="^g")["statistic"], result.f_test(np.eye(5)[1:3]).fvalue)
    assert_allclose(me.hypotheses(model, vcov="HC3")["std_error"], result.get_robustcov_results("HC3").bse, rtol=1e-5)


def test_transforms_and_factors():
    data = frame().assign(n=lambda d: d.firm % 3, on=lambda d: d.z > 3, count=lambda d: d.firm, group=1)
    data = data.assign(g=pd.Categorical(data.g, list("cab")), junk=[[1]] * 120).rename(columns={"z": "my z"})
    data.loc[3, "x"] = np.nan
    formula = "y ~ center(x) * g + bs(`my z`, df=4) + C(n) + on + np.log(count + 1)"
    result = RobustLM.from_formula(formula, data, subset=data.firm > 0).fit()
    model, rows = result.to_marginaleffects(), data.loc[result.resid.index]
    expected = result.get_prediction(rows).summary_frame().iloc[:, :4]
    assert_allclose(values(me.predictions(model))[:, [0, 1, 3, 4]], expected, rtol=1e-5, atol=1e-6)

    def change(name, low, high):
        return (result.predict(rows.assign(**{name: high})) - result.predict(rows.assign(**{name: low}))).mean()

    found = me.avg_comparisons(model, variables=["count", "g", "n", "on", "x"])
    assert list(found["contrast"][1:3]) == ["a - c", "b - c"]
    steps = [
        ("count", rows["count"] - 0.5, rows["count"] + 0.5),
        ("g", "c", "a"),
        ("g", "c", "b"),
        ("n", 0, 1),
        ("n", 0, 2),
    ]
    steps += [("on", False, True), ("x", rows.x - 0.5, rows.x + 0.5)]
    assert_allclose(found["estimate"], [change(*step) for step in steps])
    slopes = me.avg_slopes(model, variables="x", by="g")
    assert_allclose(slopes["estimate"][0], result.params["center(x)"], rtol=1e-6)
    grid = me.datagrid(model=model, g=["b"], n=[2])
    assert_allclose(me.predictions(model, newdata=grid)["estimate"], result.predict(grid.to_pandas()))
    assert len(me.comparisons(model, variables="x")["estimate"]) == len(rows)


def test_fits_without_a_formula():
    data = frame()
    for result in (RobustLM(*arrays()).fit(), RobustLM(data.y, sm.add_constant(data[["x", "z"]])).fit()):
        assert_allclose(
            me.avg_slopes(result.to_marginaleffects())["estimate"], np.asarray(result.params)[1:], rtol=1e-6
        )
        assert_allclose(me.predictions(result.to_marginaleffects())["estimate"], result.fittedvalues)


def test_a_loaded_result_asks_for_its_data():
    loaded = pickle.loads(pickle.dumps(RobustLM.from_formula("y ~ x + g", frame()).fit()))
    with pytest.raises(ValueError, match="data="):
        loaded.to_marginaleffects()
    assert_allclose(me.predictions(loaded.to_marginaleffects(frame()))["estimate"], loaded.fittedvalues)


def test_absorbed_effects_are_refused():
    with pytest.raises(ValueError, match=r"Absorbed effects.*C\(\.\.\.\)"):
        RobustLM.from_formula("y ~ x | firm", panel(), M="ls").fit().to_marginaleffects()


def test_a_term_that_reads_other_rows_is_refused():
    with pytest.raises(ValueError, match="depends on other rows"):
        RobustLM.from_formula("y ~ I(x - x.mean())", frame()).fit().to_marginaleffects()


@pytest.mark.may_warn("rank_deficient")
@pytest.mark.filterwarnings("ignore:invalid value")
def test_dependent_columns_cost_only_their_own_errors():
    result = RobustLM.from_formula("y ~ x + x2 + z", frame().assign(x2=lambda d: 2 * d.x)).fit()
    model = result.to_marginaleffects()
    for found in (me.avg_slopes(model), me.avg_comparisons(model), me.hypotheses(model)[1:]):
        assert_allclose(found["std_error"], result.bse.iloc[1:], rtol=1e-3)
    assert np.isnan(me.avg_slopes(model, variables="x")["estimate"][0])
    assert_allclose(me.predictions(model)["std_error"], result.get_prediction().se_mean, rtol=1e-5)
    assert_allclose(me.hypotheses(model, joint="z")["statistic"], result.tvalues["z"] ** 2)


@pytest.mark.may_warn("single_row_level")
@pytest.mark.filterwarnings("ignore:.*undefined for 1 row", "ignore:invalid value")
def test_a_level_without_a_variance_costs_only_its_own_error():
    data = frame()
    data.loc[5, "g"] = "d"
    result = RobustLM.from_formula("y ~ g + x", data).fit(cov_type="HC1")
    assert result.bse.isna().sum() == 1
    assert_allclose(me.avg_comparisons(result.to_marginaleffects())["std_error"], result.bse.iloc[1:], rtol=1e-4)


def test_a_computed_response_is_not_taken_for_a_predictor():
    assert RobustLM.from_formula("np.log(z) ~ x", frame()).fit().to_marginaleffects().find_response() == "np.log(z)"
