"""One kernel on one latent density: how many lanes it takes, which engine runs it, and what that costs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxiid.execution import Host, Rng, Runner, Seed
from jaxiid.latent import Piece, power_of_two
from jaxiid.latent.cost import CALL_WORK, move_work
from jaxiid.rounds import Latent
from jaxiid.rounds.batching import chain_rows
from jaxiid.rounds.engines import fetched, played
from jaxiid.rounds.walk import Counts, Lanes, Orders, Points, Settings, fresh_lanes, walk

MOST_LANES = 256  # on a CPU


def lane_count(piece: Piece) -> int:
    """It shapes the random streams, so it ignores the count of cores, devices and ranks."""
    if piece.in_pieces:
        return chain_rows(piece.base)
    if piece.compiles and not piece.transport.hub_count:  # enough to hide the calls, and within the cache
        return power_of_two(min(2**15 / piece.base.dim, 2e6 / piece.base.work), 32, 128)
    # NumPy's overhead should be a small part of a move.
    return power_of_two(8 * (3 * CALL_WORK + piece.transport.work_on_host(0)) / piece.work, 32, MOST_LANES)


@dataclass(frozen=True, eq=False)
class Chains:
    """With the pool of points from which they start."""

    piece: Piece
    settings: Settings
    pool: Points
    lanes: int
    fused: bool

    @property
    def fixed(self) -> bool:
        """Whether every group must have all its lanes, since a compiled program has one shape."""
        return self.fused or self.piece.in_pieces

    @property
    def move_work(self) -> float:
        settings = self.settings
        return move_work(self.piece, settings.gradients, settings.transitions, self.lanes, self.fused)

    def fused_for(self, moves: float) -> "Chains":
        """Fused, if so many moves of single chains repay that."""
        fused = replace(self, fused=True)
        repays = moves * (self.move_work - fused.move_work) >= self.piece.compiling
        return fused if repays and self.piece.compiles else self

    def on_base(self, base: Any) -> "Chains":
        """Those from a file may have been fitted on another kind of device, whose lanes do not suit this one."""
        chains = replace(self, piece=replace(self.piece, base=base))
        unsuited = base and (chains.piece.in_pieces or self.lanes > MOST_LANES)
        return replace(chains, lanes=lane_count(chains.piece)) if unsuited else chains

    def for_few(self, pairs: int) -> "Chains":
        """With no more lanes than so many pairs need, where that saves anything, and with no more to compile."""
        if self.piece.in_pieces:
            return self.fused_for(0)
        few = replace(self, lanes=2 * pairs, fused=False)
        return self if self.fused and max(self.lanes, few.lanes) * self.move_work < few.lanes * few.move_work else few

    def picked(self, rng: Rng, count: int) -> Points:
        return self.pool.take(rng.integers(len(self.pool.z), size=count))

    def from_pool(self, rng: Rng) -> Lanes:
        return fresh_lanes(self.picked(rng, self.lanes))

    def groups(self, at: Points) -> list[Points]:
        """Of these points. Where lanes are spare, the first points fill them again."""
        count = len(at.z)
        if not self.fixed:
            return [at]
        return [
            at.take(rows) for rows in np.arange(-(-count // self.lanes) * self.lanes).reshape(-1, self.lanes) % count
        ]

    def walked(self, run: Runner, lanes: Lanes, moves: int, pace: Any, key: Host) -> Lanes:
        """One round of one group."""
        latent, count = Latent(run, self.piece), len(lanes.leader)
        lanes = played(latent, self.fused, walk, lanes, self.settings, Orders(moves, np.zeros(count) + pace), key=key)
        if self.fixed:
            run.charge(int(count * moves * self.settings.gradients), count * moves * self.move_work)
        lanes = lanes._replace(sums=np.asarray(lanes.sums, float))
        if undefined := int(Counts(*lanes.sums).undefined):
            run.ledger.count_nans(undefined, latent.free_points(np.asarray(lanes.undefined, float)[None])[0])
        return lanes

    def advanced(self, run: Runner, rng: Rng, groups: Sequence[Lanes], moves: int, pace: Any = 0.0) -> list[Lanes]:
        seed = Seed.drawn_from(rng)

        def job(alone: Runner, n: int) -> Lanes:
            return self.walked(alone, groups[n], moves, pace, seed.child(n).key())

        return list(run.jobs(job, range(len(groups))))

    def compile(self, run: Runner) -> None:
        if self.fused:
            self.advanced(run, spare := np.random.default_rng(0), [self.from_pool(spare)], 0)

    def moved(self, run: Runner, rng: Rng, at: Points, moves: int) -> Points:
        """Any number of chains, from the host and back."""
        ends = self.advanced(run, rng, [*map(fresh_lanes, self.groups(at))], moves)
        return gathered([lanes.at for lanes in ends], len(at.z))


def gathered(groups: Sequence[Points], count: int) -> Points:
    """The first so many, on the host."""
    return Points(*(column[:count].astype(float) for column in Points.joined(fetched(list(groups)))))


def points_at(latent: Latent, z: Host) -> Points:
    values, gradients = latent.scores(z)
    return Points(z, values, gradients + z)
