"""A polars column means what the same column means in pandas, and is matched to the data by position."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from robustlm import RobustLM
from tests.helpers import balanced

F = RobustLM.from_formula


@pytest.mark.parametrize("zone", ["America/New_York", "Asia/Kolkata", "UTC", None])
def test_dates_keep_their_time_zone(zone):
    data = balanced().assign(t=pd.date_range("2024-03-01", periods=400, freq="5h", tz=zone))
    data.loc[3, "t"] = pd.NaT
    table, formula = pl.from_pandas(data), "y ~ x + I(t.dt.hour >= 12)"
    expected = F(formula, data)
    for form in (table, table.lazy(), table.to_dict()):
        assert_array_equal(F(formula, form).exog, expected.exog)
    assert_array_equal(expected.fit().predict(table), expected.fit().predict(data))
    keys = F("y ~ x", data).fit_groups(pl.Series("day", data.t.dt.floor("D").iloc[[0] * 400])).params.index
    assert str(keys.tz) == str(zone)


def test_columns_that_numpy_cannot_hold_do_not_break_the_fit():
    data = balanced()
    table = pl.from_pandas(data).with_columns(
        pair=pl.struct("x", "firm"),
        items=pl.concat_list("x", "y"),
        fixed=pl.concat_list("x", "y").list.to_array(2),
        wide=pl.col("year").cast(pl.Int128),
        label=pl.col("firm").cast(pl.Int128) + pl.lit(2**100, pl.Int128),
        raw=pl.lit(b"a"),
        nothing=pl.lit(None),
    )
    assert_allclose(F("y ~ x + wide | label", table).fit().params, F("y ~ x + year | firm", data).fit().params)
    with pytest.raises(TypeError, match="'pair' holds lists or dicts"):
        F("y ~ pair", table)


def test_groups_keep_their_names_and_go_by_position():
    data = balanced(4, 100).assign(late=lambda d: d.year >= 50).sample(frac=1, random_state=0)
    model, table = F("y ~ x", data, M="ls"), pl.from_pandas(data)
    pd.testing.assert_frame_equal(model.fit_groups(table["firm"]).params, model.fit_groups("firm").params)
    expected = model.fit_groups(["firm", "late"]).params
    for by in (table["firm", "late"], table["firm", "late"].lazy(), [table["firm"], "late"]):
        pd.testing.assert_frame_equal(model.fit_groups(by).params, expected)
    assert_array_equal(model.fit_groups(pa.table(data[["firm", "late"]].to_dict("list"))).params, expected)
    assert model.fit_groups(pl.Series(np.arange(400) % 2)).params.index.name is None
    with pytest.raises(ValueError, match="by has 399 values"):
        model.fit_groups(table["firm"][1:])


def test_a_frame_of_clusters_goes_by_position():
    data = balanced().sample(frac=1, random_state=0)
    result = F("y ~ x", data).fit()
    by_frame = result.get_robustcov_results("cluster", groups=pl.from_pandas(data[["firm"]]))
    assert_array_equal(by_frame.bse, result.get_robustcov_results("cluster", groups="firm").bse)
