import io
import pickle
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.text import Text
from numpy.testing import assert_allclose

from robustlm import RobustLM
from robustlm.robust_cov import Bisquare, RobustCov
from tests.helpers import CRIME, ESTIMATORS, arrays, dataset, frame


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_each_row_gets_its_class(estimator):
    data = frame(400).rename(index="r{}".format)
    data.loc["r1", ["x", "z", "g", "y"]] = 7, 3, "a", 12
    data.loc["r2", ["x", "z", "g", "y"]] = 7, 3, "a", -20
    data.loc[["r3", "r4"], ["x", "z", "g", "y"]] = [[0, 3, "a", 50], [0, 3, "a", -2]]
    result = RobustLM.from_formula("y ~ x + z + g", data, estimator=estimator).fit()
    table = result.outlier_table()
    assert list(table.loc[["r1", "r2", "r3", "r4"], "class"]) == [
        "good leverage",
        "bad leverage",
        "vertical outlier",
        "regular",
    ]
    assert list(table.index[:2]) == ["r3", "r2"] and table.sresid.abs().is_monotonic_decreasing
    for name in ("sresid", "weights", "leverage_weights"):
        assert_allclose(table[name][data.index], getattr(result, name))
    assert_allclose(table.distance[data.index], RobustCov(data[["x", "z"]], "mcd").fit().distances, rtol=1e-6)


def test_a_count_that_is_mostly_one_value_still_shows_a_row_far_out():
    data = frame(400).assign(bedrooms=np.random.default_rng(1).choice([2, 3, 4, 5], 400, p=[0.15, 0.65, 0.15, 0.05]))
    data.loc[1, "bedrooms"] = 33
    table = RobustLM.from_formula("y ~ x + z + bedrooms", data, estimator="mm").fit().outlier_table()
    assert table.distance.idxmax() == 1 and table["class"][1].endswith("leverage")
    assert table["class"].str.endswith("leverage").mean() < 0.04
    assert not RobustLM.from_formula("y ~ g", data).fit().outlier_table().distance.any()


@pytest.mark.may_warn("rank_deficient")
@pytest.mark.parametrize(
    "terms",
    [
        "x + I(x**2) + z",
        "x * z",
        "poly(x, 3) + bs(z, df=4)",
        "I(x**2) + g:z",
        "I(x * z)",
        "center(x) + I(center(x)**3) + z + np.log(z)",
        "x + z + square + I(2 * x)",
    ],
)
def test_distances_come_from_the_variables_and_not_from_what_is_made_of_them(terms):
    data = frame(300).assign(square=lambda d: d.x**2)
    plain = RobustLM.from_formula("y ~ x + z", data).fit().outlier_table().sort_index()
    result = pickle.loads(pickle.dumps(RobustLM.from_formula(f"y ~ {terms}", data).fit()))
    assert_allclose(result.outlier_table().sort_index().distance, plain.distance, rtol=1e-5)


def test_a_logged_variable_is_judged_in_logs():
    data = frame(300).assign(w=lambda d: np.exp(d.x))
    tables = [RobustLM.from_formula(f, data).fit().outlier_table() for f in ("y ~ x", "y ~ poly(np.log(w), 2)")]
    assert_allclose(*(table.distance.sort_index() for table in tables), rtol=1e-5)


def test_rows_are_classed_by_the_studentized_residual():
    y, x = arrays(90, 30, outliers=0)
    result = RobustLM(y, x).fit()
    table, g = result.outlier_table().sort_index(), result.weights
    h = g * ((x @ np.linalg.inv(x.T * g @ x)) * x).sum(axis=1)
    expected = result.resid / (np.sqrt(1 - 0.9473684 * h) * (1 - 0.0900833 * h) * result.design_scale)
    assert_allclose(table.studentized, expected)
    assert list(table["class"].isin(["vertical outlier", "bad leverage"])) == list(np.abs(expected) > 2.5)


def test_the_diagnostic_plots_label_the_worst_rows():
    data = dataset("statecrime").rename(index={"Louisiana": "$\\broken{"})
    result = RobustLM.from_formula(CRIME, data, estimator="schweppe").fit()
    figure = result.plot_diagnostics()
    figure.savefig(io.BytesIO())
    for panel in figure.axes:
        assert [text.get_text() for text in panel.texts] == list(result.outlier_table().index[:3])
    assert_allclose(figure.axes[0].collections[0].get_offsets(), np.column_stack([result.fittedvalues, result.sresid]))
    own, axes = plt.subplots(1, 4)
    assert result.plot_diagnostics(axes) is own and all(panel.collections for panel in axes)


def test_a_label_covers_no_point():
    figure = RobustLM.from_formula(CRIME, dataset("statecrime"), estimator="mm").fit().plot_diagnostics()
    figure.canvas.draw()
    for panel in figure.axes:
        points = panel.transData.transform(panel.collections[0].get_offsets())
        assert not any(Text.get_window_extent(text).count_contains(points) for text in panel.texts)


def test_many_rows_are_thinned_but_the_extremes_are_kept():
    result = RobustLM(*arrays(200_000)).fit()
    points = result.plot_diagnostics().axes[1].collections[0].get_offsets()
    assert len(points) < 6000 and points[:, 1].max() == result.sresid.max()
    assert abs(points[:, 0].max() - 4.56) < 0.02  # the normal quantile of the largest of 200,000


def test_an_exact_fit_can_be_plotted():
    with pytest.warns(Warning, match="scale is zero"):
        result = RobustLM([2, 5, 8, 11, 100, 17, 20], np.vander(range(7), 2)).fit()
    assert result.plot_diagnostics(n_labels=1).axes[0].texts[0].get_text() == "4"


def test_the_scatter_plot_draws_both_ellipses():
    data = dataset("statecrime")[["murder", "poverty", "single"]]
    result, pair = RobustCov(data, Bisquare()).fit(), ["single", "murder"]
    lines = result.plot(pair).axes[1].lines
    for line, centre, cov in zip(lines, (result.location, data.mean()), (result.cov, data.cov()), strict=True):
        offsets = line.get_xydata() - centre[pair].to_numpy()
        assert_allclose((offsets @ np.linalg.inv(cov.loc[pair, pair]) * offsets).sum(axis=1), 7.377759)
    assert len(RobustCov(data.murder).fit().plot().axes) == 2


def test_without_matplotlib_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"robustlm\[plot\]"):
        RobustLM(*arrays()).fit().plot_diagnostics()
