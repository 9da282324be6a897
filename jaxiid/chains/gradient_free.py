"""Moves that need only values of the density. They explore and test; they never make a draw."""

import numpy as np

from jaxiid.chains.chains import gathered
from jaxiid.execution import Host, Rng
from jaxiid.rounds import Latent
from jaxiid.rounds.batching import block_rows
from jaxiid.rounds.engines import OnHost, in_groups, in_lanes
from jaxiid.rounds.walk import Points, hop


def _considered(latent: Latent, rng: Rng, at: Points, z: Host) -> Points:
    values = latent.proposed(z, rng).log_density
    taken = values - at.value > -rng.exponential(size=len(z))
    return Points(np.where(taken[:, None], z, at.z), np.where(taken, values, at.value), at.force)


def rescaled(latent: Latent, rng: Rng, at: Points, shifted: float = 0.0) -> Points:
    """One `hop` of each."""
    count, lanes, home = len(at.z), block_rows(latent.base), latent.base.home
    if not (latent.piece.in_pieces and count > lanes // 4):
        return hop(OnHost(latent), at, shifted, home, rng)[0]
    groups = [
        (Points(z, value, value), shifted, home)
        for z, value in zip(in_lanes(at.z, lanes), in_lanes(at.value, lanes), strict=True)
    ]
    ends, doubts = zip(*in_groups(latent, hop, groups, rng), strict=True)
    latent.run.charge(count, count * latent.piece.work)
    z, value, _ = gathered(ends, count)
    if len(rows := np.flatnonzero(np.concatenate(doubts))):
        rows = rows[latent.values(z[rows]) == -np.inf]
        z[rows], value[rows] = at.z[rows], at.value[rows]
    return Points(z, value, at.force)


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
