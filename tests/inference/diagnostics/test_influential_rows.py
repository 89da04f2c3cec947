"""A minority of the rows that decides a fit is flagged and marked, and a healthy fit is left alone."""

import pickle

import dask.dataframe as dd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import EstimationWarning

from robustlm import RobustLM
from robustlm._core import Block
from robustlm._inference.diagnostics.influential_rows.contrasts import helmert_contrasts
from robustlm.robust_cov import RobustCov
from tests.helpers import ESTIMATORS, balanced

F, FORMULA = RobustLM.from_formula, "y ~ a + b + c"


def spoilt(kind, share, n=200, seed=0):
    random = np.random.default_rng(seed)
    x, errors, bad = random.normal(size=(n, 3)), random.normal(size=n), random.permutation(n) < share * n
    y = x.sum(axis=1) + errors
    if kind == "shifted":
        x[bad, 0] += 10
    else:
        x[bad], y[bad] = 0.1 * x[bad] + [3, 0, 0], 9 + 0.1 * errors[bad]
    return pd.DataFrame(x, columns=list("abc")).assign(y=y, bad=bad, g=np.arange(n) % 4, w=1 + np.arange(n) % 3)


def marks_the_bad_rows(result, data):
    marked = np.asarray(result.influential_rows)
    return "influential_rows" in result.flags and (marked != data.bad).sum() <= 0.15 * data.bad.sum()


@pytest.mark.may_warn("influential_rows")
@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("kind", ["shifted", "near"])
def test_most_captured_fits_warn_and_mark_the_bad_rows(estimator, kind):
    samples = [spoilt(kind, 0.3, seed=seed) for seed in range(10)]
    assert sum(marks_the_bad_rows(F(FORMULA, data, estimator=estimator).fit(), data) for data in samples) >= 8


@pytest.mark.may_warn("influential_rows")
@pytest.mark.parametrize("estimator", ["mallows", "schweppe"])
def test_a_twentieth_of_bad_leverage_pulls_a_bounded_fit(estimator):
    samples = [spoilt("shifted", 0.05, seed=seed) for seed in range(10)]
    assert sum(marks_the_bad_rows(F(FORMULA, data, estimator=estimator).fit(), data) for data in samples) >= 8


def test_the_message_gives_the_refit_and_every_report_shows_the_rows():
    data = spoilt("shifted", 0.3)
    with pytest.warns(EstimationWarning, match="60 of the 200 rows.*coefficient of 'a'") as caught:
        result = F(FORMULA, data, estimator="mm").fit()
    refit = F(FORMULA, data, subset=~result.influential_rows, estimator="mm").fit()
    assert f"{result.params['a']:.4g} with them and {refit.params['a']:.4g} without" in str(caught[0].message)
    assert not refit.flags and not refit.influential_rows.any() and refit.influential_rows.dtype == bool
    loaded = pickle.loads(pickle.dumps(result))
    assert loaded.influential_rows.equals(loaded.outlier_table().influential_rows.sort_index().rename(None))
    assert len(loaded.plot_diagnostics().axes[0].collections[1].get_offsets()) == 60
    plt.close("all")


@pytest.mark.may_warn("influential_rows")
@pytest.mark.parametrize("weights", ["freq_weights", "var_weights", "sampling_weights"])
def test_with_factors_and_weights(weights):
    data = spoilt("shifted", 0.3, 400).assign(y=lambda d: d.y + 5 * d.g)
    assert marks_the_bad_rows(F(f"{FORMULA} + C(g)", data, estimator="mm", **{weights: "w"}).fit(), data)


@pytest.mark.may_warn("influential_rows")
@pytest.mark.parametrize("estimator", ["m", "mm"])
def test_on_many_rows_and_on_dask(estimator):
    data = spoilt("shifted", 0.3, 50_000)
    for rows in (data, dd.from_pandas(data, 3)):
        assert marks_the_bad_rows(F(FORMULA, rows, estimator=estimator).fit(), data)


@pytest.mark.may_warn("influential_rows")
@pytest.mark.parametrize("firms", [100, 5000])
def test_with_absorbed_effects(firms):
    data = balanced(firms, 5).assign(bad=lambda d: np.random.default_rng(1).random(len(d)) < 0.1)
    data = data.assign(x=data.x + 10 * data.bad, y=data.y + data.year + data.firm % 7)
    assert marks_the_bad_rows(F("y ~ x | firm + year", data).fit(), data)


def in_firms(data, size, seed=0):
    """The rows dealt into firms of `size` years, with effects in y and in a."""
    random = np.random.default_rng(seed)
    firm, year = np.divmod(np.arange(len(data)), size)
    effects = random.normal(size=firm[-1] + 1)[firm] + random.normal(size=size)[year]
    return data.assign(firm=firm, year=year, a=data.a + effects, y=data.y + 3 * effects)


@pytest.mark.may_warn("influential_rows", "level_rejected")
@pytest.mark.parametrize("kind, share", [("near", 0.15), ("shifted", 0.25)])
@pytest.mark.parametrize("weights", [{}, {"freq_weights": "w"}, {"var_weights": "w"}])
def test_most_captured_panels_warn_though_a_bad_row_spoils_the_differences_from_it(kind, share, weights):
    found = 0
    for seed in range(10):
        data = in_firms(spoilt(kind, share, 600, seed), 6, seed)
        result = F(f"{FORMULA} | firm + year", data, estimator="mm", **weights).fit()
        marked = result.influential_rows
        found += abs(result.params["a"] - 1) < 0.4 or (data.bad[marked].mean() > 0.7 and marked[data.bad].mean() > 0.7)
    assert found >= 8


