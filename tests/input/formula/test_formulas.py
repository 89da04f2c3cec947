import subprocess
import sys

import formulaic
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from robustlm import RobustLM
from tests.helpers import frame, same_fit


def fit(formula, data, **options):
    return RobustLM.from_formula(formula, data, **options).fit()


@pytest.mark.parametrize(
    "right",
    [
        "x * g + np.log(z)", "0 + g + x:g", "g:C(firm % 2) + 2:x", "C(g, Treatment('b')) * C(firm > 7, Sum)",
        "C(g, levels=['c', 'a', 'b'])", "C(g, contr.poly) + poly(x, 3):z", "bs(x, df=5) + cr(z, df=3) - 1",
        "bs(x, df=4, include_intercept=True)", "scale(center(x) ** 2) + {z * z}", "1", "(x + z + g) ** 2",
    ],
)  # fmt: skip
def test_the_design_is_formulaics_and_predict_reuses_it(right):
    data = frame()
    expected = formulaic.model_matrix(right, data)
    model = RobustLM.from_formula(f"y ~ {right}", data)
    assert model.exog_names == list(expected.columns)
    assert_allclose(model.exog, expected.to_numpy(float), atol=1e-12)
    if np.linalg.matrix_rank(model.exog) == model.exog.shape[1]:
        result = model.fit()
        pd.testing.assert_series_equal(result.predict(data.iloc[[7, 3], ::-1]), result.fittedvalues.iloc[[7, 3]])


def test_names_resolve_in_the_callers_scope_as_it_was():
    data, powers, x, scale = frame(), [2], "hidden by the column", 3  # noqa: F841
    extra = data.z[::-1]  # noqa: F841

    def power(values):
        return values**2

    result = RobustLM.from_formula(
        "y ~ power(x) + I(x * powers[0] * scale) + scale(extra)", data, subset=data.firm > 2
    ).fit()
    plain = fit("y ~ I(x**2) + I(6 * x) + scale(z)", data[data.firm > 2])
    powers[0] = 5
    assert_allclose(result.predict(data.assign(extra=data.z)), plain.predict(data))
    outside = RobustLM.from_formula("data.y ~ data['x']", data, subset=data.firm > 2).fit()
    assert_allclose(outside.params, fit("y ~ x", data[data.firm > 2]).params)
    with pytest.raises(ValueError, match="'data' from outside"):
        outside.predict(data)


def test_a_dot_stands_for_the_other_columns():
    assert RobustLM.from_formula("y ~ .", frame()[["x", "y", "z"]]).exog_names == ["Intercept", "x", "z"]


def test_subset_takes_masks_and_labels():
    data = frame().rename(index="r{}".format).assign(keep=lambda d: d.z > 2)
    expected = fit("y ~ center(x)", data[data.keep])
    positions = np.flatnonzero(data.keep)
    for subset in ("keep", data.keep[::-1], data.keep.to_numpy(), list(data.keep), data.index[data.keep], positions):
        pd.testing.assert_series_equal(fit("y ~ center(x)", data, subset=subset).resid, expected.resid)


@pytest.mark.may_warn("influential_rows")
@pytest.mark.parametrize(
    "term", ["center(x)", "scale(x)", "bs(x, df=4)", "cr(x, df=3) - 1", "poly(x, 2)", "I(x > 0)", "C(x > 0)"]
)
@pytest.mark.parametrize("dtype", ["float64", "Float64", "double[pyarrow]", object])
def test_missing_rows_leave_no_trace_on_a_transform(term, dtype):
    data = frame()
    gaps = data.astype({"x": dtype, "g": object}).astype({"y": "Float64"})
    gaps.loc[3, "x"], gaps.loc[data.x.idxmax(), "y"], gaps.loc[9, "g"] = None, pd.NA, None
    gaps = gaps.reindex([*gaps.index, 500])
    result, clean = (
        fit(f"y ~ {term} + z + g:z", gaps),
        fit(f"y ~ {term} + z + g:z", data.drop([3, 9, data.x.idxmax()])),
    )
    same_fit(result, clean, 1e-9)
    assert result.resid.index.equals(clean.resid.index)
    assert list(result.predict(gaps.loc[[3, 4, 500, 9]]).isna()) == [True, False, True, True]
    assert result.predict(gaps.loc[[500]]).isna().all()
    with pytest.raises(ValueError, match="is missing .* in row"):
        fit(f"y ~ {term}", gaps, missing="raise")


