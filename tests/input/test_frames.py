"""Tables as they really come."""

import io
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from robustlm import RobustLM
from robustlm.robust_cov import RobustCov
from tests.helpers import arrays, dataset, frame, same_fit


def whole_numbers():
    data = frame()
    return data.assign(x=(data.x * 8).round() + 40, y=(data.y * 8).round() + 80, flag=(data.z > 3) * 1.0)


def everything(data):
    """The numbers from each way in."""
    by_formula = RobustLM.from_formula("y ~ x + I(x**2) + flag + g", data).fit()
    direct = RobustLM(data["y"], data[["x", "flag"]]).fit()
    scatter = RobustCov(data[["x", "y"]]).fit()
    parts = (by_formula.bse, by_formula.predict(data), direct.bse, direct.predict(data), scatter.mahalanobis(data))
    return np.concatenate(parts)


@pytest.mark.parametrize(
    "types",
    [
        {"x": "Int64", "y": "Float64", "flag": "boolean", "g": "string"},
        {"x": "int64[pyarrow]", "y": "double[pyarrow]", "flag": "bool[pyarrow]", "g": "string[pyarrow]"},
        {"x": "uint8", "y": "float32", "flag": bool, "g": "category"},
        {"x": object, "y": object, "flag": object, "g": object},
    ],
)
def test_column_types_do_not_matter(types):
    assert_array_equal(everything(whole_numbers().astype(types)), everything(whole_numbers()))


def test_decimals_and_polars():
    data = whole_numbers()
    assert_array_equal(everything(data.assign(x=data.x.map(Decimal))), everything(data))
    assert_array_equal(everything(pl.DataFrame({name: list(data[name]) for name in data})), everything(data))
    gaps = pl.DataFrame({"y": [*data.y, 1.0, 2.0], "x": [*map(int, data.x), None, 1], "g": [*data.g, "a", None]})
    same_fit(RobustLM.from_formula("y ~ x + g", gaps).fit(), RobustLM.from_formula("y ~ x + g", data).fit(), 1e-12)


@pytest.mark.may_warn("few_clusters")
@pytest.mark.parametrize(
    "index",
    [
        np.arange(120) // 5,
        pd.date_range("2020", periods=120, tz="Europe/Paris"),
        pd.MultiIndex.from_product([range(40), list("abc")]),
    ],
    ids=["duplicates", "dates", "levels"],
)
def test_any_index_is_kept(index):
    plain = frame()
    plain.loc[2, "x"] = np.nan
    data = plain.set_axis(index)
    results = [
        RobustLM.from_formula("y ~ center(x) + C(g)", d, var_weights=d.z).fit(
            cov_type="cluster", cov_kwds={"groups": d.firm}
        )
        for d in (data, plain)
    ]
    same_fit(*results, 1e-13)
    assert results[0].resid.index.equals(data.index.delete(2)) and results[0].predict(data).index.equals(data.index)
    assert results[0].outlier_table().index[0] == data.index[results[1].outlier_table().index[0]]


@pytest.mark.parametrize("n", [80, 300_000])
def test_array_layout_does_not_matter(n):
    y, x = arrays(n)
    expected = RobustLM(y, x).fit()
    for other in (np.asfortranarray(x), np.repeat(x, 2, axis=1)[:, ::2], x[::-1].copy()[::-1], x.copy()):
        other.flags.writeable = False
        same_fit(RobustLM(y[:, None], other).fit(), expected)


def test_masked_and_missing_values_in_arrays():
    y, x = arrays()
    masked = np.ma.array(x, mask=np.arange(320).reshape(80, 4) == 6)
    result = RobustLM([None, *y[1:]], masked, missing="drop").fit()
    same_fit(result, RobustLM(y[2:], x[2:]).fit(), 1e-13)
    with pytest.raises(ValueError, match=r"'exog\[:, 2\]' is missing .* row 1"):
        RobustLM(y, masked)


