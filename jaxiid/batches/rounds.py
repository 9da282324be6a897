"""The rounds that put points through a map: to learn it, to propose, to move the test's chains, and to look outside.

Latent points lie in columns, and points of the model in rows.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxiid.batches.density import Density, piece
from jaxiid.batches.map import Led, total
from jaxiid.execution import Array
from jaxiid.execution.normals import normals, open_unit
from jaxiid.execution.seeds import random_bits

_pushed, _pulled = piece(Led.pushed), piece(Led.inverse_rows)


@piece
def _lesson(transport: Led, z: Array, weights: Array, log_det: Array, value: Array, scores: Array) -> Any:
    log_weights = jnp.where(jnp.isfinite(value + log_det), value + log_det + total(z**2) / 2, -np.inf)
    middle, high = jnp.sort(log_weights)[len(value) * np.array([32, 63]) // 64]
    falls = jnp.maximum(middle - log_weights, 0).astype(np.float32)  # where the target is light, the map matters less
    return transport.learned_from(z, scores, weights / (1 + (falls / 5) ** 2)), high - middle


def learn(density: Density, transport: Led, z: Array, weights: Array) -> Any:
    """A better map; and how far the high log weights stood above their median under this one."""
    x, log_det = _pushed(transport, z)
    return _lesson(transport, z, weights, log_det, *density.scores(x))


@piece
def _proposed(rows: Array, like: Array, key: Array) -> Any:
    (anchor, span, rate, level), words = rows, random_bits(key, (len(like) + 3, rows.shape[1]))
    direction, (uniform, spare) = normals(words[3:], words[2]), open_unit(words[:2], np.float32)
    offset = jnp.log(1 - span + span * uniform) / rate
    length = jnp.exp(anchor + offset) * jax.lax.rsqrt(total(direction**2))
    return direction * length, level + (rate - len(like)) * offset, spare


def propose(density: Density, transport: Led, rows: Array, key: Array) -> Any:
    """One point from each shell whose row of a `Table` is a column of `rows`."""
    z, log_shape, uniform = _proposed(rows, transport.loc, key)
    x, log_det = _pushed(transport, z)
    return z, x, log_det, density.values(x), log_shape, uniform


@piece
def _stepped(key: Array, z: Array) -> tuple[jax.Array, jax.Array]:
    """A factor on one axis or on the radius, or a random step; and the least gain in log-density that accepts it."""
    dim, words = len(z), random_bits(key, (len(z) + 4, z.shape[1]))
    noise, (kind, size, uniform) = normals(words[:dim], words[dim]), open_unit(words[dim + 1 :], np.float32)
    size, axis = jnp.exp(3 * size - 2.5), jnp.floor(4 * dim * kind) == np.arange(dim)[:, None]
    logs = (axis | (abs(kind - 0.375) < 0.125)) * size * noise[0]
    return z * jnp.exp(logs) + (kind >= 0.5) * 2 * size / dim**0.5 * noise, jnp.log(uniform) - total(logs)


def move(density: Density, transport: Led, key: Array, z: Array) -> Any:
    """One proposal for each of the test's chains."""
    z, least = _stepped(key, z)
    x, log_det = _pushed(transport, z)
    return z, x, log_det, density.values(x), least


def values(density: Density, x: Array) -> Any:
    return density.values(x)


def look(density: Density, transport: Led, x: Array) -> Any:
    return *_pulled(transport, x), density.values(x)