def test_lags_and_fills_see_the_rows_that_are_dropped():
    data = frame()
    data.loc[5, ["y", "z"]], data.loc[8, ["x", "z"]] = np.nan, np.nan
    by_hand = fit("y ~ before + filled", data.assign(before=data.x.shift(), filled=data.z.fillna(0)))
    same_fit(fit("y ~ lag(x) + I(z.fillna(0))", data), by_hand, 1e-12)


def test_nan_made_by_a_transform_is_dropped_with_a_warning():
    data = frame()
    with pytest.warns(Warning, match=r"'np.log\(x\)' is undefined"):
        assert fit("y ~ np.log(x)", data).nobs == (data.x > 0).sum()


def test_an_expression_that_cannot_carry_over_to_new_data_says_so():
    result = fit("y ~ I(x - x.mean())", frame())
    with pytest.warns(Warning, match="depends on other rows"):
        result.predict(frame(5))


def test_levels_that_do_not_occur_give_no_column():
    data = frame()
    data["g"] = pd.Categorical(data.g, ["unused", "c", "gone", "a", "b"])
    data.loc[0, ["g", "y"]] = "gone", np.nan
    for term in ("g", "C(g)"):
        assert list(fit(f"y ~ {term}", data).params.index) == ["Intercept", f"{term}[T.a]", f"{term}[T.b]"]
    assert list(fit("y ~ x + g", data, subset=data.g == "a").params.index) == ["Intercept", "x"]


def test_awkward_names():
    names = {"y": "größe (cm)", "x": "sepal.length", "z": "µ", "g": "a b", "firm": "a_b"}
    data = frame().rename(columns=names)
    result = fit("`größe (cm)` ~ sepal.length + center(sepal.length ** 2) + np.log(µ) + C(`a b`) + Q('a_b')", data)
    same_fit(result, fit("y ~ x + center(x**2) + np.log(z) + g + firm", frame()), 1e-12)
    assert_allclose(result.predict(data[:3]), result.fittedvalues[:3])
    assert_allclose(result.t_test("sepal.length = 0").pvalue, result.pvalues["sepal.length"])


def test_integers_do_not_overflow_in_an_expression():
    data = frame().assign(big=lambda d: (d.z * 1e7).astype("int32"))
    assert_allclose(RobustLM.from_formula("y ~ I(big ** 3)", data).exog[:, 1], data.big.astype(float) ** 3)


def test_predict_takes_one_row_in_any_form():
    result = fit("y ~ x + C(firm) + g", frame())
    row = frame().iloc[4]
    for new in (row, row.to_dict(), {key: [value] for key, value in row.items()}, frame()[4:5].astype({"firm": float})):
        assert_allclose(result.predict(new), result.fittedvalues[4])
    assert_array_equal(result.predict(result.model.exog[:2], transform=False), result.model.exog[:2] @ result.params)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"g": "new"}, "'g' has the level 'new' in row 0, which the fit never saw"),
        ({"firm": 99}, "level 99"),
        ({"x": "1,5"}, "'x' holds numbers stored as text"),
        ({"x": np.inf}, "'x' is infinite"),
    ],
)
def test_predict_refuses_what_the_fit_cannot_know(change, words):
    result = fit("y ~ x + g + C(firm)", frame())
    with pytest.raises(ValueError, match=words):
        result.predict(frame(4).assign(**change))
    with pytest.raises(ValueError, match="'x' is not a column of the new data"):
        result.predict(frame().drop(columns="x"))


