"""The map learns from widened normals, in lessons of one shape."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxiid.execution import Array, Host
from jaxiid.rounds import Latent
from jaxiid.rounds.engines import fetched
from jaxiid.search.widened import widened_columns
from jaxiid.transports.led.map import Led, total

MOST_LESSONS = 30  # a centred funnel, whose peak lies deep in its neck, takes about 20
REVISITED = 64  # points of a lesson that lie where an earlier map missed mass, such as far along a thin ridge


@functools.lru_cache(8 * MOST_LESSONS)
def _points(dim: int, count: int, *number: int) -> tuple[Host, Host]:
    """All data sets share them. They only shape a map, and no draw is made of them."""
    return widened_columns(np.random.default_rng(number), dim, count)


def _learned(transport: Led, z: Array, weights: Array, log_det: Array, value: Array, scores: Array) -> Any:
    log_weights = value + log_det + total(z**2) / 2
    log_weights = jnp.where(jnp.isfinite(log_weights), log_weights, -np.inf)
    log_weights = (log_weights - log_weights[:64].max()).astype(np.float32)
    middle, high = jax.lax.top_k(log_weights[:128], 64)[0][-1], jax.lax.top_k(log_weights, len(value) // 64)[0][-1]
    falls = jnp.maximum(middle - log_weights, 0)  # where the target is light, the map matters less
    usable = jnp.isfinite(value)
    return transport.learned_from(z, scores, usable * weights / (1 + (falls / 5) ** 2)), high - middle


def _lesson(plain: Latent, transport: Led, z: Host, weights: Host) -> tuple[Led, float]:
    """A better map; and how far the high log weights stood above their median under this one."""
    call = plain.run.call
    x, log_det = fetched(call(Led.pushed, ("pieces", plain.dim), transport, z))
    return fetched(call(_learned, ("pieces", plain.dim), transport, z, weights, log_det, *plain.base_scores(x)))


def taught(plain: Latent, transport: Led, number: int, missed: Host, proposals: float) -> Led:
    """For as long as a lesson costs less than it may save of so many proposals. `missed` are points of the model.

    The spread of the log weights is about the log of a cost.
    """
    dim, spreads = plain.dim, list[float]()
    count, work = plain.base.course.rows * (1 + dim // 16), plain.base.graph.work / 4
    price, worth = count * (3 * work + 400 * dim), proposals * (work + 30 * dim)
    while True:
        z, weights = _points(dim, count, number, len(spreads))
        if len(missed):
            back = np.clip(
                np.nan_to_num(np.resize(plain.through(transport).latent_points(missed), (REVISITED, dim)).T), -8, 8
            ).astype("f4")
            z = np.c_[z[:, REVISITED:], back + 0.2 * z[:, :REVISITED]]
            weights = np.c_[weights[:, REVISITED:], np.ones_like(back)]
        transport, spread = _lesson(plain, transport, z, weights)
        spreads.append(float(spread))
        stalled = len(spreads) > 3 and 2 > min(spreads[-3:]) > 0.8 * min(spreads[:-3])
        if 0.4 * spread * worth < price or stalled or len(spreads) == MOST_LESSONS:
            return transport
