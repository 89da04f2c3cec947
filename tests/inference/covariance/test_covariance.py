import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from robustlm import RobustLM, norms, param_cov
from tests.helpers import ESTIMATORS, arrays, dataset, frame, same_fit, standardised


def schweppe_averages(norm, resid, w):
    t = resid / w[:, None]
    return norm.psi_deriv(t).mean(axis=1), w**2 * (norm.psi(t) ** 2).mean(axis=1)


@pytest.mark.parametrize("estimator", ESTIMATORS[:3])
@pytest.mark.parametrize("norm", ["huber", "hampel", "andrews", "bisquare", "ls"])
@pytest.mark.parametrize("cov_type", ["H1", "fH", "average", "observed", "HC1", "HC3"])
def test_the_covariance_is_its_formula(estimator, norm, cov_type):
    y, x = arrays()
    result = RobustLM(y, x, norm, estimator=estimator).fit(cov_type=cov_type)
    norm, w, t = result.model.M, result.leverage_weights, standardised(result)
    slope = norm.psi_deriv(t)
    if cov_type in ("observed", "HC1", "HC3"):
        d, p = slope * (1 if estimator == "schweppe" else w), (w * norm.psi(t)) ** 2
    elif estimator == "schweppe":
        d, p = schweppe_averages(norm, result.sresid, w)
    else:
        d, p = w * slope.mean(), w**2 * (norm.psi(t) ** 2).mean()
    inverse = np.linalg.inv((x.T * d) @ x)
    if cov_type == "HC3":
        p = p / (1 - d * ((x @ inverse) * x).sum(axis=1)) ** 2
    k = 1 + 4 / 80 * slope.var() / slope.mean() ** 2
    factor = {"H1": 80 / 76 * k**2, "fH": 80 / 76 * k, "HC1": 80 / 76}.get(cov_type, 1)
    expected = factor * result.scale**2 * inverse @ (x.T * p) @ x @ inverse
    assert_allclose(result.cov_params(), expected, rtol=1e-8)
    out = param_cov(x, result.resid, result.scale, norm, estimator, None if estimator == "m" else w, cov_type)
    assert_allclose(out.cov, expected, rtol=1e-8)
    assert_allclose([out.d, out.p], [d, p], rtol=1e-8, atol=1e-12)
    assert_allclose(out.bse, result.bse)


@pytest.mark.parametrize(
    ("norm", "n", "rtol"),
    [(norms.Huber(4), 200_000, 1e-9), (norms.Bisquare(9), 600_000, 1e-6), (norms.Custom(np.tanh), 50_000, 1e-6)],
)
def test_schweppes_average_on_many_rows(norm, n, rtol):
    y, x = arrays(n, 2)
    w = np.random.default_rng(1).uniform(0.1, 1, n)
    out = param_cov(x, y, 2.0, norm, "schweppe", w, "average")
    assert_allclose([out.d[:9], out.p[:9]], schweppe_averages(norm, y / 2, w[:9]), rtol=rtol)


def test_param_cov_is_labelled_and_skips_weights_of_zero():
    data = frame().set_axis(range(200, 320))
    w = pd.Series(np.arange(120) % 3 / 2, data.index)
    out = param_cov(data[["x", "z"]], data.y, 2.0, "huber", "mallows", w)
    rest = param_cov(data[["x", "z"]][w > 0], data.y[w > 0], 2.0, "huber", "mallows", w[w > 0])
    pd.testing.assert_frame_equal(out.cov, rest.cov)
    pd.testing.assert_series_equal(out.d, rest.d.reindex(data.index, fill_value=0))
    with pytest.raises(ValueError, match="needs leverage_weights"):
        param_cov(data[["x"]], data.y, 2.0, "huber", "mallows")


@pytest.mark.may_warn("few_clusters")
@pytest.mark.parametrize("n", [120, 70_000])
@pytest.mark.parametrize("cov_type", ["HC0", "HC1", "HC3", "cluster", "two-way", "HAC"])
def test_least_squares_sandwiches_are_those_of_ols(cov_type, n):
    data = frame(n).assign(year=lambda d: d.index // (n // 20))
    data["y"] += data.firm + data.x * data.year
    keywords = {
        "cluster": {"groups": data.firm.to_numpy()},
        "two-way": {"groups": data[["firm", "year"]].to_numpy()},
        "HAC": {"maxlags": 5},
    }.get(cov_type, {})
    cov_type = cov_type.replace("two-way", "cluster")
    ours = RobustLM.from_formula("y ~ x + z", data, M="ls").fit(cov_type=cov_type, cov_kwds=keywords)
    theirs = smf.ols("y ~ x + z", data).fit(cov_type=cov_type, cov_kwds=keywords, use_t=True)
    assert_allclose(ours.cov_params(), theirs.cov_params(), rtol=1e-8)
    assert_allclose(ours.conf_int(), theirs.conf_int(), rtol=1e-8)


@pytest.mark.may_warn("few_clusters")
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_get_robustcov_results_equals_a_new_fit(estimator):
    model = RobustLM.from_formula("y ~ x + z", frame(), estimator=estimator)
    first = model.fit(cov_type="H1")
    second = first.get_robustcov_results("cluster", groups="firm")
    same_fit(second, model.fit(cov_type="cluster", cov_kwds={"groups": "firm"}), 1e-13)
    assert (first.cov_type, second.cov_type, second.df_resid_inference) == ("H1", "cluster", 14)


@pytest.mark.may_warn("few_clusters")
def test_groups_stay_aligned_when_rows_are_dropped():
    data = frame().set_axis(range(500, 380, -1))
    data.loc[data.index[::7], ["x", "firm"]] = np.nan
    chosen = data.z > 1.5
    clean = data[chosen].dropna()
    expected = RobustLM.from_formula("y ~ x", clean).fit(cov_type="cluster", cov_kwds={"groups": "firm"})
    model = RobustLM.from_formula("y ~ x", data, subset=chosen)
    for groups in ("firm", ["firm"], data.firm.sort_values(), data.firm.to_numpy(), list(data.firm), clean.firm):
        same_fit(model.fit(cov_type="cluster", cov_kwds={"groups": groups}), expected, 1e-12)


@pytest.mark.parametrize(
    ("groups", "words"),
    [
        (np.ones(120), "single cluster"),
        (["firm", np.ones(120)], "single cluster"),
        (np.r_[np.arange(119), np.nan], "missing in row 119"),
        (np.arange(100), "100 values"),
        ("frim", "Did you mean 'firm'"),
        (["firm", "g", "x"], "one or two"),
    ],
)
def test_bad_groups_are_named(groups, words):
    with pytest.raises(ValueError, match=words):
        RobustLM.from_formula("y ~ x", frame()).fit(cov_type="cluster", cov_kwds={"groups": groups})


@pytest.mark.may_warn("few_clusters", "influential_rows")
def test_a_two_way_matrix_is_repaired_whatever_the_units():
    tvalues = []
    for unit in (1, 1e6):
        data = dataset("grunfeld").assign(capital=lambda d, unit=unit: d.capital * unit, era=lambda d: d.year // 8)
        model = RobustLM.from_formula("invest ~ value + capital + year + I(value * capital)", data)
        with pytest.warns(Warning, match="repaired"):
            result = model.fit(cov_type="cluster", cov_kwds={"groups": ["firm", "era"]})
        assert np.linalg.eigvalsh(result.corr_params()).min() > -1e-9 and "covariance_repaired" in result.flags
        tvalues.append(result.tvalues)
    assert_allclose(*tvalues, rtol=1e-6)
