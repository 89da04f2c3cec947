"""A file that was read with the wrong separator is not fitted in silence."""

import io

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from statsmodels.tools.sm_exceptions import ValueWarning

from robustlm import RobustLM
from robustlm.robust_cov import RobustCov

TABLE = pd.DataFrame(np.random.default_rng(0).normal(50, 9, (60, 2)).round(3), columns=["a", "b"])


@pytest.mark.parametrize("separator", [";", "\t", "|"])
@pytest.mark.parametrize("whole", [[], ["a"], ["b"], ["a", "b"]], ids=str)
def test_the_error_names_the_separator(separator, whole):
    table = TABLE.astype(dict.fromkeys(whole, int))
    text = table.to_csv(sep=separator, decimal=",", index=False)
    misread = pd.read_csv(io.StringIO(text))
    for missing in ("raise", "keep"):
        with pytest.raises(ValueError, match="wrong separator.*decimal=','") as caught:
            RobustCov(misread, missing=missing)
    assert f"sep={separator!r}" in str(caught.value)
    assert RobustCov(pd.read_csv(io.StringIO(text), sep=separator, decimal=",")).fit().cov.shape == (2, 2)


def test_a_regression_is_refused_too():
    misread = pd.read_csv(io.StringIO(TABLE.to_csv(sep=";", decimal=",", index=False)))
    with pytest.raises(ValueError, match="wrong separator"):
        RobustLM(TABLE.a.to_numpy(), sm.add_constant(misread))


def test_the_name_alone_warns():
    table = TABLE[["b"]].set_axis(["a;b"], axis=1)
    for form in (table, dd.from_pandas(table, 2)):
        with pytest.warns(ValueWarning, match="wrong separator"):
            RobustCov(form)


@pytest.mark.parametrize("names", [["mass; kg", "height; m"], ["E(y|x)"], ["mass, kg"]], ids=str)
def test_such_signs_in_the_names_of_a_sound_table_raise_nothing(names):
    assert RobustCov(TABLE.iloc[:, : len(names)].set_axis(names, axis=1)).fit().flags == ()
