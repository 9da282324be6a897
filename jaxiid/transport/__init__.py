"""Diffeomorphisms from a latent space, where the target is nearly spherical, to the parameters."""
