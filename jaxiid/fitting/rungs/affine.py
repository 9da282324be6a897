"""The pilot's own location and scale: the paper's ellipsoids."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from jaxiid.fitting.ladder import HOPELESS_COST, Candidate, Footing

STEEPNESS = 4.5  # of the log of a draw's cost in the roughness: a normal's 3.5 deviations, and more for heavier tails


@dataclass(frozen=True)
class AffineRung:
    def applies(self, footing: Footing) -> bool:
        return footing.structure is None

    def cost(self, footing: Footing) -> float:
        return footing.work(1.0, footing.piece.transport.work)

    def fit(self, footing: Footing) -> Iterator[Candidate]:
        forecast = min(np.exp(STEEPNESS * footing.visits.roughness), HOPELESS_COST)
        yield Candidate(footing.piece.transport, footing.visits, forecast)
