"""Robust regression with absorbed fixed effects: least squares on their dummies, IRLS, and a start for MM."""
