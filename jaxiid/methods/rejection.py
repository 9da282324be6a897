"""Pick a shell by the envelope's mass, propose, and accept with probability density / envelope.

After a rejection the next proposal picks its shell afresh, so no estimated mass enters the law.
"""

from collections.abc import Iterator

import numpy as np

from jaxiid.execution.runner import Runner
from jaxiid.execution.seeds import Seed
from jaxiid.methods.stream import Decode, Draws
from jaxiid.shells.blocks import ANY_SHELL, Block, Task, run_blocks
from jaxiid.shells.checks import Family
from jaxiid.shells.tally import Tally


def rejection_draws(
    run: Runner, family: Family, seed: Seed, expected: float, decode: Decode
) -> Iterator[tuple[Draws, Tally]]:
    """An endless stream. `expected`, the number that will be taken, only sets how far ahead it works."""
    envelope, cost = family.envelope, family.cost
    size = envelope.block_size
    any_shell = np.full(size, ANY_SHELL, np.int32)

    def task(index: int) -> Task:
        return Task(seed.child(index).key(), any_shell)

    def accept(index: int, block: Block) -> tuple[Draws, Tally]:
        tally, weights = Tally.of(envelope, block)
        kept = np.flatnonzero(block.uniform < weights)
        x, gaps = block.x.take(kept, axis=0), np.diff(kept, prepend=-1).astype(np.int32)
        return Draws.decoded(decode, seed.child(index), x, block.value[kept], gaps, np.zeros(len(kept), bool)), tally

    start = made = unused = 0  # `unused` proposals have been rejected since the last draw
    while True:
        blocks = range(start, start + max(1, int(np.ceil(max(expected - made, expected / 100) * cost / size))))
        for draws, tally in run_blocks(run, envelope.piece, envelope.table, task, blocks, accept):
            draws.evaluations[:1] += unused
            unused += size - int(draws.evaluations.sum())
            made += len(draws.rows)
            yield draws, tally
        start = blocks.stop
