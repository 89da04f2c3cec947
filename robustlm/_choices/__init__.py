"""The formulas that a user can choose between: norms, scale estimators, leverage weights and scatter weights."""
