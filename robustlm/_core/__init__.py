"""Solvers. They know NumPy and SciPy arrays only, and trust the arrays that they are given."""
