import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.imputation import mice

from robustlm import RobustLM
from tests.helpers import arrays, frame, panel

FORMULA = "y ~ x + z + g"


@pytest.fixture(params=["formula", "arrays", "integer names", "weights"])
def result(request):
    y, x = arrays()
    if request.param == "formula":
        model = RobustLM.from_formula(FORMULA, frame().rename(index="r{}".format), estimator="mm")
    elif request.param == "integer names":
        model = RobustLM(pd.Series(y * 3 - x[:, 2]), pd.DataFrame(x, columns=[3, 2, 1, 0]))
    else:
        model = RobustLM(y, x, var_weights=np.linspace(1, 4, 80) if request.param == "weights" else None)
    yield model.fit()
    plt.close("all")


def test_plot_ccpr_draws_the_coefficient_that_is_asked_for(result):
    x, y = sm.graphics.plot_ccpr(result, 1).axes[0].lines[0].get_data()
    assert_allclose([x, y - x * np.asarray(result.params)[1]], [result.model.exog[:, 1], result.resid], atol=1e-12)


def test_plot_fit_draws_the_prediction_intervals(result):
    bars = np.array(sm.graphics.plot_fit(result, 1).axes[0].collections[0].get_segments())[:, :, 1]
    assert_allclose(bars, result.get_prediction().conf_int(obs=True)[result.model.exog[:, 1].argsort()])


def test_the_grids_of_plots(result):
    assert_allclose(sm.graphics.plot_regress_exog(result, 1).axes[1].lines[0].get_ydata(), result.resid)
    assert len(sm.graphics.plot_ccpr_grid(result).axes) >= 3


def test_the_plots_of_influence(result):
    influence, panel = result.get_influence(), sm.graphics.influence_plot(result, criterion="dffits").axes[0]
    assert_allclose(panel.collections[0].get_offsets().T, [influence.hat_matrix_diag, influence.resid_studentized])
    assert str(result.outlier_table().index[0]) in [text.get_text() for text in panel.texts]
    assert_allclose(sm.graphics.plot_leverage_resid2(result).axes[0].lines[0].get_ydata(), influence.hat_matrix_diag)


@pytest.mark.parametrize("plot", [sm.graphics.influence_plot, sm.graphics.plot_leverage_resid2])
def test_the_plots_of_influence_label_the_same_rows_with_effects_as_with_dummies(plot):
    fits = [RobustLM.from_formula(formula, panel(size=7)).fit() for formula in ("y ~ x | firm", "y ~ x + C(firm)")]
    absorbed, dummies = ({text.get_text() for text in plot(fit).axes[0].texts} for fit in fits)
    plt.close("all")
    assert absorbed == dummies and 0 < len(absorbed) < 30


def test_plot_fit_has_the_same_intervals_with_effects_as_with_dummies():
    fits = [
        RobustLM.from_formula(f, panel(), M="ls", var_weights="z").fit() for f in ("y ~ x | firm", "y ~ x + C(firm)")
    ]
    assert_allclose(*(sm.graphics.plot_fit(fit, "x").axes[0].collections[0].get_segments() for fit in fits))
    plt.close("all")


@pytest.mark.may_warn("influential_rows")
def test_mice_pools_robust_fits():
    data = frame(300)[["y", "x", "z"]].astype(float)
    data.loc[5::9, "z"] = np.nan
    np.random.seed(0)  # noqa: NPY002  (MICE draws from the global generator)
    imputed = mice.MICEData(data)
    imputed.set_imputer("z", "x + y", model_class=RobustLM)
    pooled = mice.MICE("y ~ x + z", RobustLM, imputed, n_skip=1, init_kwds={"estimator": "mm"}).fit(2, 4)
    complete = RobustLM.from_formula("y ~ x + z", frame(300), estimator="mm").fit()
    assert (np.abs(pooled.params - complete.params) < 2 * complete.bse).all() and "RobustLM" in str(pooled.summary())


@pytest.mark.parametrize("cov", ["H1", "H2", "H3"])
def test_the_arguments_of_rlm(cov):
    y, x = arrays()
    ours, theirs = RobustLM(y, x).fit(cov=cov, use_t=False), sm.RLM(y, x).fit(cov=cov, conv="coefs", tol=1e-12)
    assert ours.cov_type == cov
    assert_allclose(ours.cov_params(scale=2), theirs.cov_params(scale=2), rtol=1e-5)
    other, rows = np.diag([1.0, 2, 3, 4]) + 0.5, np.eye(4)[1:3]
    assert_allclose(ours.cov_params(rows, cov_p=other), other[1:3, 1:3])
    assert_allclose(ours.t_test(rows, other).pvalue, theirs.t_test(rows, other).pvalue, rtol=1e-6)
    assert_allclose(ours.f_test(rows, cov_p=other).pvalue, theirs.f_test(rows, cov_p=other).pvalue, rtol=1e-6)
    assert_allclose(ours.wald_test(rows, cov_p=other).statistic, 2 * ours.f_test(rows, cov_p=other).fvalue)


def test_a_labelled_cov_p_is_matched_by_name_and_a_bad_one_is_refused():
    result = RobustLM.from_formula(FORMULA, frame()).fit()
    other = result.get_robustcov_results("HC3")
    assert_allclose(result.t_test("x = z", other.cov_params().iloc[::-1, ::-1]).sd, other.t_test("x = z").sd)
    for bad, words in (
        (np.eye(2), "each of 5"),
        (np.tri(5), "symmetric"),
        (other.cov_params().add_prefix("a"), "label"),
    ):
        with pytest.raises(ValueError, match=words):
            result.t_test("x = 0", cov_p=bad)


def test_an_argument_has_one_of_its_two_names():
    model = RobustLM.from_formula(FORMULA, frame())
    assert model.fit().t_test_pairwise(term_name="g").contrast_labels == ["b-a", "c-a", "c-b"]
    for call in (lambda: model.fit(cov="H2", cov_type="H3"), lambda: model.fit().t_test_pairwise("g", term_name="g")):
        with pytest.raises(TypeError, match="one"):
            call()


def test_anova_lm_points_to_the_tests_that_work():
    fits = [RobustLM.from_formula(formula, frame()).fit() for formula in ("y ~ x", FORMULA)]
    for given in (fits, fits[1:]):
        with pytest.raises(AttributeError, match="wald_test_terms.*compare_tau_test"):
            sm.stats.anova_lm(*given)
