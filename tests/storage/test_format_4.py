"""What format 4 adds survives saving, and files of format 3 are migrated to it.

`python -m tests.storage.test_format_4 VERSION` wrote each file, with a release that saves in that format.
"""

import ast
import dataclasses
import pickle
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tools.sm_exceptions import EstimationWarning, ValueWarning

from robustlm import RobustLM
from robustlm.robust_cov import RobustCov
from tests.helpers import balanced, frame

F = RobustLM.from_formula
SAVED = Path(__file__).parent.parent / "saved"
DATA = frame(60).assign(
    flag=lambda d: d.firm < 5,
    level=lambda d: d.g.where(d.index != 1, "single"),
    y=lambda d: d.y - 12 * (d.index % 12 == 0),
)
READINGS = {
    "fallback": lambda result: result.compare_ols().table.ols_se,
    "boolean": lambda result: result.t_test_pairwise("g", average=True).result_frame.coef,
    "weighted": lambda result: result.get_prediction(DATA, weights="z").se_obs,
    "model": lambda model: model.fit().t_test_pairwise("g", average=True).result_frame.coef,
    "many": lambda many: many[True].bse,
    "leverage": lambda fit: fit.weights,
    "scatter": lambda fit: fit.distances,
    "scatter model": lambda model: model.fit().distances,
    "prediction": lambda prediction: prediction.se_obs,
}


def with_singleton(**model):
    """Return a fit whose default covariance needs its fallback, because one level has a single row."""
    with pytest.warns(EstimationWarning):
        result = F("y ~ x + level", DATA, **model).fit()
    assert result.flags == ("single_row_level",)
    return result


@cache
def made():
    fallback, interaction = with_singleton(estimator="mallows"), F("y ~ x + g * flag", DATA)
    return {
        "fallback": fallback,
        "boolean": interaction.fit(),
        "weighted": F("y ~ x", DATA, var_weights="z").fit(),
        "model": interaction,
        "many": F("y ~ x", DATA).fit_groups("flag"),
        "leverage": fallback.leverage_fit,
        "scatter": RobustCov(DATA[["x", "z"]]).fit(),
        "scatter model": RobustCov(DATA[["x", "z"]]),
        "prediction": fallback.get_prediction(),
    }


def saved(version, name):
    return pickle.loads(pickle.loads((SAVED / f"kinds-v{version}.pickle").read_bytes())[name])


def copied(value):
    return pickle.loads(pickle.dumps(value))


@pytest.mark.parametrize("version", [3, 4])
@pytest.mark.parametrize("name", READINGS)
def test_a_file_opens_whole_and_can_be_saved_again(name, version):
    expected = READINGS[name](made()[name])
    assert np.isfinite(expected).all()
    for loaded in (saved(version, name), copied(saved(version, name))):
        assert_allclose(READINGS[name](loaded), expected, rtol=1e-5)


def test_the_column_of_variance_weights_is_known_from_format_4_on():
    assert_allclose(saved(4, "weighted").get_prediction(DATA).se_obs, READINGS["weighted"](made()["weighted"]), 1e-5)
    with pytest.warns(ValueWarning, match="weights of the new rows are unknown"):
        saved(3, "weighted").get_prediction(DATA)


def assert_same(found, expected, path):
    """Compare two records field by field."""
    if dataclasses.is_dataclass(expected) or hasattr(expected, "_fields"):
        for name in getattr(expected, "_fields", None) or [field.name for field in dataclasses.fields(expected)]:
            assert_same(getattr(found, name), getattr(expected, name), f"{path}.{name}")
    elif isinstance(expected, dict):
        assert_same(list(found.items()), list(expected.items()), path)
    elif isinstance(expected, list | tuple):
        for i, pair in enumerate(zip(found, expected, strict=True)):
            assert_same(*pair, f"{path}[{i}]")
    elif isinstance(expected, np.ndarray | pd.Index | float):
        assert_array_equal(found, expected, err_msg=path)
    else:
        assert found == expected, path


PANEL = balanced(30, 8).assign(w=lambda d: 1 + d.year % 3)


@pytest.mark.parametrize(
    "fit",
    [
        lambda: made()["fallback"],
        lambda: with_singleton(estimator="schweppe", var_weights="z"),
        lambda: F("y ~ x + I(z > 3)", DATA, estimator="mm", freq_weights=1 + DATA.firm % 2).fit(scale_est="design"),
        lambda: F("y ~ x", DATA, M="ls").fit(use_t=False),
        lambda: F("y ~ x", DATA, M="ls").fit(scale_est="chi"),
        lambda: F("y ~ x | firm", PANEL, sampling_weights="w").fit(cov_type="CR3", cov_kwds={"groups": "firm"}),
        lambda: F("y ~ x + lag(x)", PANEL, unit="firm", time="year").fit(cov_type="HAC", cov_kwds={"maxlags": 1}),
    ],
)
def test_every_field_of_a_result_survives_saving(fit):
    """A field that is added to one of these records, but not to the format, would come back as its default."""
    result = fit()
    loaded = copied(result)
    for name in ("_fitted", "_inference", "_statistics"):
        assert_same(getattr(loaded, name), getattr(result, name), name)
    for name in ("layout", "block", "positions", "times", "subset"):
        assert_same(getattr(loaded._data, name), getattr(result._data, name), name)
    assert_same(loaded.model._choices, result.model._choices, "choices")
    # The evaluator is rebuilt from the formula's text, and only reading the fit's own rows needs the variables.
    designs = [dataclasses.replace(each._data.design, evaluator=None, variables=()) for each in (loaded, result)]
    assert_same(*designs, "design")


@pytest.mark.parametrize("groups", [PANEL.firm[::-1], list(PANEL.firm.astype(str)), [PANEL.index // 6, "firm"]])
def test_clusters_that_were_given_as_values_are_saved_with_the_rows(groups):
    result = F("y ~ x", PANEL, subset=PANEL.year > 0).fit(cov_type="cluster", cov_kwds={"groups": groups})
    assert str(copied(copied(result)).compare_ols()) == str(result.compare_ols())


def test_clusters_that_were_edited_after_the_fit_do_not_prevent_saving():
    groups = PANEL.firm.copy()
    result = F("y ~ x", PANEL).fit(cov_type="cluster", cov_kwds={"groups": groups})
    groups.drop(0, inplace=True)
    assert_array_equal(copied(result).bse, result.bse)
    with pytest.raises(ValueError, match="clusters, which were not saved"):
        copied(result).compare_ols()


def test_opening_an_old_syntax_tree_leaves_the_ast_module_as_it_was():
    before = vars(ast.AST)["__init__"]
    content = pickle.loads((SAVED / "small-v2.pickle").read_bytes())["leverage_fit"]
    with pytest.raises((pickle.UnpicklingError, EOFError)):
        pickle.loads(content[: content.index(b"_tree")])
    assert len(pickle.loads(content).weights) == 12
    assert vars(ast.AST)["__init__"] is before and before.__name__ == "__init__"


if __name__ == "__main__":
    contents = {name: pickle.dumps(value) for name, value in made().items()}
    assert made()["model"].__getstate__()["format_version"] == int(sys.argv[1])
    with open(SAVED / f"kinds-v{sys.argv[1]}.pickle", "xb") as file:
        pickle.dump(contents, file)
