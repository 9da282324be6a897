"""The paper's Algorithm 1: pick a shell by its estimated mass, then sample it perfectly by a residual chain.

In a shell, the independence sampler's kernel is P = p Q + (1 − p) R, with Q the proposal and p = s/S − η. Its
stationary law is p Σₖ (1 − p)ᵏ Q Rᵏ from k = 0. So draw T ≥ 1 geometric, start from Q, and take T − 1 steps of R.

Proposals do not depend on the state, so all that a chain will need are evaluated first, in the same full blocks as
everything else. No lane of the density ever waits for a long chain.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import logsumexp, softmax

from jaxiid.endings.shells.blocks import Task, run_blocks
from jaxiid.endings.shells.checks import Family
from jaxiid.endings.shells.masses import Masses
from jaxiid.endings.shells.rejection import Rejection
from jaxiid.endings.shells.tally import Tally
from jaxiid.endings.source import Decode, Draws, Source
from jaxiid.execution import Host, Rng, Runner, Seed, precision
from jaxiid.rounds.engines import fetched
from jaxiid.rounds.propose import Block

ETA = 1e-5  # the paper's η, which keeps p below s/S
LEAST_CHANCE = 0.01  # a shell whose p is lower is drawn by rejection within it, which has the same law
LEAST_CHANCE_HAND_SET = 1e-4  # the paper's own radii need chains of thousands of steps
BLOCKS_PER_JOB = 4  # the last of a job's blocks is partly wasted, so it takes several


def final_states(log_ratios: Host, log_uniforms: Host, starts: Host, lengths: Host) -> Host:
    """Chain i starts at proposal starts[i], and has the next lengths[i] − 1 for steps of R. Where does each end?

    With U uniform on (p, 1), a step moves if U < α.
    """
    ratios, limits, states = log_ratios.tolist(), (log_ratios - log_uniforms).tolist(), starts.copy()
    for n in np.flatnonzero(lengths > 1).tolist():
        state = int(starts[n])
        for slot in range(state + 1, state + lengths[n]):
            if ratios[state] < limits[slot]:
                state = slot
        states[n] = state
    return states


def residual_log_uniforms(chances: Host, uniforms: Host) -> Host:
    """Of U, which is uniform on (p, 1)."""
    return np.log(chances + (1 - chances) * uniforms)


def coalescence_times(rng: Rng, chances: Host) -> Host:
    """T, which counts the start from Q as well as the T − 1 residual steps."""
    return rng.geometric(chances)


@dataclass(frozen=True, eq=False)
class Minorization(Rejection):
    log_masses: Host  # of the shells
    mass_error: float  # the total variation that the errors of all modes' masses cause
    least_chance: float

    method = "minorization"

    @classmethod
    def of(cls, families: list[Family], masses: Masses, hand_set: bool) -> list[Source]:
        least = LEAST_CHANCE_HAND_SET if hand_set else LEAST_CHANCE
        return [cls(family, own, masses.error, least) for family, own in zip(families, masses.log_masses, strict=True)]

    @property
    def errors(self) -> dict[str, float]:
        return super().errors | {"masses": self.mass_error}

    @property
    def log_rate(self) -> float:
        return float(logsumexp(self.log_masses))

    def attempts(self, draws: Draws) -> Host:
        return np.ones(len(draws.rows))

    @cached_property
    def log_floors(self) -> Host:
        """log s/S."""
        return np.minimum(self.family.envelope.lowest - self.family.envelope.bounds, 0)

    @cached_property
    def chances(self) -> Host:
        """p, or 0 in a shell that is drawn by rejection."""
        chances = np.exp(self.log_floors) - ETA
        return np.where(chances >= self.least_chance, chances, 0.0)

    @cached_property
    def costs(self) -> Host:
        """Evaluations for one draw from each shell."""
        acceptance = np.exp(self.log_masses - self.family.envelope.log_weights)
        return 1 / np.where(self.chances > 0, self.chances, np.clip(acceptance, 1e-12, 1))

    @property
    def cost(self) -> float:
        return float(softmax(self.log_masses) @ self.costs)

    @property
    def chain_share(self) -> float:
        return float(softmax(self.log_masses) @ (self.chances > 0))

    def _tallied(self, run: Runner, seed: Seed, expected: float, decode: Decode) -> Iterator[tuple[Draws, Tally]]:
        # A little short of whole blocks, so that chance seldom adds one.
        count = max(8, int((BLOCKS_PER_JOB - 0.15) * self.family.envelope.block_size / self.cost))
        start = 0
        while True:
            jobs = range(start, max(start + 1, int(np.ceil(expected / count))))
            yield from run.jobs(lambda alone, index: self._job(alone, seed.child(index), count, decode), jobs)
            start = jobs.stop

    def _job(self, run: Runner, seed: Seed, count: int, decode: Decode) -> tuple[Draws, Tally]:
        """`count` draws, each kept in its place however long it takes."""
        envelope, rng = self.family.envelope, seed.rng()
        shells = rng.choice(len(self.log_masses), count, p=softmax(self.log_masses))
        chained, room = self.chances[shells] > 0, BLOCKS_PER_JOB * envelope.block_size
        x, value = np.empty((count, envelope.geometry.dim), precision()), np.empty(count)
        spent, tally, pending = np.zeros(count, np.int64), Tally.empty(envelope), np.arange(count)
        lengths = self._lengths(rng, shells, 1)
        for attempt in range(2**62):
            if not len(pending):
                break
            now = pending[: max(1, np.searchsorted(np.cumsum(lengths[pending]), 2 * room))]
            block = self._evaluate(run, seed.child(attempt), np.repeat(shells[now], lengths[now]))
            more, log_weights, _ = Tally.of(envelope, block, len(block.shell))
            chosen = self._choose(block, np.exp(log_weights), lengths[now], chained[now])
            rows = chosen[done := chosen >= 0]
            x[now[done]] = envelope.piece.base.copy.images(block.x[rows], block.members[rows])
            value[now[done]] = block.value[rows]
            tally, spent[now] = tally + more, spent[now] + lengths[now]
            again = now[~done]
            lengths[again] = self._lengths(rng, shells[again], 4)  # few are left, and a block is whole anyway
            pending = np.r_[pending[len(now) :], again]
        return Draws.decoded(decode, seed, x, value, spent, chained), tally

    def _lengths(self, rng: Rng, shells: Host, generosity: int) -> Host:
        """How many proposals each draw gets in its next attempt."""
        chances = self.chances[shells]
        tries = np.minimum(np.ceil(generosity * self.costs[shells]), self.family.envelope.block_size)
        return np.where(chances > 0, coalescence_times(rng, np.where(chances > 0, chances, 1)), tries.astype(int))

    def _evaluate(self, run: Runner, seed: Seed, shells: Host) -> Block:
        envelope = self.family.envelope
        rows = np.resize(shells, (-(-len(shells) // envelope.block_size), envelope.block_size))

        def task(index: int) -> Task:
            return Task(seed.child(index).key(), rows[index])

        piece, indices = envelope.piece, range(len(rows))
        blocks = run_blocks(run, piece, envelope.table, envelope.blocks, task, indices, lambda _, block: fetched(block))
        return Block(*(np.concatenate(column)[: len(shells)] for column in zip(*blocks, strict=True)))

    def _choose(self, block: Block, weights: Host, lengths: Host, chained: Host) -> Host:
        """The proposal that each draw ends on, or -1 if it must try again in the same shell."""
        starts, total = np.cumsum(lengths) - lengths, len(weights)
        first_accepted = np.minimum.reduceat(np.where(block.uniform < weights, np.arange(total), total), starts)
        chosen = np.where(first_accepted < total, first_accepted, -1)
        floors, chances = np.exp(self.log_floors)[block.shell], self.chances[block.shell]
        # Held within [s, S], the ratios make the minorization true whatever the survey missed.
        log_ratios = np.log(np.clip(weights, floors, 1))
        log_uniforms = residual_log_uniforms(chances, block.uniform)
        ends = final_states(log_ratios, log_uniforms, starts[chained], lengths[chained])
        # That overweights a point below s, which this undoes. No step has used the first proposal's uniform.
        chosen[chained] = np.where(block.uniform[starts[chained]] * floors[ends] < weights[ends], ends, -1)
        return chosen
