"""Chains as the end of a fit: a few pairs forecast the length of a draw's chain, and many fresh ones then set it."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from jaxiid.chains.chains import Chains
from jaxiid.endings.coupling.evidence import annealed_mass
from jaxiid.endings.coupling.meetings import Meetings, Pairs
from jaxiid.endings.coupling.source import Coupled, uncovered_by
from jaxiid.endings.error import MOST_ROOM, pairs_needed
from jaxiid.endings.step import Request
from jaxiid.execution import Rng, Runner
from jaxiid.rounds import Latent
from jaxiid.search.outside import Lead, left_out

SCOUTS = 64  # pairs that forecast a length
PAIR = 0.3  # of a draw's work: its leader's start, and two chains until they meet
BEYOND = 1.4  # times the slowest meeting: about the length that `Meetings.vouched` gives
MOST_MOVES = 3000  # a cheap target that needs more has a tail or a neck without end
RAREST = 60  # times the median. Later pairs wait on rare trips into a tail, which say little of its mass
BESIDE_DRAWS = 0.25  # of the time that is left, for pairs that must leave room for more after them
EVIDENCE_GOAL, EVIDENCE_SHARE = 0.02, 0.03  # its standard error, and its most work beside the test and the draws
WEIGHING = 3.0  # that work, where the evidence is a mode's weight. The verdict spends it, once the modes are settled
FLAGGED = 0.1  # of the patience, for draws that will be flagged anyway


def _moves(request: Request, length: float, failed: int = 0) -> float:
    """Of the draws and the test."""
    return (request.draws + PAIR * pairs_needed(request.tolerance, failed)) * length


def chains_work(
    chains: Chains, request: Request, length: float, failed: int = 0, testing: float | None = None
) -> float:
    """Of the draws, the evidence and the test, whose moves are `testing` if they are known."""
    moves = _moves(request, length, failed) if testing is None else request.draws * length + testing
    moves *= 1 + (WEIGHING if chains.piece.share else EVIDENCE_SHARE)
    fused = chains.fused_for(moves)
    return moves * fused.move_work + chains.piece.compiling * (fused.fused > chains.fused)


@dataclass(frozen=True, eq=False)
class Testing:
    """Pairs on their way to a verdict. The first few are scouts, which choose the test and take no part in it."""

    chains: Chains
    request: Request
    pairs: Pairs
    guess: float  # of the length, before these pairs
    tries: int = 0  # 1 for the test, and 0 for its scouts
    pace: float = np.inf  # work for each second, if the clock counts
    late: bool = False  # whether the time for them is up
    failed: int = 0  # earlier tests of this mode, which have spent their part of the level

    @classmethod
    def scouting(cls, chains: Chains, request: Request, guess: float) -> "Testing":
        lead = chains.settings.cycle * math.ceil(min(guess / 6, 16) / chains.settings.cycle)
        pairs = Pairs.of(chains.for_few(SCOUTS), SCOUTS, lead, MOST_MOVES)
        return cls(chains, request, pairs, guess)

    @property
    def length(self) -> float:
        """A forecast, from the pairs that have met and from how long the others have been apart."""
        ages, apart = self.pairs.ages
        if not len(ages):
            return self.guess
        if self.tries:
            lost = (apart & (ages >= self.pairs.patience)).any()
            endless = lost or np.sort(ages)[-min(4, len(ages))] > RAREST * self.median
            return 1e6 if endless else max(BEYOND * ages.max(), self.guess * (not self.pairs.done))
        # An exponential tail goes on three times the upper spread of the times.
        median, late = np.quantile(ages, [0.5, 0.9])
        by_stragglers = max(1.5 * ages.max(), 7 * ages.max() / -np.log(min(apart.mean(), 0.5) + 1e-9))
        length = BEYOND * max(late + 3 * max(late - median, late / 3), by_stragglers)
        return float(length if length < BEYOND * min(MOST_MOVES, 2 * RAREST * median) else 1e6)

    @property
    def work(self) -> float:
        """That is left, with the draws."""
        more = 0 if self.tries else pairs_needed(self.request.tolerance, self.failed)
        testing = self.pairs.moves_left(more) if self.pairs.clock else None
        return chains_work(self.chains, self.request, self.length, self.failed, testing)

    @property
    def median(self) -> float:
        return float(np.median(self.pairs.ages[0])) if self.pairs.clock else self.guess

    def following(self, seconds: float = np.inf) -> "Testing | None":
        """These pairs while they run, and after the scouts the test, if it is worth making."""
        request, cycle = self.request, self.chains.settings.cycle
        if self.late or (self.pairs.clock and self.work > request.patience) or (self.pairs.done and self.tries):
            return None
        if not self.pairs.done:
            return self
        median, late = np.quantile(self.pairs.ages[0], [0.5, 0.9])
        count, lead = pairs_needed(request.tolerance, self.failed), math.ceil(max(late - median, median / 2) / cycle)
        moves = min(_moves(request, self.length, self.failed), 1e9 * seconds / self.chains.move_work)
        chains = self.chains.fused_for(moves)
        timely = self.pace * seconds * BESIDE_DRAWS / (PAIR * self.length * chains.move_work)
        pairs = Pairs.of(chains, count, cycle * lead, int(max(10 * self.length, 2 * RAREST * median)), timely=timely)
        return replace(self, chains=chains, pairs=pairs, guess=self.length, tries=1)

    def overlooks(self, run: Runner, rng: Rng, sighted: tuple[Lead, ...]) -> bool:
        """Whether these scouts' chains leave out so much of the mass that others did, that no test of them can help."""
        uncovered = functools.partial(uncovered_by, run, rng, self.chains, min(2 * self.length, MOST_MOVES))
        lost = (left_out(Latent(run, self.chains.piece), lead, uncovered).most for lead in sighted)
        return not self.tries and any(mass > MOST_ROOM * self.request.tolerance for mass in lost)

    def stricter(self, request: Request) -> "Testing":
        """With more pairs. Their number owes nothing to how the others did, so this is still the same try."""
        more = pairs_needed(request.tolerance, self.failed) - len(self.pairs.ages[0])
        return replace(self, request=request, pairs=self.pairs.with_more(max(more, 1)))

    def advanced(self, run: Runner, rng: Rng) -> "Testing":
        """Until they are done, or have shown the work to be far more than it seemed."""
        self.chains.compile(run)  # which is no part of their time, or of their pace
        now, left, work, late = self, run.seconds_left(), run.ledger.work, True
        with run.stage("pairs"), run.within(0.7 if self.tries and not self.request.timed_draws else BESIDE_DRAWS):
            most = min((1.5 if self.pairs.clock or self.tries else 3) * self.work, 2 * self.request.patience)
            while now is self or not (now.pairs.done or now.work > most):
                now = replace(now, pairs=now.pairs.advanced(run, rng, max(now.pairs.clock, self.guess / 4)))
            late = False
        pace = (run.ledger.work - work + 1e7) / (left - run.seconds_left() + 0.01) if left < np.inf else np.inf
        return replace(now, pace=pace, late=late)

    def meetings(self) -> Meetings:
        return self.pairs.meetings().vouched(self.failed + 1)

    def source(self, run: Runner, rng: Rng) -> Coupled:
        request, meetings, mass, most = self.request, self.meetings(), (np.nan, np.inf), np.inf
        if meetings.error > request.tolerance:  # a few times the error is then better than a few times the wait
            level = max(1 - 3 * meetings.late / len(meetings.times), 0.5)
            served = np.quantile(meetings.times, level) if meetings.late else np.inf
            most = FLAGGED * request.patience
            affordable = most / chains_work(self.chains, request, MOST_MOVES, testing=0) * MOST_MOVES
            length = min(served, meetings.length, max(affordable, self.chains.settings.cycle))
            meetings = replace(meetings, length=int(length))
        chains = self.chains.fused_for(request.draws * meetings.length * (self.pace == np.inf))
        chains.compile(run)
        with run.stage("evidence"), run.within(0.15):
            work = min(EVIDENCE_SHARE * _moves(request, meetings.length) * chains.move_work, most / 4)
            mass = annealed_mass(run, rng, chains, EVIDENCE_GOAL, min(work, self.pace * run.seconds_left() / 20))
        if request.timed_draws:
            each = max(request.timed_draws, chains.lanes) * chains.move_work
            affordable = 0.7 * run.seconds_left() * self.pace / each
            meetings = replace(meetings, length=int(np.clip(affordable, 1, meetings.length)))
        return Coupled.of(chains, meetings, mass)
