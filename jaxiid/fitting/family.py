"""Choose one mode's transport, climbing from affine to a flow only as far as needed, and test its envelope."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from jaxiid.execution.runner import Runner
from jaxiid.fitting.learning import Learner
from jaxiid.latent import Latent, Piece
from jaxiid.node import Host, Rng
from jaxiid.pilot.warmup import Visits, warm_up
from jaxiid.pilot.widened import Widened
from jaxiid.shells.checks import Family, Findings, check_envelope, mended
from jaxiid.shells.envelope import UNCONTAINED, Envelope, build_envelope
from jaxiid.shells.radii import Shells
from jaxiid.transport.affine import Affine
from jaxiid.transport.base import Transport

GOOD_COST = 3.0  # evaluations for each draw; below this, training takes longer than any likely number of draws
FAIR_COST = 6.0  # below this, another round of training is unlikely to pay
HOPELESS_COST = 1e5
MAX_ROUNDS = 8
MAX_TESTS = 4
MAX_LIFT = 1.0
ROUGH = 0.4  # a roughness at which a draw would cost more than is fair


class NewMode(Exception):
    """The fit of a family turned up another mode, so the target must be shared out afresh."""


@dataclass(frozen=True)
class Attempt:
    """An envelope, with its test if it was worth one."""

    envelope: Envelope
    suspects: Host  # latent points where the density stands highest above the shells
    visits: Visits
    family: Family | None = None
    findings: Findings | None = None

    @property
    def cost(self) -> float:
        return self.family.cost if self.family else self.envelope.cost


@dataclass(frozen=True)
class FamilyFitter:
    run: Runner
    rng: Rng
    tolerance: float
    pilot: str
    shells: Shells | None
    hunt: Callable[[Piece, Host], None]  # climbs from latent points, and raises NewMode if it finds one

    def fit(self, piece: Piece, transport: str | Transport | None) -> Attempt:
        """`piece` has a rough affine transport.

        `transport` is "affine", "flow", None to choose between them, "none" to lay the shells in base coordinates,
        or a map to apply inside the fitted affine one.
        """
        run, rng = self.run, self.rng.spawn(1)[0]
        with run.stage("pilot"):
            affine, visits = run.lead(lambda run: warm_up(Latent(run, piece), rng, self.pilot))
        piece = piece.through(affine)
        if transport not in (None, "flow"):
            return self.tested(self._enclose(*run.lead(_fixed, piece, visits, transport), piece))
        attempts = []
        if transport is None and visits.roughness < ROUGH:
            attempts.append(self.tested(self._enclose(affine, visits, piece), GOOD_COST))
            if self._passes(attempts[0]) and attempts[0].cost <= GOOD_COST:
                return attempts[0]
        self.hunt(piece, rng.permutation(visits.points)[:16])
        learned = self._learn(piece, visits)
        if transport is None and not (self._passes(learned[-1]) and learned[-1].cost <= 2 * FAIR_COST):
            plain = attempts[0] if attempts else self._enclose(affine, visits, piece)
            attempts = [self.tested(plain, learned[-1].cost)]
        return self._best(attempts + learned)

    def _learn(self, piece: Piece, visits: Visits) -> list[Attempt]:
        """Train in rounds. Building and testing an envelope is dear, so a round must first promise to be worth it."""
        run, rng, trouble = self.run, self.rng.spawn(1)[0], visits.points[:0]
        learner: Learner | None = None  # lives on the leading rank alone

        def improve(run: Runner) -> tuple[Transport, Visits, Widened]:
            nonlocal learner
            learner = learner or Learner(run, rng, piece, visits, self.pilot)
            return learner.improve(run, trouble)

        # The dearer the test, the fewer its chains, and the wider the margin by which it should be passed.
        goal = self.tolerance / piece.base.by_cost(4, 8, 20)
        attempts: list[Attempt] = []
        roughness: list[float] = []
        for number in range(MAX_ROUNDS):
            with run.stage("transport"):
                flow, held_back, probes = run.lead(improve)
            roughness.append(held_back.roughness)
            stalled = len(roughness) > 3 and min(roughness[-2:]) > 0.8 * min(roughness[:-2])
            last, wanted = (
                stalled or number == MAX_ROUNDS - 1,
                GOOD_COST if number < piece.base.by_cost(2, 2, 1) else FAIR_COST,
            )
            trouble = trouble[:0]
            if not last and (roughness[-1] > ROUGH or probes.cost(goal) > wanted):
                continue
            attempt = _lifted(self._enclose(flow, held_back, piece), probes, goal)
            attempts.append(attempt := self.tested(attempt, HOPELESS_COST if last else 1.3 * wanted))
            if last or self._passes(attempt):
                break
            trouble = np.r_[attempt.suspects[:8], attempt.findings.worst_points if attempt.findings else trouble]
        return attempts

    def _best(self, attempts: list[Attempt]) -> Attempt:
        """The least work among those that pass. A flow can be worse than none."""
        if passed := [attempt for attempt in attempts if self._passes(attempt)]:
            return min(passed, key=lambda attempt: attempt.cost * attempt.envelope.piece.work)
        return min(attempts, key=lambda attempt: (attempt.family.excess if attempt.family else np.inf, attempt.cost))

    def _passes(self, attempt: Attempt) -> bool:
        return attempt.family is not None and attempt.family.excess <= self.tolerance

    def _enclose(self, transport: Transport, visits: Visits, piece: Piece) -> Attempt:
        piece = piece.through(transport)
        with self.run.stage("shells"):
            envelope, summits = build_envelope(self.run, self.rng, piece, visits, self.shells, self.tolerance)
        if envelope.cost > 1.15 or isinstance(transport, Affine):
            self.hunt(piece, summits)
        return Attempt(envelope, summits, visits)

    def tested(self, attempt: Attempt, cost_limit: float = HOPELESS_COST) -> Attempt:
        """Test the envelope, and while it fails, raise it and test it afresh. Not past the limit on its cost."""
        raised_limit = min(cost_limit, max(30.0, 3e6 / attempt.envelope.piece.work))
        for tests in range(MAX_TESTS):
            envelope, family, findings = attempt.envelope, attempt.family, attempt.findings
            if self._passes(attempt):
                break
            if family and findings:
                if tests < 2:
                    breaches = family.tally.breach_points[np.argsort(-family.tally.breach_log_weights)]
                    self.hunt(envelope.piece, np.r_[breaches[:4], findings.worst_points[:16], breaches[4:]])
                envelope = mended(family, findings, self.tolerance)
            if not envelope.cost <= (raised_limit if family else cost_limit) or envelope.tail_share > UNCONTAINED:
                break
            with self.run.stage("checks"):
                family, findings = check_envelope(self.run, self.rng, envelope, self.tolerance, self.pilot, family)
            attempt = Attempt(
                envelope, attempt.suspects, findings.visits if findings.count else attempt.visits, family, findings
            )
        return attempt


def _lifted(attempt: Attempt, probes: Widened, goal: float) -> Attempt:
    envelope = attempt.envelope
    shell, log_ratio = envelope.geometry.locate(probes.points, probes.values)
    lift = np.clip(probes.lift(log_ratio - envelope.bounds[shell], goal), 0, MAX_LIFT)
    return replace(attempt, envelope=replace(envelope, bounds=envelope.bounds + lift))


def _fixed(run: Runner, piece: Piece, visits: Visits, transport: str | Transport) -> tuple[Transport, Visits]:
    """The transport that the user asked for, with the pilot's points carried into its latent space."""
    affine = piece.transport
    assert isinstance(affine, Affine)
    if transport == "affine":
        return affine, visits
    if isinstance(transport, str):
        return Affine.identity(piece.base.dim), Visits(affine.colour(visits.points), visits.values - affine.log_det)
    z = transport.pull_back(visits.points)[0] if len(visits.points) else visits.points
    return affine @ transport, Visits(z, Latent(run, piece.through(affine @ transport)).values(z))
