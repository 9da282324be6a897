"""How long must a chain be? Start fresh chains against long-running ones, and see when they meet.

If a chain from the pool has met one from the target by move t, the two end alike. So the total variation of a chain
of t moves is at most the chance that it has not (Biswas, Jacob and Vanetti, 2019). t is an order statistic of the
meeting times, whose rank is fixed beforehand, so the limit on that chance holds whatever their law.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from jaxiid.execution.node import Host, Rng
from jaxiid.execution.runner import Runner
from jaxiid.sources.coupling.engines import Chains, plain_orders
from jaxiid.sources.coupling.kernel import CYCLE, TICKETS, Counts, Points, finished, fresh_lanes

CONFIDENCE = 0.95
LEADERS = 256  # long-running chains. With more, the last pairs of a test would leave most lanes idle
SLICE_WORK = 1e9  # rough nanoseconds of one run of a group of lanes, so that Ctrl-C and the progress bar stay prompt
MOST_CYCLES = 25  # in one such run, so that slow pairs are seen while they lag
DRAW_WORK = 1.2e8  # rough nanoseconds that one pair may take, within the limits below
PATIENCE = (150, 1000)  # moves; a cheap target that needs more has a tail or a neck without end
FLAGGED_WORK, FLAGGED_MOVES = 2e7, (20, 300)  # for a draw that will be flagged anyway, nobody should wait long
PATIENCE_GRADIENTS, FLAGGED_GRADIENTS = 500, 200  # at which those lower limits give way; NUTS seldom takes more
HEAVY = 6.0  # a longest first meeting over the median, past which the single longest of a test would be a lottery
LINGERING = 10.0  # the same ratio, past which long moves may repay their cost
# The same ratio in a test, past which its last pairs all waited on one leader's trip into a tail, and so are no sample.
ENDLESS = 60.0
DELAY = 1.25  # a factor on the mean of the first times that chance seldom gives
SCOUTS, TAIL = 48, 4.0  # pairs that forecast a length; an exponential tail goes on 3.5 times their upper spread
HOPELESS, PLAINLY = 0.03, 0.005  # a share of the first pairs unmet, which no test would pass; a level that shows it
GRACE = 3  # times the first pairs' patience, for those of a test: an exponential tail falls from 0.03 to 3e-5


@dataclass(frozen=True, eq=False)
class Meetings:
    times: Host  # of each pair, in moves; `patience` + 1 if it never met
    patience: int
    length: int  # of a draw's chain
    lag: Host  # for each latent coordinate: how far apart the slow pairs stayed
    divergent: float  # the share of the trajectories with cautious steps that diverged
    walled: bool  # whether any ended at zero density

    @property
    def late(self) -> int:
        return int((self.times > self.length).sum())

    @property
    def error(self) -> float:
        """An upper limit of the chance that a pair has not met within `length`."""
        return upper_limit(self.late, len(self.times))


def upper_limit(late: int, pairs: int) -> float:
    return float(special.betaincinv(late + 1, pairs - late, CONFIDENCE)) if late < pairs else 1.0


def _plainly_hopeless(times: Host, patience: int) -> bool:
    return bool(special.bdtrc((times > patience).sum() - 1, len(times), HOPELESS) < PLAINLY)


def _moves_within(chains: Chains, work: float, limits: tuple[int, int], gradients: float) -> int:
    """Within the limits, the lower of which gives way where it would take more than so many gradients."""
    least = min(limits[0], max(CYCLE, gradients / chains.settings.gradients))
    return int(np.clip(work / chains.move_work, least, limits[1]))


def patience_of(run: Runner, chains: Chains) -> int:
    """A budget that the user has set takes the place of the limit on work."""
    if run.ledger.budget < np.inf:
        return PATIENCE[1]
    return _moves_within(chains, DRAW_WORK, PATIENCE, PATIENCE_GRADIENTS)


class Pairs:
    """The leaders, which run on from test to test."""

    def __init__(self, run: Runner, rng: Rng, chains: Chains) -> None:
        self._run, self._rng, self.chains, self._patience = run, rng, chains, patience_of(run, chains)
        self._groups = [chains.from_pool(rng) for _ in range(max(1, 2 * LEADERS // chains.lanes))]
        self._first = np.zeros(0, int)  # the meeting times of the survey
        self._moves = 0  # of single chains, so far
        self._lag, self._sums = np.zeros(chains.piece.base.dim), np.zeros(len(Counts._fields))

    @property
    def leaders(self) -> list[Points]:
        """Points of the target, by group."""
        return [Points(*(column[: self.chains.lanes // 2] for column in lanes.at)) for lanes in self._groups]

    def meet(self, count: int, first: int = 0) -> Host:
        """The meeting times of at least so many fresh pairs, in the groups from `first` on that they can fill."""
        used = slice(first, first - (-count // (self.chains.lanes // 2)))
        share = -(-count // len(self._groups[used]))
        rounds = -(-share // TICKETS)
        return np.concatenate([self._round(-(-share // rounds), used) for _ in range(rounds)])

    def _round(self, pairs: int, used: slice) -> Host:
        groups = [fresh_lanes(lanes.at) for lanes in self._groups[used]]
        moves = CYCLE * int(np.clip(SLICE_WORK / (self.chains.lanes * self.chains.move_work * CYCLE), 1, MOST_CYCLES))
        orders = plain_orders(self.chains.lanes, moves)._replace(pairs=pairs, patience=self._patience)
        while going := [n for n, lanes in enumerate(groups) if not finished(lanes, orders)]:
            self._moves += len(going) * self.chains.lanes * moves
            self.fused_for(self._moves)  # the forecast may have been far too hopeful
            for n, lanes in zip(
                going, self.chains.advanced(self._run, self._rng, [groups[n] for n in going], orders), strict=True
            ):
                groups[n] = lanes
                self._lag += lanes.age.astype(float) ** 2 @ np.minimum(
                    (lanes.at.z - lanes.at.z[lanes.leader]) ** 2, 100
                )
        self._groups[used], self._sums = groups, self._sums + sum(lanes.sums for lanes in groups)
        return np.concatenate([lanes.times[:pairs] for lanes in groups])

    def survey(self, tolerance: float) -> float:
        """The first pairs only age the leaders, and show what kind of test is worth making. Roughly a draw's moves."""
        times = self._first = self._first_times()
        if times.max() > min(LINGERING * np.median(times), self._patience) > np.median(times):
            self._first = self._with_long_moves(times, self.hopeless(tolerance))
        return float(self._flagged_length if self.hopeless(tolerance) else self._first.max())

    def fused_for(self, moves: float) -> Chains:
        """Its chains, which from now on are fused if so many moves repay that."""
        self.chains = self.chains.fused_for(moves)
        return self.chains

    def hopeless(self, tolerance: float) -> bool:
        return bool((self._first > self._patience).mean() > max(HOPELESS, tolerance))

    @property
    def _flagged_length(self) -> int:
        """No more moves than serve most pairs, and few in any case."""
        affordable = _moves_within(self.chains, FLAGGED_WORK, FLAGGED_MOVES, FLAGGED_GRADIENTS)
        return int(min(np.quantile(self._first, 0.9), self._patience, affordable))

    def test(self, tolerance: float) -> Meetings:
        """After the survey."""
        times = self._first
        if self.hopeless(tolerance):
            return self._found(times, self._flagged_length)
        spared, usual = int(times.max() > HEAVY * np.median(times)), self._patience
        self._patience *= GRACE
        times = np.sort(
            self.meet(math.ceil(special.gammaincinv(spared + 1, CONFIDENCE) / -np.log1p(-tolerance)) + spared)
        )
        while spared + 1 < len(times) and upper_limit(spared + 1, len(times)) <= tolerance:
            spared += 1  # there were more pairs than were asked for
        endless = ENDLESS * max(np.median(times), CYCLE)
        if times[-1 - spared] <= min(self._patience, endless):
            return self._found(times, int(times[-1 - spared]))
        # Flagged in any case, so a few times the error is better than a few times the wait.
        served = max(1 - GRACE * (times > min(usual, endless)).mean(), 0.5)
        return self._found(times, int(np.quantile(times, served, method="lower")))

    def _with_long_moves(self, times: Host, failed: bool) -> Host:
        """The first times afresh, and long moves from here on, unless they are chaotic and so delay the pairs."""
        plain, long = self.chains.settings, replace(self.chains, settings=self.chains.settings._replace(long=1))
        if failed and np.median(times) > patience_of(self._run, long):
            return times
        self.chains = long
        again = self._first_times()
        if failed or again.mean() < DELAY * times.mean():
            return again
        self.chains = replace(self.chains, settings=plain)
        return times

    def _first_times(self) -> Host:
        """Of one pair for each leader, unless those of the first group are enough to tell."""
        half, others = self.chains.lanes // 2, len(self._groups) - 1
        times = self.meet(half)
        if others and not _plainly_hopeless(times, self._patience):
            return np.r_[times, self.meet(others * half, first=1)]
        return times

    def _found(self, times: Host, length: int) -> Meetings:
        counts = Counts(*self._sums)
        return Meetings(
            times,
            self._patience,
            length,
            self._lag,
            float(counts.diverged / max(counts.cautious, 1)),
            bool(counts.walled),
        )


def _scouted(run: Runner, rng: Rng, chains: Chains, patience: int) -> Host:
    """The meeting times of a few pairs, in NumPy. Those of the slowest tenth are only lower limits."""
    chains = replace(chains, fused=False, lanes=2 * SCOUTS)
    orders = plain_orders(chains.lanes, 2 * CYCLE)._replace(pairs=SCOUTS, patience=patience)
    (lanes,) = chains.advanced(run, rng, [chains.from_pool(rng)], orders)
    while (lanes.ticket < TICKETS).sum() > SCOUTS // 10:
        (lanes,) = chains.advanced(run, rng, [lanes], orders)
    return np.asarray(lanes.times[:SCOUTS])


def plainly_hopeless(run: Runner, rng: Rng, chains: Chains) -> bool:
    patience = patience_of(run, chains)
    return _plainly_hopeless(_scouted(run, rng, chains, patience), patience)


def forecast_length(run: Runner, rng: Rng, chains: Chains, patience: int) -> float:
    """Of a draw's chain. At least `patience` if many pairs have not met by then."""
    median, late = np.quantile(_scouted(run, rng, chains, patience), [0.5, 0.9])
    return float(late + TAIL * max(late - median, late / 3))
