"""Robust location and scatter.

>>> import statsmodels.api as sm
>>> from robustlm import robust_cov
>>> data = sm.datasets.statecrime.load_pandas().data[["murder", "poverty", "single"]]
>>> result = robust_cov.RobustCov(data, "mcd").fit()
>>> result.distances.idxmax()
'District of Columbia'
"""

from .._choices.scatter_weights import MCD, Bisquare, Custom, Huber, Minimax, StudentT, Tyler
from ._model import RobustCov
from ._results import RobustCovResults

__all__ = ["MCD", "Bisquare", "Custom", "Huber", "Minimax", "RobustCov", "RobustCovResults", "StudentT", "Tyler"]

for _name in __all__:  # pickles and reprs use the public path, so that the private files are free to move
    globals()[_name].__module__ = __name__
