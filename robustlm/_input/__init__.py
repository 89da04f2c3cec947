"""This layer validates the user's data, drops incomplete rows, and passes float64 arrays to the estimators."""
