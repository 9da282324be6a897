"""Each draw is the end of a Hamiltonian chain of its own, whose length comes from the meeting times of pairs."""
