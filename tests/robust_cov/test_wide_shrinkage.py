"""A shrunk fit in the span of the rows is the fit in all the columns."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from robustlm._core.scatter import gaps
from robustlm._estimation import gapped_scatter
from robustlm.robust_cov import RobustCov, Tyler


def wide(n=15, m=50):
    random = np.random.default_rng(0)
    return (random.normal(size=(n, m)) + random.normal(size=(n, 1))) * np.arange(1, m + 1)


class AllColumns(gaps.RowSpan):
    def __init__(self, rows):
        self.rows, self._basis = rows, None


@pytest.mark.parametrize("case", ["plain", "gaps", "location on a row", "sentinel", "start"])
def test_it_equals_the_iteration_in_all_the_columns(case, monkeypatch):
    x = wide()
    if case == "gaps":
        x[[1, 2, 3, 3], [4, 4, 9, 40]] = np.nan
    if case == "location on a row":
        x[:5] = np.median(x, axis=0)
    if case == "sentinel":
        x[0, 3] = 1e12
    options = {"start_location": np.ones(50), "start_transform": np.eye(50)} if case == "start" else {}
    monkeypatch.setattr(gapped_scatter, "check_ties", lambda *arguments: [])  # five equal rows are ties
    model = RobustCov(x, Tyler(0.4), missing="keep")
    result = model.fit(tol=1e-11, **options)
    monkeypatch.setattr(gapped_scatter, "RowSpan", AllColumns)
    expected = model.fit(tol=1e-11, **options)
    assert_allclose(result.transform, expected.transform, atol=1e-8)
    assert_allclose(result.location, expected.location, atol=1e-7)
    assert (result.distances[0] < 1e-8) == (case == "location on a row")


def test_the_size_of_the_iteration_is_set_by_the_rows_and_the_columns_with_gaps():
    x = wide(10, 500)
    x[0, :3] = np.nan
    assert gaps.RowSpan(gaps.GappedRows(x)).rows.x.shape == (10, 14)


def test_a_callback_sees_the_columns_of_the_data():
    seen = []
    result = RobustCov(wide(), Tyler("auto")).fit(callback=lambda i, estimates, change: seen.append(estimates))
    assert_allclose(seen[-1][0], result.location, atol=1e-5)
    assert_allclose(seen[-1][1], result.transform, atol=1e-6)
