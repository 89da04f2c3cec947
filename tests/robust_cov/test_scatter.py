import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from robustlm.robust_cov import Bisquare, Custom, Huber, Minimax, RobustCov, StudentT, Tyler
from tests.helpers import dataset, reference

NAG = reference("nag")
FAMILIES = [Huber(), Minimax(0.2), StudentT(3), Tyler(), Bisquare()]
each_method = pytest.mark.parametrize("method", ["auto", "fixed-point", "newton"])
each_family = pytest.mark.parametrize("family", FAMILIES, ids=repr)


def sample(n=100, m=3, seed=0):
    random = np.random.default_rng(seed)
    return random.standard_t(4, (n, m)) @ (np.eye(m) + 0.5) + 5


@each_method
@pytest.mark.parametrize("start", [{}, {"start_location": np.zeros(3), "start_transform": np.eye(3)}])
@pytest.mark.parametrize(
    ("name", "weights", "v"),
    [
        ("g02hk", Minimax(0.1), "one"),
        ("g02hl_g02hm", Huber(4, 2), "u"),
        ("g02hl_g02hm", Custom(lambda t: 1 if t * t <= 4 else 4 / t**2, lambda t: min(1, 2 / t)), "u"),
    ],
)
def test_nag(method, start, name, weights, v):
    case = NAG[name]
    result = RobustCov(case["data"], weights, v=v).fit(method, consistency=name == "g02hk", **start)
    assert_allclose(result.location, case["location"], atol=1e-3, rtol=0)
    assert_allclose(result.cov, case["cov"], atol=1e-3, rtol=0)


@each_method
@pytest.mark.parametrize("case", reference("scatter"), ids=lambda case: f"{case['data']}-{case['weights']}")
def test_robeth_and_mass(method, case):
    minimax = case["weights"] == "minimax"
    weights = Minimax(case["eps"]) if minimax else StudentT(case["df"])
    result = RobustCov(dataset(case["data"])[case["columns"]], weights).fit(method, consistency=minimax)
    sd = np.sqrt(np.diag(case["cov"]))
    assert np.abs((result.location - case["location"]) / sd).max() < 1e-4
    assert np.abs((result.cov.to_numpy() - case["cov"]) / np.outer(sd, sd)).max() < 1e-4
    assert_allclose(result.correction, case.get("tau2", 1), rtol=1e-4)


@each_method
@pytest.mark.parametrize("v", ["one", "u"])
@pytest.mark.parametrize("n", [60, 70_000])
@pytest.mark.parametrize(
    ("family", "u", "w"),
    [
        (Huber(6, 2), lambda t: np.minimum(1, 6 / t**2), lambda t: np.minimum(1, 2 / t)),
        (StudentT(4), lambda t: 7 / (4 + t**2), lambda t: 7 / (4 + t**2)),
        (Tyler(), lambda t: 3 / t**2, lambda t: 1 / t),
    ],
)
def test_both_equations_hold(method, v, n, family, u, w):
    x = sample(n)
    result = RobustCov(x, family, v=v).fit(method)
    z = (x - result.location) @ result.transform.T
    t = np.linalg.norm(z, axis=1)
    assert_allclose(w(t) @ z / n, 0, atol=5e-8)
    assert_allclose((z.T * u(t)) @ z / (u(t).sum() if v == "u" else n), np.eye(3), atol=5e-8)
    assert_allclose([result.weights, result.distances], [u(t), t / result.correction**0.5])
    assert_allclose(result.cov, result.correction * np.linalg.inv(result.transform.T @ result.transform))


@each_family
def test_newton_takes_far_fewer_iterations(family):
    model = RobustCov(sample(), family)
    assert model.fit("newton").n_iter <= model.fit("fixed-point").n_iter / 2


@each_family
def test_the_estimate_is_affine_equivariant(family):
    x, random = sample(), np.random.default_rng(1)
    matrix, shift = random.normal(size=(3, 3)), random.normal(size=3)
    plain, moved = RobustCov(x, family).fit(), RobustCov(x[::-1] @ matrix + shift, family).fit()
    assert_allclose(moved.location, plain.location @ matrix + shift, rtol=1e-6)
    assert_allclose(moved.cov, matrix.T @ plain.cov @ matrix, rtol=1e-6)


@pytest.mark.parametrize(
    ("family", "v"),
    [(family, "one") for family in FAMILIES]
    + [(family, "u") for family in FAMILIES[:3]]
    + [(Custom(lambda t: 3 / (1 + t), lambda t: 1 / (1 + t)), "one")],
)
def test_the_estimate_is_consistent_at_the_normal(family, v):
    result = RobustCov(np.random.default_rng(0).normal(size=(100_000, 4)), family, v=v).fit()
    assert_allclose(result.cov, np.eye(4), atol=0.025)
    assert abs(result.outliers().mean() - 0.025) < 0.003


