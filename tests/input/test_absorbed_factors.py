"""How absorbed factors are given, and what a result says of them."""

import pickle

import dask.dataframe as dd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from robustlm import RobustLM
from tests.helpers import panel, same_fit

FORMULA = "y ~ x + z | firm + year"


def fit(formula, data, **model):
    return RobustLM.from_formula(formula, data, **model).fit()


@pytest.mark.parametrize(
    "labels",
    [
        lambda firm: firm.map("f{}".format),
        lambda firm: firm + 2**60,
        lambda firm: firm / 7,
        lambda firm: pd.to_datetime(firm, unit="D"),
        lambda firm: firm.map(lambda number: number if number % 2 else str(number)),
        lambda firm: pd.Categorical(firm, range(40, -1, -1)),
    ],
)
def test_labels_may_be_of_any_type(labels):
    data = panel().assign(firm=lambda d: labels(d.firm))
    result = pickle.loads(pickle.dumps(fit(FORMULA, data)))
    same_fit(result, fit(FORMULA, panel()))
    assert set(result.fixed_effects["firm"].index) == set(data.firm)
    assert_allclose(result.predict(data[:9]), result.fittedvalues[:9])


def test_without_a_formula():
    data, expected = panel(), fit(FORMULA, panel())
    indexed = data.set_index(["firm", "year"])
    for absorb in (data[["firm", "year"]][::-1], [data.firm, data.year], data[["firm", "year"]].to_numpy()):
        result = RobustLM(data.y, data[["x", "z"]], absorb=absorb).fit()
        same_fit(result, expected)
        assert_allclose(result.predict(data, absorb=absorb), expected.fittedvalues)
    result = RobustLM(indexed.y, indexed[["x", "z"]], absorb=["firm", "year"]).fit()
    assert_allclose(result.predict(data), expected.fittedvalues)
    with pytest.raises(ValueError, match="pass absorb="):
        result.predict(np.ones((3, 2)))


@pytest.mark.may_warn("few_clusters")
def test_cells_are_absorbed_and_cluster():
    data = panel(size=9).assign(cell=lambda d: d.region + d.year.astype(str))
    expected = fit("y ~ x | firm + cell", data).get_robustcov_results("cluster", groups="cell")
    for cell in ("region:year", "region^year"):
        result = pickle.loads(
            pickle.dumps(fit(f"y ~ x | firm + {cell}", data).get_robustcov_results("cluster", groups=cell))
        )
        same_fit(result.get_robustcov_results("cluster", groups=cell), expected)
        assert_allclose(result.fixed_effects["region:year"]["s", 2], expected.fixed_effects["cell"]["s2"], atol=1e-6)
        assert_allclose(result.predict(data), expected.fittedvalues, atol=1e-6)
    lazy, eager = fit("y ~ x", dd.from_pandas(data, 2)), fit("y ~ x", data)
    same_fit(lazy.get_robustcov_results("CR3", groups="region:year"), eager.get_robustcov_results("CR3", groups="cell"))


def test_the_effects_are_the_coefficients_of_treatment_coding():
    effects, plain = fit(FORMULA, panel()).fixed_effects, fit("y ~ 0 + C(firm) + C(year) + x + z", panel()).params
    assert_allclose(effects["firm"], plain[:30], atol=1e-6)
    assert_allclose(effects["year"], [0, *plain[30:34]], atol=1e-6)


def test_singletons_are_dropped_again_and_again_and_counted():
    data = panel()
    extra = pd.DataFrame(
        {"firm": [90, 91, 91, 92, 92], "year": [0, 0, 9, 1, None], "x": 99.0, "z": 2.0, "y": 5.0}, range(900, 905)
    )
    formula = "y ~ bs(x, df=3) + center(z) | firm + year"
    result = fit(formula, pd.concat([data, extra]))
    same_fit(result, fit(formula, data))
    lines = " ".join(str(result.summary()).split())
    for part in (
        "Singletons Dropped: 4",
        "Dropped as Missing: 1",
        "firm (30 levels)",
        "year (5 levels)",
        "Within R-squared",
    ):
        assert part in lines
    with pytest.raises(ValueError, match="'firm' has the level 90 in row 900, which the fit never saw"):
        result.predict(extra.assign(x=1))
    assert result.predict(data[:2].assign(year=[1, None])).isna().tolist() == [False, True]


