"""A formula that cannot be fitted says what to write instead."""

import copy

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from robustlm import RobustLM
from tests.helpers import balanced

F = RobustLM.from_formula


@pytest.mark.parametrize("term", ["(1|firm)", "(1 + x | firm)", "(x || firm)", "(1 | firm/year) + (1 | year)"])
def test_a_random_effect_is_refused_with_alternatives(term):
    with pytest.raises(ValueError, match=r"random effect.*y ~ x \| firm\..*'groups': 'firm'.*MixedLM"):
        F(f"y ~ x + {term}", balanced())


def test_a_bar_inside_an_expression_is_no_random_effect():
    assert F("y ~ (x + I((year > 7) | (x > 1))) | (firm)", balanced()).exog.shape == (400, 2)


@pytest.mark.parametrize("count", [200, 330, 2000])
def test_a_long_sum_is_computed_or_refused_with_a_form_that_works(count):
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(30, count))).add_prefix("x")
    names = list(data)
    try:
        model = F(f"x0 ~ I({' + '.join(names)})", data, M="ls")
    except ValueError as error:
        assert count > 200 and "I(sum([a, b, ...]))" in str(error)
        model = F(f"x0 ~ I(sum([{', '.join(names)}]))", data, M="ls")
    assert_allclose(copy.deepcopy(model).exog[:, 1], data.sum(axis=1))
