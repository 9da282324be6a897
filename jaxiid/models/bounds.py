"""From the whole space onto a box, any of whose sides may be infinite, and back."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from scipy import special

from jaxiid.execution.node import Array, Host


def _sides(lower: Array, upper: Array) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
    below, above = jnp.isfinite(lower), jnp.isfinite(upper)
    return below, above, jnp.where(below, lower, 0.0), jnp.where(above, upper, 0.0)


def onto_box(lower: Array, upper: Array, z: Array) -> tuple[jax.Array, jax.Array]:
    """An exponential beside one bound. Between two, the normal CDF, which makes a flat density a normal one."""
    below, above, lower, upper = _sides(lower, upper)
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


def out_of_box(lower: Array, upper: Array, x: Array) -> jax.Array:
    below, above, lower, upper = _sides(lower, upper)
    left, right = x - lower, upper - x
    between = jnp.sign(right - left) * ndtri(jnp.minimum(left, right) / (upper - lower))
    return jnp.where(below & above, between, jnp.where(below | above, jnp.log(jnp.where(below, left, right)), x))


def box_coordinates(lower: Host, upper: Host, x: Host) -> Host:
    """`out_of_box` on the host: in float64, and with nothing to compile."""
    left, right = x - lower, upper - x
    nearer = np.minimum(left, right)
    with np.errstate(all="ignore"):
        between = np.sign(right - left) * special.ndtri(nearer / (upper - lower))
        return np.where(np.isfinite(upper - lower), between, np.where(nearer == np.inf, x, np.log(nearer)))


def bound_margins(value: Any, lower: Any, upper: Any, xp: Any = jnp) -> Any:
    """The lesser of the two sides' margins. An infinite bound counts as the square root of the largest float."""
    info = xp.finfo(value.dtype)

    def side(gap: Any, bound: Any) -> Any:
        finite = xp.log(gap) - xp.log(xp.maximum(abs(bound) * info.eps, info.tiny))
        return xp.where(xp.isfinite(bound), finite, np.log(float(info.max)) / 2 - xp.log1p(abs(value)))

    return xp.minimum(side(value - lower, lower), side(upper - value, upper))
