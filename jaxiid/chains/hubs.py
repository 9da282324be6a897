"""The kernel through a conditional map, which has no gradient along its hubs.

A move has three parts. The hubs turn toward fresh noise while the rest keep their latent values. Then, with the hubs
and their factor held, the rest make a trajectory and a Langevin step. Each part is coupled as any transition is.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxiid.chains.kernel import Counts, Lanes, OnHost, Orders, Points, Settings, annealed, transition
from jaxiid.execution import Host, Rng, precision
from jaxiid.latent import Latent


def advance_in_turns(latent: Latent, lanes: Lanes, rng: Rng, settings: Settings, orders: Orders) -> Lanes:
    count = latent.piece.transport.hub_count
    for move in range(orders.moves):
        lanes = _turned(latent, annealed(lanes, orders.pace), rng, settings, count)
        held = latent.given(lanes.at.z[:, :count])
        lanes = _in_part(lanes, slice(count, None), held, rng, settings.at(np, move, False), False)
        if np.any(orders.pace):  # an annealed path must be its own reverse
            lanes = _turned(latent, lanes, rng, settings, count)
        elif (move + 1) % settings.period == 0:
            met, hubs = lanes.met, lanes.at.z[:, :count]
            lanes = _in_part(lanes, slice(count, None), held, rng, settings, True)
            together = abs(hubs - hubs[lanes.leader]).max(axis=1) < 1e3 * np.finfo(precision()).eps
            lanes = lanes._replace(met=met | (lanes.met & together))
    return lanes


def _in_part(
    lanes: Lanes, part: slice, scores: Callable[[Host], Any], rng: Rng, settings: Settings, langevin: bool
) -> Lanes:
    """One transition of some of the coordinates."""
    engine, (z, value, force) = OnHost(scores), (column.copy() for column in lanes.at)
    within = lanes._replace(at=Points(z[:, part], value, force[:, part]))
    moved = transition(engine, within, engine.noise(rng, within.at.z.shape)[1], settings, np.bool_(langevin))
    z[:, part], force[:, part] = moved.at.z, moved.at.force
    return moved._replace(at=Points(z, moved.at.value, force))


def _turned(latent: Latent, lanes: Lanes, rng: Rng, settings: Settings, count: int) -> Lanes:
    """A Langevin step of the hubs under no force."""
    forces = np.empty_like(lanes.at.force)

    def scores(hubs: Host) -> tuple[Host, Host]:
        values, gradients = latent.scores(z := np.c_[hubs, lanes.at.z[:, count:]])
        forces[:] = gradients + z
        return values, -hubs

    moved = _in_part(lanes, slice(count), scores, rng, settings._replace(step=settings.turn), True)
    taken = (moved.at.z != lanes.at.z).any(axis=1)
    moved.at.force[taken, count:] = forces[taken, count:]
    return moved._replace(met=lanes.met, sums=moved.sums + Counts(turns=len(taken), turned=taken.sum()))
