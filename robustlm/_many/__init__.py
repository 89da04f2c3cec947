"""Fits of one model to many groups or rolling windows: their sets of rows, a vectorised solver, and the results."""
