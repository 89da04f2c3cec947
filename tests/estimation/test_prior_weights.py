import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from robustlm import RobustLM
from tests.helpers import ESTIMATORS, arrays, frame, same_fit

each_estimator = pytest.mark.parametrize("estimator", ESTIMATORS)
COVARIANCES = [
    ("H1", {}), ("average", {}), ("HC1", {}), ("HC3", {}), ("HAC", {"maxlags": 2}),
    ("cluster", {"groups": "firm"}), ("CR3", {"groups": "firm"}),
]  # fmt: skip


@pytest.mark.may_warn("few_clusters", "influential_rows", "rejected_leverage")
@each_estimator
@pytest.mark.parametrize("rule", [None, "chi"])
@pytest.mark.parametrize("formula", ["y ~ x + z + g", "y ~ scale(x) + poly(z, 2)", "y ~ bs(x, df=4)"])
def test_frequency_weights_equal_repeated_rows(estimator, rule, formula):
    data = frame().assign(f=np.random.default_rng(1).integers(1, 6, 120))
    weighted = RobustLM.from_formula(formula, data, estimator=estimator, freq_weights="f").fit(scale_est=rule)
    repeated = RobustLM.from_formula(formula, data.loc[data.index.repeat(data.f)], estimator=estimator).fit(
        scale_est=rule
    )
    for cov_type, keywords in COVARIANCES:
        same_fit(
            weighted.get_robustcov_results(cov_type, **keywords), repeated.get_robustcov_results(cov_type, **keywords)
        )
    for name in ("nobs", "df_resid", "rsquared", "rsquared_adj", "fvalue", "scale_constant", "design_scale"):
        assert_allclose(getattr(weighted, name), getattr(repeated, name), rtol=1e-6)
    assert_allclose(weighted.rfpe(), repeated.rfpe(), rtol=1e-6)
    assert [row[2:] for row in weighted.summary().tables[0].data[:5]] == [
        row[2:] for row in repeated.summary().tables[0].data[:5]
    ]


@each_estimator
def test_frequency_weights_on_many_rows(estimator):
    y, x = arrays(40_000)
    f = np.random.default_rng(1).integers(0, 4, len(y))
    same_fit(
        RobustLM(y, x, estimator=estimator, freq_weights=f).fit(),
        RobustLM(y.repeat(f), x.repeat(f, 0), estimator=estimator).fit(),
        1e-5,
    )


@each_estimator
def test_huge_frequencies_are_not_expanded(estimator):
    result = RobustLM(*arrays(), estimator=estimator, freq_weights=np.full(80, 10**12)).fit()
    assert result.nobs == 8e13 and result.bse.max() < 1e-6


@each_estimator
def test_variance_weights_equal_scaled_rows(estimator):
    y, x = arrays()
    root = np.random.default_rng(1).uniform(0.3, 3, 80)
    weighted = RobustLM(y, x, estimator=estimator, var_weights=root**2).fit(cov_type="HC3")
    scaled = RobustLM(y * root, x * root[:, None], estimator=estimator).fit(cov_type="HC3")
    same_fit(weighted, scaled)
    assert_allclose(weighted.resid, scaled.resid / root, atol=1e-6)
    assert_allclose(weighted.fittedvalues, x @ weighted.params)
    for name in ("weights", "sresid", "leverage_weights"):
        assert_allclose(getattr(weighted, name), getattr(scaled, name), atol=1e-6)


def test_variance_weights_under_least_squares_are_wls():
    y, x = arrays()
    v = np.random.default_rng(1).uniform(0.3, 3, 80)
    ours, theirs = RobustLM(y, x, "ls", var_weights=v).fit(), sm.WLS(y, x, v).fit()
    assert_allclose([*ours.bse, ours.rsquared, ours.fvalue], [*theirs.bse, theirs.rsquared, theirs.fvalue])
    assert_allclose(ours.get_prediction().summary_frame(), theirs.get_prediction().summary_frame())


@pytest.mark.may_warn("few_clusters")
@each_estimator
@pytest.mark.parametrize("kind", ["freq_weights", "var_weights"])
def test_a_zero_weight_drops_the_row_and_keeps_its_residual(estimator, kind):
    data = frame().assign(w=lambda d: (d.index >= 10) * 1.0)
    data.loc[3, "firm"] = np.nan
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}
    result = RobustLM.from_formula("y ~ center(x) + z", data, estimator=estimator, **{kind: "w"}).fit(**options)
    rest = RobustLM.from_formula("y ~ center(x) + z", data[10:], estimator=estimator).fit(**options)
    same_fit(result, rest)
    assert result.nobs == 110 and np.isfinite(result.weights).all()
    assert_allclose(result.resid, data.y - rest.predict(data), atol=1e-6)


@pytest.mark.parametrize("kind", ["freq_weights", "var_weights"])
def test_bad_weights_name_the_row_and_missing_ones_follow_missing(kind):
    data = frame().rename(index="r{}".format)
    weights = pd.Series(1.0, data.index)
    for value, word in ((-1, "negative"), (np.inf, "infinite")):
        weights["r7"] = value
        with pytest.raises(ValueError, match=f"{kind} is {word}.*row 'r7'"):
            RobustLM.from_formula("y ~ x", data, **{kind: weights[::-1]})
    weights["r7"] = np.nan
    assert "r7" not in RobustLM.from_formula("y ~ x", data, **{kind: weights}).fit().resid
    with pytest.raises(ValueError, match=f"{kind}.*missing.*row 'r7'"):
        RobustLM(data.y, data[["x"]], **{kind: weights})
