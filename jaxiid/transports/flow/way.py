"""A normalising flow, trained in rounds."""

import numpy as np

from jaxiid.execution import Rng, Runner
from jaxiid.latent import Piece
from jaxiid.rounds import Latent
from jaxiid.transports.flow.learner import Learner
from jaxiid.transports.flow.map import flow_work
from jaxiid.transports.way import Round, Trial, hope_after

ROUND_WORK = 5e9  # of training; compiling takes as much again
MAX_ROUNDS = 8  # the gains have stalled by then on all but the deepest funnels


def flow_way(piece: Piece, pilot: Trial, kernel: str, excess: float) -> Round:
    """From the pilot's affine map and its visits. Costs are those of an envelope that leaves `excess` above it."""
    base = piece.base

    def following(learner: Learner | None, costs: list[float], roughness: list[float]) -> Round:
        def fit(run: Runner, rng: Rng) -> tuple[Trial | None, Round | None]:
            assert pilot.visits
            own = learner or Learner(Latent(run, piece.through(pilot.transport)), rng, pilot.visits, kernel)
            flow, visits, probes = own.improve()
            rough = [*roughness, visits.roughness]
            cost = max(probes.cost(excess), np.exp(3 * min(visits.roughness, 30)))
            stalled = len(rough) == MAX_ROUNDS or (len(rough) > 3 and min(rough[-2:]) > 0.8 * min(rough[:-2]))
            further = None if stalled else following(own, [*costs, cost], rough)
            return Trial(flow, cost, visits, lambda *_: probes), further

        # It takes about a dozen gradients for each example, and more rounds the more axes it has.
        price = (1 if costs else 3 + base.dim / 10) * (ROUND_WORK + 18 * base.effort.examples * base.work)
        hope = hope_after(min(1e12, *costs or [pilot.cost**0.5]) ** (1 + base.dim / 50))  # it learns less in many axes
        return Round(price, hope, flow_work(base.dim), fit)

    return following(None, [], [])
