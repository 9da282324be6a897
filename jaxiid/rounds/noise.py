"""Random numbers for a round: from NumPy's generator, or on a device from a key and the number of a stream.

A device's normals are float32, at a quarter of the cost of float64 ones. JAX's own float32 normals end at 5.3
deviations, which in many dimensions cuts mass that matters.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import threefry2x32_p

from jaxiid.execution import Array, module_of

# With u the chance of a larger |z| and w = −log(u (2 − u)), these give |z| / (1 − u) to within 5e-7, out to 9
# deviations. They are least-squares fits in Giles's variables: w − 2.5 below w = 5, and √w − 4.5 above it.
_CENTRE = (
    3.95839439e-08, 4.85160258e-07, -4.98121275e-06, -6.20770487e-06, 3.09115200e-04, -1.77304220e-03,
    -5.90813008e-03, 3.48802685e-01, 2.12331356e00,
)  # fmt: skip
_TAIL = (
    4.29211421e-07, 4.06558355e-07, -9.12672747e-06, 8.30982428e-06, 2.55729485e-05, -5.26822008e-06,
    -1.12826204e-04, 2.36950537e-04, -5.67173837e-04, 4.50598361e-04, 1.42867601e00, 6.14441064e00,
)  # fmt: skip


def noise(random: Any, stream: Any, few: int, count: int, dim: int, axis: int = 1) -> tuple[Array, Array]:
    """A `few` words for each of `count` points, and their standard normals, with the coordinates along `axis`."""
    shape = (count, dim) if axis else (dim, count)
    if isinstance(random, np.random.Generator):
        return random.integers(2**32, size=(few, count), dtype=np.uint32), random.standard_normal(shape)
    extra, words = jnp.split(_words(random, stream, count * (few + 1 + dim)), [count * (few + 1)])
    extra = extra.reshape(-1, count)
    return extra[1:], normals(words.reshape(shape), jnp.expand_dims(extra[0], axis)).astype(float)


def _words(key: Array, stream: Any, count: int) -> jax.Array:
    """Threefry's. No global flag changes them, and unlike `rng_bit_generator` they follow every key under `vmap`."""
    places = jnp.arange(math.ceil(count / 2), dtype=np.uint32)
    streams = jnp.full_like(places, key[2] + jnp.asarray(stream).astype(np.uint32))
    return jnp.concatenate(threefry2x32_p.bind(key[0], key[1], places, streams))[:count]


def open_unit(words: Array, dtype: Any) -> Array:
    return module_of(words).minimum((words.astype(dtype) + 0.5) * 2.0**-32, 1 - np.finfo(dtype).epsneg)


def normals(words: Array, further: Array) -> jax.Array:
    """A sign and 31 bits from each word. `further` words add digits that show only far in a tail, so rows share one."""
    u = ((words >> 1).astype(jnp.int32).astype(jnp.float32) + open_unit(further, jnp.float32)) * 2.0**-31
    u = jnp.minimum(u, 1 - 2.0**-24)  # never 0 itself, which has no direction
    w = -jnp.log(u * (2 - u))
    centre, tail = (
        jnp.polyval(np.array(terms, "f4"), x) for terms, x in ((_CENTRE, w - 2.5), (_TAIL, jnp.sqrt(w) - 4.5))
    )
    size = (1 - u) * jnp.where(w < 5, centre, tail)
    return jnp.where(words & 1, size, -size)
