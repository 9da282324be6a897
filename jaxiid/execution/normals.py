"""Uniforms and normals from random words.

Normals are float32, at a quarter of the cost of float64 ones. They only give a direction, and the radius is drawn
apart. JAX's own float32 normals end at 5.3 deviations, which in many dimensions cuts mass that matters.
"""

from typing import Any

import jax
import jax.numpy as jnp

COARSE_CUT = 2.0**-23  # the mass that `coarse_normals` lose, for each parameter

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


def open_unit(words: jax.Array, dtype: Any) -> jax.Array:
    return jnp.minimum((words.astype(dtype) + 0.5) * 2.0**-32, 1 - jnp.finfo(dtype).epsneg)


def horner(coefficients: tuple[float, ...], x: jax.Array) -> Any:
    total: Any = coefficients[0]
    for coefficient in coefficients[1:]:
        total = total * x + coefficient
    return total


def normals(words: jax.Array, further: jax.Array) -> jax.Array:
    """A sign and 31 bits from each word. `further` words add digits that show only far in a tail, so rows share one."""
    u = ((words >> 1).astype(jnp.int32).astype(jnp.float32) + open_unit(further, jnp.float32)) * 2.0**-31
    u = jnp.minimum(u, 1 - 2.0**-24)  # never 0 itself, which has no direction
    w = -jnp.log(u * (2 - u))
    size = (1 - u) * jnp.where(w < 5, horner(_CENTRE, w - 2.5), horner(_TAIL, jnp.sqrt(w) - 4.5))
    return jnp.where(words & 1, size, -size)


def coarse_normals(words: jax.Array) -> jax.Array:
    """From 23 bits. Samplers saved in format 1 use these, and so keep their draws."""
    return jax.lax.erf_inv(((words >> 9).astype(jnp.float32) + 0.5) * 2.0**-22 - 1)
