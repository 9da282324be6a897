"""How long must a chain be? Start independent pairs from the pool, one ahead of the other, and see when they meet."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxiid.chains.chains import Chains
from jaxiid.endings.error import lingering, unmet
from jaxiid.execution import Host, Rng, Runner, Seed, module_of
from jaxiid.rounds.engines import beside
from jaxiid.rounds.walk import Counts, Points, fresh_lanes, refilled

SLICE_WORK = 2e8  # of one job, so that Ctrl-C, a time limit and the progress bar stay prompt


@dataclass(frozen=True, eq=False)
class Meetings:
    times: Host  # of each pair, in moves; `patience` + 1 if it never met
    patience: int
    length: int  # of a draw's chain
    lag: Host  # for each latent coordinate: how far apart the slow pairs stayed
    divergent: float  # the share of the trajectories with cautious steps that diverged
    walled: bool  # whether any ended at zero density
    lead: int = 0  # the moves by which each leader was ahead
    shown: int = 0  # the length at which the pairs that are late are counted
    tries: int = 1
    infinite: bool = False  # whether any trajectory ended at a log-density of +inf

    @classmethod
    def none(cls, dim: int) -> "Meetings":
        """For chains of one move, of which nothing is known."""
        return cls(np.array([2]), 1, 1, np.zeros(dim), 0.0, True, 1, 1)

    @classmethod
    def of(cls, times: Host, patience: int, lead: int, lag: Host, counts: Counts) -> "Meetings":
        length, divergent = min(int(times.max()), patience), float(counts.diverged / max(counts.cautious, 1))
        return cls(times, patience, length, lag, divergent, bool(counts.walled), lead, length, 1, bool(counts.infinite))

    def vouched(self, tries: int) -> "Meetings":
        """The length is the longest of the times, so its limit holds whatever their law.

        It is carried on until the later terms of the error add nothing, though to no more than twice itself.
        """
        shown = int(min(self.times.max(), self.patience))
        scale = lingering(self.times, self.patience, shown) + 1e-9
        further = math.ceil(min(-scale * np.log(-np.expm1(-self.lead / scale)), shown))
        return replace(self, shown=shown, length=shown + further, tries=tries)

    @property
    def late(self) -> int:
        return int((self.times > min(self.length, self.patience)).sum())

    @property
    def error(self) -> float:
        return unmet(self.times, self.patience, self.lead, min(self.shown, self.length), self.length, self.tries)


class _Group(NamedTuple):
    """Pairs that share one set of lanes. As one ends, the next takes its place."""

    at: Points  # the leaders, and then their followers
    running: Host  # the numbers of the pairs that are
    slots: Host  # and their places among the leaders
    waiting: Points  # leaders that are ahead already
    used: int  # of those
    begun: Host  # by pair, on the group's clock; -1 until then
    times: Host  # by pair; 0 until it has met
    clock: int
    sums: Host
    gaps: Host

    @property
    def done(self) -> bool:
        return not len(self.running) and self.begun[-1] >= 0


def _gaps(z: Any, emphasis: Any) -> Any:
    return emphasis @ module_of(z).minimum((z[: len(z) // 2] - z[len(z) // 2 :]) ** 2, 100)


@dataclass(frozen=True, eq=False)
class Pairs:
    chains: Chains
    lead: int
    patience: int
    groups: list[_Group]

    @classmethod
    def of(
        cls, chains: Chains, count: int, lead: int, patience: int, leaders: Points | None = None, timely: float = np.inf
    ) -> "Pairs":
        """There are few groups, since the last pairs of each leave most of its lanes idle. Under a time limit the last
        are those of the `timely` pairs, for which it leaves room."""
        none, count_by_work = chains.pool.take(slice(0)), int(np.clip(min(count, timely) // (4 * chains.lanes), 1, 4))
        parts = max(count_by_work, min(chains.piece.base.course.groups, -(-2 * count // chains.lanes)))
        blank = np.zeros(-(-count // parts), int)
        sums, gaps = np.zeros(len(Counts._fields)), np.zeros(chains.piece.base.dim)
        group = _Group(none, blank[:0], blank[:0], leaders or none, 0, blank - 1, blank, 0, sums, gaps)
        return cls(chains, lead, patience, [group] * parts)

    def with_more(self, count: int) -> "Pairs":
        more = Pairs.of(self.chains, count, self.lead, self.patience)
        return replace(self, groups=self.groups + more.groups)

    @property
    def done(self) -> bool:
        return all(group.done for group in self.groups)

    @property
    def clock(self) -> int:
        return max(group.clock for group in self.groups)

    @cached_property
    def ages(self) -> tuple[Host, Host]:
        """Of the pairs that have begun: the moves until each met, or so far; and which are still apart."""
        parts = [np.c_[group.times, group.clock - group.begun][group.begun >= 0] for group in self.groups]
        times, since = np.concatenate(parts)[:, 0], np.concatenate(parts)[:, 1]
        return np.where(times > 0, times, np.minimum(since, self.patience)), times == 0

    def moves_left(self, more: int = 0) -> float:
        """Of single chains, with so many more pairs."""
        ages, count = self.ages[0], sum(len(group.begun) for group in self.groups)
        each = self.lead + 2 * ages.sum() / len(ages) if len(ages) else 4 * self.lead
        return (count + more - len(ages)) * each

    def advanced(self, run: Runner, rng: Rng, most: float = np.inf) -> "Pairs":
        """By one slice of time, of at most so many moves."""
        seed, chains = Seed.drawn_from(rng), self.chains
        cycles = max(1, int(min(SLICE_WORK / (chains.lanes * chains.move_work), most) / chains.settings.cycle))

        def job(alone: Runner, n: int) -> _Group:
            group, own = self.groups[n], seed.child(n).rng()
            for _ in range(cycles):
                if not group.done:  # the last few pairs would leave most of a compiled program's lanes idle
                    now = self if group.begun[-1] < 0 else replace(self, chains=chains.for_few(len(group.running)))
                    group = now._cycle(alone, own, now._refilled(alone, own, group))
            return group

        return replace(self, groups=list(run.jobs(job, range(len(self.groups)))))

    def _refilled(self, run: Runner, rng: Rng, group: _Group) -> _Group:
        chains, unbegun = self.chains, np.flatnonzero(group.begun < 0)
        if len(unbegun) and group.used == len(group.waiting.z):
            lanes = fresh_lanes(chains.picked(rng, chains.lanes if chains.fixed else min(chains.lanes, len(unbegun))))
            group = group._replace(waiting=chains.advanced(run, rng, [lanes], self.lead)[0].at, used=0)
        new = unbegun[: min(chains.lanes // 2 - len(group.running), len(group.waiting.z) - group.used)]
        begun, running, held = group.begun.copy(), np.r_[group.running, new], len(group.at.z)
        begun[new] = group.clock
        leaders = np.r_[group.slots, held + group.used + np.arange(len(new))]
        picks = held + len(group.waiting.z) + rng.integers(len(chains.pool.z), size=len(new))
        rows = np.array([leaders, np.r_[held // 2 + group.slots, picks]], np.int32)
        rows = rows[:, np.arange(chains.lanes // 2) % len(running)] if chains.fixed else rows
        at = beside(refilled, chains.piece.base.dim, rows.ravel(), group.at, group.waiting, chains.pool)
        return group._replace(at=at, running=running, used=group.used + len(new), begun=begun)

    def _cycle(self, run: Runner, rng: Rng, group: _Group) -> _Group:
        chains, half, clock = self.chains, len(group.at.z) // 2, group.clock + self.chains.settings.cycle
        lanes = fresh_lanes(group.at)._replace(leader=np.tile(np.arange(half, dtype=np.int32), 2))
        lanes = chains.walked(run, lanes, chains.settings.cycle, 0.0, rng.integers(2**32, size=4, dtype=np.uint32))
        met, ages = np.asarray(lanes.met)[half:][: len(group.running)], clock - group.begun[group.running]
        times, going, emphasis = group.times.copy(), np.flatnonzero(~met & (ages < self.patience)), np.zeros(half)
        times[group.running[met]], emphasis[going] = ages[met], ages[going] ** 2
        gaps = group.gaps + np.asarray(beside(_gaps, chains.piece.base.dim, lanes.at.z, emphasis))
        group = group._replace(at=lanes.at, running=group.running[going], slots=going)
        return group._replace(times=times, clock=clock, sums=group.sums + lanes.sums, gaps=gaps)

    def meetings(self) -> Meetings:
        """At the longest length that they can vouch for. If some are unfinished, only those begun early count."""
        if not self.clock:
            return Meetings.none(self.chains.piece.base.dim)
        begun, times = (np.concatenate([getattr(group, name) for group in self.groups]) for name in ("begun", "times"))
        ends = np.concatenate([np.full(len(g.begun), np.inf if g.done else g.clock) for g in self.groups])
        early = (begun >= 0) & (begun <= ends / 2)
        patience = int(min(self.patience, (ends - begun)[early].min()))
        times = np.where((times > 0) & (times <= patience), times, patience + 1)[early]
        sums, gaps = (np.sum([getattr(group, name) for group in self.groups], 0) for name in ("sums", "gaps"))
        return Meetings.of(times, patience, self.lead, gaps, Counts(*sums))
