"""The covariance of the coefficients, and the standard errors and intervals that follow from it."""
