import io
import os
import pickle
import pickletools
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from robustlm import RobustLM, RobustLMResults, leverage, norms, param_cov, scale
from robustlm.robust_cov import Custom, Minimax, RobustCov, RobustCovResults
from tests.helpers import (
    CRIME,
    ESTIMATORS,
    arrays,
    dataset,
    frame,
    panel,
    same_fit,
)

SAVED = Path(__file__).parent.parent / "saved"
FORMULA = "y ~ bs(x, df=4) + np.log(z) + C(g, Sum) + center(z):pd.cut(firm, [-1, 7, 20])"


def copied(result):
    return pickle.loads(pickle.dumps(result))


def listing(folder):
    return sorted(path.name for path in folder.iterdir())


@pytest.mark.may_warn("few_clusters", "influential_rows", "rejected_leverage")
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_result_comes_back_whole(estimator, tmp_path):
    data = frame().rename(index="r{}".format)
    data.iloc[1, 0] = np.nan
    model = RobustLM.from_formula(FORMULA, data, estimator=estimator, var_weights="z")
    result = model.fit(cov_type="cluster", cov_kwds={"groups": "firm"})
    result.save(tmp_path / "fit")
    for loaded in (
        RobustLMResults.load(tmp_path / "fit"),
        copied(result),
        pickle.loads((tmp_path / "fit").read_bytes()),
    ):
        assert str(loaded.summary()) == str(result.summary())
        for name in ("params", "pvalues", "resid", "weights", "leverage_weights"):
            pd.testing.assert_series_equal(getattr(loaded, name), getattr(result, name))
        pd.testing.assert_frame_equal(
            loaded.get_prediction(data).summary_frame(), result.get_prediction(data).summary_frame()
        )
    same_fit(loaded.get_robustcov_results("cluster", groups="firm"), result)
    same_fit(loaded.get_robustcov_results("H1"), copied(model).fit(cov_type="H1"))
    assert loaded.t_test_pairwise("C(g, Sum)").contrast_labels == ["b-a", "c-a", "c-b"]


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020", periods=120, tz="Europe/Paris", name="day"),
        pd.period_range("2020", periods=120, freq="M"),
        pd.to_timedelta(range(120), "s"),
        pd.MultiIndex.from_product([range(40), list("abc")], names=["i", None]),
        pd.CategoricalIndex(list("ab" * 60)),
        pd.interval_range(0, 120),
        pd.Index([None, *range(119)], dtype="Int64"),
    ],
    ids=lambda index: type(index).__name__,
)
def test_any_index_comes_back(index):
    result = RobustCov(frame()[["x", "y"]].set_axis(index)).fit()
    pd.testing.assert_series_equal(copied(result).distances, result.distances)


def test_the_record_names_nothing_but_the_public_class():
    data = frame().set_axis(pd.date_range("2020", periods=120))
    model = RobustLM.from_formula(FORMULA, data, M=norms.Hampel(), estimator="mallows", leverage=leverage.Maronna(40))
    for result in (model.fit(scale_est=scale.Chi(2)), RobustCov(data[["x", "y"]], Minimax(0.1)).fit()):
        content = pickle.dumps(result)
        assert [op.name for op, _, _ in pickletools.genops(content)].count("STACK_GLOBAL") == 1
        assert b"robustlm._" not in content and b"robust_cov._" not in content and b"\x06pickle" not in content


def twice(values):
    return 2 * values


def test_a_loaded_fit_works_in_a_new_process(tmp_path):
    data = frame()
    result = RobustLM.from_formula(FORMULA, data, estimator="schweppe").fit()
    expected = f"{result.summary()}\n{result.predict(data[:1]).iloc[0]:.10f}\n"
    code = f"print(r.summary()); print(f'{{r.predict(row).iloc[0]:.10f}}')"  # noqa: F541
    code = f"import robustlm; r = robustlm.RobustLMResults.load('fit'); row = {data[:1].to_dict('list')}; {code}"
    result.save(tmp_path / "fit", remove_data=True)
    data["x"] = 0
    assert subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True).stdout == expected
    assert len(result.resid) == 120


