"""A user's function as a density on flat vectors: tracing, pytrees, constraints and NumPyro."""
