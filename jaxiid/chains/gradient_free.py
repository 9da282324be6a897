"""Moves that need only values of the density. They explore and test; they never make a draw."""

import numpy as np

from jaxiid.chains.kernel import Points
from jaxiid.execution import Host, Rng
from jaxiid.latent import Latent


def _considered(latent: Latent, rng: Rng, at: Points, z: Host, log_correction: Host | float = 0.0) -> Points:
    values = latent.values(z)
    taken = values - at.value + log_correction > -rng.exponential(size=len(z))
    return Points(np.where(taken[:, None], z, at.z), np.where(taken, values, at.value), at.force)


def rescaled(latent: Latent, rng: Rng, at: Points) -> Points:
    """Multiplied by a random factor, which crosses a heavy tail in a few moves. The forces are left stale."""
    count, dim = at.z.shape
    # Half of the chains move along the radius, and half along one axis.
    which = (np.arange(dim) == rng.integers(dim, size=(count, 1))) | (rng.random((count, 1)) < 0.5)
    logs = which * (rng.standard_normal(count) * np.exp(rng.uniform(-2.5, 0.7, count)))[:, None]
    return _considered(latent, rng, at, at.z * np.exp(logs), logs.sum(axis=1))


def tmcmc(latent: Latent, rng: Rng, at: Points, step: float) -> tuple[Points, float]:
    """Dutta and Bhattacharya's additive moves, with the paper's extra one that shifts all coordinates one way.

    They cost about as much as one trajectory. Returns the rate of acceptance too.
    """
    (count, dim), moved = at.z.shape, []
    for signs in ((count, dim), (count, 1)) * min(8, latent.base.effort.tmcmc_moves * dim):
        # Some steps are far shorter or longer, for necks and tails.
        factors = np.exp(rng.uniform(-3.5, 1.5, (count, 1)) * (rng.random((count, 1)) < 0.3))
        sizes = 4 * step * factors * abs(rng.standard_normal((count, 1))) / dim**0.25
        before, at = at.z, _considered(latent, rng, at, at.z + sizes * rng.choice([-1.0, 1.0], signs))
        moved.append((at.z != before).any(axis=1))
    return rescaled(latent, rng, at), float(np.mean(moved))
