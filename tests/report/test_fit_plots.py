import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from robustlm import RobustLM
from robustlm.robust_cov import RobustCov
from tests.helpers import arrays, balanced, frame

F = RobustLM.from_formula


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


def test_the_curve_follows_a_transform_and_the_points_are_the_data():
    data = frame()
    result = F("y ~ bs(z, df=4)", data).fit()
    panel = result.plot_fit("z").axes[0]
    (z, curve), ols = panel.lines[0].get_data(), panel.lines[1].get_ydata()
    assert_allclose(panel.collections[0].get_offsets(), data[["z", "y"]])
    assert_allclose([curve, ols], [fit.predict({"z": z}) for fit in (result, F("y ~ bs(z, df=4)", data, M="ls").fit())])
    limits = result.get_prediction({"z": z}).conf_int(obs=True)
    assert_allclose(np.ptp(panel.collections[1].get_paths()[0].vertices[:, 1]), np.ptp(limits))


@pytest.mark.parametrize("kind", ["formula", "absorbed", "arrays", "loaded", "lag"])
def test_partial_residuals_lie_about_the_curve(kind):
    data = frame().assign(t=lambda d: d.index)
    result = {
        "arrays": lambda: RobustLM(data.y, data[["x", "z"]].assign(one=1)),
        "absorbed": lambda: F("y ~ x + z | firm + g", data),
        "lag": lambda: F("y ~ x + lag(x) + z", data, time="t"),
    }.get(kind, lambda: F("y ~ x + np.log(z) + g", data))().fit(cov_type="HC1")
    panel = (pickle.loads(pickle.dumps(result)) if kind == "loaded" else result).plot_fit("x").axes[0]
    x, y = np.array(panel.collections[0].get_offsets()).T
    assert_allclose(y - np.interp(x, *panel.lines[0].get_data()), result.resid, atol=1e-9)
    assert "partial" in panel.get_ylabel()


def test_a_curve_for_each_level_and_a_factor_along_the_axis():
    result = F("y ~ x * g + C(firm > 7)", frame()).fit()
    slopes = [np.polyfit(*line.get_data(), 1)[0] for line in result.plot_fit("x", by="g").axes[0].lines[::2]]
    assert_allclose(slopes, result.params["x"] + np.r_[0, result.params[["x:g[T.b]", "x:g[T.c]"]]])
    assert [text.get_text() for text in result.plot_fit("g").axes[0].get_xticklabels()] == ["a", "b", "c"]
    with pytest.raises(ValueError, match="'w' is not a column of the model's predictors"):
        result.plot_fit("w")


@pytest.mark.may_warn("influential_rows")
@pytest.mark.parametrize(
    ("formula", "variable", "by"),
    [
        ("y ~ x * g + np.log(z)", "x", "g"),
        ("y ~ x * C(g, Sum) + z", "g", None),
        ("y ~ bs(z, df=4) + x + I(x**2)", "z", None),
        ("y ~ poly(x, 2) * g + C(firm > 7)", "x", "g"),
        ("y ~ x * z + I(x**2) + I(x**3):g", "x", None),
        ("y ~ x + C(x > 0)", "x", None),
        ("y ~ x + C(x > 0) + bs(z, df=4, include_intercept=True)", "z", None),
    ],
)
def test_a_loaded_result_draws_the_same_from_its_design(formula, variable, by):
    result = F(formula, frame()).fit(cov_type="HC1")
    live, loaded = (fit.plot_fit(variable, by).axes[0] for fit in (result, pickle.loads(pickle.dumps(result))))
    assert len(live.lines) == len(loaded.lines) > 0
    for ours, theirs in zip(live.lines, loaded.lines, strict=True):
        assert_allclose(ours.get_xydata(), theirs.get_xydata(), atol=1e-9)
    assert_allclose(live.collections[0].get_offsets(), loaded.collections[0].get_offsets(), atol=1e-9)


def test_what_the_design_hides_is_refused_and_the_term_itself_can_be_drawn():
    loaded = pickle.loads(pickle.dumps(F("y ~ np.log(z) + x + np.exp(x / 9 + firm / 9)", frame()).fit()))
    for name in "zx":
        with pytest.raises(ValueError, match=r"saved result lacks.*'np.log\(z\)'"):
            loaded.plot_fit(name)
    assert loaded.plot_fit("np.log(z)").axes[0].get_xlabel() == "np.log(z)"
    lagged = F("y ~ lag(x) * g", frame(), time=np.arange(120)).fit()
    slopes = [np.polyfit(*line.get_data(), 1)[0] for line in lagged.plot_fit("lag(x)", by="g").axes[0].lines[::2]]
    assert_allclose(slopes, lagged.params["lag(x)"] + np.r_[0, lagged.params[-2:]])


def test_coefficients_stand_beside_those_of_other_fits_also_without_rows():
    result, ols = F("y ~ x + z", frame()).fit(), smf.ols("y ~ z + x", frame()).fit()
    result.remove_data()
    panel = result.plot_coefficients(drop="Intercept", others={"$ols$": ols}).axes[0]
    for drawn, fit in zip(panel.containers, (result, ols), strict=True):
        assert_allclose(np.array(drawn[2][0].get_segments())[:, :, 0], fit.conf_int().loc[["x", "z"]])


def test_an_event_study_shows_its_reference_at_zero():
    result = F("y ~ x + i(year, firm < 15, ref=4) | firm + year", balanced()).fit()
    panel = result.plot_coefficients().axes[0]
    assert_allclose(panel.lines[0].get_xydata(), [[4, 0]])
    assert_allclose(
        panel.containers[0][0].get_xydata().T.astype(float), [[0, 1, 2, 3, 5, 6, 7, 8, 9], result.params[1:]]
    )


def test_diagnostics_keep_ticks_on_both_sides_and_show_levels_where_there_are_no_distances():
    data = frame()
    data.loc[3, "y"] = -1e3
    panels = F("y ~ g", data).fit().plot_diagnostics().axes
    assert {"−2.5", "0", "2.5", "−100"} <= {text.get_text() for text in panels[0].get_yticklabels()}
    assert [text.get_text() for text in panels[2].get_xticklabels()] == ["a", "b", "c"]


def test_a_scatter_summary_of_many_columns_fits_the_page():
    assert max(map(len, str(RobustCov(arrays(400, 101)[1][:, 1:]).fit().summary()).splitlines())) <= 80
