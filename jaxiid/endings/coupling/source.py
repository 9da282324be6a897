"""Draws as the ends of chains of one length, each from a point of the pool. Given the fit, they are independent."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from jaxiid.chains.chains import Chains, gathered, points_at
from jaxiid.endings.coupling.evidence import annealed_mass
from jaxiid.endings.coupling.meetings import Meetings, Pairs
from jaxiid.endings.coupling.plots import plot_meetings
from jaxiid.endings.source import Decode, Draws, Source
from jaxiid.execution import Host, Rng, Runner, Seed
from jaxiid.latent import Piece
from jaxiid.models.wording import listed
from jaxiid.rounds import Latent
from jaxiid.rounds.walk import Points

STEIN_DRAWS = (500, 100_000)  # fewer are too few for the test; more would show faults below any tolerance
STEIN_LIMIT = 6.5  # standard errors: about one false alarm in a million runs, with a margin for the terms' skew
RESAMPLING_MOVES = 3  # enough to part the copies of one point


@dataclass(frozen=True, eq=False, kw_only=True)
class Coupled(Source):
    chains: Chains
    meetings: Meetings
    mass: tuple[float, float]  # in logs, and its standard error
    leaders: Host  # latent points of the target
    stein: Host  # (3, terms): the count of the draws so far, and the sums of their terms and of those squared

    method = "coupling"

    @classmethod
    def of(cls, chains: Chains, meetings: Meetings, mass: tuple[float, float]) -> "Coupled":
        dim = chains.piece.base.dim
        leaders = np.array(chains.pool.z[: 2**20 // dim + 32], float)
        return cls(chains=chains, meetings=meetings, mass=mass, leaders=leaders, stein=np.zeros((3, 2 * dim + 1)))

    @property
    def piece(self) -> Piece:
        return self.chains.piece

    def on_base(self, base: Any) -> Self:
        return replace(self, chains=self.chains.on_base(base))

    @property
    def evidence(self) -> tuple[float, float]:
        return self.mass

    @property
    def rate_error(self) -> float:
        return self.mass[1]

    @property
    def errors(self) -> dict[str, float]:
        return {"meetings": self.meetings.error}

    def uncovered(self, run: Runner, rng: Rng, z: Host, values: Host, weights: Host) -> Host:
        return uncovered_by(run, rng, self.chains, self.meetings.length, z, values, weights)

    def reweighed(self, run: Runner, rng: Rng, goal: float, draws: float) -> Source:
        work = max(draws * self.meetings.length * self.chains.move_work, self.piece.base.course.compiling)
        mass = annealed_mass(run, rng, self.chains, goal, work) if self.mass[1] > goal else self.mass
        return replace(self, mass=mass) if mass[1] < self.mass[1] else self

    @property
    def tries(self) -> int:
        return self.meetings.tries

    @property
    def cost(self) -> float:
        return self.meetings.length * self.chains.settings.gradients

    @property
    def typical(self) -> Host:
        return self.leaders

    def resample(self, run: Runner, rng: Rng, count: int) -> Host:
        chains = replace(self.chains, pool=points_at(Latent(run, self.piece), self.leaders))
        return chains.moved(run, rng, chains.picked(rng, count), RESAMPLING_MOVES).z

    @property
    def infinities(self) -> tuple[bool, bool]:
        return self.meetings.infinite, False

    @property
    def log_rate(self) -> float:
        return self.mass[0]

    def draws(self, run: Runner, seed: Seed, expected: float, decode: Decode) -> Iterator[tuple[Draws, Source]]:
        chains, stein, costs = self.chains, self.stein, np.full(self.chains.lanes, int(self.cost))
        hubs = self.piece.transport.hub_count

        def block(alone: Runner, index: int) -> tuple[Draws, Host]:
            lanes, key = chains.from_pool(seed.child(index, 0).rng()), seed.child(index, 1).key()
            lanes = chains.walked(alone, lanes, self.meetings.length, 0.0, key)
            at, members = gathered([lanes.at], chains.lanes), np.asarray(lanes.members)
            _, x, value = Latent(alone, self.piece).evaluate(at.z, members)
            x = self.piece.base.copy.images(x, members)
            return Draws.decoded(decode, seed.child(index), x, value, costs, costs < 0), stein_sums(at, hubs)

        start = 0
        while True:
            indices = range(start, max(start + 1, math.ceil(expected / chains.lanes)))
            for draws, sums in run.jobs(block, indices):
                stein = stein + sums if stein[0, 0] < STEIN_DRAWS[1] else stein
                yield draws, replace(self, stein=stein)
            start = indices.stop

    def problems(self, names: list[str], tolerance: float) -> list[str]:
        if self.meetings.divergent > tolerance / 2:
            return [
                f"Even with short steps, {self.meetings.divergent:.1g} of the trajectories diverged, so the chains may "
                f"miss a narrow region, such as a funnel's neck. {self._advice(names)}"
            ]
        count, sums, squares = self.stein
        if self.meetings.walled or count[0] < STEIN_DRAWS[0]:  # the identity fails for a density that is cut off
            return []
        scores = np.nan_to_num(abs(sums) / np.sqrt(squares + 1e-6 * count))
        if not scores.max() > STEIN_LIMIT:
            return []
        failing = np.argsort(-scores[:-1])[: max(1, (scores[:-1] > STEIN_LIMIT).sum())]
        worst = listed(names, np.unique(failing % len(names)))
        return [
            f"The draws fail Stein's identity by {scores.max():.0f} standard errors, most of all in {worst}. Either "
            "the chains miss part of the mass, or the density jumps, or its gradient is wrong. Check any gradient of "
            "your own, or reparametrise."
        ]

    def failure(self, names: list[str]) -> str:
        meetings = self.meetings
        if not meetings.late:
            return f"Only {len(meetings.times):,} pairs of chains were run, and they cannot show a smaller error."
        looser = f" A tolerance of {2 * meetings.error:.1g} is likely within reach." * (meetings.error < 0.2)
        return (
            f"{meetings.late:,} of {len(meetings.times):,} pairs of chains had not met after "
            f"{min(meetings.length, meetings.patience):,} moves, so as many draws may still depend on their starts. "
            f"{self._advice(names)}{looser} A large max_evaluations lets the chains run longer."
        )

    def _advice(self, names: list[str]) -> str:
        gaps, axes = self.meetings.lag, self.piece.transport.in_latent_order(np.arange(len(names)))
        slow = np.sort(axes[np.argsort(-gaps)[: min(4, (gaps > gaps.max() / 3).sum())]])
        return (
            f"The slowest parameters are {listed(names, slow)}. Reparametrise those: try the other of the centred and "
            "non-centred forms, put heavy-tailed parameters on a log or arcsinh scale, or tighten their priors."
        )

    def plot(self, panels: Sequence[Any], log_total: float) -> None:
        plot_meetings(self.meetings, panels)


def uncovered_by(run: Runner, rng: Rng, chains: Chains, length: float, z: Host, values: Host, weights: Host) -> Host:
    """Points that stand higher above a normal than any of the pool's are tried apart from the others. Those may hold
    nearly all of the weight, and a few chains from among them would then miss the rest."""
    pool, found = chains.pool, np.zeros(len(z))
    strange = values + (z**2).sum(axis=1) / 2 > (pool.value + (pool.z**2).sum(axis=1) / 2).max()
    parts = [rows for rows in map(np.flatnonzero, (strange, ~strange)) if weights[rows].sum() > 0]
    starts = np.array([rng.choice(rows, 16, p=weights[rows] / weights[rows].sum()) for rows in parts])
    apart = unreached(run, rng, chains, z[starts.ravel()], length).reshape(starts.shape)
    for rows, share in zip(parts, apart.mean(axis=1), strict=True):
        found[rows] = share
    return found


def unreached(run: Runner, rng: Rng, chains: Chains, z: Host, length: float) -> Host:
    """Mass that chains leave so soon is mass that they also enter, and the pairs of the test judge that."""
    return meeting_times(run, rng, chains, z, length) > length


def meeting_times(run: Runner, rng: Rng, chains: Chains, z: Host, most: float) -> Host:
    """Of chains from these latent points with others from the pool. Past `most` moves, they are one more."""
    chains = chains.for_few(len(z))
    pairs = Pairs.of(chains, len(z), 0, int(most), points_at(Latent(run, chains.piece), z))
    while not pairs.done:
        pairs = pairs.advanced(run, rng)
    return pairs.meetings().times


def stein_sums(at: Points, hubs: int = 0) -> Host:
    """E[f′ + f ∂ log π] = 0 along each latent axis, for f = 1 and f = tanh, and for the sum of the latter.

    The leading `hubs` axes are left out, since chains have no gradient along them.
    """
    z = at.z.astype(float)
    gradients, bounded = at.force - z, np.tanh(z)
    spreads = 1 - bounded**2 + bounded * gradients
    gradients[:, :hubs] = spreads[:, :hubs] = 0
    terms = np.c_[gradients, spreads, spreads.sum(axis=1)]
    return np.array([np.full(terms.shape[1], len(z)), terms.sum(axis=0), (terms**2).sum(axis=0)])
