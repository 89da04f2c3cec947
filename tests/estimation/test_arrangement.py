"""A fit is a function of the data: the order of the rows, terms, levels and absorbed factors does not change it."""

import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from robustlm import RobustLM
from robustlm._core import Block, MemoryRows, find_basis
from robustlm.sklearn import RobustRegressor

MODELS = [{"estimator": "mm"}] + [
    {"estimator": name, "M": norm} for name in ("m", "mallows", "schweppe") for norm in ("huber", "bisquare")
]
TERMS = ["year", "size", "x", "g", "h"]


def table(seed, n, rounded=False):
    """Calendar years, a skewed predictor, rare levels, levels of two rows that disagree, and two rival populations."""
    random = np.random.default_rng(seed)
    g = np.minimum(random.geometric(0.35, n), 12)
    g[:6] = [20, 20, 21, 21, 22, 22]
    data = pd.DataFrame({"year": random.integers(1960, 1980, n), "size": random.lognormal(0, 1.5, n)})
    data = data.assign(x=random.normal(size=n), g=g, h=random.integers(0, 4, n), firm=random.integers(0, 20, n))
    slope = np.where(random.random(n) < 0.45, -2, 2)
    data["y"] = 0.1 * data.year + slope * data.x + np.sqrt(data["size"]) + np.sin(g) + random.standard_t(2, n) / 2
    data.loc[[0, 2, 4], "y"] += [6, 15, 60]
    if rounded:
        data = data.round()
    return data.astype({"g": "category", "h": "category", "firm": "category"})


def rearranged(data, seed):
    random = np.random.default_rng(seed)
    factors = data.select_dtypes("category")
    recoded = {
        name: own.cat.reorder_categories(random.permutation(own.cat.categories)) for name, own in factors.items()
    }
    return data.assign(**recoded).sample(frac=1, random_state=seed)


def recorded(call):
    """These tables rightly raise flags, which differ from table to table and are not the subject here."""
    with warnings.catch_warnings(record=True):
        warnings.simplefilter("always", UserWarning)
        return call()


def fit(terms, data, model, absorbed=()):
    formula = "y ~ " + " + ".join(terms) + (" | " + " + ".join(absorbed) if absorbed else "")
    return recorded(lambda: RobustLM.from_formula(formula, data, **model).fit())


def assert_same(first, second):
    np.testing.assert_allclose(second.scale, first.scale, rtol=1e-5)
    assert (first.fittedvalues - second.fittedvalues).abs().max() < 1e-3 * first.scale


@pytest.mark.parametrize("model", MODELS, ids=lambda model: "-".join(model.values()))
@settings(max_examples=8)
@given(st.integers(0, 10**6), st.sampled_from([60, 300, 2600]), st.booleans(), st.permutations(TERMS))
def test_rows_terms_and_levels_can_be_reordered(model, seed, n, rounded, terms):
    data = table(seed, n, rounded)
    assert_same(fit(TERMS, data, model), fit(terms, rearranged(data, seed), model))


@pytest.mark.parametrize("model", MODELS, ids=lambda model: "-".join(model.values()))
@settings(max_examples=5)
@given(st.integers(0, 10**6), st.sampled_from([300, 2600]), st.booleans())
def test_absorbed_factors_can_be_reordered(model, seed, n, rounded):
    data = table(seed, n, rounded)  # there are as many firms as years, so neither is the larger factor
    first = fit(["size", "x", "h"], data, model, ["firm", "year", "g"])
    assert_same(first, fit(["h", "x", "size"], rearranged(data, seed), model, ["g", "year", "firm"]))


@pytest.mark.parametrize("model", [MODELS[0], MODELS[2]], ids=["mm", "bisquare"])
@pytest.mark.parametrize("rounded", [False, True])
def test_a_subsampled_fit_is_the_same_in_any_order_and_on_dask(model, rounded):
    data = table(1, 40_000, rounded)
    first, other = fit(TERMS, data, model), rearranged(data, 1)
    assert_same(first, fit(TERMS[::-1], other, model))
    lazy = fit(TERMS[::-1], dd.from_pandas(other.reset_index(drop=True), npartitions=3), model)
    np.testing.assert_allclose(lazy.params[TERMS[:3]], first.params[TERMS[:3]], rtol=1e-4)