@each_method
def test_a_custom_copy_gives_the_built_in_answer(method):
    def u(t):
        return 6 / (3 + t * t)

    def slope(t):
        return -12 * t / (3 + t * t) ** 2

    expected = RobustCov(sample(), StudentT(3)).fit(method)
    for custom in (Custom(u, u), Custom(u, u, slope, slope)):
        result = RobustCov(sample(), custom).fit(method)
        assert_allclose(result.cov, expected.cov, rtol=1e-8)
        assert result.n_iter == expected.n_iter


@each_family
@pytest.mark.parametrize(
    ("shape", "change"),
    [
        ((120, 30), lambda x: x + 1e6),
        ((120, 30), lambda x: x * 1e6),
        ((50, 3), lambda x: x * [1e-6, 1e6, 1]),
        ((50, 3), lambda x: x * [1e-12, 1e12, 1e3] + [0, 0, 1.7e9]),
    ],
)
def test_units_do_not_matter(family, shape, change):
    x = sample(*shape)
    assert_allclose(RobustCov(change(x), family).fit().distances, RobustCov(x, family).fit().distances, rtol=1e-6)


@each_family
@pytest.mark.parametrize("columns", [[0], [0, 1, 2]])
def test_a_sentinel_is_just_another_outlier(family, columns):
    fits = []
    for value in (1e30, 1e9):
        x = sample()
        x[0, columns] = value
        fits.append(RobustCov(x, family).fit())
    assert_allclose(fits[0].cov, fits[1].cov, rtol=1e-5)
    assert str(fits[0].summary())


@each_method
@each_family
@pytest.mark.parametrize("shape", [(14, 6), (30, 1), (31, 1)])
def test_few_rows_or_one_column(method, family, shape):
    result = RobustCov(sample(*shape), family).fit(method)
    assert result.converged and np.linalg.eigvalsh(result.cov).min() > 0


@each_method
@each_family
@pytest.mark.parametrize("start", [None, np.full(3, 5.0), np.zeros(3)])
def test_a_row_exactly_at_the_location(method, family, start):
    half = sample(20) - 5
    result = RobustCov(np.vstack([half, -half, np.zeros(3)]) + 5, family).fit(method, start_location=start)
    assert np.isfinite(result.weights).all() and np.isfinite(result.cov).all()
    if not isinstance(family, Bisquare):  # whose least determinant need not lie at the centre of symmetry
        assert_allclose(result.location, 5, atol=1e-6)


@each_method
@pytest.mark.parametrize("family", FAMILIES[:4], ids=repr)
@pytest.mark.parametrize("units", [1e-12, 1e12, np.array([1e-13, 1, 1e3])])
def test_a_start_in_the_wrong_units_and_a_tol_below_rounding(method, family, units):
    result = RobustCov(sample() * units, family).fit(method, start_transform=np.eye(3), tol=1e-20)
    assert_allclose(result.distances, RobustCov(sample(), family).fit().distances, rtol=1e-6)


def test_tylers_location_may_come_to_rest_on_a_row():
    resting = 0
    for seed in range(100):
        result = RobustCov(sample(15, 2, seed), Tyler()).fit()
        resting += result.distances.min() < 1e-8
        assert_allclose(np.median(result.distances), stats.chi2.median(2) ** 0.5)
    assert resting > 5


@pytest.mark.parametrize(
    ("n", "m", "share"), [(200, 2, 0.35), (200, 5, 0.2), (200, 5, 0.35), (500, 10, 0.3), (50_000, 4, 0.3)]
)
def test_the_s_estimate_flags_a_cluster_that_huber_masks(n, m, share):
    x, bad = np.random.default_rng(0).normal(size=(n, m)), int(share * n)
    x[:bad] = 0.3 * x[:bad] + 4 * m**0.5 + 4
    result = RobustCov(x, Bisquare()).fit()
    assert result.outliers()[:bad].all() and result.outliers()[bad:].mean() < 0.05
    assert RobustCov(x).fit().outliers()[:bad].mean() < 0.5
    assert_array_equal(result.cov, RobustCov(x, Bisquare()).fit().cov)


@pytest.mark.parametrize(("breakdown", "c"), [(0.5, 2.66080), (0.25, 4.42744)])
def test_the_s_estimate_meets_its_constraint(breakdown, c):
    t = RobustCov(sample(m=2), Bisquare(breakdown)).fit().distances
    assert_allclose(np.mean(1 - (1 - np.minimum(t / c, 1) ** 2) ** 3), breakdown, rtol=1e-5)


