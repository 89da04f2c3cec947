"""Draw the diagnostic plots that the README and the docs show: python examples/figures.py FOLDER"""

import sys
from pathlib import Path

import statsmodels.api as sm

from robustlm import RobustLM, robust_cov

folder = Path(sys.argv[1])
data = sm.datasets.statecrime.load_pandas().data
result = RobustLM.from_formula("murder ~ poverty + hs_grad + single + urban", data, estimator="mm").fit()
result.plot_diagnostics().savefig(folder / "diagnostics.png", dpi=90)
scatter = robust_cov.RobustCov(data[["single", "murder", "poverty"]], "mcd").fit()
scatter.plot().savefig(folder / "scatter.png", dpi=90)
