"""Booleans in pairwise contrasts, and the directions given for tests that other packages have."""

import dask.dataframe as dd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.stats.multitest import multipletests
from statsmodels.tools.sm_exceptions import ValueWarning

from robustlm import RobustLM
from tests.helpers import frame

F = RobustLM.from_formula
DATA = frame(200).assign(flag=lambda d: d.z > 4, word=lambda d: d.flag.map({False: "no", True: "yes"}))


def contrasts(formula, data=DATA, term="g"):
    return F(formula, data).fit().t_test_pairwise(term, "tukey", average=True).result_frame.to_numpy(float)


@pytest.mark.parametrize("formula", ["y ~ g * {}", "y ~ g * {} * x", "y ~ x + g * {} | firm"])
@pytest.mark.parametrize(
    ("text", "dtype"), [("flag", bool), ("flag", "boolean"), ("flag", object), ("I(z > 4)", bool), ("I(~flag)", bool)]
)
def test_a_boolean_is_averaged_as_the_same_column_of_words_is(formula, text, dtype):
    found = contrasts(formula.format(text), DATA.astype({"flag": dtype}))
    assert_allclose(found, contrasts(formula.format("word")), atol=1e-6)


def test_a_boolean_is_averaged_alike_on_dask():
    assert_allclose(contrasts("y ~ g * flag", dd.from_pandas(DATA, 3)), contrasts("y ~ g * word"), atol=1e-6)


def test_the_two_values_of_a_boolean_can_be_compared():
    assert_allclose(contrasts("y ~ g * flag", term="flag"), contrasts("y ~ g * word", term="word"), atol=1e-6)
    with pytest.warns(ValueWarning, match="only where flag is False"):
        F("y ~ g * flag", DATA).fit().t_test_pairwise("g")


def test_a_number_coded_0_and_1_is_held_at_its_mean():
    data = DATA.astype({"flag": int})
    params = F("y ~ g * flag", data).fit().params
    expected = params["g[T.b]"] + data.flag.mean() * params["g[T.b]:flag"]
    assert_allclose(contrasts("y ~ g * flag", data)[0, 0], expected)


def test_anova_takes_type_2_and_its_directions_give_type_3():
    result = F("y ~ g * flag", DATA, M="ls").fit()
    assert result.anova(typ=2).equals(result.anova()) and result.anova("II").equals(result.anova())
    for typ in (1, 3, "III"):
        with pytest.raises(ValueError, match=r"C\(name, Sum\).*wald_test_terms.*compare_tau_test"):
            result.anova(typ=typ)
    formula = "y ~ C(g, Sum) * C(flag, Sum)"
    expected = sm.stats.anova_lm(smf.ols(formula, DATA).fit(), typ=3)
    assert_allclose(F(formula, DATA, M="ls").fit().wald_test_terms().table.pvalue, expected["PR(>F)"].iloc[:-1])


def test_dunnett_gets_directions_that_can_be_followed():
    result = F("y ~ x + g", DATA).fit()
    with pytest.raises(ValueError, match="rows of result_frame that name the control.*method='holm'"):
        result.t_test_pairwise("g", method=["hs", "Dunnett"])
    with_control = result.t_test_pairwise("g").result_frame.loc[["b-a", "c-a"]]
    adjusted = multipletests(with_control["P>|t|"], method="holm")[1]
    assert_allclose(adjusted.min(), 2 * result.pvalues[["g[T.b]", "g[T.c]"]].min())


@pytest.mark.parametrize("method", ["scheffe", None])
def test_an_unknown_correction_is_refused_with_the_known_ones(method):
    result = F("y ~ x + g", DATA).fit()
    for call in (lambda: result.t_test_pairwise("g", [method]), lambda: result.outlier_test(method)):
        with pytest.raises(ValueError, match=f"{method!r}.*'holm'"):
            call()
