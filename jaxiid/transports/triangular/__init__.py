"""A triangular map, for curved targets of a few dozen parameters. The conditional transport uses it too."""
