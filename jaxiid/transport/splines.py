"""Increasing maps of one axis, by their slopes at fixed knots. The slope is linear between knots, and flat beyond."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxiid.execution.node import Host

SPACING = 0.5  # at this spacing a smooth quantile map's log-density errs by about 1e-3
REACH = 6.0  # a standard normal passes this twice in a billion
KNOTS = np.arange(-REACH, REACH + SPACING, SPACING)
LEAST_SLOPE = 1e-3


def knot_values(middle: Any, slopes: Host) -> Host:
    """The map at each knot, given its value at 0. Knots lie along the last axis."""
    rises = np.cumsum(slopes, axis=-1) - slopes / 2
    return np.asarray(middle)[..., None] + SPACING * (rises - rises[..., len(KNOTS) // 2, None])


def _located(z: Any, xp: Any) -> tuple[Any, Any, Any]:
    """z held within the knots, the knot below it, and how far it lies past that."""
    inside = xp.clip(z, -REACH, REACH)
    knot = xp.clip(((inside + REACH) / SPACING).astype(np.int32), 0, len(KNOTS) - 2)
    return inside, knot, inside + REACH - SPACING * knot.astype(z.dtype)


def bend(values: Any, slopes: Any, z: Any, xp: Any) -> tuple[Any, Any]:
    """One map at many points: the image, and the slope."""
    inside, knot, past = _located(z, xp)
    slope = slopes[knot] + (slopes[knot + 1] - slopes[knot]) * past / SPACING
    return values[knot] + past * (slopes[knot] + slope) / 2 + slope * (z - inside), slope


def unbend(values: Host, slopes: Host, y: Host) -> tuple[Host, Host]:
    """The inverse of `bend`, and the slope there."""
    inside = np.clip(y, values[0], values[-1])
    knot = np.clip(np.searchsorted(values, inside) - 1, 0, len(KNOTS) - 2)
    rise = inside - values[knot]
    slope = np.sqrt(slopes[knot] ** 2 + 2 * (slopes[knot + 1] - slopes[knot]) / SPACING * rise)
    return KNOTS[knot] + 2 * rise / (slopes[knot] + slope) + (y - inside) / slope, slope


def bend_each(slopes: jax.Array, z: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A map of its own for every entry of z, through the origin. Knots lie along the first axis of `slopes`."""
    slopes, middle = jnp.maximum(slopes, LEAST_SLOPE), len(KNOTS) // 2
    inside, knot, past = _located(z, jnp)
    left, right = (jnp.take_along_axis(slopes, knot[None] + side, 0, mode="clip")[0] for side in (0, 1))
    # Written out, since XLA's sums along a leading axis are several times slower.
    below = sum(jnp.where((n < knot) ^ (n < middle), slopes[n], 0.0) for n in range(len(KNOTS) - 1))
    start = SPACING * (jnp.where(knot < middle, -below, below) + (left - slopes[middle]) / 2)
    slope = left + (right - left) * past / SPACING
    return start + past * (left + slope) / 2 + slope * (z - inside), slope