def test_ties_give_a_result_or_name_the_column():
    data = pd.DataFrame(np.round(sample()), columns=["a", "b", "c"])
    assert RobustCov(data, Bisquare()).fit().converged
    with pytest.raises(ValueError, match="'b' has one value in"):
        RobustCov(data.assign(b=data.b.where(data.index > 60, 1)), Bisquare()).fit()
    with pytest.raises(ValueError, match="share a value of 'a', 'c'"):
        RobustCov(data.assign(c=data.c.where(data.index > 70, data.a)), Bisquare()).fit()
    with pytest.raises(ValueError, match="share a value of 'b'"):
        RobustCov(data.assign(b=data.b.where(data.index > 95, 1))).fit()


def test_results_are_labelled():
    data = dataset("statecrime")[["murder", "poverty", "single"]]
    data.iloc[0, 0] = np.nan
    calls = []
    result = RobustCov(data, missing="drop").fit(consistency=2.0, callback=lambda *args: calls.append(args))
    assert (result.nobs, result.correction, len(calls)) == (50, 2, result.n_iter)
    assert result.outliers()["District of Columbia"] and result.corr.loc["murder", "murder"] == 1
    pd.testing.assert_series_equal(result.mahalanobis(data.iloc[:, ::-1]), result.distances.reindex(data.index))
    text = str(result.summary())
    for value in (result.location["murder"], data.dropna().murder.mean(), data.dropna().single.std()):
        assert f"{value:.4f}" in text


@pytest.mark.parametrize(
    ("change", "model", "fit", "words"),
    [
        ({"b": 3}, {}, {}, "'b' is constant"),
        ({"c": lambda d: d.a - 2 * d.b + 1}, {}, {}, "'c' can be computed from 'a', 'b'"),
        ({"b": "word"}, {}, {}, "'b' is not numeric"),
        ({"b": lambda d: d.b.where(d.index != 4)}, {}, {}, "'b' is missing .* row 4"),
        ({"b": lambda d: d.b.where(d.index < 3)}, {"missing": "drop"}, {}, "Too few rows"),
        ({}, {"weights": Huber(3)}, {}, "No solution exists for Huber's cu <= m"),
        ({}, {"weights": Custom(lambda t: min(1, 2 / t**2), np.ones_like)}, {}, "No solution exists"),
        (
            {},
            {"weights": Custom(lambda t: 2 - t, np.ones_like)},
            {"consistency": False},
            r"u\(t\) returned -.* at t = ",
        ),
        ({}, {"weights": Custom(np.ones_like, lambda t: np.sqrt(1 - t))}, {}, r"w\(t\) returned nan at t = "),
        ({}, {"weights": Custom(np.ones_like, lambda t: t < 5)}, {"start_location": [99] * 3}, "sum to zero.*nearer"),
        ({}, {"weights": "hubert"}, {}, "weights must be one of"),
        ({}, {"v": "w"}, {}, "v must be one of"),
        ({}, {}, {"method": "em"}, "method must be one of"),
        ({}, {}, {"start_transform": np.diag([1, 0, 1])}, "zero on its diagonal"),
        ({}, {}, {"bd": 0}, "bd must be positive"),
        ({}, {}, {"tol": -1}, "tol must be positive"),
    ],
)
def test_errors_name_the_cause(change, model, fit, words):
    with pytest.raises((ValueError, TypeError), match=words):
        RobustCov(pd.DataFrame(sample(), columns=["a", "b", "c"]).assign(**change), **model).fit(**fit)


def test_not_converging_warns_and_keeps_the_last_iterate():
    with pytest.warns(ConvergenceWarning):
        result = RobustCov(sample()).fit(maxiter=2)
    assert not result.converged and result.n_iter == 2 and "did not converge" in str(result.summary())


@pytest.mark.parametrize("v", ["one", "u"])
def test_tyler_names_a_majority_of_equal_rows(v):
    for data in ([1, 2, 2, 2, 5], np.r_[np.ones((30, 2)), np.random.default_rng(0).normal(size=(20, 2))]):
        with pytest.raises(ValueError, match=r"data\[:, 0\].* has one value in 60% of the rows"):
            RobustCov(data, Tyler(), v=v).fit()


@pytest.mark.parametrize(("n", "m", "breakdown"), [(30, 3, 0.5), (25, 5, 0.5), (60, 11, 0.5), (40, 4, 0.3)])
def test_the_bisquare_marks_the_share_of_clean_rows_that_is_asked_for(n, m, breakdown):
    random = np.random.default_rng(99)
    fits = [RobustCov(random.normal(size=(n, m)), Bisquare(breakdown)).fit() for _ in range(6000 // n)]
    assert 0.015 < np.mean([fit.outliers() for fit in fits]) < 0.035
    assert 0.08 < np.mean([fit.outliers(0.1) for fit in fits]) < 0.12
