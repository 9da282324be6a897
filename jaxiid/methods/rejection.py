"""Pick a shell by the envelope's mass, propose, and accept with probability density / envelope.

After a rejection the next proposal picks its shell afresh, so no estimated mass enters the law.
"""

from collections.abc import Iterator

import numpy as np

from jaxiid.execution.node import Host, precision
from jaxiid.execution.runner import Runner
from jaxiid.execution.seeds import Seed
from jaxiid.methods.on_device import Accepted, accept_block, slots
from jaxiid.methods.stream import Decode, Draws
from jaxiid.shells.blocks import ANY_SHELL, Block, Task, run_blocks
from jaxiid.shells.checks import Family
from jaxiid.shells.tally import Tally


def rejection_draws(
    run: Runner, family: Family, seed: Seed, expected: float, decode: Decode
) -> Iterator[tuple[Draws, Tally]]:
    """An endless stream. `expected`, the number that will be taken, only sets how far ahead it works."""
    envelope, cost = family.envelope, family.cost
    piece, table, size = envelope.piece, envelope.table, envelope.block_size
    any_shell, sign = np.full(size, ANY_SHELL, np.int32), precision().type(1)

    def task(index: int) -> Task:
        return Task(seed.child(index).key(), any_shell, sign)

    def decoded(index: int, places: Host, x: Host, value: Host) -> Draws:
        gaps = np.diff(places, prepend=-1).astype(np.int32)
        return Draws.decoded(decode, seed.child(index), x, value, gaps, np.zeros(len(places), bool))

    def accept(index: int, block: Block) -> tuple[Draws, Tally, int]:
        tally, weights = Tally.of(envelope, block)
        kept = np.flatnonzero(block.uniform < weights)
        return decoded(index, kept, block.x.take(kept, axis=0), block.value[kept]), tally, size

    def receive(alone: Runner, index: int, found: Accepted) -> tuple[Draws, Tally, int]:
        alone.charge(size)
        alone.ledger.count_nans(int(found.nan_count), found.nan_example)
        kept, used = found.places < size, min(size, found.places[-1] + 1)
        return (
            decoded(index, found.places[kept], found.x[kept], found.value[kept]),
            found.tally(len(envelope.bounds)),
            used,
        )

    def blocks(indices: range) -> Iterator[tuple[Draws, Tally, int]]:
        if piece.base.on_cpu or not envelope.fused:
            return run_blocks(run, piece, table, envelope.fused, task, indices, accept)
        shared = piece, table, np.resize(envelope.bounds, len(table.rows)), slots(size, cost)
        return run.blocks(accept_block, piece.base.graph, shared, task, indices, receive)

    start = made = unused = 0  # `unused` proposals have been rejected since the last draw
    while True:
        indices = range(start, start + max(1, int(np.ceil(max(expected - made, expected / 100) * cost / size))))
        for draws, tally, used in blocks(indices):
            draws.evaluations[:1] += unused
            unused += used - int(draws.evaluations.sum())
            made += len(draws.rows)
            yield draws, tally
        start = indices.stop
