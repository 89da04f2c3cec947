"""A copy is all of the original, and what a user edits afterwards changes nothing."""

import copy
import pickle

import cloudpickle
import numpy as np
import pandas as pd
import pytest
from statsmodels.robust import norms as sm_norms

from robustlm import RobustLM, norms
from robustlm.robust_cov import Custom, RobustCov
from tests.helpers import frame, same_fit

CLUSTERED = {"cov_type": "CR3", "cov_kwds": {"groups": "firm"}}


def sent(value):
    """As joblib and Dask send it."""
    return pickle.loads(cloudpickle.dumps(value))


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, sent])
@pytest.mark.parametrize("norm", [norms.Custom(lambda t: np.tanh(t)), sm_norms.HuberT()], ids=["lambda", "statsmodels"])
def test_a_copy_of_a_model_fits_as_the_original_does(duplicate, norm):
    def half(values):
        return values / 2

    model = RobustLM.from_formula("y ~ half(x) + np.log(z)", frame(), M=norm)
    result = duplicate(model).fit(**CLUSTERED)
    same_fit(result, model.fit(**CLUSTERED), 1e-12)
    pd.testing.assert_series_equal(duplicate(result).predict(frame()), result.predict(frame()))


def test_a_deep_copy_of_a_result_is_whole_and_its_own():
    result = RobustLM.from_formula("y ~ x", frame()).fit()
    twin, expected = copy.deepcopy(result), result.get_robustcov_results("CR3", groups="firm")
    result.remove_data()
    same_fit(twin.get_robustcov_results("CR3", groups="firm"), expected, 1e-12)
    scatter = RobustCov(frame()[["x", "z"]], Custom(lambda t: 1, lambda t: 1)).fit()
    pd.testing.assert_series_equal(copy.deepcopy(scatter).weights, scatter.weights)


def test_editing_a_value_that_was_handed_out_changes_no_other():
    result = RobustCov(frame()[["x", "y"]].to_numpy()).fit()
    before = result.outliers()
    result.distances[:] = 99
    assert (result.outliers() == before).all() and not before.all()
    prediction = RobustLM.from_formula("y ~ x", frame()).fit().get_prediction()
    table = prediction.summary_frame().copy()
    prediction.predicted_mean[:] = prediction.var_pred_mean[:] = 0
    pd.testing.assert_frame_equal(prediction.summary_frame(), table)


def test_editing_the_frame_does_not_change_later_cluster_errors():
    data = frame()[["x", "firm", "y"]].copy()
    results = [RobustLM.from_formula("y ~ x", data).fit(), RobustLM(data.y, data[["x", "firm"]]).fit()]
    before = [result.get_robustcov_results("CR3", groups="firm") for result in results]
    data.loc[:60, "firm"] = 0
    for result, expected in zip(results, before, strict=True):
        same_fit(result.get_robustcov_results("CR3", groups="firm"), expected, 1e-12)
