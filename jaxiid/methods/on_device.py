"""Accept on the device, so that only the accepted rows and the tallies cross to the host.

A CPU's memory is the host's, and there NumPy does this sooner than XLA, with nothing more to compile.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxiid.execution.node import Array
from jaxiid.latent.density import Piece, power_of_two
from jaxiid.shells.blocks import Task, propose_block
from jaxiid.shells.geometry import Table
from jaxiid.shells.tally import Tally

BREACHES = 32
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
    return Accepted(
        places, block.x[places], block.value[places], sums, breaches, (sizes < jnp.inf).sum(), block.x[sizes.argmin()]
    )
