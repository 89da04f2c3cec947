"""Robust regression on a dense design: the IRLS solver, its estimating equations, starts and special cases."""
