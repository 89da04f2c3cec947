"""Each shortcut for many rows or columns gives what the plain way gives."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from threadpoolctl import threadpool_limits

from robustlm import RobustLM, leverage
from robustlm._core.absorbed.dummies import Dummies, Projector
from robustlm._core.numerics.grams import Grams
from robustlm._core.numerics.linalg import solve_each, symmetric_gram
from robustlm._core.numerics.quadrature import clipped_square_mean
from robustlm._core.order import median_near
from robustlm._core.regression import s_search
from robustlm.robust_cov import Huber, RobustCov
from tests import helpers
from tests.helpers import arrays, equation_error, frame, mad_scale


@pytest.mark.parametrize("n", [3000, 3001])
@pytest.mark.parametrize("guess", [0.1, 0.65, 0.67, 0.71, 5])
def test_a_median_is_exact_whatever_the_guess(n, guess):
    values = np.abs(np.random.default_rng(0).normal(size=n))
    for sizes in (values, values.round(1)):
        assert median_near(sizes, guess) == np.median(sizes)


def test_the_table_of_the_clipped_square_mean_is_right_to_rounding():
    s = np.r_[np.geomspace(1e-8, 50, 20_000), 0, 9]
    assert_allclose(clipped_square_mean(s), helpers.clipped_square_mean(s), rtol=2e-13)


@pytest.mark.parametrize("estimator", ["m", "mallows", "schweppe"])
@pytest.mark.parametrize("decimals", [1, 16])
def test_a_forecast_of_the_median_leaves_the_root_exact(estimator, decimals):
    y, x = arrays(200_000, 3)
    result = RobustLM(y.round(decimals), x.round(decimals), estimator=estimator).fit()
    assert equation_error(result) < 1e-8 and abs(result.scale / mad_scale(result) - 1) < 1e-7


def test_medians_of_absorbed_levels_are_the_same_in_pieces(monkeypatch):
    def fit():
        return RobustLM.from_formula("y ~ x + z | firm + year", helpers.panel(100, size=7), estimator="mm").fit()

    whole = fit()
    monkeypatch.setattr("robustlm._core.absorbed.start._PIECE_ROWS", 50)
    helpers.same_fit(fit(), whole)


def test_wide_gram_matrices_and_distances():
    random = np.random.default_rng(0)
    x, weights = random.normal(size=(2500, 101)), random.normal(size=2500).round()
    assert_allclose(symmetric_gram(x, weights), x.T * weights @ x, atol=1e-10)
    transforms = np.tril(random.normal(size=(2, 100, 101)), 1)
    assert_allclose(Grams(x).squares(transforms), ((transforms @ x.T) ** 2).sum(axis=1))


@pytest.mark.parametrize("v", ["one", "u"])
@pytest.mark.parametrize(("df", "offset"), [(50, 0), (50, 1e5), (2, 0)])
@pytest.mark.parametrize("start", [None, np.eye(8)])
def test_scatter_on_many_rows_solves_its_equations(v, df, offset, start):
    x = np.random.default_rng(0).standard_t(df, (270_000, 8)) * np.arange(1, 9) + offset
    result = RobustCov(x, Huber(16, 3.8), v=v).fit(start_transform=start)
    z = (x - result.location) @ result.transform.T
    t = np.linalg.norm(z, axis=1)
    u = np.minimum(1, 16 / t**2)
    assert_allclose(np.minimum(1, 3.8 / t) @ z / len(x), 0, atol=1e-8)
    assert_allclose(z.T * u @ z / (u.sum() if v == "u" else len(x)), np.eye(8), atol=2e-8)


def test_leverage_weights_on_many_counted_rows_solve_their_equations():
    (y, x), counts = arrays(120_000), np.random.default_rng(0).integers(1, 4, 120_000)
    result = RobustLM(y, x, estimator="mallows", leverage=leverage.Maronna(9), freq_weights=counts).fit()
    z = x @ result.leverage_fit.transform.T
    assert_allclose(z.T * (counts * np.minimum(1, 9 / (z * z).sum(axis=1))) @ z / counts.sum(), np.eye(4), atol=2e-8)


@pytest.mark.parametrize("estimator", ["m", "mm"])
@pytest.mark.parametrize("seed", range(3))
def test_heavy_tails_in_x_cost_few_passes(estimator, seed):
    random = np.random.default_rng(seed)
    x = np.c_[np.ones(150_000), random.standard_t(1.5, (150_000, 5))]
    y = x.sum(axis=1) + random.normal(size=len(x)) + 10 * (random.random(len(x)) < 0.1)
    result = RobustLM(y, x, estimator=estimator).fit()
    assert equation_error(result) < 1e-8 and result.fit_history["passes"] <= 14
    assert estimator == "mm" or abs(result.scale / mad_scale(result) - 1) < 1e-8


@pytest.mark.parametrize("bad", [1, 3000])
def test_a_look_at_the_subsample_lets_no_warning_slip(bad):
    y, x = arrays(100_000)
    x[5 : 5 + 7 * bad : 7, 1] = -99_999 / bad
    with pytest.warns(Warning):
        assert "influential_rows" in RobustLM(y, x).fit().flags
    with pytest.warns(Warning, match="too small"):
        assert RobustLM(y, x, estimator="mm").fit(cov_type="H1").flags == ("rejected_leverage",)


def test_wide_searches_give_the_same_on_any_number_of_threads():
    y, x = arrays(1500, 80, outliers=0)
    x[:150, 1:] = 0.5 * x[:150, 1:] + 3
    fits = []
    for count in (1, 2):
        with threadpool_limits(count):
            fits.append([RobustLM(y, x, estimator="mm").fit().weights, RobustCov(x[:, 1:], "bisquare").fit().weights])
    assert_array_equal(*fits)
    assert not fits[0][0][:150].any() and fits[0][0][150:].all()
    assert_allclose(np.mean(1 - fits[0][1] ** 1.5), 0.5, rtol=1e-6)  # the constraint of the S-estimate


@pytest.mark.parametrize("kind", ["mm", "bisquare", "mcd"])
def test_the_progress_bar_runs_during_a_search(kind, monkeypatch):
    updates = []
    monkeypatch.setattr("tqdm.tqdm.update", lambda bar, passes: updates.append((bar.postfix, passes)))
    y, x = arrays(1000, 20)
    monkeypatch.setattr("tqdm.tqdm.n", property(lambda _: sum(n for _, n in updates), lambda *_: None), raising=False)
    (RobustLM(y, x, estimator=kind) if kind == "mm" else RobustCov(x[:, 1:], kind)).fit(progress=True)
    assert updates.count(("searching for a start", 0)) > 3


def test_taking_leverages_changes_nothing_that_threads_share():
    random = np.random.default_rng(0)
    codes = np.column_stack([np.arange(3000) // 5, random.integers(0, 200, 3000)]).astype(np.int32)
    projector, x = Projector(Dummies(codes, [600, 200]), random.random(3000)), random.normal(size=(3000, 2))
    before, leverage = projector.project(x)[0], projector.leverage()
    with ThreadPoolExecutor(4) as pool:
        first, *others = pool.map(leverage, [codes] * 8)
    assert np.array_equal(projector.project(x)[0], before) and all(np.array_equal(first, other) for other in others)


@pytest.mark.parametrize("formula", ["y ~ x + z + g", "y ~ 0 + g + x", "y ~ 0 + x + z", "I(y + 1e9) ~ x + z"])
def test_the_quick_test_of_all_slopes_is_the_careful_one(formula, monkeypatch):
    quick = RobustLM.from_formula(formula, frame()).fit().fvalue
    monkeypatch.setattr("robustlm._inference.covariance.estimates._WELL_CONDITIONED", 0)
    assert RobustLM.from_formula(formula, frame()).fit().fvalue == pytest.approx(quick, rel=1e-10)


@pytest.mark.may_warn("influential_rows")
@pytest.mark.parametrize(("n", "m"), [(20, 2), (30, 4), (100, 4), (300, 8)])
def test_a_search_that_stops_early_finds_no_higher_scale(monkeypatch, n, m):
    def scale(seed):
        random = np.random.default_rng(seed)
        x, bad = np.column_stack([np.ones(n), random.normal(size=(n, m - 1))]), np.arange(n) < n * (seed % 4) / 10
        y = x.sum(axis=1) + random.standard_t(3, n) + 12 * bad
        x[:, 1] += 4 * bad * (seed % 3)
        return RobustLM(y, x, estimator="mm").fit().scale

    early = np.array([scale(seed) for seed in range(24)])
    monkeypatch.setattr(s_search, "_quick_search", lambda each, extra: [None] * len(each))
    assert (early <= np.array([scale(seed) for seed in range(24)]) * (1 + 1e-7)).all()


def test_many_tiny_systems_are_solved_as_few_are():
    x = np.random.default_rng(0).normal(size=(3, 100, 9, 4))
    matrices, vectors = x.swapaxes(-1, -2) @ x, x[:, :, 0]
    assert_allclose(solve_each(matrices.copy(), vectors), np.linalg.solve(matrices, vectors[..., None])[..., 0], 1e-7)
