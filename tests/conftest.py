import matplotlib
import pytest
from hypothesis import settings
from statsmodels.tools.sm_exceptions import EstimationWarning

from robustlm._support import fit_warnings

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=150)
settings.load_profile("seeded")


class AllowedWarning(Warning):
    """The warning of a flag that the running test names in its `may_warn` marker."""


def pytest_configure(config):
    config.addinivalue_line("markers", "may_warn(*flags): the test's data can rightly raise these flags")
    config.addinivalue_line("filterwarnings", "ignore::tests.conftest.AllowedWarning")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """Let a test and its fixtures raise the flags that it names. The warning of any other flag fails the test."""
    with pytest.MonkeyPatch.context() as patch:
        for flag in (flag for marker in item.iter_markers("may_warn") for flag in marker.args):
            category = fit_warnings._CATEGORIES.get(flag, EstimationWarning)
            patch.setitem(fit_warnings._CATEGORIES, flag, type(category.__name__, (AllowedWarning, category), {}))
        return (yield)
