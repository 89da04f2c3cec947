"""Agreement with NAG, ROBETH, R and statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from robustlm import RobustLM, leverage, norms, param_cov, scale
from tests.helpers import arrays, dataset, reference

NAG = reference("nag")
NORMS = {"huber": norms.Huber, "hampel": norms.Hampel, "bisquare": norms.Bisquare}
LEVERAGE = {"mallows": leverage.Maronna, "schweppe": leverage.KraskerWelsch}


def name(case):
    return "-".join(case[key] for key in ("data", "estimator", "norm", "scale_est", "cov_type") if key in case)


def test_nag_g02ha():
    case = NAG["g02ha"]
    model = RobustLM(
        case["endog"], case["exog"], norms.Hampel(1.5, 3, 4.5), estimator="schweppe", leverage=leverage.KraskerWelsch(3)
    )
    result = model.fit(scale_est=scale.Chi(1.5), cov_type="observed", start_params=np.zeros(3), start_scale=1)
    for key in ("scale", "params", "bse", "leverage_weights", "resid"):
        assert_allclose(getattr(result, key), case[key], atol=1e-3, rtol=0)


def test_nag_g02hb():
    case = NAG["g02hb"]
    assert_allclose(leverage.KraskerWelsch(2.5).fit(case["exog"]).weights, case["weights"], atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("norm", "chi"),
    [
        (norms.Huber(1.5), scale.Chi(1.5)),
        (norms.Custom(lambda t: max(-1.5, min(t, 1.5))), scale.Chi(chi=lambda t: min(abs(t), 1.5) ** 2 / 2)),
    ],
)
def test_nag_g02hd(norm, chi):
    case = NAG["g02hd"]
    model = RobustLM(case["endog"], case["exog"], norm, estimator="schweppe", leverage=case["leverage_weights"])
    result = model.fit(scale_est=chi)
    assert_allclose([result.scale, *result.params], [case["scale"], *case["params"]], atol=1e-3, rtol=0)


def test_nag_g02hf():
    case = NAG["g02hf"]
    out = param_cov(
        case["exog"], case["resid"], case["scale"], norms.Huber(1.5), "schweppe", case["leverage_weights"], "average"
    )
    assert_allclose(out.cov, case["cov"], atol=1e-3, rtol=0)


@pytest.mark.may_warn("rejected_leverage")
@pytest.mark.parametrize("case", reference("regression"), ids=name)
def test_robeth(case):
    weights = LEVERAGE[case["estimator"]](case["leverage_c"]) if "leverage_c" in case else None
    norm = NORMS[case["norm"]](*case["tuning"])
    model = RobustLM.from_formula(
        case["formula"], dataset(case["data"]), M=norm, estimator=case["estimator"], leverage=weights
    )
    rule = {"mad": "mad", "fixed": case["scale"], "chi": scale.Chi(case.get("chi_d", 1))}[case["scale_est"]]
    for cov_type, bse in case["bse"].items():
        result = model.fit(scale_est=rule, cov_type=cov_type)
        assert np.abs((result.params - case["params"]) / bse).max() < 1e-3
        assert_allclose([result.scale, *result.bse], [case["scale"], *bse], rtol=1e-3)
    assert_allclose(result.leverage_weights.iloc[:5], case.get("first_leverage_weights", 1), rtol=1e-3)


@pytest.mark.may_warn("influential_rows")
@pytest.mark.parametrize("case", reference("mm"), ids=name)
def test_lmrob_in_any_row_order(case):
    for seed in range(5):
        data = dataset(case["data"]).sample(frac=1, random_state=seed)
        result = RobustLM.from_formula(case["formula"], data, estimator="mm").fit(cov_type="HC0")
        assert list(result.params.index) == case["names"]
        assert np.abs((result.params - case["params"]) / case["bse"]).max() < 1e-3
        for key in ("scale", "rsquared", "rsquared_adj"):
            assert_allclose(getattr(result, key), case[key], rtol=1e-4)
    assert_allclose(result.bse, case["bse"], rtol=0.1)


@pytest.mark.may_warn("few_clusters", "influential_rows")
@pytest.mark.parametrize("case", reference("sandwich"), ids=name)
def test_r_sandwich(case):
    model = RobustLM.from_formula(case["formula"], dataset(case["data"]))
    result = model.fit(scale_est=case["scale"], cov_type=case["cov_type"], cov_kwds=case["cov_kwds"])
    assert_allclose([*result.params, *result.bse], case["params"] + case["bse"], rtol=1e-6)


@pytest.mark.parametrize("cov", ["H1", "H2", "H3"])
@pytest.mark.parametrize("norm", ["HuberT", "Hampel", "AndrewWave", "TukeyBiweight", "RamsayE", "LeastSquares"])
@pytest.mark.parametrize("rule", ["mad", sm.robust.scale.HuberScale(2.0, tol=1e-13, maxiter=500)], ids=["mad", "chi"])
def test_statsmodels_rlm(norm, cov, rule):
    y, x = arrays(200)
    norm = getattr(sm.robust.norms, norm)()
    ours = RobustLM(y, x, norm).fit(scale_est=rule, cov_type=cov)
    theirs = sm.RLM(y, x, norm).fit(scale_est=rule, cov=cov, conv="coefs", tol=1e-12, maxiter=500)
    for key in ("params", "scale", "bse"):
        assert_allclose(getattr(ours, key), getattr(theirs, key), rtol=1e-6)
    assert_allclose(ours.weights, theirs.weights, atol=1e-6)


def test_longley_has_ten_of_nists_certified_digits():
    # NIST Statistical Reference Datasets, linear least squares, "Longley".
    params = [-3482258.63459582, 15.0618722713733, -0.358191792925910e-1, -2.02022980381683,
              -1.03322686717359, -0.511041056535807e-1, 1829.15146461355]  # fmt: skip
    bse = [890420.383607373, 84.9149257747669, 0.334910077722432e-1, 0.488399681651699,
           0.214274163161675, 0.226073200069370, 455.478499142212]  # fmt: skip
    formula = "TOTEMP ~ GNPDEFL + GNP + UNEMP + ARMED + POP + YEAR"
    result = RobustLM.from_formula(formula, dataset("longley"), M="ls").fit(scale_est="chi")
    assert_allclose([*result.params, *result.bse, result.scale], [*params, *bse, 304.854073561965], rtol=1e-10)
