import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from robustlm import RobustLM, norms
from tests.helpers import ESTIMATORS, arrays, dataset, reference


@pytest.mark.may_warn("influential_rows")
@pytest.mark.parametrize("case", reference("design_scale"), ids=lambda case: case["data"])
def test_the_design_fit_is_lmrobs_smdm(case):
    model, expected = RobustLM.from_formula(case["formula"], dataset(case["data"]), estimator="mm"), case["design"]
    result = model.fit(scale_est="design")
    assert np.abs((result.params - expected["params"]) / expected["bse"]).max() < 1e-3
    assert_allclose([result.scale, model.fit().design_scale], expected["scale"], rtol=1e-4)


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("n", [40, 70_000])
def test_the_design_scale_solves_its_equation(estimator, n):
    y, x = arrays(n, 6)
    result = RobustLM(y, x, estimator=estimator).fit(cov_type="HC0")
    g = result.weights * (result.leverage_weights if estimator == "mallows" else 1)
    h = g * ((x @ np.linalg.inv((x.T * g) @ x)) * x).sum(axis=1)
    tau, weight = np.sqrt(1 - 0.9473684 * h) * (1 - 0.0900833 * h), norms.Bisquare(4.685061).weights
    z = np.linspace(-5, 5, 20_001)
    kappa, u = np.average(z * z, weights=weight(z) * stats.norm.pdf(z)), result.resid / (tau * result.design_scale)
    assert_allclose(np.average(u * u, weights=tau**2 * weight(u)), kappa, rtol=1e-8)


def test_prediction_intervals_cover_with_many_columns():
    covered = []
    for seed in range(150):
        y, x = arrays(190, 30, seed, outliers=0)
        low, high = RobustLM(y[:90], x[:90]).fit().get_prediction(x[90:]).conf_int(obs=True).T
        covered.append(np.mean((low < y[90:]) & (y[90:] < high)))
    assert 0.93 < np.mean(covered) < 0.96  # 0.89 with the MAD


def test_it_is_kept_without_the_rows():
    result = RobustLM(*arrays()).fit()
    expected = RobustLM(*arrays()).fit().design_scale
    result.remove_data()
    assert pickle.loads(pickle.dumps(result)).design_scale == expected != result.scale


def test_only_mm_can_be_fitted_at_it():
    with pytest.raises(ValueError, match="is for estimator='mm'"):
        RobustLM(*arrays()).fit(scale_est="design")
