"""Under variance weights, the interval for a new observation depends on that observation's weight."""

import dask.array as da
import dask.dataframe as dd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

from robustlm import RobustLM
from tests.helpers import ESTIMATORS, panel

F = RobustLM.from_formula


def calibration(n=200, seed=0):
    """The error's standard deviation is proportional to x."""
    random = np.random.default_rng(seed)
    x = random.uniform(2, 20, n)
    data = pd.DataFrame({"one": 1.0, "x": x, "w": x**-2.0, "g": random.choice(["a", "b"], n)})
    return data.assign(y=1 + 2 * x + 0.1 * x * random.normal(size=n))


DATA, NEW = calibration(), calibration(6, 1).set_axis(list("uvwxyz"))
WLS = smf.wls("y ~ x", DATA, weights=DATA.w).fit()
EXPECTED = WLS.get_prediction(NEW, weights=NEW.w).summary_frame().to_numpy()


@pytest.mark.parametrize(
    ("new", "weights"),
    [
        (NEW, None),
        (NEW.to_dict("list"), None),
        (pl.DataFrame(NEW.to_dict("list")), None),
        (NEW.set_index("w"), None),
        (NEW[["x", "w"]].to_records(index=False), None),
        (NEW[["x"]], NEW.w[::-1]),
        (NEW.assign(w=1), list(NEW.w)),
        (NEW.rename(columns={"w": "v"}), "v"),
    ],
)
def test_least_squares_has_the_intervals_of_wls(new, weights):
    result = F("y ~ x", DATA, M="ls", var_weights="w").fit()
    assert_allclose(result.get_prediction(new, weights=weights).summary_frame(), EXPECTED)
    result.remove_data()
    assert_allclose(result.get_prediction(new, weights).summary_frame(), EXPECTED)


def test_one_row_and_one_number():
    result = F("y ~ x", DATA, M="ls", var_weights="w").fit()
    for prediction in (result.get_prediction(NEW.iloc[0]), result.get_prediction({"x": NEW.x["u"]}, NEW.w["u"])):
        assert_allclose(prediction.summary_frame(), EXPECTED[:1])


def test_arrays_and_dask():
    result = RobustLM(DATA.y, DATA[["one", "x"]], M="ls", var_weights=DATA.w).fit()
    by_name = F("y ~ x", dd.from_pandas(DATA, 2), M="ls", var_weights="w").fit()
    matrix, lazy = NEW[["one", "x"]].to_numpy(), dd.from_pandas(NEW, 2)
    for prediction in (
        result.get_prediction(matrix, NEW.w.to_numpy()),
        result.get_prediction(da.from_array(matrix, 4), da.from_array(NEW.w.to_numpy(), 3)),
        result.get_prediction(lazy, 1 / lazy.x**2),
        by_name.get_prediction(lazy),
        by_name.get_prediction(NEW),
    ):
        assert_allclose(np.asarray(prediction.summary_frame()), EXPECTED)
    assert_allclose(np.asarray(result.get_prediction(lazy, 4).se_obs), result.get_prediction(NEW, 4).se_obs)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_the_interval_covers_at_low_and_at_high_weights(estimator):
    new = calibration(4000, 2)
    low, high = (
        F("y ~ x", calibration(1000), estimator=estimator, var_weights="w").fit().get_prediction(new).conf_int(True).T
    )
    assert_allclose(new.y.between(low, high).groupby(new.x > 8).mean(), 0.95, atol=0.02)


def test_with_absorbed_effects_new_rows_match_the_rows_of_the_fit():
    result = F("y ~ x | firm", panel(), var_weights="z").fit()
    assert_allclose(result.get_prediction(panel()).summary_frame(), result.get_prediction().summary_frame())


@pytest.mark.parametrize(("weights", "remedy"), [("w", "add the column 'w'"), (1 / DATA.x**2, "Pass weights=")])
def test_unknown_weights_warn_and_count_as_one(weights, remedy):
    result = F("y ~ x", DATA, var_weights=weights).fit()
    with pytest.warns(ValueWarning, match=f"weights of the new rows are unknown.*{remedy}"):
        found = result.get_prediction(NEW[["x"]])
    assert_allclose(found.se_obs, result.get_prediction(NEW[["x"]], weights=1).se_obs)


@pytest.mark.parametrize("kind", ["freq_weights", "sampling_weights"])
def test_other_kinds_of_weight_do_not_concern_a_new_row(kind):
    result = F("y ~ x", DATA.assign(w=1 + DATA.index % 2), **{kind: "w"}).fit()
    assert_allclose(result.get_prediction(NEW).se_obs, result.get_prediction(NEW, 1).se_obs)


def test_a_missing_or_zero_weight_leaves_the_mean():
    result, new = F("y ~ x", DATA, var_weights="w").fit(), {"x": [5, np.nan, 5, 5], "w": [1, 1, np.nan, 0]}
    table = result.get_prediction(new).summary_frame()
    assert_allclose(table["mean"], result.predict(new))
    assert_allclose(table.obs_ci_upper[1:], [np.nan, np.nan, np.inf])


@pytest.mark.parametrize(
    ("new", "weights", "words"),
    [
        (NEW, -1, "negative.*row 'u'"),
        (NEW, [1, 2], "2 values.*6 rows"),
        (NEW, "v", "'v' is not a column"),
        (NEW, "g", "not numeric"),
        (NEW, False, "must be a number"),
        (None, 2, "for new rows"),
    ],
)
def test_bad_weights_are_refused(new, weights, words):
    with pytest.raises((TypeError, ValueError), match=words):
        F("y ~ x", DATA, var_weights="w").fit().get_prediction(new, weights)


def band(result, variable, by=None, curve=0):
    """Return the x values of a curve in plot_fit, and the half-width of its band for a new row."""
    figure = result.plot_fit(variable, by)
    plt.close(figure)
    paths = figure.axes[0].collections[3 * curve + 1].get_paths()
    heights = pd.DataFrame(np.vstack([path.vertices for path in paths])).groupby(0)[1]
    return heights.max().index.to_numpy(), (heights.max() - heights.min()).to_numpy() / 2


def half_width(result, new, weights):
    return np.diff(result.get_prediction(new, weights).conf_int(obs=True))[:, 0] / 2


def test_the_band_of_plot_fit_follows_the_weights():
    data = DATA.assign(w=DATA.w * np.where(DATA.g == "a", 1, 4))
    result = F("y ~ x * g", data, var_weights=data.w.where(data.index > 0, 0)).fit()
    for curve, (level, factor) in enumerate([("a", 1), ("b", 4)]):
        x, found = band(result, "x", "g", curve)
        assert_allclose(found, half_width(result, {"x": x, "g": level}, factor / x**2))


def test_the_band_of_a_factor_has_the_weight_of_each_level():
    result = F("y ~ g", DATA, var_weights=np.where(DATA.g == "a", 1, 4)).fit()
    assert_allclose(band(result, "g")[1], half_width(result, {"g": ["a", "b"]}, [1, 4]))


def test_the_band_is_smooth_where_the_weights_are_unrelated_to_x():
    data = calibration(3000).assign(w=np.random.default_rng(1).uniform(50, 150, 3000))
    result = F("y ~ x", data, var_weights="w").fit()
    x, found = band(result, "x")
    assert_allclose(found, half_width(result, {"x": x}, 100), rtol=0.1)
