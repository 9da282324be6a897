"""Shells as the end of a fit: lay them around a map, test the envelope, and raise it if it fails."""

from dataclasses import dataclass, replace

import numpy as np

from jaxiid.chains.visits import Visits
from jaxiid.endings.shells.bounds import pooled_bounds
from jaxiid.endings.shells.checks import Excursions, Family, Tested, check_envelope, checked_draws, raised_envelope
from jaxiid.endings.shells.envelope import UNCONTAINED, Envelope, build_envelope
from jaxiid.endings.shells.rejection import Rejection
from jaxiid.endings.step import Past, Request, Taken
from jaxiid.execution import Host, Rng, Runner
from jaxiid.latent import Piece, leap_work, proposal_work
from jaxiid.rounds import Latent
from jaxiid.search.widened import Widened
from jaxiid.transports.way import Trial

HOPELESS_COST = 1e5  # proposals for each draw; past this, not even the test could be paid for
LAYING = 10_000  # evaluations, of a profile and a survey
MAX_TRIES = 4  # each raise covers all that the last test saw, so more failures mean a tail without end


def shells_work(piece: Piece, request: Request, cost: float, map_work: float = 0.0) -> float:
    """Of the test and the draws, at so many proposals for each. A test's chain takes about one and a half gradients."""
    draws, chains = checked_draws(piece, request.tolerance, cost)
    proposing = ((request.draws + draws) * cost + LAYING) * (proposal_work(piece) + map_work)
    return proposing + 1.5 * chains * (leap_work(piece) + 2 * map_work)


@dataclass(frozen=True, eq=False)
class ByShells:
    piece: Piece
    request: Request
    trial: Trial
    envelope: Envelope | None = None
    tries: int = 1  # of envelopes around this map

    @property
    def cost(self) -> float:
        return self.envelope.cost if self.envelope else min(self.trial.cost, HOPELESS_COST)

    @property
    def work(self) -> float:
        hopeless = self.envelope and (not self.cost < HOPELESS_COST or self.envelope.tail_share > UNCONTAINED)
        if hopeless or self.tries > MAX_TRIES:
            return np.inf
        # The costlier an envelope, the heavier its weights, and the likelier that it fails and must be raised.
        return shells_work(self.piece, self.request, self.cost) * float(np.clip(self.cost / 3, 1, 9)) ** 0.5

    def take(self, run: Runner, rng: Rng, past: Past) -> Taken:
        request, envelope = self.request, self.envelope
        if envelope is None:
            with run.stage("shells"):
                envelope, maxima = self._laid(run, rng)
            smooth = self.piece.transport.learned and envelope.cost < 1.15  # it has no bump to climb from
            return Taken(replace(self, envelope=envelope), leads=None if smooth else self._leads(run, maxima))
        envelope = envelope.for_draws(request.draws + checked_draws(self.piece, request.tolerance, envelope.cost)[0])
        with run.stage("checks"):
            tested = check_envelope(run, rng, envelope, request.tolerance, request.pilot, past.tests + 1)
        if not tested:  # unless for want of time, it accepts nothing, and is kept only to say where it fails
            return Taken(replace(self, tries=MAX_TRIES + 1) if run.seconds_left() == np.inf else None)
        (family, seen), taken = tested, LongerTest(tested, request).taken
        if family.excess <= request.tolerance:
            return taken
        breaches = family.tally.highest(self.piece.base.effort.restart_points)
        leads = self._leads(run, np.r_[breaches[:4], seen.worst[:16], breaches[4:]]) if self.tries <= 2 else None
        return taken._replace(following=self.raised(family, seen), leads=leads)

    def raised(self, family: Family, seen: Excursions | None) -> "ByShells | None":
        envelope, tries = raised_envelope(family, seen, self.request.tolerance), self.tries + 1
        # One that must be raised very far has a tail that no envelope will cover.
        within = envelope.cost <= max(30, 3 * family.envelope.cost, 3e6 / self.piece.work)
        return replace(self, envelope=envelope, tries=tries) if tries <= MAX_TRIES and within else None

    def _leads(self, run: Runner, z: Host) -> Host | None:
        return Latent(run, self.piece).base_points(z[: self.piece.base.effort.restart_points]) if len(z) else None

    def _laid(self, run: Runner, rng: Rng) -> tuple[Envelope, Host]:
        request, trial, piece = self.request, self.trial, self.piece
        draws = request.draws + checked_draws(piece, request.tolerance, 1)[0]
        visits = trial.visits or Visits.none(piece.base.dim)
        envelope, maxima = build_envelope(run, rng, piece, visits, request.shells, request.tolerance, draws)
        return _lifted(envelope, trial.probes(run, rng), request.tolerance) if trial.probes else envelope, maxima


@dataclass(frozen=True, eq=False)
class LongerTest:
    """Of the same envelope. Its limits hold wherever it stops, so this spends no more of the level."""

    tested: Tested
    request: Request

    @property
    def work(self) -> float:
        """At best, the margin over its estimate shrinks in proportion to its size."""
        (family, seen), tolerance = self.tested, self.request.tolerance
        piece, plain = family.envelope.piece, family.estimate
        size = len(seen.missed) / checked_draws(piece, tolerance, family.cost)[1]
        size *= (family.excess - plain) / (tolerance - plain) if plain < tolerance else np.inf
        return size * shells_work(piece, self.request, family.cost)

    @property
    def taken(self) -> Taken:
        family = self.tested[0]
        offers = {f"test {family.tries}, carried on": self if family.excess > self.request.tolerance else None}
        return Taken(None, offers, Rejection(family), family.tries, lambda asked: replace(self, request=asked))

    def take(self, run: Runner, rng: Rng, past: Past) -> Taken:
        family, asked = self.tested[0], self.request
        with run.stage("checks"):
            tested = check_envelope(run, rng, family.envelope, asked.tolerance, asked.pilot, family.tries, self.tested)
        return replace(self, tested=tested).taken if tested and tested is not self.tested else Taken()


def _lifted(envelope: Envelope, probes: Widened, tolerance: float) -> Envelope:
    """Raised over what widened points show of the tails along single axes, though not far, since they are few.

    In many dimensions the shells that hold the mass are so thin that they are all alike. There the points also show
    where the survey's few in each have set them all too high.
    """
    if thin := envelope.geometry.dim > 100:
        envelope = replace(envelope, bounds=pooled_bounds(envelope.geometry, envelope.bounds, envelope.log_masses))
    log_weights = envelope.locate(probes.points, probes.values)[1]
    for_margin = probes.lift(log_weights, tolerance / envelope.piece.effort.probe_margin)
    least = min(for_margin + 0.3, 0.0) if thin else 0.0
    lift = max(min(for_margin, 1.0), probes.lift(log_weights, tolerance / 6), least)
    return replace(envelope, bounds=envelope.bounds + lift)
