"""Draw the plots that the README and the docs show: python examples/figures.py FOLDER"""

import sys
from pathlib import Path

import pandas as pd
import statsmodels.api as sm

from robustlm import RobustLM, robust_cov

folder = Path(sys.argv[1])
data = sm.datasets.statecrime.load_pandas().data
result = RobustLM.from_formula("murder ~ poverty + hs_grad + single + urban", data, estimator="mm").fit()
result.plot_diagnostics().savefig(folder / "diagnostics.png", dpi=90)
scatter = robust_cov.RobustCov(data[["single", "murder", "poverty"]], "mcd").fit()
scatter.plot().savefig(folder / "scatter.png", dpi=90)
prices = sm.datasets.macrodata.load_pandas().data
prices.index = pd.period_range("1959Q1", periods=len(prices), freq="Q")
RobustLM.from_formula("tbilrate ~ infl", prices).fit_rolling(40).plot("infl").savefig(folder / "rolling.png", dpi=90)
