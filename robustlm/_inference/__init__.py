"""Inference from a finished fit: covariances, tests, predictions, fit statistics and diagnostic checks."""
