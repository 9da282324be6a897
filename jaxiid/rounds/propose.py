"""The round that proposes from shells, for the survey, the test and the draws; and the tally of what it found."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxiid.execution import STATIC, Array, Node, module_of
from jaxiid.latent.belief import Home
from jaxiid.rounds.engines import Engine
from jaxiid.rounds.noise import noise, open_unit

ANY_SHELL = -1  # in a task: pick one by the envelope's mass
LONG_ROW = 32  # XLA vectorises the last axis alone, so directions with fewer coordinates are made in columns
MAX_LOG_WEIGHT = 40.0  # so that its square fits in float32


@dataclass(frozen=True, eq=False)
class Table(Node):
    """Of the shells: see `Geometry`."""

    thresholds: Any  # of a random word, which pick one
    rows: Any
    last: Any
    dim: int = field(metadata=STATIC)


class Proposals(NamedTuple):
    z: Any
    shell: Any
    log_shape: Any
    uniform: Any  # spare, for the decision to accept
    members: Any  # see `Engine`


class Block(NamedTuple):
    z: Any
    x: Any
    shell: Any
    log_density: Any  # in latent space
    log_ratio: Any  # of that to the shell's shape
    value: Any  # of the model's density
    uniform: Any
    members: Any


def placed(table: Table, shell: Array, sign: Any, members: Any, random: Any) -> Proposals:
    """One point from the shape of each `shell`. A `sign` of -1 gives the mirror image of the same random numbers.

    `members` gives only the number of uniforms that each needs.
    """
    xp, dim, dtype = module_of(table.rows), table.dim, table.rows.dtype
    axis = int(xp is np or dim >= LONG_ROW)
    words, direction = noise(random, 0, 4 + len(members), len(shell), dim, axis)
    choice, coarse, fine, spare = words[:4]
    unrolled = {} if xp is np else {"method": "scan_unrolled"}
    picked = xp.minimum(xp.searchsorted(table.thresholds, choice, side="right", **unrolled), table.last)
    shell = xp.where(shell < 0, picked, shell).astype(np.int32)
    anchor, span, rate, level = table.rows[shell].T
    # The inverse CDF of log r, arranged so that the far end of a shell has all of the uniform's precision.
    uniform = xp.minimum((coarse.astype(dtype) + open_unit(fine, dtype)) * 2.0**-32, 1.0)
    offset = xp.where(span < 0.5, xp.log1p(span * (uniform - 1)), xp.log(1 - span + span * uniform)) / rate
    length = xp.exp(anchor + offset) / xp.sqrt(
        np.vecdot(direction, direction) if xp is np else (direction**2).sum(axis)
    )
    z = xp.moveaxis(direction * xp.expand_dims(sign * length, axis), axis, 1)
    return Proposals(z, shell, level + (rate - dim) * offset, open_unit(spare, dtype), open_unit(words[4:], dtype).T)


def _block(proposals: Proposals, home: Home, log_density: Any, x: Any, value: Any) -> tuple[Block, Any]:
    xp, (z, shell, log_shape, uniform, members) = module_of(x), proposals
    odd = xp.isnan(value) | home.doubts(x, value)
    return Block(z, x, shell, log_density, log_density - log_shape, value, uniform, members), odd


def propose(on: Engine, table: Table, home: Home, shell: Array, sign: Any, random: Any) -> tuple[Block, Any]:
    """And a mask of the values that the host must look at: NaN, and those that may be only rounding."""
    proposals = on.piece(placed, table, shell, sign, np.zeros(on.width), random)
    return on.piece(_block, proposals, home, *on.evaluate(proposals.z, proposals.members))


def _summed(terms: list[Any], shell: Any, count: int) -> Any:
    """By shell. On a GPU, a product is quicker than adding at contended places, and always rounds alike."""
    if isinstance(shell, np.ndarray):
        return np.array([np.bincount(shell, term, count) for term in terms])
    return jnp.stack(terms) @ jax.nn.one_hot(shell, count, dtype=terms[0].dtype)


def tallied(block: Block, bounds: Array, chances: Array, count: Any) -> tuple[Any, Any, Any]:
    """Of the first `count` proposals, with w the density over the envelope: the sums of a `Tally`, log w, and which
    of them are accepted. Each shell keeps only the share `chances` of those."""
    xp, shell = module_of(block.shell), block.shell.astype(int)
    used = xp.arange(len(shell)) < count
    log_weights = xp.where(used, xp.minimum(block.log_ratio - bounds[shell], MAX_LOG_WEIGHT), -np.inf)
    excess = xp.maximum((weights := xp.exp(log_weights)) - 1, 0)
    terms = [used.astype(weights.dtype), weights, weights**2, excess, excess**2, used & (block.value == np.inf)]
    return _summed(terms, shell, len(bounds)), log_weights, block.uniform < weights * chances[shell]
