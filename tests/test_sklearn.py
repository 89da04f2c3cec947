import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from robustlm import RobustLM
from robustlm.robust_cov import RobustCov
from robustlm.sklearn import RobustCovariance, RobustRegressor
from tests.helpers import arrays, frame, same_fit


@pytest.mark.may_warn("influential_rows", "zero_scale")
@pytest.mark.filterwarnings("ignore:Skipping check check_array_api_input")
@pytest.mark.parametrize(
    ("estimator", "check", "reason", "words"),
    [
        (RobustRegressor(), "check_sample_weight_equivalence_on_dense_data", "more columns than rows", "Too few rows"),
        (RobustCovariance(), "check_estimators_dtypes", "half of a column is one integer", "has one value in"),
    ],
)
def test_the_checks_of_scikit_learn(estimator, check, reason, words):
    outcomes = check_estimator(estimator, expected_failed_checks={check: reason})
    assert all(words in str(outcome["exception"]) for outcome in outcomes if outcome["status"] == "xfail")
    assert sum(outcome["status"] == "passed" for outcome in outcomes) > 40


def test_the_regressor_is_the_fit():
    data = frame().rename(index="r{}".format)
    model = RobustRegressor().fit(data[["x", "z"]], data.y, data.firm)
    expected = RobustLM.from_formula("y ~ x + z", data, estimator="mm", freq_weights="firm").fit()
    same_fit(model.results_, expected)
    assert_allclose([model.intercept_, *model.coef_, model.scale_], [*expected.params, expected.scale], rtol=1e-6)
    assert_allclose(
        [model.weights_, model.predict(data[["x", "z"]])], [expected.weights, expected.fittedvalues], atol=1e-6
    )
    assert list(model.results_.params.index) == ["const", "x", "z"]
    y, x = arrays()
    plain = RobustRegressor("m", "hampel", "chi", fit_intercept=False).fit(x, y)
    assert_array_equal([plain.intercept_, *plain.coef_], [0, *RobustLM(y, x, "hampel").fit(scale_est="chi").params])


@pytest.mark.parametrize("unit", [0.05, 1 / 300, 1e-12, 7.3])
def test_of_weights_that_are_not_whole_only_the_proportions_matter(unit):
    y, x = arrays(300, 2, outliers=0)
    x[:60, 1], y[:60] = x[:60, 1] + 8, y[:60] - 8
    uneven = np.random.default_rng(0).uniform(0.5, 2, 300)
    for weights, same in ((np.ones(300), None), (uneven, uneven)):
        found, expected = (RobustRegressor().fit(x[:, 1:], y, given) for given in (unit * weights, same))
        assert_allclose([*found.coef_, found.scale_], [*expected.coef_, expected.scale_], rtol=1e-6)
        assert abs(found.coef_[0] - 1) < 0.2


@pytest.mark.filterwarnings("ignore:freq_weights are not all whole")
def test_weights_that_leave_too_few_rows_are_named():
    data = frame().assign(share=1 / 120, two=lambda d: d.index < 2)
    with pytest.raises(ValueError, match="freq_weights.*add up to n = 1 .*sampling_weights"):
        RobustLM.from_formula("y ~ x", data, freq_weights="share")
    with pytest.raises(ValueError, match="zeros in var_weights leave n = 2 of the 120"):
        RobustLM(data.y, data[["x", "z"]], var_weights=data.two)
    with pytest.raises(ValueError, match="sample_weight is negative"):
        RobustRegressor().fit(data[["x"]], data.y, -data.z)


def test_a_search_over_a_pipeline_prefers_the_robust_fit():
    y, x = arrays(300, outliers=0.2)
    grid = {"robustregressor__M": ["ls", "bisquare"]}
    pipeline = make_pipeline(StandardScaler(), RobustRegressor("m"))
    search = GridSearchCV(pipeline, grid, scoring="neg_median_absolute_error").fit(x[:, 1:], y)
    assert search.best_params_ == {"robustregressor__M": "bisquare"}


def test_the_covariance_is_the_fit_and_detects_outliers():
    data = frame()[["x", "z", "y"]]
    model, expected = RobustCovariance(alpha=0.01).fit(data), RobustCov(data, "mcd").fit()
    assert_allclose([model.location_, *model.covariance_], [expected.location, *expected.cov.to_numpy()])
    assert_allclose(model.precision_ @ model.covariance_, np.eye(3), atol=1e-12)
    assert_allclose(model.mahalanobis(data), expected.distances**2)
    assert_array_equal([model.predict(data) == -1, model.decision_function(data) < 0], [expected.outliers(0.01)] * 2)
    assert (make_pipeline(StandardScaler(), RobustCovariance()).fit_predict(data)[::12] == -1).all()
    assert np.isfinite(GridSearchCV(RobustCovariance(), {"weights": ["mcd", "t"]}, cv=3).fit(data).best_score_)
