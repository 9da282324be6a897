"""transport -> shells, for one mode: propose a rung, enclose it, test it, and stop or climb."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from jaxiid.execution.node import Rng
from jaxiid.fitting.examiner import Examiner
from jaxiid.fitting.outcomes import NewModes
from jaxiid.latent.density import Piece
from jaxiid.pilot.structure import Structure
from jaxiid.pilot.warmup import Visits
from jaxiid.pilot.widened import Widened
from jaxiid.shells.attempt import Attempt
from jaxiid.transport.base import Transport

HOPELESS_COST = 1e5  # proposals for each draw; past this, not even the test could be paid for
MAX_LIFT = 1.0  # in logs; widened points are too few to justify more


@dataclass(frozen=True, kw_only=True)
class Footing:
    """What a rung has to go on."""

    examiner: Examiner
    rng: Rng
    piece: Piece  # through the pilot's affine map; of the hubs alone, if there is a structure
    visits: Visits  # in its latent space
    structure: Structure | None
    alone: bool  # whether this is the only mode
    attempts: list[Attempt] = field(default_factory=list)  # so far


@dataclass(frozen=True)
class Candidate:
    transport: Transport
    visits: Visits  # in its latent space, and held back from fitting it
    cost_limit: float = HOPELESS_COST  # a dearer envelope is not worth its test
    probes: Widened | None = None


class Rung(Protocol):
    """One kind of transport."""

    def applies(self, footing: Footing) -> bool: ...

    def cost(self, footing: Footing) -> float:
        """What fitting it would cost, as evaluations for each draw."""

    def fit(self, footing: Footing) -> Iterator[Candidate | NewModes]:
        """Ever better candidates, for as long as they fail. Each one's attempt is in `footing` before the next."""


def climb(footing: Footing, ladder: tuple[Rung, ...]) -> Attempt | NewModes | None:
    """None if no rung had anything to propose."""
    attempts, tolerance = footing.attempts, footing.examiner.tolerance
    for rung in ladder:
        if attempts and attempts[-1].passes(tolerance) and attempts[-1].cost <= rung.cost(footing):
            break
        for candidate in rung.fit(footing) if rung.applies(footing) else ():
            attempt = candidate if isinstance(candidate, NewModes) else _enclosed(footing, candidate)
            if isinstance(attempt, Attempt) and isinstance(candidate, Candidate):
                attempt = footing.examiner.test(attempt, candidate.cost_limit)
            if isinstance(attempt, NewModes):
                return attempt
            attempts.append(attempt)
            if attempt.passes(tolerance):
                break
    return _best(attempts, tolerance) if attempts else None


def _enclosed(footing: Footing, candidate: Candidate) -> Attempt | NewModes:
    """A transport that comes up again keeps its envelope."""
    for earlier in footing.attempts:
        if earlier.envelope.piece.transport is candidate.transport:
            footing.attempts.remove(earlier)
            return earlier
    attempt = footing.examiner.enclose(footing.piece.through(candidate.transport), candidate.visits)
    if isinstance(attempt, NewModes) or candidate.probes is None:
        return attempt
    envelope, probes = attempt.envelope, candidate.probes
    shell, log_ratio = envelope.geometry.locate(probes.points, probes.values)
    goal = footing.examiner.tolerance / envelope.piece.effort.flow_margin
    lift = np.clip(probes.lift(log_ratio - envelope.bounds[shell], goal), 0, MAX_LIFT)
    return replace(attempt, envelope=replace(envelope, bounds=envelope.bounds + lift))


def _best(attempts: list[Attempt], tolerance: float) -> Attempt:
    """The least work among those that pass. A higher rung can be worse than a lower."""
    if passed := [attempt for attempt in attempts if attempt.passes(tolerance)]:
        return min(passed, key=lambda attempt: attempt.cost * attempt.envelope.piece.work)
    return min(attempts, key=lambda attempt: (attempt.family.excess if attempt.family else np.inf, attempt.cost))
