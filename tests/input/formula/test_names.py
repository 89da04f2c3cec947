"""Whose names a formula sees, how often it calls them, and what is said of other packages' ways to ask."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from robustlm import RobustLM
from tests.helpers import frame, panel, same_fit

F = RobustLM.from_formula


@pytest.mark.parametrize("term", ["center({}x)", "scale({}x, ddof=0)", "poly({}x, degree=2)", "cr({}x, df=3) - 1"])
@pytest.mark.parametrize("weights", [None, "firm"])
def test_a_transform_takes_its_data_by_name_too(term, weights):
    data = frame()
    data.loc[3, "x"] = np.nan
    keyword = "x=" if term.startswith(("poly", "cr")) else "data="
    named, plain = (F(f"y ~ {term.format(start)}", data, freq_weights=weights).fit() for start in (keyword, ""))
    same_fit(named, plain, 1e-12)
    assert_allclose(named.predict(data), plain.predict(data))
    assert_allclose(named.outlier_table().distance, plain.outlier_table().distance)


def test_a_transform_takes_its_data_by_name_on_dask():
    same_fit(F("y ~ scale(data=x)", dd.from_pandas(frame(), 2)).fit(), F("y ~ scale(x)", frame()).fit())


def test_absorbing_never_goes_through_the_callers_names():
    def broken(values):
        return 2 * values

    names = dict.fromkeys(["C", "Q", "I"], broken)
    data = panel().rename(columns={"year": "the year"})
    result = F("y ~ C(x) | firm + `the year`", data, eval_env=names).fit()
    same_fit(result, F("y ~ I(2 * x) | firm + `the year`", data).fit(), 1e-12)
    assert_allclose(result.predict(data), result.fittedvalues)
    pickle.dumps(F("y ~ x | firm", data, eval_env=names).fit())  # so it holds no local function


class Subclass(RobustLM):
    @classmethod
    def from_formula(cls, formula, data, **options):
        own = 3  # noqa: F841
        return super().from_formula(formula, data, **options)


def test_eval_env_says_whose_names_a_formula_sees():
    def wrapper(depth):
        power = 2  # noqa: F841
        return F("y ~ I(z**power)", frame(), eval_env=depth)

    power = 3  # noqa: F841
    models = [wrapper(0), wrapper(1), wrapper({"power": 4}), Subclass.from_formula("y ~ I(z**power)", frame())]
    models += [Subclass.from_formula("y ~ I(z**power)", frame(), eval_env=1)]
    models += [Subclass.from_formula("y ~ I(z**(own + power))", frame())]
    for model, expected in zip(models, [2, 3, 4, 3, 3, 6], strict=True):
        assert_allclose(model.exog[:, 1], frame().z ** expected)
    for bad, words in ((-1, "'power' is not a column"), ({}, "'power' is not"), (999, "outermost"), ("x", "eval_env")):
        with pytest.raises((ValueError, TypeError), match=words):
            wrapper(bad)


@pytest.mark.parametrize(
    "term", ["f(year)", "f(year) + center(x)", "poly(f(year), 2)", "I(f(year) ** 2)", "year.pipe(f)", "x | f(year)"]
)
@pytest.mark.parametrize("gap", [False, True])
@pytest.mark.parametrize("function", [lambda v: v - 1990, lambda v: v**7 % 11, lambda v: (v * 10**14 + 1) % 7])
def test_a_function_runs_at_most_twice_on_all_rows(term, gap, function):
    sizes = []

    def f(values):
        sizes.append(len(values))
        return function(values)

    data = frame().assign(year=lambda d: 2000 + d.firm)
    data.loc[3, "y"] = np.nan if gap else 0
    F(f"y ~ {term}", data)
    assert sizes.count(120) == 2


def test_a_function_that_would_overflow_still_does_not():
    def f(values):
        return values**7

    data = frame().assign(year=lambda d: 2000 + d.firm)
    assert_allclose(F("y ~ f(year)", data).exog[:, 1], data.year.astype(float) ** 7)


@pytest.mark.parametrize("formula", ["y ~ 1 | firm | x ~ z", "y ~ 1 | x ~ z", "y ~ 1 + [x ~ z]"])
def test_instruments_are_refused_by_name(formula):
    with pytest.raises(ValueError, match="instruments are not supported"):
        F(formula, frame())


@pytest.mark.parametrize("name", ["cluster", "groups"])
def test_another_way_to_ask_for_clusters_is_shown_ours(name):
    with pytest.raises(TypeError, match=r"fit\(cov_type='cluster', cov_kwds=\{'groups': 'g'\}\)"):
        F("y ~ x", frame()).fit(**{name: "g"})


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    ("column", "words"), [("g", "var_weights: 'g' is not numeric"), ("x", "the column 'x'.*negative")]
)
def test_bad_weights_are_named_by_argument_and_column(lazy, column, words):
    with pytest.raises((TypeError, ValueError), match=words):
        F("y ~ z", dd.from_pandas(frame(), 2) if lazy else frame(), var_weights=column)


def test_a_factor_of_times_does_not_depend_on_other_rows():
    """pandas prints a time of midnight in one way alone, and in another among other times."""
    data = frame().assign(t=lambda d: pd.Timestamp("2020") + pd.to_timedelta(d.firm % 3, "h"))
    result = F("y ~ C(t)", data).fit()
    assert_allclose(result.predict(data), result.fittedvalues)
