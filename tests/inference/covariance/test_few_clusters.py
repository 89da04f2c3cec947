"""How clusters are counted for the flag `few_clusters`."""

import numpy as np
import pytest

from robustlm import RobustLM
from tests.expected_flags import expect
from tests.helpers import arrays, balanced


@pytest.mark.parametrize(("count", "flag"), [(3, "few_clusters"), (8, "few_clusters"), (9, "")])
def test_cr3_warns_without_more_clusters_than_coefficients(count, flag):
    model = RobustLM(*arrays(144, 8))
    _, text = expect(flag, lambda: model.fit(cov_type="CR3", cov_kwds={"groups": np.arange(144) % count}))
    assert (f"{count} for 8 coefficients" in text) == bool(flag)


def test_absorbed_effects_do_not_count_as_coefficients():
    model = RobustLM.from_formula("y ~ x | firm + year", balanced(6, 20))
    expect("", lambda: model.fit(cov_type="CR3", cov_kwds={"groups": "firm"}))


@pytest.mark.parametrize("kind", ["sampling_weights", "freq_weights", "var_weights"])
def test_clusters_count_by_their_share_of_the_weight(kind):
    groups = np.arange(400) // 8
    weights, options = np.where(groups < 3, 50, 1), {"cov_type": "cluster", "cov_kwds": {"groups": groups}}
    _, text = expect(
        "few_clusters", lambda: RobustLM(*arrays(400, 2, outliers=0), "ls", **{kind: weights}).fit(**options)
    )
    assert f"count as {(150 + 47) ** 2 / (3 * 2500 + 47):.1f}" in text
    expect("", lambda: RobustLM(*arrays(400, 2), **{kind: 1 + np.arange(400) % 3}).fit(**options))
