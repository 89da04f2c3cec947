"""Robust fits beside OLS, in statsmodels' summary_col and in Stargazer (pip install stargazer)."""

import statsmodels.api as sm
import statsmodels.formula.api as smf
from stargazer.stargazer import Stargazer
from statsmodels.iolib.summary2 import summary_col

from robustlm import RobustLM

data = sm.datasets.statecrime.load_pandas().data
formula = "murder ~ poverty + hs_grad + single + urban"
fits = {
    "OLS": smf.ols(formula, data).fit(),
    "Schweppe": RobustLM.from_formula(formula, data, estimator="schweppe").fit(),
    "MM": RobustLM.from_formula(formula, data, estimator="mm").fit(cov_type="HC3"),
}
print(summary_col(list(fits.values()), model_names=list(fits), stars=True))

table = Stargazer(list(fits.values()))
table.custom_columns(list(fits), [1, 1, 1])
print(table.render_latex())
