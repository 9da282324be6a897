"""The rounds that put points through a map: to learn it, to propose, to move the test's chains, and to go back.

Latent points lie in columns, and points of the model in rows.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxiid.batches.engines import Engine
from jaxiid.batches.map import Led, total
from jaxiid.execution import Array
from jaxiid.execution.normals import normals, open_unit


def _lesson(transport: Led, z: Array, weights: Array, log_det: Array, value: Array, scores: Array) -> Any:
    log_weights = jnp.where(jnp.isfinite(value + log_det), value + log_det + total(z**2) / 2, -np.inf)
    log_weights = (log_weights - log_weights[:64].max()).astype(np.float32)
    middle, high = jax.lax.top_k(log_weights[:128], 64)[0][-1], jax.lax.top_k(log_weights, len(value) // 64)[0][-1]
    falls = jnp.maximum(middle - log_weights, 0)  # where the target is light, the map matters less
    return transport.learned_from(z, scores, weights / (1 + (falls / 5) ** 2)), high - middle


def learn(on: Engine, transport: Led, z: Array, weights: Array) -> Any:
    """A better map; and how far the high log weights stood above their median under this one."""
    x, log_det = on.piece(Led.pushed, transport, z)
    return on.piece(_lesson, transport, z, weights, log_det, *on.scores(x))


def place(on: Engine, transport: Led, z: Array) -> Any:
    x, log_det = on.piece(Led.pushed, transport, z)
    return x, log_det, on.values(x)


def _proposed(rows: Array, thresholds: Array, words: jax.Array, shell: Array) -> Any:
    shell = jnp.where(shell < 0, sum(words[3] >= threshold for threshold in thresholds), shell).astype(np.int32)
    anchor, span, rate, level = (column[shell] for column in rows.T)
    direction, (uniform, spare) = normals(words[4:], words[2]), open_unit(words[:2], np.float32)
    offset = jnp.log(1 - span + span * uniform) / rate
    length = jnp.exp(anchor + offset) * jax.lax.rsqrt(total(direction**2))
    return direction * length, shell, level + (rate - len(direction)) * offset, spare


def propose(on: Engine, transport: Led, rows: Array, thresholds: Array, words: jax.Array, shell: Array) -> Any:
    """One point from each `shell`, or from a random one where that is negative. The rest is as in a `Table`."""
    z, shell, log_shape, uniform = on.piece(_proposed, rows, thresholds, words, shell)
    return z, shell, log_shape, uniform, *place(on, transport, z)


def _stepped(words: jax.Array, z: Array) -> Any:
    """A factor on one axis or on the radius, or a random step; and the least gain in log-density that accepts it."""
    dim = len(z)
    noise, (kind, size, uniform) = normals(words[:dim], words[dim]), open_unit(words[dim + 1 :], np.float32)
    size, axis = jnp.exp(3 * size - 2.5), jnp.floor(4 * dim * kind) == np.arange(dim)[:, None]
    logs = (axis | (abs(kind - 0.375) < 0.125)) * size * noise[0]
    return z * jnp.exp(logs) + (kind >= 0.5) * 2 * size / dim**0.5 * noise, jnp.log(uniform) - total(logs)


def _radius(z: Array) -> jax.Array:
    return jnp.sqrt(total(z**2))[:, None]


def move(on: Engine, transport: Led, words: jax.Array, z: Array) -> Any:
    """One proposal for each of the test's chains. Its radius stands for it, as all that the shells look at."""
    z, least = on.piece(_stepped, words, z)
    return on.piece(_radius, z), least, *place(on, transport, z)


def values(on: Engine, x: Array) -> Any:
    return on.values(x)


def score(on: Engine, x: Array) -> Any:
    return on.scores(x)[1]


def pull(on: Engine, transport: Led, x: Array) -> Any:
    return on.piece(Led.inverse_rows, transport, x)
