import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

from robustlm import leverage, norms, scale

T = np.linspace(-11.003, 11.001, 401)
ALL = [norms.Huber(), norms.Hampel(), norms.Hampel(1, 3, 3), norms.Andrews(), norms.Bisquare(), norms.LeastSquares()]


@pytest.mark.parametrize("norm", ALL, ids=str)
def test_each_function_is_the_derivative_of_the_last(norm):
    assert_allclose((norm.rho(T + 1e-6) - norm.rho(T - 1e-6)) / 2e-6, norm.psi(T), atol=1e-7)
    assert_allclose((norm.psi(T + 1e-6) - norm.psi(T - 1e-6)) / 2e-6, norm.psi_deriv(T), atol=1e-7)
    assert_allclose(norm.weights(T) * T, norm.psi(T))
    assert (norm.rho(0), norm.weights(0)) == (0, 1)


@pytest.mark.parametrize("norm", ALL, ids=str)
def test_a_custom_norm_finds_its_own_derivative_and_integral(norm):
    custom = norms.Custom(norm.psi)
    assert_allclose(custom.rho(T), norm.rho(T), atol=1e-9)
    assert_allclose(custom.psi_deriv(T), norm.psi_deriv(T), atol=1e-7)


@pytest.mark.parametrize(
    ("kind", "efficiency", "c"),
    [
        (norms.Huber, 0.95, 1.345),
        (norms.Andrews, 0.95, 1.339),
        (norms.Bisquare, 0.95, 4.685),
        (norms.Bisquare, 0.85, 3.444),
    ],
)
def test_efficiency_gives_the_published_tuning(kind, efficiency, c):
    assert round(kind.from_efficiency(efficiency).c, 3) == c


def test_hampel_keeps_its_shape_when_tuned():
    norm = norms.Hampel.from_efficiency(0.9)
    z = np.random.default_rng(0).normal(size=10**6)
    assert_allclose([norm.b / norm.a, norm.c / norm.a], [2, 4])
    assert_allclose(norm.psi_deriv(z).mean() ** 2 / (norm.psi(z) ** 2).mean(), 0.9, atol=0.005)


def test_functions_for_single_numbers_work_on_any_shape():
    norm = norms.Custom(lambda t: math.sin(t) if abs(t) < math.pi else 0)
    for t in (0.5, [0.5], T, T[:400].reshape(20, 20)):
        assert_allclose(norm.psi(t), norms.Andrews(1).psi(t))


def test_a_function_that_writes_to_its_argument_does_no_harm():
    def psi(t):
        t[np.abs(t) > 2] = 0
        return t

    t = T.copy()
    assert_allclose(norms.Custom(psi).weights(t), np.abs(T) <= 2)
    assert_allclose(t, T)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: norms.Huber(0), "c must be positive"),
        (lambda: norms.Bisquare(np.nan), "c must be positive"),
        (lambda: norms.Hampel(3, 2, 8), "0 <= a <= b <= c"),
        (lambda: norms.Huber.from_efficiency(0.5), "above 0.6"),
        (lambda: norms.Bisquare.from_efficiency(95), "between 0 and 1"),
        (lambda: norms.Custom(np.sqrt).psi([1, -4]), "returned nan at t = -4"),
        (lambda: scale.Chi(0), "d must be positive"),
        (lambda: leverage.Maronna(-1), "c must be positive"),
    ],
)
def test_bad_tuning_names_its_limit(make, words):
    with pytest.raises(ValueError, match=words):
        make()