def test_subsets_zero_weights_factors_and_a_dot():
    data = panel(size=9)
    chosen = (data.firm > 2) & (data.z > 1.2)
    expected = fit("y ~ x + z + region | firm + year", data[chosen])
    assert list(expected.params.index) == ["x", "z", "region[T.s]", "region[T.w]"]
    same_fit(fit("y ~ 0 + x + z + region | firm + year", data, subset=chosen), expected)
    weighted = fit("y ~ . | firm + year", data, freq_weights=chosen * 1)
    assert_allclose(weighted.params[expected.params.index], expected.params, rtol=1e-6)
    assert weighted.resid.isna().equals(data.firm <= 2) and len(weighted.outlier_table()) == len(data)
    plt.close(weighted.plot_diagnostics())


@pytest.mark.parametrize(
    ("term", "words"),
    [
        ("I(firm % 3)", r"'I\(firm % 3\)' is constant within each level of 'firm'"),
        ("I(year - firm / 3)", "collinear with the effects of 'firm', 'year'"),
        ("I(z + year)", "collinear with 'z' and the effects of 'year'"),
    ],
)
def test_a_predictor_that_the_effects_explain_is_named(term, words):
    data = panel()
    with pytest.warns(Warning, match=words):
        result = fit(f"y ~ x + z + {term} | firm + year", data)
    expected = fit(FORMULA, data)
    assert result.flags == ("rank_deficient",) and np.isnan(result.bse.iloc[2]) and result.rank == expected.rank
    assert_allclose([result.params["x"], result.bse["x"]], [expected.params["x"], expected.bse["x"]], rtol=1e-6)
    assert_allclose(result.predict(data), expected.fittedvalues, atol=1e-6)


def test_levels_that_no_rows_connect_give_no_prediction():
    data = panel(size=9).assign(year=lambda d: d.year + 5 * (d.firm % 2))
    result = fit(FORMULA, data)
    assert result.fixed_effects["year"][[0, 5]].tolist() == [0, 0]
    with pytest.warns(Warning, match="cannot compare the fixed-effect levels"):
        assert result.predict({"x": [0, 0], "z": [1, 1], "firm": [0, 0], "year": [1, 6]}).isna().tolist() == [
            False,
            True,
        ]


def test_levels_that_lose_half_their_rows_are_counted_in_one_warning():
    data = panel(size=8).sort_index()
    data.loc[:23, "y"] += np.tile([0, 0, 0, 0, 50, -50, 90, -90], 3)
    with pytest.warns(Warning, match="= 0, 1, 2 are rejected.*13 of 24 rows") as caught:
        fit(FORMULA, data, estimator="mm")
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("y ~ 1 | firm", "no predictor before"),
        ("y ~ I(2 * firm) | firm", "No slope can be estimated.*'firm'"),
        ("y ~ x | firm[z]", "Varying slopes"),
        ("y ~ x | firm | year", "single"),
        ("y ~ x | firm * year", "firm . industry:year"),
        ("y ~ x | frim", "Did you mean 'firm'"),
        ("y ~ x | z", "each is alone"),
    ],
)
def test_what_is_refused(formula, words):
    with pytest.raises(ValueError, match=words):
        fit(formula, panel())


def test_dask_is_refused_by_name():
    table = dd.from_pandas(panel(), 2)
    for call in (lambda: fit(FORMULA, table), lambda: RobustLM(table.y, table[["x"]], absorb=table.firm)):
        with pytest.raises(ValueError, match="Absorbed effects.*not available on Dask"):
            call()
