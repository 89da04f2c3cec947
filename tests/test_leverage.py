import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from robustlm import leverage
from tests.helpers import arrays, clipped_square_mean, dataset

KINDS = [
    (leverage.KraskerWelsch(2.5), lambda t: clipped_square_mean(2.5 / t), lambda t: 1 / t),
    (leverage.Maronna(5), lambda t: np.minimum(1, 5 / t**2), lambda t: np.minimum(1, 5**0.5 / t)),
]


@pytest.mark.parametrize(("kind", "u", "f"), KINDS)
@pytest.mark.parametrize("n", [40, 70_000])
@pytest.mark.parametrize("offset", [0, 1e6])
def test_the_equation_holds(kind, u, f, n, offset):
    x = (arrays(n)[1] ** 3 + [0, offset, 0, 0])[:, ::-1]
    fit = kind.fit(x)
    z = x @ fit.transform.T
    assert fit.converged and not np.triu(fit.transform, 1).any()
    assert_allclose(fit.distances, np.linalg.norm(z, axis=1))
    assert_allclose((z.T * u(fit.distances)) @ z / n, np.eye(4), atol=3e-8)
    assert_allclose(fit.weights, f(fit.distances))


def test_a_custom_copy_from_any_start_gives_the_built_in_weights():
    x = dataset("statecrime")[["poverty", "single"]].assign(const=1)
    calls = []
    custom = leverage.Custom(lambda t: 1 if t * t < 5 else 5 / t**2, lambda t: min(1, 5**0.5 / t))
    fit = custom.fit(x, start_transform=-np.eye(3), bl=0.5, bd=0.5, callback=lambda *args: calls.append(args))
    assert_allclose(fit.weights, leverage.Maronna(5).fit(x).weights, rtol=1e-7)
    assert fit.weights.idxmin() == "District of Columbia" and list(fit.transform.columns) == list(x.columns)
    assert len(calls) == fit.n_iter
    assert_allclose(calls[0][1], np.eye(3), atol=1e-12)


@pytest.mark.parametrize(
    ("kind", "options", "words"),
    [
        (leverage.Custom(lambda t: 1 - t, np.sqrt), {}, r"u\(t\) returned -.* at t = "),
        (leverage.Custom(np.ones_like, np.negative), {}, r"f\(t\) returned -"),
        (leverage.Custom(np.zeros_like, np.sqrt), {}, "sum to zero"),
        (leverage.Maronna(), {"start_transform": np.diag([1, 0, 1, 1])}, "zero on its diagonal"),
        (leverage.Maronna(), {"bl": 0}, "bl must be positive"),
    ],
)
def test_errors_name_the_cause(kind, options, words):
    with pytest.raises(ValueError, match=words):
        kind.fit(arrays()[1], **options)


def test_dependent_columns_are_named():
    with pytest.raises(ValueError, match="'twice' can be computed from 'poverty'"):
        leverage.Maronna().fit(dataset("statecrime").assign(twice=lambda d: 2 * d.poverty))


def test_not_converging_warns():
    with pytest.warns(ConvergenceWarning):
        fit = leverage.KraskerWelsch().fit(arrays()[1], maxiter=2)
    assert not fit.converged and np.isfinite(fit.weights).all()
