"""Robust linear regression and robust covariance, in the style of statsmodels."""

from . import leverage, norms, robust_cov, scale
from ._steps import param_cov
from .model import RobustLM
from .results import RobustLMResults

__version__ = "0.1.0"
__all__ = ["RobustLM", "RobustLMResults", "leverage", "norms", "param_cov", "robust_cov", "scale"]
