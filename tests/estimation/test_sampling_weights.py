import pickle

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from robustlm import RobustLM
from tests.helpers import ESTIMATORS, frame, same_fit


def survey():
    return frame().assign(w=np.random.default_rng(1).lognormal(5, 0.7, 120), psu=np.arange(120) // 3)


@pytest.mark.parametrize("cov_type", ["HC0", "HC1", "HC3", "cluster", "HAC"])
def test_under_least_squares_they_are_wls(cov_type):
    data = survey()
    options = {"cov_type": cov_type, "cov_kwds": {"cluster": {"groups": data.psu}, "HAC": {"maxlags": 2}}.get(cov_type)}
    ours = RobustLM.from_formula("y ~ x + g", data, M="ls", sampling_weights="w").fit(**options)
    theirs = smf.wls("y ~ x + g", data, weights=data.w).fit(use_t=True, **options)
    assert_allclose(ours.conf_int(), theirs.conf_int().loc[ours.params.index], rtol=1e-8)
    assert (ours.nobs, ours.df_resid) == (120, 116)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_the_estimates_are_those_of_frequencies_with_a_mean_of_one(estimator):
    data, formula = survey(), "y ~ scale(x) + z"
    data.loc[3, "x"], data.loc[4, "w"] = np.nan, 0
    result = RobustLM.from_formula(formula, data, estimator=estimator, sampling_weights="w").fit()
    with pytest.warns(Warning, match="not all whole.*sampling_weights.*var_weights"):
        model = RobustLM.from_formula(
            formula, data, estimator=estimator, freq_weights=data.w / data.w.drop([3, 4]).mean()
        )
    assert_allclose([*result.params, result.scale], [*model.fit().params, model.fit().scale], rtol=1e-7)
    assert (result.cov_type, result.nobs) == ("HC1", 118)
    loaded = pickle.loads(pickle.dumps(result))
    same_fit(loaded.get_robustcov_results("HC1"), result)
    assert str(loaded.summary()) == str(result.summary()) and "." not in result.summary().tables[0].data[4][3]


def test_only_their_proportions_matter():
    data = survey()
    same_fit(*(RobustLM.from_formula("y ~ bs(x, df=4)", data, sampling_weights=data.w * c).fit() for c in (1e-6, 1e6)))


def test_what_does_not_hold_under_them_is_refused():
    model = RobustLM.from_formula("y ~ x + z", survey(), sampling_weights="w")
    with pytest.raises(ValueError, match="does not hold under sampling_weights.*'HC1'"):
        model.fit(cov_type="H1")
    with pytest.raises(ValueError, match="use wald_test"):
        model.fit().compare_tau_test(RobustLM.from_formula("y ~ x", survey(), sampling_weights="w").fit())
    with pytest.raises(ValueError, match="not both"):
        RobustLM.from_formula("y ~ x", survey(), sampling_weights="w", freq_weights="firm")
