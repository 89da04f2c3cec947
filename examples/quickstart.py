"""Murder rates in the US states: least squares against an MM fit.

The District of Columbia lies far from the states in its share of single-parent families, and far above their
trend. It pulls least squares so hard that more schooling appears to mean more murder.
"""

import statsmodels.api as sm

from robustlm import RobustLM

data = sm.datasets.statecrime.load_pandas().data
formula = "murder ~ poverty + hs_grad + single + urban"

result = RobustLM.from_formula(formula, data, estimator="mm").fit()
print(result.summary())

print("\nThe rows that fit worst:")
print(result.outlier_table().head(4).round(2).to_string())

print()
print(result.compare_ols())
