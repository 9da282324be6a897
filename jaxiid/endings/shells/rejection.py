"""Pick a shell by the envelope's mass, propose, and accept with probability density / envelope.

After a rejection the next proposal picks its shell afresh, so no estimated mass enters the law.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.special import softmax

from jaxiid.endings.shells.blocks import Task, rows_of, run_blocks
from jaxiid.endings.shells.checks import Family, resample
from jaxiid.endings.shells.plots import plot_shells
from jaxiid.endings.shells.tally import Tally
from jaxiid.endings.source import Decode, Draws, Source
from jaxiid.execution import Host, Rng, Runner, Seed
from jaxiid.latent import Piece
from jaxiid.rounds.propose import ANY_SHELL, Block


@dataclass(frozen=True, eq=False)
class Rejection(Source):
    family: Family

    method = "rejection"

    @property
    def piece(self) -> Piece:
        return self.family.envelope.piece

    def on_base(self, base: Any) -> Self:
        envelope = replace(self.family.envelope, piece=replace(self.piece, base=base))
        if base and envelope.piece.in_pieces:  # a file may come from another kind of device
            envelope = envelope.for_draws(0)
        return replace(self, family=replace(self.family, envelope=envelope))

    @property
    def evidence(self) -> tuple[float, float]:
        return self.family.tally.log_mass(self.family.envelope)

    @property
    def errors(self) -> dict[str, float]:
        return self.family.errors

    def uncovered(self, run: Runner, rng: Rng, z: Host, values: Host, weights: Host) -> Host:
        return self.family.envelope.above(z, values)

    @property
    def tries(self) -> int:
        return self.family.tries

    @property
    def cost(self) -> float:
        return self.family.cost

    @property
    def typical(self) -> Host:
        return self.family.typical

    def resample(self, run: Runner, rng: Rng, count: int) -> Host:
        return resample(run, rng, self.family, count)

    @property
    def log_rate(self) -> float:
        return self.family.envelope.log_weight

    def attempts(self, draws: Draws) -> Host:
        return draws.evaluations

    def draws(self, run: Runner, seed: Seed, expected: float, decode: Decode) -> Iterator[tuple[Draws, Source]]:
        family = self.family
        for draws, tally in self._tallied(run, seed, expected, decode):
            family = replace(family, tally=family.tally + tally)
            yield draws, replace(self, family=family)

    def _tallied(self, run: Runner, seed: Seed, expected: float, decode: Decode) -> Iterator[tuple[Draws, Tally]]:
        envelope, cost = self.family.envelope, self.cost

        def task(index: int) -> Task:
            return Task(seed.child(index).key(), np.full(envelope.block_size, ANY_SHELL))

        def decoded(index: int, block: Block) -> tuple[Draws, Tally]:
            tally, _, kept = Tally.of(envelope, block, envelope.block_size)
            x, value, members = rows_of(kept, block.x, block.value, block.members)
            x, gaps = self.piece.base.copy.images(x, members), np.diff(kept, prepend=-1).astype(np.int32)
            return Draws.decoded(decode, seed.child(index), x, value, gaps, gaps < 0), tally

        start = made = unused = 0  # `unused` proposals have been rejected since the last draw
        while True:
            wanted = max(expected - made, expected / 100) * cost
            indices = range(start, start + max(1, int(np.ceil(wanted / envelope.block_size))))
            for draws, tally in run_blocks(run, self.piece, envelope.table, envelope.blocks, task, indices, decoded):
                draws.evaluations[:1] += unused
                unused += envelope.block_size - int(draws.evaluations.sum())
                made += len(draws.rows)
                yield draws, tally
            start = indices.stop

    def among_models(self) -> Source:
        return Rejection(self.family)

    @property
    def infinities(self) -> tuple[bool, bool]:
        counts, inner = self.family.tally.infinities, np.cumsum(softmax(self.family.envelope.log_masses)) < 0.5
        return bool(counts.any()), bool(counts[inner].any())

    @property
    def tail_share(self) -> float:
        return self.family.envelope.tail_share

    def would_refit(self, count: float) -> bool:
        return self.family.envelope.blocks_for(count * self.family.envelope.cost) != self.family.envelope.blocks

    def plot(self, panels: Sequence[Any], log_total: float) -> None:
        plot_shells(self.family, panels, log_total)
