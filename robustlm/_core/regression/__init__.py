"""The regression loop for a dense design, with its equations, its starts and its special cases."""
