"""Arithmetic that knows nothing of rows: linear algebra, acceleration, quadrature and the bisquare."""