def test_later_changes_to_the_data_never_change_a_result():
    data, (y, x) = frame(), arrays()
    results = [RobustLM.from_formula("y ~ x", data).fit(), RobustLM(data.y, data[["x"]]).fit(), RobustLM(y, x).fit()]
    expected = [np.asarray(result.model.endog - result.predict()) for result in results]
    data.loc[:, ["x", "y"]], y[:], x[:] = 0.0, 0, 0
    for result, resid in zip(results, expected, strict=True):
        assert_allclose(result.resid, resid)

    y, x = arrays(300_000)  # too large to be copied
    result = RobustLM(y, x).fit()
    x[1, 1] += 1
    with pytest.raises(ValueError, match="has been changed"):
        result.summary()


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda d: (d.y[:4], d[["x", "z", "firm"]][:4].assign(c=1)), "n = 4.*m = 4"),
        (lambda d: (d.y[:50], d[["x"]]), "endog has 50 rows but exog has 120"),
        (lambda d: (d.y[::-1], d[["x"]]), "indexes of endog and exog disagree"),
        (lambda d: (d[["y", "z"]], d[["x"]]), "single column"),
        (lambda d: (d.g, d[["x"]]), "'g' is not numeric"),
        (lambda d: (d.y, d[["x", "g"]]), "'g' is not numeric.*formula"),
        (lambda d: (d.y, d[["x"]] * 1j), "complex"),
        (lambda d: (d.y, d[["x"]] / 0), "'x' is infinite"),
        (lambda d: (d.y[:0], d[["x"]][:0]), "No rows left"),
        (lambda d: ("y ~ x", d[["x"]]), "use from_formula"),
    ],
)
def test_bad_tables_are_named(make, words):
    with pytest.raises((ValueError, TypeError), match=words):
        RobustLM(*make(frame()))


def test_a_column_may_share_its_name_with_an_argument():
    data = frame().rename(columns={"x": "leverage"})
    data.loc[3, "leverage"] = np.nan
    options = {"estimator": "mallows", "leverage": np.ones(120), "missing": "drop"}
    assert RobustLM.from_formula("y ~ leverage", data, **options).fit().nobs == 119
    assert RobustLM(data.y, data[["leverage"]], **options).fit().nobs == 119
    with pytest.raises(ValueError, match="'leverage' is infinite"):
        RobustLM(data.y, data[["leverage"]].fillna(np.inf))


def test_a_wide_array_used_in_place_is_not_taken_for_changed():
    result = RobustLM(*arrays(3000, 400)).fit()
    assert result.converged and 0 < result.rsquared < 1


def test_weights_whose_index_disagrees_are_refused():
    with pytest.raises(ValueError, match="index of var_weights lacks row 0"):
        RobustLM.from_formula("y ~ x", frame(), var_weights=pd.Series(1.0, range(1, 121)))


def csv(**options):
    data = dataset("statecrime")[["murder", "poverty", "urban"]]
    return data.assign(région=np.where(data.urban > 60, "cité", "campagne")).to_csv(index=False, **options)


@pytest.mark.parametrize(
    ("content", "reading", "words"),
    [
        (csv(lineterminator="\r\n").encode("utf-8-sig"), {}, None),
        (csv().replace("\n", "\n\n,,,\n", 40).encode(), {}, None),
        (csv(sep=";", decimal=",").encode("cp1252"), {"sep": ";", "decimal": ",", "encoding": "cp1252"}, None),
        (csv(sep=";").encode(), {}, "separator"),
        (csv(sep="\t").encode(), {}, "separator"),
        (csv(sep=";", decimal=",").encode(), {}, "separator"),
        (csv(sep=";", decimal=",").encode(), {"sep": ";"}, "decimal="),
        (csv().encode(), {"encoding": "cp1252"}, "encoding"),
        (csv().replace(",", ", ").encode(), {}, "' poverty', which differs in spaces"),
        (csv().replace("cité", "cité ", 1).encode(), {}, "stray spaces"),
        (csv().replace("cité", "cite\u0301", 1).encode(), {}, "other spellings"),
        (("Crime by state,,,\n" + csv()).encode(), {}, "header"),
        ((csv() + csv()).encode(), {}, "'murder' holds numbers stored as text"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_csv_gives_the_clean_result_or_points_at_the_cause(content, reading, words):
    def fit(content, **reading):
        return RobustLM.from_formula("murder ~ poverty + région", pd.read_csv(io.BytesIO(content), **reading)).fit()

    if words is None:
        same_fit(fit(content, **reading), fit(csv().encode()), 1e-12)
    else:
        with pytest.raises(ValueError, match=words):
            fit(content, **reading)