@pytest.mark.may_warn("influential_rows")
def test_with_a_few_large_levels():
    data = spoilt("near", 0.2, 40_000).assign(y=lambda d: d.y + 5 * d.g)
    assert marks_the_bad_rows(F(f"{FORMULA} | g", data, estimator="mm").fit(), data)


@pytest.mark.may_warn("influential_rows")
@pytest.mark.parametrize("size", [2, 5])
def test_in_a_panel_row_order_and_units_change_nothing(size):
    marked = 0
    for seed in range(8):
        data = in_firms(spoilt(*[("near", 0.1), ("shifted", 0.25)][seed % 2], 400, seed), size, seed)
        other = data.sample(frac=1, random_state=0).assign(a=lambda d: 1e4 * d.a, y=lambda d: 1e3 * (d.y + d.firm))
        first, second = (F(f"{FORMULA} | firm + year", d, estimator="mm").fit().influential_rows for d in (data, other))
        assert first.equals(second.sort_index())
        marked += first.any()
    assert marked >= 2


@pytest.mark.parametrize("estimator", ["m", "mm"])
def test_healthy_small_panels_seldom_warn(estimator):
    alarms = 0
    for seed in range(100):
        random, (firms, size) = np.random.default_rng(seed), [(15, 3), (35, 3), (18, 5), (7, 12)][seed % 4]
        x, errors = np.exp(random.normal(size=(firms * size, 3))), random.standard_t(3, firms * size)
        data = in_firms(pd.DataFrame(x, columns=list("abc")).assign(y=x.sum(axis=1) + errors), size, seed)
        alarms += "influential_rows" in F(f"{FORMULA} | firm + year", data, estimator=estimator).fit().flags
    assert alarms <= 1


def test_contrasts_among_trusted_rows_give_the_fit_with_dummies():
    random = np.random.default_rng(0)
    codes, x, y = np.sort(random.integers(0, 9, 50)), random.normal(size=(50, 2)), random.normal(size=50)
    root, trusted = random.uniform(0.5, 2, 50), np.arange(50) % 5 > 0
    rows, _, places = helmert_contrasts(Block(x, y, root=root), codes, np.ones(50), trusted)
    rows, design = rows.take(trusted[places]), np.c_[x, np.eye(9)[codes]] * root[:, None]
    ours = np.linalg.lstsq(rows.x * rows.root[:, None], rows.y * rows.root, rcond=None)[0]
    np.testing.assert_allclose(ours, np.linalg.lstsq(design[trusted], (y * root)[trusted], rcond=None)[0][:2])


@pytest.mark.may_warn("influential_rows")
@pytest.mark.parametrize("n", [200, 5000])
def test_row_order_and_units_change_nothing(n):
    data = spoilt("near", 0.3, n)
    first = F(FORMULA, data, estimator="mm").fit().influential_rows
    other = data.sample(frac=1, random_state=0).assign(a=lambda d: 1e9 - 1e3 * d.a, y=lambda d: d.y / 1e6)
    assert first.any() and first.equals(F(FORMULA, other, estimator="mm").fit().influential_rows.sort_index())


@pytest.mark.may_warn("influential_rows")
@pytest.mark.parametrize("estimator", ["m", "mm"])
def test_healthy_fits_seldom_warn(estimator):
    alarms = 0
    for seed in range(200):
        random, n, kind = np.random.default_rng(seed), [30, 60, 200][seed % 3], seed % 5
        x, errors = random.normal(size=(n, 3)), random.standard_t(3, n) if seed % 2 else random.exponential(size=n)
        x[: n // 10, 0] += 10 * (kind == 0)
        x, errors = np.exp(x) if kind == 1 else x, errors * np.exp(x[:, 0] / 2) if kind == 2 else errors
        errors[: n // 10] += 10 * (kind == 3)
        alarms += (
            "influential_rows"
            in RobustLM(x.sum(axis=1) + errors, np.c_[np.ones(n), x], estimator=estimator).fit().flags
        )
    assert alarms <= 2


def test_a_scatter_fit_that_settles_on_a_cluster_says_so():
    x = np.random.default_rng(0).normal(size=(300, 30))
    assert not any(RobustCov(x, weights).fit().flags for weights in ("mcd", "huber", "tyler"))
    x[:90] = 0.1 * x[:90] + 10 / 30**0.5
    with pytest.warns(EstimationWarning, match="marked as outliers.*tight cluster"):
        assert RobustCov(x, "mcd").fit().flags == ("many_outliers",)


@pytest.mark.may_warn("influential_rows")
@pytest.mark.parametrize("oblique", [False, True])
def test_a_loose_cluster_is_found_among_many_columns(oblique):
    found = 0
    for seed in range(12):
        random, bad = np.random.default_rng(seed), np.arange(200) < 60
        x = random.normal(size=(200, 9))
        y = x.sum(axis=1) + random.normal(size=200) + 12 * bad
        x[:, 0] += 4 * bad
        x = x @ np.linalg.qr(random.normal(size=(9, 9)))[0] if oblique else x
        result = RobustLM(y, np.column_stack([np.ones(200), x]), estimator="mm").fit()
        found += not result.weights[bad].any() or result.influential_rows[bad].mean() > 0.7
    assert found >= 11
