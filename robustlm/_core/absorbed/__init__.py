"""Regression with absorbed effects: least squares on their dummies, and the loop and the start that use it."""
