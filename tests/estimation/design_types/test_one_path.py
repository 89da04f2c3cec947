"""On random small panels, absorbing the effects and writing out their dummies give one fit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from robustlm import RobustLM

COVARIANCES = {
    **{name: {} for name in ("H1", "fH", "weighted", "H2", "H3", "average", "HC0", "HC1", "HC3")},
    "HAC": {"maxlags": 2},
    "cluster": {"groups": "lot"},
    "CR3": {"groups": "firm"},
}


def random_panel(seed):
    """One to three factors that are unbalanced, and may be nested or fall apart; with a tenth of bad responses."""
    random = np.random.default_rng(seed)
    firms = random.integers(12, 25)
    firm = np.repeat(np.arange(firms), random.integers(2, 9, firms))
    n, apart, nested = len(firm), random.random() < 0.3, random.random() < 0.5
    data = pd.DataFrame({"firm": firm, "year": random.integers(0, 4, n) + 4 * apart * (firm % 2)})
    data["region"] = firm % 3 if nested else random.integers(0, 3, n)
    effects = random.normal(size=firms)[firm] + data.year / 2
    data["x"], data["z"] = effects + random.normal(size=n), random.normal(size=n)
    data["y"] = data.x - data.z + 2 * effects + random.normal(size=n) + 8 * (random.random(n) < 0.1)
    data["w"], data["lot"] = random.integers(1, 4, n), random.integers(0, 9, n)
    factors = list(random.permutation(["firm", *random.permutation(["year", "region"])[: random.integers(0, 3)]]))
    weights = [{}, {"freq_weights": "w"}, {"var_weights": "w"}, {"sampling_weights": "w"}][seed % 4]
    return data.sample(frac=1, random_state=seed), factors, weights


def errors(result, name):
    return result.get_robustcov_results(name, **COVARIANCES[name]).bse[["x", "z"]]


@pytest.mark.may_warn(
    "few_clusters",
    "full_leverage",
    "influential_rows",
    "rank_deficient",
    "rejected_leverage",
    "row_order",
    "singular_s1",
)
@pytest.mark.parametrize("seed", range(60))
def test_absorbed_effects_are_dummies(seed):
    data, factors, options = random_panel(seed)
    options["estimator"] = ["m", "mallows", "schweppe"][seed // 4 % 3]
    dummies = RobustLM.from_formula(f"y ~ x + z + {' + '.join(f'C({f})' for f in factors)}", data, **options)
    absorbed = RobustLM.from_formula(f"y ~ x + z | {' + '.join(factors)}", data, **options)
    absorbed, dummies = (model.fit(tol=1e-11, maxiter=2000) for model in (absorbed, dummies))
    assert_allclose(absorbed.params, dummies.params[["x", "z"]], rtol=1e-6)
    assert_allclose([absorbed.scale, absorbed.df_resid], [dummies.scale, dummies.df_resid], rtol=1e-6)
    names = list(COVARIANCES)[6 if "sampling_weights" in options else 0 :]
    if not np.allclose(absorbed.resid, dummies.resid[absorbed.resid.index], atol=1e-6):
        # The dummy of a level whose rows are all clipped stops anywhere in an interval, and these see where.
        assert (absorbed.weights < 1).groupby(data.firm).all().any()
        moved = ["weighted", *["H1", "fH", "average"] * (options["estimator"] == "schweppe")]
        names = [name for name in names if name not in moved]
    for name in (name for name in names if options["estimator"] == "m" or name not in ("weighted", "H2", "H3")):
        assert_allclose(errors(absorbed, name), errors(dummies, name), rtol=1e-5, err_msg=name)


@pytest.mark.may_warn("level_rejected")
@pytest.mark.parametrize("seed", range(24))
def test_mm_is_equivariant_under_added_effects_and_row_order(seed):
    data, factors, options = random_panel(seed)
    random, formula = np.random.default_rng(seed), f"y ~ x + z | {' + '.join(factors)}"
    added = sum(1000 * random.normal(size=30)[data[name]] for name in factors)
    first, *others = (
        RobustLM.from_formula(formula, rows, estimator="mm", **options).fit(tol=1e-10)
        for rows in (data, data.assign(y=data.y + added), data[::-1])
    )
    for other in others:
        assert_allclose([*other.params, other.scale], [*first.params, first.scale], rtol=1e-5)
