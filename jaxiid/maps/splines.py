"""Increasing maps of one axis, by their slopes at fixed knots. The slope is linear between knots, and flat beyond."""

import itertools
from typing import Any

import numpy as np

from jaxiid.execution import Host, module_of

SPACING = 0.5  # at this spacing a smooth quantile map's log-density errs by about 1e-3
REACH = 6.0  # a standard normal passes this twice in a billion
KNOTS = np.arange(-REACH, REACH + SPACING, SPACING)
LEAST_SLOPE = 1e-3  # a regression may give less, and the map must still increase


def caution(rate: float) -> Host:
    """Factors on a map's slopes. An envelope pays dearly for a light tail, and little for a heavy one."""
    return 1 + rate * np.maximum(abs(KNOTS) - 2, 0) ** 2


def knot_values(middle: Any, slopes: Host) -> Host:
    """The map at each knot, given its value at 0. Knots lie along the last axis."""
    rises = np.cumsum(slopes, axis=-1) - slopes / 2
    return np.asarray(middle)[..., None] + SPACING * (rises - rises[..., len(KNOTS) // 2, None])


def located(z: Any, xp: Any) -> tuple[Any, Any, Any]:
    """z held within the knots, the knot below it, and how far it lies past that."""
    inside = xp.clip(z, -REACH, REACH)
    knot = xp.clip(((inside + REACH) / SPACING).astype(np.int32), 0, len(KNOTS) - 2)
    return inside, knot, inside + REACH - SPACING * knot.astype(z.dtype)


def bend(values: Any, slopes: Any, z: Any, xp: Any) -> tuple[Any, Any]:
    """One map at many points: the image, and the slope."""
    inside, knot, past = located(z, xp)
    slope = slopes[knot] + (slopes[knot + 1] - slopes[knot]) * past / SPACING
    return values[knot] + past * (slopes[knot] + slope) / 2 + slope * (z - inside), slope


def steepening(slopes: Host, z: Host) -> Host:
    """The derivative of `bend`'s slope."""
    return (np.diff(slopes) / SPACING)[located(z, np)[1]] * (abs(z) < REACH)


def unbend(values: Host, slopes: Host, y: Host) -> tuple[Host, Host]:
    """The inverse of `bend`, and the slope there. There is one map, or a row of knots for each point."""
    inside = np.clip(y, values[..., 0], values[..., -1])
    shared = values.ndim == 1
    below = np.searchsorted(values, inside) if shared else (inside > values.T).sum(axis=0)
    knot = np.clip(below - 1, 0, len(KNOTS) - 2)
    place = knot if shared else knot + len(KNOTS) * np.arange(len(y))
    rise, left, right = inside - values.take(place), slopes.take(place), slopes.take(place + 1)
    slope = np.sqrt(left**2 + 2 * (right - left) / SPACING * rise)
    return KNOTS[knot] + 2 * rise / (left + slope) + (y - inside) / slope, slope


def _running_sums(rows: Any) -> Any:
    """NumPy's are overwritten, since its own sum along a leading axis is several times slower."""
    if not isinstance(rows, np.ndarray):
        return rows.cumsum(axis=0)
    for before, row in itertools.pairwise(rows):
        row += before
    return rows


def bend_each(slopes: Any, z: Any, kinds: Any = None) -> tuple[Any, Any, Any]:
    """A map of its own for every entry of z, through the origin: the image, the slope and the slope's derivative.

    Knots lie along the first axis of `slopes`, whose other axes broadcast against z. With `kinds`, the rows of z share
    the maps that those pick.
    """
    xp, middle = module_of(z), len(KNOTS) // 2
    slopes, (inside, knot, past) = xp.maximum(slopes, LEAST_SLOPE), located(z, xp)
    count, picked = slopes[0].size, slice(None) if kinds is None else kinds
    places = knot * count + xp.arange(count).reshape(slopes.shape[1:])[picked]
    left, right = slopes.take(places, mode="clip"), slopes.take(places + count, mode="clip")
    centre = slopes[middle][picked] + 0
    if xp is np or kinds is not None:
        sums = _running_sums(slopes)
        rise = sums.take(places, mode="clip") - left - sums[middle - 1][picked]
    else:  # fused, so that no table of sums is made
        rise = sum(xp.where(knot > n, slopes[n], 0) for n in range(middle, len(KNOTS)))
        rise -= sum(xp.where(knot <= n, slopes[n], 0) for n in range(middle))
    start, growth = SPACING * (rise + (left - centre) / 2), (right - left) / SPACING
    slope = left + growth * past
    return start + past * (left + slope) / 2 + slope * (z - inside), slope, growth * (z == inside)
