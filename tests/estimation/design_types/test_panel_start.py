"""MM with absorbed effects starts from the right slopes, whatever kind of column they belong to."""

import numpy as np
import pytest

from robustlm import RobustLM
from tests.helpers import balanced


def fit(formula, data, **options):
    return RobustLM.from_formula(formula, data, estimator="mm").fit(**options)


@pytest.mark.parametrize("kind", ["few movers", "a third at random", "most at one date"])
@pytest.mark.parametrize("share", [1.0, 0.75])
def test_rows_in_which_a_dummy_never_changes_do_not_outvote_those_in_which_it_does(kind, share):
    data, random = balanced(200, 7), np.random.default_rng(1)
    data["t"] = {
        "few movers": (data.firm % 3 == 0) ^ ((data.firm < 6) & (data.year > data.firm % 5)),
        "a third at random": random.random(len(data)) < 0.3,
        "most at one date": (data.firm < 140) & (data.year > 3),
    }[kind]
    data["y"] += 20 * data.t + 3 * np.sin(data.year) + 15 * (random.random(len(data)) < 0.1) - data.x
    result = fit("y ~ t | firm + year", data.sample(frac=share, random_state=0))
    assert abs(result.params["t"] - 20) < 4 * result.bse["t"] < 2


@pytest.mark.may_warn("zero_scale")
@pytest.mark.parametrize("seed", range(4))
def test_responses_at_their_usual_value_are_an_exact_fit_with_two_factors_as_with_one(seed):
    data = balanced(seed=seed)
    data["y"] = data.firm % 7 + data.y * (np.random.default_rng(seed).random(400) < 0.15)
    one, two = fit("y ~ x | firm", data), fit("y ~ x | firm + year", data)
    assert one.scale == two.scale == 0 and two.weights.sum() >= one.weights.sum() and abs(two.params["x"]) < 1e-9


@pytest.mark.may_warn("influential_rows", "level_rejected")
def test_two_rows_to_a_firm_withstand_bad_leverage_or_warn():
    held = 0
    for seed in range(10):
        data = balanced(300, 2, seed)
        data["x"] += 10 * (np.random.default_rng(seed + 50).random(600) < 0.1)
        result = fit("y ~ x | firm + year", data)
        held += abs(result.params["x"] - 1) < 0.4 or "influential_rows" in result.flags
    assert held >= 9


@pytest.mark.may_warn("level_rejected", "singular_s1")
@pytest.mark.parametrize("formula", ["y ~ x + t | firm", "y ~ x + t | firm + year", "y ~ x + t + C(firm)"])
@pytest.mark.parametrize("cov_type", [None, "H1", "HC1", "H2"])
def test_a_coefficient_that_only_rejected_rows_determine_has_no_error(formula, cov_type):
    data = balanced().assign(t=lambda d: d.index.isin([5, 15]) * 1.0)
    data.loc[[5, 15], "y"] = [60, -60]
    result = RobustLM.from_formula(formula, data, M="bisquare").fit(cov_type=cov_type, start_params=None)
    if (result.weights[[5, 15]] > 0).any():  # the start has sided with one of them
        start = result.params.mask(result.params.index == "t", 0.0)
        result = result.model.fit(cov_type=cov_type, start_params=start)
    assert np.isnan(result.bse["t"]) and result.bse["x"] < 0.1 and "singular_s1" in result.flags
