"""Scatter estimates and leverage weights do not depend on the order of the rows, the columns or the levels."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from robustlm import RobustLM, leverage
from robustlm.robust_cov import RobustCov
from tests.helpers import frame

pytestmark = pytest.mark.usefixtures("without_diagnostic_checks")


@pytest.fixture
def without_diagnostic_checks(monkeypatch):
    """These tables are made to have several solutions, so a fit may rightly mark many rows."""
    monkeypatch.setattr("robustlm.robust_cov._model.issue_warnings", lambda fit_warnings: None)


def clusters(kind, n, m, seed):
    """Three overlapping clusters, which give a search many local minima."""
    random = np.random.default_rng(seed)
    x = random.standard_t(3, (n, m)) + 3 * random.normal(size=(3, m))[random.integers(0, 3, n)]
    if kind == "offset":
        x[:, 1] += 20_000
    if kind == "rounded":
        x = np.round(x / 1.5)
    if kind == "gaps":
        x[random.random((n, m)) < 0.05] = np.nan
    if kind == "grid":
        x = np.indices([5] * m).reshape(m, -1).T.repeat(n // 5**m, axis=0) * 1.0
    if kind == "ranks":
        x = x.argsort(axis=0).argsort(axis=0) * 1.0
    return pd.DataFrame(x)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("weights", "kind", "n", "m"),
    [
        ("mcd", "offset", 300, 20),
        ("mcd", "offset", 5000, 3),
        ("mcd", "rounded", 300, 20),
        ("mcd", "rounded", 40_000, 3),
        ("mcd", "gaps", 60, 8),
        ("mcd", "grid", 5000, 3),
        ("mcd", "ranks", 200, 12),
        ("bisquare", "offset", 3000, 4),
        ("bisquare", "rounded", 40_000, 3),
        ("huber", "offset", 40_000, 3),
        ("tyler", "gaps", 200, 4),
    ],
)
def test_a_scatter_fit_is_the_same_in_any_arrangement(weights, kind, n, m, seed):
    data = clusters(kind, n, m, seed)
    expected = RobustCov(data, weights, missing="keep").fit()
    for other in (data.sample(frac=1, random_state=seed), data.iloc[:, ::-1]):
        result = RobustCov(other, weights, missing="keep").fit()
        assert_allclose(result.distances.sort_index(), expected.distances, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("kind", ["offset", "gaps"])
def test_starts_callbacks_and_results_keep_the_order_of_the_users_columns(kind):
    data, seen = clusters(kind, 300, 5, 0) * [1, 10, 100, 1000, 10_000], []
    model = RobustCov(data, "mcd", missing="keep")
    result = model.fit(callback=lambda i, estimates, change: seen.append(estimates))
    spreads = data.std().to_numpy()
    for location, transform in (seen[-1], (result.location, np.asarray(result.transform))):
        assert (abs(location - data.mean()) < 2 * spreads).all() and not np.triu(transform, 1).any()
        assert_allclose(np.log10(transform.diagonal() * spreads), 0.3, atol=0.7)
    assert_allclose(np.sqrt(result._fit.classical_cov.diagonal()), spreads, rtol=0.1)
    again = model.fit(start_location=result.location, start_transform=result.transform)
    assert_allclose(again.distances, result.distances, rtol=1e-4)


@pytest.mark.parametrize("n", [200, 40_000])
@pytest.mark.parametrize(
    ("estimator", "kind", "bar"),
    [("mallows", None, "+"), ("schweppe", None, "+"), ("mallows", None, "|"), ("mallows", leverage.Maronna(), "+")],
)
def test_leverage_weights_are_the_same_however_the_model_is_written(estimator, kind, bar, n):
    data = frame(n).assign(z=lambda d: 2000 + np.exp(d.z))

    def weights(terms, rows):
        model = RobustLM.from_formula(f"y ~ {terms} {bar} g", rows, estimator=estimator, leverage=kind)
        return model.fit(cov_type="HC1").leverage_weights.sort_index()

    other = data.sample(frac=1, random_state=0).assign(g=lambda d: pd.Categorical(d.g, list("cba")))
    assert_allclose(weights("z + x", other), weights("x + z", data), rtol=1e-6)