def test_a_function_that_is_gone_spoils_only_what_needs_it(monkeypatch):
    result = RobustLM.from_formula("y ~ twice(x)", frame()).fit()
    content = pickle.dumps(result)
    assert_array_equal(pickle.loads(content).predict(frame()), result.predict(frame()))
    monkeypatch.delattr(sys.modules[__name__], "twice")
    assert str(pickle.loads(content).summary()) == str(result.summary())
    with pytest.raises(ValueError, match="'twice', which could not be loaded"):
        pickle.loads(content).predict(frame())


@pytest.mark.may_warn("few_clusters")
@pytest.mark.parametrize("kind", [*ESTIMATORS, "scatter"])
def test_without_its_data_a_result_does_not_grow_with_n(kind):
    sizes = []
    for n in (200, 20_000):
        data = frame(n)
        if kind == "scatter":
            result = RobustCov(data[["x", "y"]]).fit()
        else:
            model = RobustLM.from_formula(FORMULA, data, estimator=kind, var_weights=data.z)
            result = model.fit(cov_type="cluster", cov_kwds={"groups": data.firm})
        text, _ = str(result.summary()), result.weights
        result.remove_data()
        assert str(copied(result).summary()) == text
        sizes.append(len(pickle.dumps(result)))
        with pytest.raises(ValueError, match="remove_data"):
            result.weights  # noqa: B018
    assert sizes[1] < sizes[0] + 1000


def test_removing_data_leaves_the_model_usable():
    model = RobustLM(*arrays())
    result = model.fit()
    result.remove_data()
    assert_array_equal(model.fit().params, result.params)


def test_a_lambda_is_explained_and_the_old_file_survives(tmp_path):
    path = tmp_path / "fit"
    path.write_text("old")
    x = arrays()[1][:, 1:]
    for result in (
        RobustLM(*arrays(), norms.Custom(lambda t: np.tanh(t))).fit(),
        RobustCov(x, Custom(lambda t: 1, np.ones_like)).fit(),
    ):
        with pytest.raises(TypeError, match="lambda.*def at the top level"):
            result.save(path)
    assert path.read_text() == "old" and listing(tmp_path) == ["fit"]


def test_a_failed_write_leaves_no_half_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError("disk full")

    (tmp_path / "fit").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="disk full"):
        RobustLM(*arrays()).fit().save(tmp_path / "fit")
    assert (tmp_path / "fit").read_text() == "old" and listing(tmp_path) == ["fit"]


def test_other_files_are_refused_clearly(monkeypatch):
    result = RobustLM(*arrays()).fit()
    content = pickle.dumps(result)
    with monkeypatch.context() as patch:
        patch.setattr("robustlm._storage.FORMAT_VERSION", 99)
        newer = pickle.dumps(result)
    for data, words in ((newer, "newer robustlm"), (content[:500], "damaged"), (b"a,b\n1,2", "not a saved")):
        with pytest.raises(ValueError, match=words):
            RobustLMResults.load(io.BytesIO(data))
    with pytest.raises(TypeError, match="holds a RobustLMResults"):
        RobustCovResults.load(io.BytesIO(content))


def crime():
    return dataset("statecrime").assign(area=lambda d: np.where(d.urban > 60, "town", "country"))


def version_1_regression():
    formula = f"{CRIME} + area + center(np.log(white))"
    return RobustLM.from_formula(formula, crime(), estimator="schweppe").fit(cov_type="HC1")


def version_1_scatter():
    return RobustCov(crime()[["murder", "poverty", "single"]], Minimax(0.1)).fit()


@pytest.mark.may_warn("rejected_leverage")
def test_a_version_1_regression_opens():
    loaded, fresh = RobustLMResults.load(SAVED / "regression-v1.pickle"), version_1_regression()
    same_fit(loaded, fresh)
    same_fit(loaded.get_robustcov_results("H1"), fresh.get_robustcov_results("H1"))
    pd.testing.assert_frame_equal(loaded.outlier_table(), fresh.outlier_table(), check_index_type=False)
    assert_allclose(loaded.predict(crime()), fresh.fittedvalues, rtol=1e-6)
    assert loaded.summary().tables[1].as_text() == fresh.summary().tables[1].as_text()


