"""Factors and splines inside lags, differences and event studies."""

import dask.dataframe as dd
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tools.sm_exceptions import ValueWarning

from robustlm import RobustLM
from tests.helpers import balanced

F = RobustLM.from_formula
PANEL = {"unit": "firm", "time": "year"}
DATA = balanced().assign(k=np.random.default_rng(1).integers(0, 3, 400), word=lambda d: d.k.map("abc".__getitem__))


@pytest.mark.parametrize(
    "term",
    [
        *("diff(C(k))", "diff(i(k, x))", "diff(lag(C(k)))", "diff(data=C(k))", "diff(word)", "I(C(k).diff())"),
        *("I(C(k) * x)", "I(-C(k))", "center(C(k))", "np.exp(C(k))", "I(2 * i(k, x))", "lag(i(k, x))", "C(i(k, x))"),
    ],
)
def test_a_factor_is_not_taken_for_a_number(term):
    with pytest.raises(ValueError, match="a factor"):
        F(f"y ~ {term}", DATA, **PANEL)


def test_the_difference_of_one_level_and_the_lag_of_a_factor_work():
    model = F("y ~ 0 + diff(k == 2) + diff((k == 2) * x)", DATA, **PANEL)
    columns = DATA.assign(a=1.0 * (DATA.k == 2), b=(DATA.k == 2) * DATA.x).groupby("firm")[["a", "b"]].diff()
    assert_allclose(model.exog, columns.dropna())
    assert_array_equal(F("y ~ lag(C(k))", DATA, **PANEL).exog, F("y ~ C(lag(k))", DATA, **PANEL).exog)


@pytest.mark.parametrize("when", [PANEL, {}], ids=["by time", "by position"])
def test_a_spline_can_be_lagged_and_differenced(when):
    spline = "bs(x, knots=[0], lower_bound=-5, upper_bound=5)"
    basis, rows = F(f"y ~ 0 + {spline}", DATA).exog, np.flatnonzero(DATA.year if when else DATA.index)
    assert_allclose(F(f"y ~ 0 + lag({spline})", DATA, **when).exog, basis[rows - 1])
    assert_allclose(F(f"y ~ 0 + diff({spline})", DATA, **when).exog, basis[rows] - basis[rows - 1])
    for term in ("lag(bs(x, df=4))", "lag(cr(x, df=4))", "diff(bs(x, df=4))"):
        assert F(f"y ~ 0 + {term}", DATA, **when).exog.shape == (len(rows), 4)


EVENTS = DATA.assign(start=(4 + DATA.firm % 3).where(DATA.firm < 25), rel=lambda d: d.year - d.start)


@pytest.mark.parametrize(
    "term",
    [
        *("i(rel, ref=-1)", "i(rel, ref=[-1, -6])", "i(year - start, ref=-1)", "i(rel)", "i(rel, x, ref=-1)"),
        *("i(np.where(rel < -3, -3, rel), ref=-1)", "C(rel, Treatment(-1))", "C(rel, Treatment(reference=-1))"),
    ],
)
def test_dropping_never_treated_units_warns_with_a_term_that_keeps_them(term):
    with pytest.warns(ValueWarning, match="150 row.*never-treated.*control group") as caught:
        dropped = F(f"y ~ {term} | firm + year", EVENTS)
    better = str(caught[0].message).rpartition("level: ")[2].removesuffix(".")
    kept = F(f"y ~ {better} | firm + year", EVENTS)
    assert kept.exog.shape == (400, dropped.exog.shape[1]) and not kept.exog[250:].any()


def test_never_treated_units_are_noticed_on_dask():
    with pytest.warns(ValueWarning, match=r"150 row.*i\(rel.fillna\(-1\), ref=-1\)"):
        F("y ~ i(rel, ref=-1)", dd.from_pandas(EVENTS, 4))


def test_other_missing_levels_raise_nothing():
    gapped = EVENTS.assign(k=EVENTS.k.where(EVENTS.firm > 0), word=EVENTS.word.where(EVENTS.firm > 0))
    for term in ("i(k, ref=0)", "i(word, ref='a')", "C(k - 1)"):
        assert len(F(f"y ~ {term}", gapped).endog) == 390
    assert len(F("y ~ i(lag(k - 1), ref=-1)", DATA, **PANEL).endog) == 360
    assert len(F("y ~ i(rel, ref=-1)", EVENTS, subset=EVENTS.firm < 25).endog) == 250
    assert len(F("y ~ i(rel, ref=-1)", EVENTS.assign(y=EVENTS.y.where(EVENTS.firm < 25))).endog) == 250
