"""Solvers for multivariate location and scatter: IRLS for M-estimates, and searches for the S-estimate and the MCD."""
