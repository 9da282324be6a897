"""The conditional transport, for a target in which the pilot found hubs."""

from collections.abc import Iterator
from dataclasses import dataclass

from jaxiid.execution.node import Rng
from jaxiid.execution.runner import Runner
from jaxiid.fitting.ladder import Candidate, Footing
from jaxiid.fitting.rungs.hierarchy import Hierarchy
from jaxiid.latent.density import Piece
from jaxiid.latent.host import Latent
from jaxiid.pilot.hub_probes import hub_probes
from jaxiid.pilot.importance import EXCESS
from jaxiid.pilot.warmup import Visits
from jaxiid.pilot.widened import Widened
from jaxiid.transport.affine import Affine
from jaxiid.transport.conditional import Conditional

# For each round: whether regression may stand in for Newton's method, and the dearest draw that is worth a test.
ROUNDS = ((True, 8.0), (True, 30.0), (False, 1000.0))
USUAL_DRAWS = 16_000  # with their test. A light mode makes fewer, so dear ones are cheaper than another round
SMOOTH_COST, FRESH_PROBES = 1.5, 8000  # a rougher transport was chosen among several by its probes, which so flatter it


@dataclass(frozen=True)
class ConditionalRung:
    def applies(self, footing: Footing) -> bool:
        return footing.structure is not None

    def cost(self, footing: Footing) -> float:
        return footing.work(1.0, 0.0)  # no other rung serves a target with hubs, so none is weighed against this

    def fit(self, footing: Footing) -> Iterator[Candidate]:
        run, piece, structure, bulk = footing.examiner.run, footing.piece, footing.structure, footing.piece.transport
        assert structure and isinstance(bulk, Affine)
        slack = max(1.0, USUAL_DRAWS / footing.examiner.all_draws(piece))
        hierarchy: Hierarchy | None = None  # lives on the leading rank alone

        def improve(run: Runner, may_regress: bool) -> tuple[Conditional, Widened] | None:
            nonlocal hierarchy
            if hierarchy:
                hierarchy.recentre(run)
            hierarchy = hierarchy or Hierarchy(run, footing.rng, piece, structure, bulk, slack)
            return hierarchy.fit(run, may_regress)

        tried: list[tuple[Conditional, Widened]] = []
        for may_regress, cost_limit in ROUNDS:
            with run.stage("transport"):
                fitted = run.lead(improve, may_regress)
            if fitted is None:
                return
            tried.append(fitted)
            tried.sort(key=lambda pair: -pair[1].cost(EXCESS) * piece.through(pair[0]).work)
            if tried[-1][1].cost(EXCESS) < slack * cost_limit or (may_regress, cost_limit) == ROUNDS[-1]:
                transport, probes = tried.pop()
                if probes.cost(EXCESS) > slack * SMOOTH_COST:
                    with run.stage("transport"):
                        probes = run.lead(_fresh_probes, footing.examiner.rng.spawn(1)[0], piece.through(transport))
                yield Candidate(
                    transport, Visits.none(piece.base.dim), cost_limit=3 * slack * cost_limit, probes=probes
                )


def _fresh_probes(run: Runner, rng: Rng, piece: Piece) -> Widened:
    return hub_probes(Latent(run, piece), rng, FRESH_PROBES).probes
