"""Increasing maps of one axis, by their slopes at fixed knots. The slope is linear between knots, and flat beyond."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxiid.execution.node import Host

SPACING = 0.5  # at this spacing a smooth quantile map's log-density errs by about 1e-3
KNOTS = SPACING * np.arange(-12, 13)  # a standard normal passes these twice in a billion
LEAST_SLOPE = 1e-3


def knot_values(middle: Any, slopes: Host) -> Host:
    """The map at each knot, given its value at 0. Knots lie along the last axis."""
    rises = np.cumsum(slopes, axis=-1) - slopes / 2
    return np.asarray(middle)[..., None] + SPACING * (rises - rises[..., len(KNOTS) // 2, None])


def bend(values: Any, slopes: Any, z: Any, xp: Any) -> tuple[Any, Any]:
    """One map at many points: the image, and the slope."""
    inside = xp.clip(z, KNOTS[0], KNOTS[-1])
    knot = xp.clip((inside - KNOTS[0]) / SPACING, 0, len(KNOTS) - 2).astype(np.int32)
    knot = xp.clip(knot, 0, len(KNOTS) - 2)  # NaN too
    past = inside - KNOTS[0] - SPACING * knot.astype(z.dtype)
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
    knots = KNOTS.astype(z.dtype).reshape(-1, *[1] * z.ndim)
    inside, slopes = jnp.clip(z, KNOTS[0], KNOTS[-1]), jnp.maximum(slopes, LEAST_SLOPE)
    past = jnp.clip((inside - knots) / SPACING, -1, 1)
    slope = (slopes * (1 - abs(past))).sum(axis=0)
    image = SPACING * (slopes * (past - past * abs(past) / 2 + np.sign(knots) / 2)).sum(axis=0)
    return image + slope * (z - inside), slope
