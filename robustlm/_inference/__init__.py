"""What follows from a finished fit: covariances, tests, prediction, fit statistics and doubts."""
