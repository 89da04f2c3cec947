"""The covariance matrix of the regression coefficients, and the standard errors and intervals based on it."""
