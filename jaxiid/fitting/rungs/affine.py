"""The pilot's own location and scale: the paper's ellipsoids."""

from collections.abc import Iterator
from dataclasses import dataclass

from jaxiid.fitting.ladder import Candidate, Footing
from jaxiid.fitting.rungs.flow import FAIR_COST, GOOD_COST, ROUGH


@dataclass(frozen=True)
class AffineRung:
    def applies(self, footing: Footing) -> bool:
        return footing.structure is None

    def cost(self, footing: Footing) -> float:
        return 0.0

    def fit(self, footing: Footing) -> Iterator[Candidate]:
        yield Candidate(footing.piece.transport, footing.visits)


class AffineIfCheap(AffineRung):
    """Below a flow."""

    def applies(self, footing: Footing) -> bool:
        return super().applies(footing) and footing.visits.roughness < ROUGH

    def fit(self, footing: Footing) -> Iterator[Candidate]:
        yield Candidate(footing.piece.transport, footing.visits, GOOD_COST)


class AffineAgain(AffineRung):
    """After a flow that disappointed."""

    def cost(self, footing: Footing) -> float:
        return 2 * FAIR_COST

    def fit(self, footing: Footing) -> Iterator[Candidate]:
        yield Candidate(footing.piece.transport, footing.visits, footing.attempts[-1].cost)
