"""General numerical routines: linear algebra, Anderson acceleration, quadrature and the bisquare function."""
