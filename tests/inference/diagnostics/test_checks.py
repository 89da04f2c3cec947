"""Warnings about rows and levels: each fires when it should, and stays quiet on healthy data."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import EstimationWarning

from robustlm import RobustLM
from tests.helpers import arrays, dataset


def table(n=200, seed=0):
    y, x = arrays(n, 4, seed, outliers=0.05)
    return pd.DataFrame({"y": y + x[:, 1], "a": x[:, 1], "b": x[:, 2], "c": x[:, 3]}).rename(index="r{}".format)


def flags(model, **options):
    return model.fit(**options).flags


def test_one_sentinel_is_named_with_the_coefficient_it_decides():
    data = table()
    without = RobustLM.from_formula("y ~ a + b + c", data.drop("r7")).fit().params["a"]
    data.loc["r7", "a"] = -999
    for rows in (data, dd.from_pandas(data, 3, sort=False)):
        with pytest.warns(EstimationWarning, match=f"'r7'.*'a'.* with it and {without:.4g} without.*'mm'"):
            assert RobustLM.from_formula("y ~ a + b + c", rows).fit().flags == ("influential_rows",)
    assert flags(RobustLM.from_formula("y ~ a + b + c", data, estimator="mm")) == ()
    assert flags(RobustLM.from_formula("y ~ a + b + c", data, estimator="mallows")) == ()


@pytest.mark.may_warn("influential_rows")
@pytest.mark.parametrize("n", [40, 1000, 60_000])
@pytest.mark.parametrize("sentinel", [-999, 12, 1e30])
@pytest.mark.parametrize("formula", ["y ~ a + b + c", "y ~ 0 + a + b", "y ~ I(a + 1e9) + b"])
def test_a_twentieth_of_the_rows_at_one_value(n, sentinel, formula):
    data = table(n)
    data.iloc[::20, 1] = sentinel
    assert "influential_rows" in flags(RobustLM.from_formula(formula, data))


def test_sentinels_in_two_columns_are_both_named():
    data = table()
    data.loc["r1", "a"], data.loc["r2", "b"] = -999, 9999
    with pytest.warns(EstimationWarning, match="(?=.*'r1')(?=.*'r2')(?=.*of 'a')(?=.*of 'b')"):
        RobustLM.from_formula("y ~ a + b + c", data).fit()


@pytest.mark.may_warn("influential_rows", "rejected_leverage")
@pytest.mark.parametrize("draw", ["standard_normal", "lognormal", "t3"])
@pytest.mark.parametrize("n", [30, 300])
def test_healthy_predictors_raise_no_alarm(draw, n):
    alarms = 0
    for seed in range(200):
        random = np.random.default_rng([seed, n])
        x = random.standard_t(3, (n, 3)) if draw == "t3" else getattr(random, draw)(size=(n, 3))
        y = x @ [1, 0, -0.2] + random.standard_t(4, n)
        alarms += "influential_rows" in flags(RobustLM(y, np.c_[np.ones(n), x]))
    assert alarms <= 2


def test_a_level_that_loses_half_its_rows_warns():
    model = RobustLM.from_formula("invest ~ value + capital + firm", dataset("grunfeld"), estimator="mm")
    with pytest.warns(EstimationWarning, match="Half or more of the rows with 'firm'"):
        assert model.fit().flags == ("level_rejected",)


def test_many_dummies_give_one_warning():
    level = np.arange(1200) // 2 % 600
    dummies = (level[:, None] == np.arange(60)) * 1.0
    y = np.random.default_rng(0).normal(size=1200) + 60 * (level < 60) * (np.arange(1200) % 2)
    with pytest.warns(EstimationWarning) as caught:
        result = RobustLM(y, np.c_[np.ones(1200), dummies]).fit()
    assert "level_rejected" in result.flags and len(caught) == len(result.flags)
