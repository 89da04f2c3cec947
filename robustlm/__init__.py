"""Robust linear regression and robust covariance, in the style of statsmodels."""

from . import leverage, norms, robust_cov, scale
from ._storage import old_paths as _old_paths
from .many_results import ManyResults
from .model import RobustLM
from .param_cov import ParamCov as _ParamCov
from .param_cov import param_cov
from .results import RobustLMResults

__version__ = "0.3.0"
__all__ = ["ManyResults", "RobustLM", "RobustLMResults", "leverage", "norms", "param_cov", "robust_cov", "scale"]

# Pickles from earlier releases name these two classes by module paths that no longer exist.
_old_paths.register(leverage.LeverageResults, _ParamCov)