@pytest.mark.parametrize(
    ("formula", "change", "words"),
    [
        (
            "y ~ x",
            {"x": lambda d: d.x.map(lambda v: f"{v:.2f}".replace(".", ","))},
            r"'x' holds numbers stored as text.*decimal=.*C\(x\)",
        ),
        ("y ~ x", {"x": lambda d: d.firm.map("1 {}00".format)}, "'x' holds numbers stored as text"),
        ("y ~ x", {"x": lambda d: d.firm.map("{}%".format)}, "'x' holds numbers stored as text"),
        ("y ~ x", {"x": lambda d: d.x.astype(object).where(d.index != 70, "n/a")}, "stored as text, such as 'n/a'"),
        ("y ~ np.log(z)", {"z": lambda d: d.z.astype(str)}, "'z' holds numbers stored as text"),
        ("y ~ x", {"y": lambda d: d.y.astype(str)}, "'y' holds numbers stored as text"),
        ("y ~ np.log(firm)", {}, r"'np.log\(firm\)' is infinite \(-inf\) in row"),
        ("y ~ center(x)", {"x": lambda d: d.x.where(d.index != 3, np.inf)}, "infinite.* in row 3"),
        ("y ~ x", {"y": np.inf}, "'y' is infinite"),
        ("y ~ x", {"x": pd.date_range("2020", periods=120)}, "'x' holds dates.*Convert"),
        ("y ~ x", {"x": pd.date_range("2020", periods=120).date}, "'x' holds dates"),
        ("y ~ x", {"x": pd.date_range("2020", periods=120).astype(str)}, "'x' holds dates as text"),
        ("y ~ g", {"g": lambda d: d.g.where(d.index != 0, "a ")}, "stray spaces"),
        ("g ~ x", {}, "'g' is not numeric.*response"),
        ("y + z ~ x", {}, "several columns"),
        ("poly(y, 2) ~ x", {}, "several columns"),
        ("y ~ x", {"x": np.nan}, "No rows left.*'x' lacks 120"),
        ("y ~ g", {"g": None}, "No rows left"),
        ("y ~ g", {"g": lambda d: d.index.map("id{}".format)}, "'g' has a different level in each"),
        ("y ~ C(firm) * C(z > 2) * g * x", {}, "Too few rows"),
        ("y ~ frm", {}, "'frm' is not a column.*Did you mean 'firm'"),
        ("y ~ id", {}, "'id' is not a column"),
        ("y ~ nothing(x)", {}, "'nothing' is not a column"),
        ("y ~ x +* z", {}, "Cannot read the formula"),
        ("x + z", {}, "response ~ predictors"),
    ],
)
def test_errors_name_the_column_and_the_remedy(formula, change, words):
    with pytest.raises((ValueError, TypeError), match=words):
        RobustLM.from_formula(formula, frame().assign(**change))


def test_c_declares_a_factor_and_dates_can_be_converted():
    data = frame().assign(code=lambda d: d.firm.astype(str), day=pd.date_range("2020", periods=120))
    assert_allclose(fit("y ~ C(code)", data).fittedvalues, fit("y ~ C(firm)", data).fittedvalues, atol=1e-6)
    assert fit("y ~ I(day.dt.day) + C(day.dt.month)", data).rank == 5


def test_duplicate_column_names_are_refused():
    data = frame().set_axis(["x", "x", "g", "firm", "y"], axis=1)
    for make in (lambda: RobustLM.from_formula("y ~ x", data), lambda: RobustLM(data.y, data[["x"]])):
        with pytest.raises(ValueError, match="Duplicate column name 'x'"):
            make()


CAPPED = """
import resource, numpy as np, pandas as pd
from robustlm import RobustLM
rows = np.arange(300_000)
data = pd.DataFrame({"y": rows % 7, "name": [f"id{i}" for i in rows], "a": rows % 1000, "b": rows % 999})
size = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (size + 2**30, size + 2**30))
for formula in ("y ~ name", "y ~ C(name)", "y ~ C(a):C(b)", "y ~ C(a)"):
    try:
        RobustLM.from_formula(formula, data)
    except ValueError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_huge_design_is_refused_under_a_memory_cap():
    lines = subprocess.run(
        [sys.executable, "-c", CAPPED], capture_output=True, text=True, check=True
    ).stdout.splitlines()
    assert "'name'" in lines[0] and "identifier" in lines[0] and "'C(name)'" in lines[1]
    assert "999,000 columns" in lines[2] and "do not fit in memory" in lines[3]