@pytest.mark.parametrize("copies", [1, 40, 4000])
def test_the_subsample_holds_the_same_rows_in_any_order_and_stands_for_them_all(copies):
    random = np.random.default_rng(0)
    distinct = random.normal(size=(80_000 // copies, 3))
    values = np.vstack(
        [distinct.repeat(copies, axis=0), np.full((20_000, 3), 2.0 * (copies > 1))[: 20_000 * (copies > 1)]]
    )

    def sample(values, columns):
        block = Block(values[:, columns], values[:, 0].copy()).with_constant()
        return find_basis(MemoryRows(block), 0).by_content.rows.data

    first, second = sample(values, [1, 2]), sample(random.permutation(values), [2, 1])
    np.testing.assert_array_equal(np.sort(first.y), np.sort(second.y))
    assert len(first.y) < 17_000
    assert first.nobs == pytest.approx(16_000, rel=0.03)
    assert first.total(first.y) / first.nobs == pytest.approx(values[:, 0].mean(), abs=0.03)


def test_one_hot_columns_can_be_reordered():
    data = table(2, 400)
    x = pd.get_dummies(data[TERMS], dtype=float)
    other = x.sample(frac=1, random_state=0).iloc[:, ::-1]
    first = recorded(lambda: RobustRegressor(estimator="mm").fit(x, data.y))
    second = recorded(lambda: RobustRegressor(estimator="mm").fit(other, data.y[other.index]))
    np.testing.assert_allclose(second.predict(other), first.predict(x.loc[other.index]), atol=1e-4)


def test_groups_are_fitted_alike_in_any_order_and_on_their_own():
    data = table(3, 1200).assign(part=np.arange(1200) % 12)
    terms = ["year", "size", "x"]

    def by_group(terms, data):
        model = RobustLM.from_formula("y ~ " + " + ".join(terms), data, estimator="mm")
        return recorded(lambda: model.fit_groups("part")).params[["year", "size", "x"]]

    first = by_group(terms, data)
    np.testing.assert_allclose(by_group(terms[::-1], rearranged(data, 3)), first, rtol=1e-5)
    np.testing.assert_allclose(fit(terms, data[data.part == 5], MODELS[0]).params[terms], first.loc[5], rtol=1e-5)


@pytest.mark.parametrize("formula", ["y ~ x + C(g)", "y ~ x | g"])
@pytest.mark.parametrize("lazy", [False, True])
def test_a_level_with_all_its_rows_rejected_is_moved_onto_its_median(formula, lazy):
    """Huber's start leaves the four rows of the last level far from the fit, three of them on one side."""
    random = np.random.default_rng(0)
    data = pd.DataFrame({"x": random.normal(size=204), "g": np.arange(204) // 20, "w": 1.0})
    data["y"] = data.x + random.normal(size=204)
    data.loc[200:, ["x", "y", "w"]] = np.array([[0, 0, 0, 0], [-50, 100, 200, 300], [9, 1, 1, 1]]).T
    absorbed = "|" in formula
    source = dd.from_pandas(data, npartitions=2) if lazy and not absorbed else data
    model = RobustLM.from_formula(formula, source, M="bisquare", var_weights="w")
    result = recorded(model.fit)
    assert result.converged
    assert ("level_rejected" in result.flags) != absorbed  # a few absorbed rows are not reported
    assert np.asarray(result.predict(data.tail(1))).item() == pytest.approx(100, abs=1e-3)


def test_the_side_of_a_tied_level_follows_the_tail_of_the_residuals():
    random = np.random.default_rng(0)
    data = pd.DataFrame({"y": np.r_[random.normal(size=95), [9] * 5, 0, 6], "g": [0] * 100 + [1, 1]})
    for sign in (1, -1):
        fitted = fit(["g"], data.assign(y=sign * data.y), MODELS[2]).fittedvalues
        assert fitted[100] == pytest.approx(0, abs=1e-6)
