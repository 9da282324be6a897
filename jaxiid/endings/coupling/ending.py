"""Chains as the end of a fit: a few pairs forecast the length of a draw's chain, and many fresh ones then set it."""

import math
from dataclasses import dataclass, replace

import numpy as np

from jaxiid.chains.engines import Chains
from jaxiid.endings.coupling.evidence import annealed_mass
from jaxiid.endings.coupling.meetings import Meetings, Pairs
from jaxiid.endings.coupling.source import Coupled
from jaxiid.endings.error import lingering, trials_needed
from jaxiid.endings.step import Request
from jaxiid.execution.node import Rng
from jaxiid.execution.runner import Runner
from jaxiid.latent.cost import COMPILING_WORK

SCOUTS = 64  # pairs that forecast a length
PAIR = 0.6  # of a draw's work: its leader's start, and two chains until they meet
MOST_MOVES = 3000  # a cheap target that needs more has a tail or a neck without end
FLAGGED = 0.1  # of the patience, for draws that will be flagged anyway


def chain_moves(request: Request, length: float) -> float:
    """Of single chains, in the test, the evidence and the draws."""
    return (request.draws + PAIR * trials_needed(0, request.tolerance)) * length * (1 + request.mass_work)


def chains_work(chains: Chains, request: Request, length: float) -> float:
    fused = chains.fused_for(moves := chain_moves(request, length))
    return moves * fused.move_work + COMPILING_WORK * (fused.fused > chains.fused)


@dataclass(frozen=True, eq=False)
class Scouts:
    """The first pairs. They choose the kind of test, and take no part in it."""

    pairs: Pairs
    request: Request
    guess: float  # of the length, before any has run

    @classmethod
    def of(cls, chains: Chains, request: Request, guess: float) -> "Scouts":
        cycle = chains.settings.cycle
        chains = replace(chains, lanes=max(chains.lanes, 2 * SCOUTS), fused=False)
        lead = cycle * math.ceil(min(guess / 6, 16) / cycle)
        return cls(Pairs.of(chains, SCOUTS, lead, MOST_MOVES), request, guess)

    @property
    def firm(self) -> bool:
        return self.pairs.done

    @property
    def length(self) -> float:
        """An exponential tail goes on three times the upper spread of the times. It is a lower limit until `firm`."""
        if not self.pairs.clock:
            return self.guess
        times, clock = self.pairs.meetings().times, self.pairs.clock
        apart = (times > clock).mean()
        median, late = np.quantile(times, [0.5, 0.9])
        length = max(
            late + 3 * max(late - median, late / 3), 1.5 * times.max(), clock * 7 / -np.log(min(apart, 0.8) + 1e-9)
        )
        return float(length if length < MOST_MOVES else 1e6)

    @property
    def lingers(self) -> bool:
        """Whether a few pairs take so much longer than the rest that the single longest of a test is a lottery."""
        times = self.pairs.meetings().times
        return bool(times.max() > 6 * np.median(times))

    def advanced(self, run: Runner, rng: Rng) -> "Scouts":
        """For as long again as they have run, or until the time for them is up."""
        pairs, end = self.pairs, max(2 * self.pairs.clock, min(self.guess / 2, 32))
        with run.stage("pairs"), run.within(0.25):
            while not pairs.done and pairs.clock < end:
                pairs = pairs.advanced(run, rng, end - pairs.clock)
        return replace(self, pairs=pairs)


def tested_chains(run: Runner, rng: Rng, chains: Chains, scouts: Scouts) -> Coupled:
    request, cycle = scouts.request, chains.settings.cycle
    most = min(request.patience / chains_work(chains, request, MOST_MOVES), 1) * MOST_MOVES
    meetings, hopeful = scouts.pairs.meetings(), scouts.length <= most
    chains = chains.fused_for(chain_moves(request, min(scouts.length, most if hopeful else FLAGGED * most)))
    left, work = run.seconds_left(), run.ledger.work
    if hopeful:
        median, late = np.quantile(meetings.times, [0.5, 0.9])
        lead, spared = cycle * math.ceil(max(late - median, median / 2) / cycle), int(scouts.lingers)
        pairs = Pairs.of(chains, trials_needed(spared, request.tolerance), lead, int(min(2 * most, 8 * scouts.length)))
        with run.stage("pairs"), run.within(0.5 if request.timed_draws else 0.7):
            while not pairs.done:
                pairs = pairs.advanced(run, rng)
        meetings = _shortest(pairs.meetings(), spared) if pairs.clock > lead else meetings
    if meetings.error > request.tolerance:  # a few times the error is then better than a few times the wait
        served = max(1 - 3 * max(meetings.late / len(meetings.times), meetings.error / 10), 0.5)
        meetings = replace(
            meetings, length=int(min(np.quantile(meetings.times, served), meetings.length, max(FLAGGED * most, cycle)))
        )
    pace, mass = (
        (run.ledger.work - work + 1e8) / (left - run.seconds_left() + 0.1) if left < np.inf else np.inf,
        (np.nan, np.inf),
    )
    with run.stage("evidence"), run.within(0.15):
        work = min(request.mass_work * chains_work(chains, request, meetings.length), pace * run.seconds_left() / 20)
        mass = annealed_mass(run, rng, chains, request.mass_error, work)
    if request.timed_draws:
        affordable = 0.55 * run.seconds_left() * pace / (request.timed_draws * chains.move_work)
        meetings = replace(meetings, length=int(np.clip(affordable, 1, meetings.length)))
    return Coupled.of(chains, meetings, mass)


def _shortest(meetings: Meetings, spared: int) -> Meetings:
    """The length is an order statistic whose rank was fixed beforehand, so its limit holds whatever the times' law.

    It is carried on for long enough that the later terms of the error add nothing, though to no more than twice itself.
    """
    times = np.sort(meetings.times)
    shown = int(min(times[-1 - min(spared, len(times) - 1)], meetings.patience))
    scale = lingering(times, meetings.patience, shown) + 1e-9
    further = math.ceil(min(-scale * np.log(-np.expm1(-meetings.lead / scale)), shown))
    return replace(meetings, shown=shown, length=shown + further)
