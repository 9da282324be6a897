"""From the whole space onto a box, any of whose sides may be infinite."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri

from jaxiid.node import Array
from jaxiid.transport.base import Transport


@dataclass(frozen=True, eq=False)
class Box(Transport):
    """An exponential beside one bound. Between two, the normal CDF, which makes a flat density a normal one."""

    lower: Array
    upper: Array

    def forward(self, z: Array) -> tuple[jax.Array, jax.Array]:
        below, above, lower, upper = self._sides()
        both, one = below & above, below ^ above
        width = jnp.where(both, upper - lower, 1.0)
        # Measured from the nearer bound, so that both ends keep their precision.
        gap = jnp.where(both, width * ndtr(jnp.where(z > 0, -z, z)), jnp.exp(jnp.where(one, z, 0.0)))
        x = jnp.where(above & ~(both & (z <= 0)), upper - gap, jnp.where(below, lower + gap, z))
        log_slope = jnp.where(both, jnp.log(width) - z**2 / 2 - np.log(2 * np.pi) / 2, jnp.where(one, z, 0.0))
        # Rounding must not put a point on a bound, where densities are often infinite.
        info = jnp.finfo(x.dtype)
        least = jnp.where(below, lower + jnp.maximum(abs(lower) * info.eps, info.tiny), -jnp.inf)
        most = jnp.where(above, upper - jnp.maximum(abs(upper) * info.eps, info.tiny), jnp.inf)
        return jnp.clip(x, least, most), log_slope.sum()

    def inverse(self, x: Array) -> jax.Array:
        below, above, lower, upper = self._sides()
        left, right = x - lower, upper - x
        between = jnp.sign(right - left) * ndtri(jnp.minimum(left, right) / (upper - lower))
        return jnp.where(below & above, between, jnp.where(below | above, jnp.log(jnp.where(below, left, right)), x))

    def _sides(self) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
        below, above = jnp.isfinite(self.lower), jnp.isfinite(self.upper)
        return below, above, jnp.where(below, self.lower, 0.0), jnp.where(above, self.upper, 0.0)

    @property
    def name(self) -> str:
        return "bounds"
