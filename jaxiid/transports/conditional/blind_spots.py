"""What a conditional transport could hide from both endings.

Where its normal misses the rest, the mass lies far out in latent space, and looks like no mass at all to proposals and
chains. So fresh solves say how much mass each value of the hubs has, and the transport is tried there.
"""

import functools
from collections.abc import Callable, Iterator
from typing import cast

import numpy as np
from scipy.special import softmax

from jaxiid.execution import Host, Rng
from jaxiid.rounds import Latent
from jaxiid.search.outside import Lead
from jaxiid.search.widened import widened_normals
from jaxiid.transports.conditional.hub_probes import astray, hub_probes, misfits
from jaxiid.transports.conditional.map import LEAST_DIGITS, Conditional
from jaxiid.transports.conditional.marginal import Solver

SHORTFALL = 5.0  # in logs; a miss by five deviations gives 12
TRIES = 4  # further values of the rest, where the first has missed


def blind_spots(
    solver: Solver, latent: Latent, rng: Rng, least: float, above: Callable[[Host, Host], Host] | None
) -> Iterator[Lead]:
    """Weighed finely enough to show `least` of the mass. Where there is an envelope, it says what lies `above` it."""
    samples = {functools.partial(lost_mass, solver, latent, rng): solver.effort.tail_probes}
    if above:
        samples[functools.partial(far_hubs, latent, rng, above=above)] = 8 * latent.base.effort.tail_probes
    for sample, count in samples.items():
        # One point can weigh many times the tolerance. So a first sample only says how large the second must be.
        z, shares = sample(count)
        if shares.sum() > least:
            z, shares = sample(count * int(np.clip(shares.max() / least, 2, 4 if shares.sum() > 40 * least else 16)))
        if (rows := shares > least / len(z)).any():
            hubs = cast(Conditional, latent.piece.transport).hub_map.push(z[rows])[0]
            yield Lead(np.nan_to_num(solver.near_modes(hubs, rng)), shares[rows], hill=False, tail=True)


def lost_mass(solver: Solver, latent: Latent, rng: Rng, count: int) -> tuple[Host, Host]:
    """Latent hubs, and the share of the marginal at each where the map misses or floats barely resolve the rest."""
    hub_map, share = cast(Conditional, latent.piece.transport).hub_map, latent.piece.share
    z, log_proposal = widened_normals(rng, count, len(solver.structure.partition.hubs))
    hubs, log_det = hub_map.push(z)
    found = solver.solve(hubs, keep=False)
    log_weights = found.values + log_det - log_proposal + (share.log_shares(hubs) if share else 0.0)
    known = np.isfinite(log_weights)
    if not known.any():
        return z, np.full(count, 1 / count)

    def tried(rows: Host) -> tuple[Host, Host]:
        """With a fresh value of the rest: the squared excess slope, and the log-density over their marginal."""
        rest, values, excess = misfits(latent, rng, z[rows])
        sizes = np.where(np.isfinite(values), (excess**2).sum(axis=1), np.nan)
        return sizes, values + (rest**2).sum(axis=1) / 2 - (log_proposal + log_weights)[rows]

    # Steep slopes alone may be a sharp edge that proposals do reach. Then the density there is still about as high.
    sizes, gaps = tried(np.arange(count))
    low = np.median(gaps[known]) - SHORTFALL
    missed = astray(sizes) & ~(gaps > low)
    if missed.any():  # One value may also fall beyond such an edge. A normal that is astray misses with nearly all.
        again = tried(np.repeat(np.flatnonzero(missed), TRIES))[1].reshape(-1, TRIES)
        missed[missed] = (again > low).sum(axis=1) <= 1
    missed |= ~np.isfinite(latent.base_points(np.pad(z, ((0, 0), (0, latent.dim - z.shape[1]))))).all(axis=1)
    return z, softmax(np.where(known, log_weights, -np.inf)) * (missed | (found.digits < 10 * LEAST_DIGITS))


def far_hubs(latent: Latent, rng: Rng, count: int, above: Callable[[Host, Host], Host]) -> tuple[Host, Host]:
    """Likewise, the mass `above` an envelope in the hubs' tails, which among many axes few proposals try."""
    found = hub_probes(latent, rng, count)
    # The shells' own test judges the middle far more finely than these few points could.
    far = abs(found.hubs.z).max(axis=1) > 3.5
    return found.hubs.z, found.probes.masses * above(found.probes.points, found.probes.values) * far
