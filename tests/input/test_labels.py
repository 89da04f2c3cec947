"""Factors, absorbed effects and clusters have one rule for their labels, and columns one for their precision."""

import datetime

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from robustlm import RobustLM
from robustlm.robust_cov import RobustCov
from tests.helpers import ESTIMATORS, balanced

F = RobustLM.from_formula
DAYS = [pd.Timestamp("2020-01-01") + pd.Timedelta(days=i) for i in range(40)]
NAMES = [f"f{i}" for i in range(40)]


def spoilt(labels, odd):
    data = balanced()
    values = [labels[i] for i in data.firm]
    return data.assign(lab=pd.Series([odd] * 3 + values[3:], dtype=float if isinstance(odd, float) else object))


USES = {
    "absorbed": lambda data, name: F(f"y ~ x | {name}", data).fit(),
    "cell": lambda data, name: F(f"y ~ x | {name}:I(year > 4)", data).fit(),
    "cluster": lambda data, name: F("y ~ x", data).fit(cov_type="cluster", cov_kwds={"groups": name}),
}


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize(
    ("labels", "odd"),
    [
        (NAMES, "f0 "),
        (NAMES, "f0\xa0"),
        (NAMES, ""),
        (range(40), "0"),
        (DAYS, datetime.date(2020, 1, 1)),
        (range(40), 2.0**60),
    ],
    ids=["space", "unbreakable", "blank", "number", "date", "float"],
)
def test_lookalikes_are_refused_unless_they_are_meant(use, labels, odd):
    data = spoilt(labels, odd)
    with pytest.raises(ValueError, match=r"'lab' .*C\(lab\)"):
        USES[use](data, "lab")
    assert USES[use](data, "C(lab)").converged


@pytest.mark.parametrize("use", USES)
def test_another_case_warns(use):
    with pytest.warns(Warning, match="'lab' has the levels 'F0' and 'f0'"):
        USES[use](spoilt(NAMES, "F0"), "lab")


def test_also_as_arguments_and_on_dask():
    data = spoilt(NAMES, "f39 ")
    with pytest.raises(ValueError, match="'lab' has the levels.*factorize"):
        RobustLM(data.y, data[["x"]], absorb=data.lab)
    with pytest.raises(ValueError, match="'lab' has the levels"):
        USES["cluster"](dd.from_pandas(data, 3), "lab")
    assert_allclose(*(USES["cluster"](rows, "C(lab)").bse for rows in (data, dd.from_pandas(data, 3))))
    assert USES["absorbed"](data.assign(x=data.x.mask(data.index < 3)), "lab").nobs == 397  # not among the fit's rows


def test_losing_most_of_the_rows_is_flagged():
    data = balanced().assign(tax=lambda d: np.where(d.index < 20, d.index % 4, d.x))
    with pytest.warns(Warning, match="Only 20 of the 400 rows.*alone in their level of 'tax'"):
        assert "many_dropped" in F("y ~ x | tax", data).fit().flags
    with pytest.warns(Warning, match="201 were dropped for a missing value"):
        F("y ~ x", data.assign(x=data.x[:199])).fit()
    assert not F("y ~ x", data.assign(x=data.x[:200])).fit().flags


def with_explained(dtype):
    data, random = balanced(), np.random.default_rng(3)
    return data.assign(z=(50 + random.lognormal(size=40)[data.firm] + random.normal(size=10)[data.year]).astype(dtype))


@pytest.mark.parametrize("effects", ["| firm + year", "+ C(firm) + C(year)"])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_column_that_the_effects_explain_changes_nothing_in_any_precision(effects, dtype, estimator):
    data = with_explained(dtype)
    with pytest.warns(Warning, match="'z'"):
        result = F(f"y ~ x + z {effects}", data, estimator=estimator).fit(cov_type="H1")
    plain = F(f"y ~ x {effects}", data, estimator=estimator).fit(cov_type="H1")
    assert "rank_deficient" in result.flags and np.isnan(result.bse["z"]) and abs(result.params["z"]) < 10
    assert_allclose(result.conf_int().loc["x"], plain.conf_int().loc["x"], rtol=1e-3 if estimator == "mm" else 1e-5)
    assert_allclose(result.get_prediction(data).conf_int(), plain.get_prediction(data).conf_int(), atol=0.02)


def test_the_mcd_sees_it_too_and_powers_of_a_float32_are_not_dependent():
    data = balanced().assign(z=lambda d: d.x + 3 * d.y).astype("float32")
    with pytest.raises(ValueError, match="'z' can be computed from 'x', 'y'"):
        RobustCov(data[["x", "y", "z"]], "mcd").fit()
    assert not F("y ~ t + I(t**2) + I(t**3)", data.assign(t=2000 + 5 * data.x)).fit().flags


def test_one_rejected_level_among_many_that_are_absorbed_is_no_news():
    data = balanced(100, 4)
    data.loc[:1, "y"] += [50, -50]
    assert not F("y ~ x | firm", data, estimator="mm").fit().flags
    data.loc[data.firm < 10, "y"] += np.tile([50, -50, 0, 0], 10)
    with pytest.warns(Warning, match="Half or more"):
        F("y ~ x | firm", data, estimator="mm").fit()
