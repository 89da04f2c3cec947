"""A fit with absorbed effects is the fit with dummies."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from robustlm import RobustLM, norms
from robustlm._core.absorbed import dummies
from tests.helpers import ESTIMATORS, dataset, panel, reference, same_fit

FACTORS = ["firm", "firm + year", "year + firm + region"]
SLOPES = ["x", "z"]


def fit(formula, data, fit=None, **model):
    return RobustLM.from_formula(formula, data, **model).fit(**(fit or {}))


def both(factors, data, **options):
    written = " + ".join(":".join(f"C({name})" for name in term.split(":")) for term in factors.split(" + "))
    return fit(f"y ~ x + z | {factors}", data, **options), fit(f"y ~ x + z + {written}", data, **options)


def agree(absorbed, plain):
    assert_allclose(absorbed.params, plain.params[SLOPES], rtol=1e-6)
    assert_allclose(
        [absorbed.scale, absorbed.df_resid, *absorbed.bse], [plain.scale, plain.df_resid, *plain.bse[SLOPES]], rtol=1e-6
    )


@pytest.mark.parametrize("factors", FACTORS)
@pytest.mark.parametrize("estimator", ESTIMATORS[:3])
@pytest.mark.parametrize("rule", ["mad", "chi", 1.5])
def test_it_is_the_dummy_fit(factors, estimator, rule):
    absorbed, plain = both(factors, panel(), estimator=estimator, fit={"scale_est": rule, "cov_type": "H1"})
    agree(absorbed, plain)
    for name in ("resid", "weights", "leverage_weights"):
        pd.testing.assert_series_equal(getattr(absorbed, name), getattr(plain, name), atol=1e-6)
    pd.testing.assert_frame_equal(absorbed.outlier_table().sort_index(), plain.outlier_table().sort_index(), atol=1e-5)


@pytest.mark.parametrize("norm", ["ls", "bisquare", "hampel", "andrews", norms.Custom(np.tanh)], ids=str)
def test_with_every_norm(norm):
    agree(*both("firm + year", panel(size=15), M=norm))


@pytest.mark.may_warn("few_clusters", "full_leverage", "row_order")
@pytest.mark.parametrize("factors", FACTORS)
@pytest.mark.parametrize(
    "model", [{}, {"estimator": "schweppe", "var_weights": "z"}, {"estimator": "mallows", "freq_weights": "f"}]
)
def test_and_every_covariance(factors, model):
    results = both(
        factors,
        panel(size=9).assign(f=lambda d: 1 + 2 * (d.year % 2), lot=lambda d: d.index % 7),
        fit={"cov_type": "H1"},
        **model,
    )
    cases = [
        ("HAC", {"maxlags": 3}),
        ("cluster", {"groups": "lot"}),
        ("CR3", {"groups": "lot"}),
        ("CR3", {"groups": "firm"}),
    ]
    for name, keywords in cases + [
        (name, {}) for name in ["fH", "average", "HC0", "HC1", "HC3"] + ["H2", "H3", "weighted"] * (not model)
    ]:
        agree(*(result.get_robustcov_results(name, **keywords) for result in results))


def test_sampling_weights_and_the_tau_test():
    data = panel(size=9)
    agree(*both("firm + year", data, sampling_weights="z"))
    (absorbed, plain), smaller = both("firm", data), [fit(f"y ~ x {part}", data) for part in ("| firm", "+ C(firm)")]
    assert_allclose(absorbed.compare_tau_test(smaller[0]), plain.compare_tau_test(smaller[1]), rtol=1e-5)
    assert_allclose(absorbed.rfpe(), plain.rfpe(), rtol=1e-6)
    with pytest.raises(ValueError, match="absorb different ones"):
        absorbed.compare_tau_test(smaller[1])


@pytest.mark.may_warn("correlated_errors", "few_clusters", "influential_rows")
@pytest.mark.parametrize("case", reference("absorbed"), ids=lambda case: f"{case['formula']} {case['drop_every']}")
def test_least_squares_is_fixests(case):
    data = dataset(case["data"])
    data = data[data.index % case["drop_every"] > 0] if case["drop_every"] else data
    result = fit(case["formula"], data, M="ls")
    assert_allclose(result.params, case["params"], rtol=1e-6)
    for name, expected in case["bse"].items():
        kind, _, groups = name.partition(" ")
        assert_allclose(
            result.get_robustcov_results(kind, **({"groups": groups} if groups else {})).bse, expected, rtol=1e-6
        )


def test_r_squared_is_that_of_the_variation_within():
    data = panel()
    result = fit("y ~ x + z | firm", data, M="ls")
    within = data.y - data.groupby("firm").y.transform("mean")
    assert_allclose(result.rsquared, 1 - (result.resid**2).sum() / (within**2).sum())
    assert_allclose(1 - result.rsquared_adj, (1 - result.rsquared) * (len(data) - 30) / result.df_resid)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_row_order_units_and_repeated_rows_change_nothing(estimator):
    data, formula = panel(size=4).assign(f=lambda d: 1 + d.year % 2), "y ~ x + z | firm + year"
    result = fit(formula, data, estimator=estimator, freq_weights="f")
    other = data.loc[data.index.repeat(data.f)][::-1].assign(x=lambda d: 1e6 + d.x, y=lambda d: d.y + 1e5)
    same_fit(fit(formula, other, estimator=estimator), result, 1e-5)


def test_on_many_rows_too():
    data = panel(15_000, size=5)
    first = fit("y ~ x + z | firm + year", data, estimator="mm")
    second = fit("y ~ x + I(1e3 * z) | firm + year", data[::-1], estimator="mm")
    assert_allclose([first.scale, *first.params], [second.scale, *(second.params * [1, 1e3])], rtol=1e-6)
    assert np.abs((first.params - [2, -1]) / first.bse).max() < 4


def test_two_clipped_rows_meet_at_the_midpoint():
    data = panel(60, size=2)
    result = fit("y ~ x + z | firm + year", data)
    assert (result.weights < 0.5).any()
    assert_allclose(result.resid.groupby(data.firm).sum(), 0, atol=1e-6)


@pytest.mark.parametrize("rule", [None, "design", "mad"])
def test_mm_is_unbiased_under_bad_leverage(rule):
    data = panel(1000, size=5)
    data.loc[data.index[:500], "x"] += 10
    result = fit(
        "y ~ x + z | firm + year",
        data,
        {"scale_est": rule, "cov_type": "cluster", "cov_kwds": {"groups": "firm"}},
        estimator="mm",
    )
    assert result.converged and np.abs((result.params - [2, -1]) / result.bse).max() < 3 and result.bse.max() < 0.03


@pytest.mark.parametrize("treated", [3, 30, 150])
def test_mm_finds_the_effect_of_a_treatment_that_few_firms_get(treated):
    for seed in range(3):
        data = panel(1000, seed, 7).assign(d=lambda d: (d.firm < treated) & (d.year > 1))
        result = fit("I(y + 8 * d) ~ x + z + d | firm + year", data, estimator="mm")
        assert abs(result.params["d"] - 8) < 3.5 * result.bse["d"] < 3


@pytest.mark.parametrize("size", [3, 5])
def test_also_when_a_plane_through_the_bad_rows_fits_nearly_as_well(size):
    for seed in range(4):
        data = panel(300, seed, size).assign(y=lambda d: d.x + d.firm + np.random.default_rng(9).normal(size=len(d)))
        data.loc[data.index[: len(data) // 8], "x"] += 10
        assert abs(fit("y ~ x | firm", data, estimator="mm").params["x"] - 1) < 0.25


@pytest.mark.may_warn("correlated_errors")
def test_ties_among_the_medians_of_a_balanced_panel_do_not_let_row_order_in():
    formula = "np.log(invest) ~ np.log(value) + np.log(capital) | firm + year"
    first, *others = (
        fit(formula, dataset("grunfeld").sample(frac=1, random_state=s), estimator="mm") for s in range(5)
    )
    for other in others:
        same_fit(first, other)


def test_and_when_the_effects_dwarf_the_errors():
    data = panel(300, size=5)
    data.loc[data.index[:150], "x"] += 1e4
    first, second = (
        fit("y ~ x + z | firm + year", data.assign(y=data.y + k * data.year**2), estimator="mm") for k in (0, 1e5)
    )
    assert np.abs((first.params - second.params) / first.bse).max() < 0.2 and abs(first.scale / second.scale - 1) < 0.05


@pytest.mark.parametrize("wild", [-999, 1e9])
def test_one_wild_x_is_withstood_or_named(wild):
    data = panel(size=9)
    data.loc[5, "x"] = wild
    for estimator in ("mm", "mallows"):
        assert abs(fit("y ~ x + z | firm + year", data, estimator=estimator).params["x"] - 2) < 0.2
    with pytest.warns(Warning, match=r"\(5\) decides the coefficient of 'x'"):
        fit("y ~ x + z | firm + year", data)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_an_exact_fit_says_so(estimator):
    data = panel(size=7).assign(y=lambda d: 2 * d.x + d.firm - d.year + 5 * (d.index == 3))
    with pytest.warns(Warning, match="scale is zero"):
        result = fit("y ~ x + z | firm + year", data, estimator=estimator)
    assert_allclose(result.params, [2, 0], atol=1e-7)
    assert list(result.weights.index[result.weights == 0]) == [3]


@pytest.mark.may_warn("rank_deficient")
@pytest.mark.parametrize("dense", [500, 0])
@pytest.mark.parametrize("factors", ["firm + year", "firm + year + half", "firm + half:year"])
def test_unconnected_and_nested_factors_get_their_degrees_of_freedom(monkeypatch, dense, factors):
    monkeypatch.setattr(dummies, "MOST_DENSE", dense)
    data = panel(size=9).assign(half=lambda d: d.firm % 2)
    agree(*both(factors, data if ":" in factors else data.assign(year=data.year + 5 * data.half)))


def chain(firms):
    """Each firm has ten workers of its own, and one who moves on to the next."""
    random = np.random.default_rng(0)
    worker = np.repeat(np.arange(11 * firms), 4)
    firm = np.minimum(worker // 11 + ((worker % 11 == 0) & (np.arange(len(worker)) % 4 > 1)), firms - 1)
    x = random.normal(size=len(worker)) + firm / 100
    return pd.DataFrame({"worker": worker, "firm": firm, "x": x, "y": 2 * x + firm / 10 + random.standard_t(3, len(x))})


def test_a_weakly_connected_design_converges_or_says_that_it_did_not(monkeypatch):
    data = chain(600)
    result = fit("y ~ x | worker + firm", data)
    scores = result.resid.clip(-1.345 * result.scale, 1.345 * result.scale)
    assert max(scores.groupby(data[name]).sum().abs().max() for name in ("worker", "firm")) < 1e-5
    assert result.df_resid == len(data) - 6600 - 600
    with pytest.raises(ValueError, match="'HC3' is not available at this size.*'HC1' or 'cluster'"):
        result.get_robustcov_results("HC3")
    with pytest.raises(ValueError, match="'CR3' is not available at this size.*'cluster'"):
        result.get_robustcov_results("CR3", groups="firm")
    monkeypatch.setattr(dummies, "_MOST_STEPS", 3)
    with pytest.warns(ConvergenceWarning, match="overlap little"):
        assert not fit("y ~ x | worker + firm", data, {"maxiter": 10}).converged
