"""Tables of a least-squares fit show the residual standard error, as those of OLS do."""

import re

import pytest
import statsmodels.formula.api as smf
from maketables import ETable
from numpy.testing import assert_allclose
from stargazer.stargazer import Stargazer

from robustlm import RobustLM
from tests.helpers import frame

F = RobustLM.from_formula
DATA = frame().assign(f=lambda d: 1 + d.firm % 3)


@pytest.mark.parametrize(
    ("formula", "weights", "reference"),
    [
        ("y ~ x", {}, smf.ols("y ~ x", DATA)),
        ("y ~ x | firm", {}, smf.ols("y ~ x + C(firm)", DATA)),
        ("y ~ x", {"var_weights": "z"}, smf.wls("y ~ x", DATA, weights=DATA.z)),
        ("y ~ x", {"freq_weights": "f"}, smf.ols("y ~ x", DATA.loc[DATA.index.repeat(DATA.f)])),
        ("y ~ x", {"sampling_weights": "z"}, smf.wls("y ~ x", DATA, weights=DATA.z / DATA.z.mean())),
    ],
)
def test_every_table_shows_the_residual_standard_error(formula, weights, reference):
    result, expected = F(formula, DATA, M="ls", **weights).fit(), reference.fit().scale ** 0.5
    result.remove_data()
    for text in (str(result.summary()), str(result.summary2())):
        assert re.search(rf"Residual Std. Error: +{expected:.5g} ", text) and "MAD" not in text
    assert f"{expected:.3f} (df" in Stargazer([result]).render_html()
    assert_allclose(float(ETable([result]).df.droplevel(0).loc["Scale"].iloc[0]), expected, atol=1e-3)


def test_a_scale_that_the_user_fixed_is_shown_as_it_is():
    assert re.search(r"Scale: +2.5 ", str(F("y ~ x", DATA, M="ls").fit(scale_est=2.5).summary()))
