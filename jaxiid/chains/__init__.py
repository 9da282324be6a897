"""Markov chains, many at once: the one Hamiltonian kernel, its warm-up, and moves that need no gradient."""
