import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from robustlm import RobustLM
from tests.helpers import ESTIMATORS, arrays, frame, panel

FORMULA = "y ~ x + z + g"


def test_under_least_squares_it_is_that_of_ols():
    data = frame().rename(index="r{}".format)
    ours, theirs = RobustLM.from_formula(FORMULA, data, M="ls").fit(), smf.ols("y ~ x + z + C(g)", data).fit()
    influence, expected, order = ours.get_influence(), theirs.get_influence(), [0, 3, 4, 1, 2]
    assert_allclose(influence.hat_matrix_diag, expected.hat_matrix_diag)
    assert_allclose(influence.dfbeta, expected.dfbeta[:, order], atol=1e-12)
    assert_allclose(influence.dfbetas, (expected.dfbeta / theirs.bse.to_numpy())[:, order], atol=1e-12)
    assert_allclose(influence.cooks_distance, expected.cooks_distance)
    assert_allclose(influence.dffits[0], expected.dffits_internal[0])
    table = influence.summary_frame()
    assert list(table)[5:] == list(expected.summary_frame())[5:] and table.index.equals(data.index)
    assert_allclose(table[["dfb_x", "cooks_d"]].T, [influence.dfbetas[:, 1], influence.cooks_distance[0]])


@pytest.mark.parametrize("kind", ["freq_weights", "var_weights", "sampling_weights"])
def test_with_prior_weights_least_squares_loses_one_observation(kind):
    (y, x), weights = arrays(30), np.random.default_rng(0).integers(0, 4, 30)
    result = RobustLM(y, x, "ls", **{kind: weights}).fit()
    for i, change in enumerate(result.get_influence().dfbeta):
        fewer = weights.copy()
        fewer[i] = max(fewer[i] - 1, 0) if kind == "freq_weights" else 0
        assert_allclose(change, result.params - RobustLM(y, x, "ls", **{kind: fewer}).fit().params, atol=1e-9)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_one_step_is_near_a_refit_without_the_row(estimator):
    y, x = arrays(300, 3)
    result = RobustLM(y, x, estimator=estimator).fit()
    influence, options = result.get_influence(), {"estimator": estimator, "M": result.model.M}
    changes = []
    for i in range(40):
        kept = np.arange(300) != i
        given = None if result.leverage_fit is None else result.leverage_weights[kept]
        changes.append(
            result.params - RobustLM(y[kept], x[kept], leverage=given, **options).fit(scale_est=result.scale).params
        )
    assert np.linalg.norm(influence.dfbeta[:40] - changes) < 0.2 * np.linalg.norm(changes)
    g = result.weights * (result.leverage_weights if estimator == "mallows" else 1)
    assert_allclose(influence.hat_matrix_diag, g * ((x @ np.linalg.inv(x.T * g @ x)) * x).sum(axis=1))
    assert_allclose(influence.resid_studentized, result.outlier_table().studentized.sort_index())


def test_a_rejected_row_moves_nothing_however_far_out():
    y, x = arrays()
    x[0, 1] = 1e30
    table = RobustLM(y, x, estimator="mm").fit().get_influence().summary_frame()
    assert not table.loc[0, ["dfb_x1", "cooks_d", "hat_diag"]].any() and np.isfinite(table.to_numpy()).all()


def test_a_lone_row_leaves_the_others_as_they_are():
    data = frame()
    data.loc[0, "g"] = "d"
    with pytest.warns(Warning, match="'d'"):
        table = RobustLM.from_formula(FORMULA, data).fit().get_influence().summary_frame()
    without = RobustLM.from_formula(FORMULA, data[1:]).fit().get_influence().summary_frame()
    assert (table.hat_diag[0], table.cooks_d[0]) == (1, 0)
    assert_allclose(table[["dfb_x", "hat_diag"]][1:], without[["dfb_x", "hat_diag"]], atol=1e-7)


@pytest.mark.parametrize("weights", [None, "z"])
def test_absorbed_effects_give_what_dummies_give(weights):
    formulas = "y ~ x + z | firm + year", "y ~ x + z + C(firm) + C(year)"
    absorbed, dummies = (
        RobustLM.from_formula(formula, panel(), M="ls", var_weights=weights).fit().get_influence().summary_frame()
        for formula in formulas
    )
    pd.testing.assert_frame_equal(absorbed, dummies[list(absorbed)], atol=1e-7)


def test_dask_and_a_loaded_result_give_the_same():
    result = RobustLM.from_formula(FORMULA, frame(), estimator="mallows").fit()
    lazy = RobustLM.from_formula(FORMULA, dd.from_pandas(frame(), 3), estimator="mallows").fit().get_influence()
    expected = result.get_influence().summary_frame()
    assert_allclose(lazy.summary_frame().compute(), expected, atol=1e-6)
    assert_allclose(lazy.dfbetas.compute(), expected.iloc[:, :5], atol=1e-6)
    assert_allclose(lazy.cooks_distance[1].compute(), result.get_influence().cooks_distance[1])
    assert_allclose(pickle.loads(pickle.dumps(result)).get_influence().summary_frame(), expected)
