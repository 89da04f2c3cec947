"""Replicated rows: rejected values of a numeric predictor, and the outlier test under frequency weights."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from robustlm import RobustLM
from tests.expected_flags import expect, raises_flag
from tests.helpers import frame
from tests.remedy_data import calibration

F = RobustLM.from_formula


def test_a_rejected_standard_is_named_however_the_rows_are_given():
    data = calibration().assign(w=1 + np.arange(24) % 2, run=np.arange(24) % 2)
    models = [
        F("y ~ conc", data, estimator="mm"),
        F("y ~ conc", data[::-1], estimator="mm"),
        F("y ~ conc", dd.from_pandas(data, 5), estimator="mm"),
        F("y ~ conc", data, estimator="mm", sampling_weights="w"),
        F("y ~ conc", data, estimator="mm", var_weights="w"),
        F("y ~ conc | run", data, estimator="mm"),
        F("y ~ poly(conc, 1)", data, estimator="mm"),
        RobustLM(data.y, data[["conc"]].assign(const=1), estimator="mm"),
    ]
    for model in models:
        assert "'conc' = 100, 4 of 4 rows" in expect("level_rejected", model.fit)[1]
    assert ", 6 of 6 rows" in expect("level_rejected", F("y ~ conc", data, estimator="mm", freq_weights="w").fit)[1]


def test_stray_outliers_among_replicates_are_not_flagged():
    data = calibration(np.inf)
    data.loc[[3, 9, 10], "y"] += 30
    expect("", F("y ~ conc", data, estimator="mm").fit)
    models = [F("y ~ conc", calibration(np.inf, seed), estimator="mm") for seed in range(100)]
    assert not any(raises_flag("level_rejected", model.fit) for model in models)


def test_each_of_many_calibrations_has_the_flag_of_its_single_fit():
    data = pd.concat([calibration(80 if run % 2 else np.inf, run).assign(run=run) for run in range(6)])
    with pytest.warns(UserWarning, match="'conc' = 100"):
        many = F("y ~ conc", data, estimator="mm").fit_groups("run")
    assert ["level_rejected" in flags for flags in many.flags] == [False, True] * 3


@pytest.mark.parametrize("method", ["holm", "bonferroni", "sidak", "fdr_bh", "fdr_by"])
def test_the_outlier_test_under_frequencies_is_that_of_the_repeated_rows(method):
    data = frame(60).assign(w=lambda d: (d.index + 1) % 5)
    weighted = F("y ~ x + z + g", data, freq_weights="w").fit().outlier_test(method)
    repeated = F("y ~ x + z + g", data.loc[data.index.repeat(data.w)]).fit().outlier_test(method)
    assert_allclose(weighted.adj_p[repeated.index], repeated.adj_p, rtol=1e-4)
    assert weighted.adj_p[data.w == 0].isna().all() and weighted.outlier.any()


def test_sampling_weights_do_not_add_tests():
    table = F("y ~ x + z + g", frame(60).assign(w=lambda d: d.z + 5), sampling_weights="w").fit().outlier_test()
    assert_allclose(table.adj_p.min(), 60 * table.unadj_p.min())


def test_huge_frequencies_need_holms_method():
    result = F("y ~ x + z + g", frame(60).assign(w=10**9), freq_weights="w").fit()
    table = result.outlier_test()
    assert_allclose(table.adj_p.min(), 6e10 * table.unadj_p.min())
    with pytest.raises(ValueError, match="too many. Use method='holm'"):
        result.outlier_test("fdr_bh")
