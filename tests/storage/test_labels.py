"""Whatever labels the rows and the levels, it comes back, under any version of pandas and NumPy."""

import datetime
import io
import pickle
import pickletools
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

from robustlm import RobustLM, RobustLMResults, leverage, param_cov
from robustlm.robust_cov import RobustCov
from tests.helpers import frame
from tests.storage.exchange import data_on, labels, objects, shown

KINDS = list(labels(3))


def saved(name):
    """The pickles, by name, that a released version wrote."""
    return pickle.loads((Path(__file__).parent.parent / "saved" / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("kind", KINDS)
def test_every_object_comes_back_from_a_pickle_that_names_neither_numpy_nor_pandas(kind):
    data = data_on(labels(30)[kind], labels(30)[kind])
    things = objects(data)
    content = pickle.dumps(things)
    texts = [text for _, text, _ in pickletools.genops(content) if isinstance(text, str | bytes)]
    assert not [text for text in map(str, texts) if any(name in text for name in ("numpy.", "pandas.", "pytz\\"))]
    for found, expected in zip(shown(pickle.loads(content), data), shown(things, data), strict=True):
        pd.testing.assert_series_equal(found, expected, check_exact=True)


@settings(max_examples=80)
@given(
    st.lists(st.sampled_from(KINDS), min_size=1, max_size=2),
    st.sampled_from(KINDS),
    st.integers(0, 200),
    st.lists(st.integers(-1, 29), min_size=30, max_size=30),
    st.sampled_from([None, "name", 3, ("a", 1)]),
)
def test_a_result_comes_back_on_any_labels_with_repeats_and_gaps(kinds, level_kind, start, picks, name):
    every = labels(30, start)
    parts = [every[kind].take(picks) for kind in kinds]
    parts = [part if part.dtype.kind in "iuc" else part.where(np.array(picks) >= 0) for part in parts]
    index = parts[0].rename(name) if len(parts) == 1 else pd.MultiIndex.from_arrays(parts, names=[name, None])
    data, file = data_on(index, every[level_kind]), io.BytesIO()
    result = RobustLM.from_formula("y ~ x:C(g) | g", data).fit()
    result.save(file)
    loaded = RobustLMResults.load(io.BytesIO(file.getvalue()))
    pd.testing.assert_series_equal(loaded.resid, result.resid, check_exact=True)
    pd.testing.assert_series_equal(loaded.fixed_effects["g"], result.fixed_effects["g"])
    assert_allclose(loaded.predict(data), result.fittedvalues)


def test_a_model_keeps_every_column_of_its_frame():
    columns = {name: index.array for name, index in labels(120).items()}
    odd = {"half": np.ones(120, np.float16), "sparse": pd.arrays.SparseArray([0, 1] * 60), 7: [[1], pd.NA, None] * 40}
    data = pd.concat([frame(), pd.DataFrame(columns), pd.DataFrame(odd), frame().z], axis=1)
    model = pickle.loads(pickle.dumps(RobustLM.from_formula("y ~ x", data)))
    pd.testing.assert_frame_equal(model._data.source.frame, data)


def test_small_results_of_dask_fits_stay_lazy():
    data = dd.from_pandas(frame()[["x", "z", "y"]], 2)
    result = RobustLM.from_formula("y ~ x", data, estimator="mallows").fit()
    assert_allclose(
        pickle.loads(pickle.dumps(result.leverage_fit)).weights.compute(), result.leverage_weights.compute()
    )
    assert_allclose(pickle.loads(pickle.dumps(RobustCov(data))).fit().cov, RobustCov(data).fit().cov)


def old_data():
    random = np.random.default_rng(0)
    data = pd.DataFrame({"x": random.normal(size=12), "c": 1.0})
    return data.assign(y=data.x + random.normal(size=12), z=random.normal(size=12), g=list("abc") * 4)


def check_old(loaded, index):
    data = old_data().set_axis(index).assign(g=index[np.arange(12) % 2])
    assert list(loaded.resid.index) == list(index)
    assert_allclose(loaded.predict(data), RobustLM.from_formula("y ~ x + C(g)", data).fit().fittedvalues, rtol=1e-6)


TIMES = pd.date_range("2021-03-27 21:00", periods=12, freq="60min", tz="UTC")  # London's clocks change in the middle


@pytest.mark.parametrize(
    ("name", "hours"), [("dateutil", (0, 1)), ("tzutc", (0, 0)), ("tzoffset", (1.5, 1.5)), ("pytz", (-1.5, -1.5))]
)
def test_a_version_2_file_opens_in_its_zone(name, hours):
    loaded = pickle.loads(saved("zones-v2")[name])
    check_old(loaded, TIMES)
    assert [loaded.resid.index[i].utcoffset() for i in (0, -1)] == [datetime.timedelta(hours=h) for h in hours]


def test_a_version_2_file_that_has_only_the_name_of_its_zone_opens_in_utc_and_says_so():
    with pytest.warns(ValueWarning, match="'Office' is not known here.*same instants"):
        check_old(pickle.loads(saved("zones-v2")["named"]), TIMES)


@pytest.mark.parametrize("pandas", [2, 3])
@pytest.mark.parametrize(
    ("name", "step"),
    [("years", pd.offsets.YearEnd()), ("hours", pd.offsets.Hour()), ("minutes", pd.offsets.Minute(15))],
)
def test_version_2_periods_open_whichever_pandas_wrote_them(pandas, name, step):
    loaded, index = (
        pickle.loads(saved(f"periods-pandas{pandas}-v2")[name]),
        pd.period_range("2001", periods=12, freq=step),
    )
    check_old(loaded, index)
    assert loaded.resid.index.dtype == index.dtype


@pytest.mark.parametrize("version", [1, 2])
def test_the_plain_pickles_of_small_results_open_and_can_be_pickled_again(version):
    data = old_data()
    result = RobustLM.from_formula("y ~ x", data, estimator="mallows").fit(cov_type="H1")
    loaded = {name: pickle.loads(content) for name, content in saved(f"small-v{version}").items()}
    for things in (loaded, pickle.loads(pickle.dumps(loaded))):
        assert_allclose(things["leverage"].distances, leverage.Maronna().fit(data[["c", "x"]]).distances, rtol=1e-6)
        assert_allclose(things["leverage_fit"].weights, result.leverage_weights, rtol=1e-6)
        assert_allclose(things["prediction"].predicted_mean, result.fittedvalues, rtol=1e-6)
        assert_allclose(things["param_cov"].bse, param_cov(data[["c", "x"]], data.y, 1.0, "huber").bse)
        assert_allclose(things["scatter_model"].fit().cov, RobustCov(data[["x", "y"]]).fit().cov)
        assert_allclose(things["model"].fit().params, result.params)
        if version == 2:
            assert_allclose(things["influence"].hat_matrix_diag, result.get_influence().hat_matrix_diag, rtol=1e-6)
            assert things["clustered"].__maketables_stat__("n_clusters") == 3
            assert things["clustered"].__maketables_vcov_info__["clustervar"] == ["g"]


def test_a_file_that_would_not_open_replaces_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr("robustlm._storage.pandas_values._INDEXES", {})
    (tmp_path / "fit").write_text("old")
    with pytest.raises(ValueError, match="not saved, because the file would not open again"):
        RobustLM.from_formula("y ~ x", frame()).fit().save(tmp_path / "fit")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
