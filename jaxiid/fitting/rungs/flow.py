"""A normalising flow, trained in rounds."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from jaxiid.execution.runner import Runner
from jaxiid.fitting.ladder import HOPELESS_COST, Candidate, Footing
from jaxiid.fitting.outcomes import NewModes
from jaxiid.fitting.rungs.learner import Learner
from jaxiid.latent.host import Latent
from jaxiid.pilot.warmup import Visits
from jaxiid.pilot.widened import Widened
from jaxiid.transport.base import Transport

GOOD_COST = 3.0  # evaluations for each draw; below this, training takes longer than any likely number of draws
FAIR_COST = 6.0  # below this, another round of training is unlikely to pay
ROUGH = 0.4  # a roughness at which a draw would cost more than is fair
MAX_ROUNDS = 8  # the gains have stalled by then on all but the deepest funnels


def stalled(roughness: list[float]) -> bool:
    """Whether to stop training, given the roughness after each round."""
    return len(roughness) == MAX_ROUNDS or (len(roughness) > 3 and min(roughness[-2:]) > 0.8 * min(roughness[:-2]))


@dataclass(frozen=True)
class FlowRung:
    def applies(self, footing: Footing) -> bool:
        return footing.structure is None

    def cost(self, footing: Footing) -> float:
        return GOOD_COST

    def fit(self, footing: Footing) -> Iterator[Candidate | NewModes]:
        """Building and testing an envelope is dear, so a round must first promise to be worth it."""
        examiner, piece, visits = footing.examiner, footing.piece, footing.visits
        if found := examiner.search_modes(piece, footing.rng.permutation(visits.points)[:16]):
            yield found
        rng, effort, breaches = examiner.rng.spawn(1)[0], piece.base.effort, visits.points[:0]
        learner: Learner | None = None  # lives on the leading rank alone

        def improve(run: Runner) -> tuple[Transport, Visits, Widened]:
            nonlocal learner
            learner = learner or Learner(Latent(run, piece), rng, visits, examiner.pilot)
            return learner.improve(breaches)

        roughness: list[float] = []
        for number in range(MAX_ROUNDS):
            with examiner.run.stage("transport"):
                flow, held_back, probes = examiner.run.lead(improve)
            roughness.append(held_back.roughness)
            if stalled(roughness):
                yield Candidate(flow, held_back, HOPELESS_COST, probes)
                return
            wanted, breaches = GOOD_COST if number < effort.strict_rounds else FAIR_COST, breaches[:0]
            if roughness[-1] > ROUGH or probes.cost(examiner.tolerance / effort.flow_margin) > wanted:
                continue
            yield Candidate(flow, held_back, 1.3 * wanted, probes)
            failed = footing.attempts[-1]
            breaches = np.r_[failed.maxima[:8], failed.findings.worst_points if failed.findings else breaches]
