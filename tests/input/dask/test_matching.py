"""On Dask, values meet the rows that they would meet in memory, and the rows stay what they were."""

import copy
import itertools

import cloudpickle
import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from robustlm import RobustLM
from tests.helpers import frame, same_fit

DATA = frame(400)


def from_parts(parts):
    return dd.from_delayed(list(map(dask.delayed, parts)), meta=parts[0][:0], verify_meta=False)


@pytest.fixture(params=["csv", "parquet"])
def files(request, tmp_path):
    """Each file's index starts again at 0."""
    for i in range(4):
        getattr(DATA[100 * i : 100 * i + 100], f"to_{request.param}")(tmp_path / f"{i}.data", index=False)
    return getattr(dd, f"read_{request.param}")(
        str(tmp_path / "*.data"), **({"parquet_file_extension": None} if request.param == "parquet" else {})
    )


def test_a_series_beside_an_array_is_matched_by_position():
    shuffled = DATA.sample(frac=1, random_state=0)
    table = dd.from_pandas(shuffled, 4, sort=False)
    expected = RobustLM(shuffled.y, shuffled[["x"]].to_numpy(), var_weights=shuffled.z).fit()
    turned = table.z.map_partitions(lambda part: part[::-1])  # a weight still finds its row by the response's label
    for lengths in (True, None):
        x = table[["x"]].to_dask_array(lengths=lengths)
        same_fit(RobustLM(table.y, x, var_weights=turned).fit(), expected)
    same_fit(RobustLM(table.y.to_dask_array(lengths=True), table[["x"]], var_weights=turned).fit(), expected)


def test_values_beside_files_are_matched_file_by_file(files):
    options = {"cov_type": "CR3"}
    expected = RobustLM.from_formula("y ~ x", DATA, var_weights="z").fit(**options, cov_kwds={"groups": "firm"})
    lazy = RobustLM.from_formula("y ~ x", files, var_weights=files.z * 1)
    same_fit(lazy.fit(**options, cov_kwds={"groups": files.firm}), expected)
    by_position = RobustLM.from_formula("y ~ x", files, var_weights=da.from_array(DATA.z.to_numpy(), 100))
    same_fit(by_position.fit(**options, cov_kwds={"groups": "firm"}), expected)
    with pytest.raises(ValueError, match="index of var_weights lacks row 0"):
        RobustLM.from_formula("y ~ x", files, var_weights=dd.from_pandas(DATA.z, 4))


def test_a_series_that_is_too_short_is_refused_and_one_in_other_partitions_is_matched():
    table = dd.from_pandas(DATA, 4)
    with pytest.raises(ValueError, match="index of var_weights lacks row"):
        RobustLM.from_formula("y ~ x", table, var_weights=dd.from_pandas(DATA.z[:350], 4))
    with pytest.raises(ValueError, match="indexes of endog and exog disagree"):
        RobustLM(table.y[table.z > 2], table[["x"]], missing="drop")
    with pytest.raises(ValueError, match="lengths must agree"):
        RobustLM(table.y[table.z > 2], table[["x"]].to_dask_array(lengths=True))
    lazy = RobustLM.from_formula("y ~ x", table, subset=table.z > 2, var_weights=dd.from_pandas(DATA.z[DATA.z > 2], 3))
    same_fit(lazy.fit(), RobustLM.from_formula("y ~ x", DATA[DATA.z > 2], var_weights="z").fit())


def test_ordered_categories_take_the_order_that_contains_the_others():
    data = DATA.assign(g=DATA.g.map({"a": "low", "b": "mid", "c": "high"}))

    def parts(*orders):
        pieces = [data[i :: len(orders)][lambda d, order=order: d.g.isin(order)] for i, order in enumerate(orders)]
        return [
            part.assign(g=pd.Categorical(part.g, order, ordered=True))
            for part, order in zip(pieces, orders, strict=True)
        ]

    formula, whole = "y ~ C(g, contr.poly)", ["low", "mid", "high"]
    pieces = parts(["low", "high"], whole, ["mid", "high"])
    joined = pd.concat([part.assign(g=part.g.cat.set_categories(whole)) for part in pieces])
    same_fit(RobustLM.from_formula(formula, from_parts(pieces)).fit(), RobustLM.from_formula(formula, joined).fit())
    with pytest.raises(ValueError, match="disagree on the order"):
        RobustLM.from_formula(formula, from_parts(parts(whole, whole[::-1])))


@pytest.mark.parametrize(
    "change",
    [
        lambda part, seed: part.assign(y=part.y + seed * 1e-9),
        lambda part, seed: part.sample(frac=0.9, random_state=seed),
        lambda part, seed: part.assign(y=part.y.sample(frac=1, random_state=seed).to_numpy()),
        lambda part, seed: part.assign(firm=(part.firm * seed) % 7),
    ],
)
def test_a_source_that_changes_is_noticed(change):
    calls = itertools.count()
    table = dd.from_pandas(DATA, 2).map_partitions(lambda part: change(part, next(calls)), meta=DATA[:0])
    with pytest.raises(ValueError, match=r"changed from one pass.*persist\(\)"):
        RobustLM.from_formula("y ~ x", table).fit(cov_type="CR3", cov_kwds={"groups": "firm"})


def test_a_change_of_order_alone_is_no_change():
    table = dd.from_pandas(DATA, 2).map_partitions(lambda part: part.sample(frac=1), meta=DATA[:0])
    same_fit(RobustLM.from_formula("y ~ x + g", table).fit(), RobustLM.from_formula("y ~ x + g", DATA).fit())


def test_residuals_can_be_assigned_when_rows_were_dropped_and_the_index_repeats():
    data = DATA.assign(x=DATA.x.where(DATA.firm > 1)).set_axis(np.arange(400) // 4)
    table = dd.from_pandas(data, 3)
    result = RobustLM.from_formula("y ~ x", table).fit()
    joined = table.assign(resid=result.resid).compute()
    assert_allclose(joined.resid, joined.y - result.predict(joined))


def test_the_index_and_numbered_columns_serve_in_a_formula():
    data = DATA.rename(columns={"x": 0}).set_index("firm").sort_index()
    options = {"cov_type": "CR3", "cov_kwds": {"groups": "firm"}}
    table = dd.from_pandas(data, 3)
    lazy, eager = (RobustLM.from_formula("y ~ `0` + I(firm % 2)", d).fit(**options) for d in (table, data))
    same_fit(lazy, eager)
    assert_allclose(lazy.predict(table).compute(), eager.fittedvalues, atol=1e-6)


def test_a_copy_of_a_model_fits_as_the_original_does():
    model = RobustLM.from_formula("y ~ x + np.log(z)", dd.from_pandas(DATA, 2), var_weights="z")
    for twin in (copy.deepcopy(model), cloudpickle.loads(cloudpickle.dumps(model))):
        same_fit(twin.fit(), model.fit())