def test_a_version_1_scatter_opens():
    loaded, fresh = RobustCovResults.load(SAVED / "scatter-v1.pickle"), version_1_scatter()
    assert_allclose(loaded.cov, fresh.cov, rtol=1e-6)
    assert_allclose(
        [loaded.distances, loaded.mahalanobis(crime()), loaded.weights],
        [fresh.distances] * 2 + [fresh.weights],
        rtol=1e-6,
    )
    assert loaded.summary().tables[1].as_text() == fresh.summary().tables[1].as_text()


def test_what_transforms_learnt_in_version_1_still_predicts():
    """The formula has bs, poly, scale and cr. The figures are those of the release that saved it."""
    loaded = RobustLMResults.load(SAVED / "transforms-v1.pickle")
    assert_allclose(loaded.predict(frame()[:3]), [-3.3450381677992795, -2.3546129230511266, 0.3947314591150358])


def test_formulaic_learns_under_the_keys_that_files_hold():
    """If this fails, the saved states need a migration."""
    formula = "y ~ bs(x, df=4) + poly(z, 2) + scale(firm) + cr(np.sin(9 * z), df=3, constraints='center')"
    states = RobustLM.from_formula(formula, frame())._data.design.states
    saved = "ddof center scale alpha norms2 lower_bound upper_bound knots constraints cyclic"
    assert {key for state in states.values() for key in state} == set(saved.split())


@pytest.mark.parametrize(
    ("module", "name", "now"),
    [
        ("_steps", "ParamCov", lambda: param_cov(arrays()[1], arrays()[0], 2.0, "huber")),
        ("_prediction", "Prediction", lambda: RobustLM(*arrays()).fit().get_prediction()),
        ("_leverage_fit", "LeverageResults", lambda: leverage.Maronna().fit(arrays()[1])),
    ],
)
def test_a_class_opens_under_the_path_that_old_pickles_name(module, name, now):
    assert pickle.loads(f"crobustlm.{module}\n{name}\n.".encode()) is type(now())


def test_a_version_1_result_finds_its_design_scale_from_the_rows_or_falls_back_on_sigma():
    with_rows, without = (RobustLMResults.load(SAVED / f"{name}-v1.pickle") for name in ("regression", "transforms"))
    assert_allclose(with_rows.design_scale, version_1_regression().design_scale, rtol=1e-6)
    assert without.design_scale == without.scale and without.cov_type == "H1"
    assert_allclose(without.bse.iloc[:2], [0.7956420000960058, 1.3275921227933167])
    assert_allclose(without.get_prediction(frame()[:2]).se_obs, [1.2692708803829413, 1.2834767681711203])


def version_2():
    """By the name of its file, each result that uses what this format added."""
    data = panel().assign(w=lambda d: 1 + d.firm % 3)
    singletons = crime().assign(area=lambda d: d.area.where(d.index != "Ohio", "total"))
    absorbed = RobustLM.from_formula("y ~ x + I(z**2) | firm + year:region", data, M="ls", sampling_weights="w")
    return {
        "regression": RobustLM.from_formula(f"{CRIME} + area", singletons, estimator="mm").fit(scale_est="design"),
        "absorbed": absorbed.fit(cov_type="CR3", cov_kwds={"groups": "firm"}),
        "scatter": RobustCov(crime()[["murder", "poverty", "single"]], "mcd").fit(),
    }


@pytest.mark.may_warn("single_row_level")
def test_version_2_results_open():
    for name, fresh in version_2().items():
        loaded = type(fresh).load(SAVED / f"{name}-v2.pickle")
        assert loaded.flags == fresh.flags and loaded.summary().tables[1].data == fresh.summary().tables[1].data
        tables = [result.outlier_table().sort_index() for result in (loaded, fresh)]
        pd.testing.assert_frame_equal(*tables, check_index_type=False, atol=1e-6)
        if name != "scatter":
            assert_allclose(loaded.design_scale, fresh.design_scale, rtol=1e-6)
        if name == "absorbed":
            assert_allclose(loaded.predict(panel()), fresh.predict(panel()), rtol=1e-6)
