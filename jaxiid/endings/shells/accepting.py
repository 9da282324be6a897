"""Accept a block's proposals. On a GPU that is done there, so that only accepted rows and tallies cross to the host.

A CPU's memory is the host's, and there NumPy does this sooner than XLA, with nothing more to compile.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxiid.endings.shells.blocks import ANY_SHELL, Block, Outcome, Task, propose_block, run_blocks
from jaxiid.endings.shells.envelope import Envelope
from jaxiid.endings.shells.geometry import Table
from jaxiid.endings.shells.tally import Tally
from jaxiid.execution import Array, Host, Runner, Seed, precision
from jaxiid.latent import Piece, power_of_two

BREACHES = 32  # of each block's highest weights, which a repair raises the envelope over
MAX_LOG_WEIGHT = 40.0  # so that its square fits in float32


class Accepted(NamedTuple):
    places: Any  # of the accepted proposals in their block; the block's size where there are no more
    x: Any
    value: Any
    sums: Any  # as in `Tally`
    breaches: Any  # the shells, log weights and points of the highest weights
    nan_count: Any
    nan_example: Any

    def tally(self, shells: int) -> Tally:
        above = self.breaches[1] > 0
        shell, log_weights, points = (part[above] for part in self.breaches)
        return Tally(self.sums[:, :shells].astype(float), shell.astype(int), log_weights.astype(float), points)


def slots(size: int, cost: float) -> Array:
    """Room for about twice the expected acceptances. A block that has more ends at the last that fits."""
    return np.arange(1, 1 + power_of_two(4 * size / cost, 64, size), dtype=np.int32)


def accept_block(shared: tuple[Piece, Table, Array, Array], task: Task) -> Accepted:
    piece, table, bounds, numbers = shared
    block = propose_block((piece, table), task)
    log_weights = jnp.minimum(block.log_ratio - bounds[block.shell], MAX_LOG_WEIGHT)
    weights = jnp.exp(log_weights)
    places = jnp.searchsorted(jnp.cumsum(block.uniform < weights, dtype=jnp.int32), numbers)
    excess = jnp.maximum(weights - 1, 0)
    terms = jnp.stack([jnp.ones_like(weights), weights, weights**2, excess, excess**2, block.value == jnp.inf])
    sums = jax.ops.segment_sum(terms.T, block.shell, len(bounds)).T
    heights, highest = jax.lax.top_k(log_weights, BREACHES)
    sizes = jnp.where(jnp.isnan(block.value) & jnp.isfinite(block.x).all(axis=1), abs(block.x).max(axis=1), jnp.inf)
    breaches = block.shell[highest], heights, block.z[highest]
    nans = (sizes < jnp.inf).sum(), block.x[sizes.argmin()]
    return Accepted(places, block.x[places], block.value[places], sums, breaches, *nans)


class Taken(NamedTuple):
    """From one block."""

    places: Host  # of the accepted proposals
    x: Host
    value: Host
    tally: Tally
    used: int  # how many proposals were looked at


def accepted_blocks(
    run: Runner, envelope: Envelope, cost: float, seed: Seed, indices: range, finish: Callable[[int, Taken], Outcome]
) -> Iterator[Outcome]:
    """finish(i, taken) for each index, in order."""
    piece, table, size = envelope.piece, envelope.table, envelope.block_size
    any_shell, sign = np.full(size, ANY_SHELL, np.int32), precision().type(1)

    def task(index: int) -> Task:
        return Task(seed.child(index).key(), any_shell, sign)

    def accept(index: int, block: Block) -> Outcome:
        tally, weights = Tally.of(envelope, block)
        kept = np.flatnonzero(block.uniform < weights)
        return finish(index, Taken(kept, block.x.take(kept, axis=0), block.value[kept], tally, size))

    def receive(alone: Runner, index: int, found: Accepted) -> Outcome:
        alone.charge(size, size * piece.work)
        alone.ledger.count_nans(int(found.nan_count), found.nan_example)
        kept, used, tally = found.places < size, min(size, found.places[-1] + 1), found.tally(len(envelope.bounds))
        return finish(index, Taken(found.places[kept], found.x[kept], found.value[kept], tally, used))

    if piece.base.on_cpu or not envelope.fused:
        return run_blocks(run, piece, table, envelope.blocks, task, indices, accept)
    shared = piece, table, np.resize(envelope.bounds, len(table.rows)), slots(size, cost)
    return run.blocks(accept_block, piece.base.graph, shared, task, indices, receive)
