"""Hard bounds on single parameters that the user wrote into the density: as -inf, NaN or a huge negative number.

A ball fits a corner badly, and worse with every bounded parameter, so such bounds become the frame. A wall hides
whatever lies behind it, so `leaks` looks there, both now and once there are draws.
"""

import numpy as np

from jaxiid.execution import Host, Rng, representable
from jaxiid.maps import Affine, Box
from jaxiid.rounds import Latent
from jaxiid.search.probes import axis_scales

CLIFF = 1e3  # a fall of the log-density that leaves nothing
SIDES = np.array([-1.0, 1.0])[:, None]


def meets_a_cliff(latent: Latent, bulk: Affine, rng: Rng) -> bool:
    """Whether the density drops to nothing under some of this normal, so that walls are worth looking for."""
    values = latent.through(bulk).values(np.r_[np.zeros((1, latent.dim)), rng.standard_normal((127, latent.dim))])
    return bool((values < values[0] - 100 * CLIFF).mean() > 0.03)


def find_walls(latent: Latent, start: Host, rng: Rng) -> Box | None:
    """`latent` has no frame, and the identity as its transport."""
    scales, dim, floor = axis_scales(latent, start), latent.dim, latent.values(start) - CLIFF
    inside = np.tile(start, (2, 1))
    outside, searching = SIDES * np.full(dim, np.inf), np.ones((2, dim), bool)

    def values_at(places: Host, which: Host) -> Host:
        points = np.tile(start, (which.sum(), 1))
        points[np.arange(len(points)), np.nonzero(which)[1]] = places[which]
        values = np.full(which.shape, np.inf)
        values[which] = latent.values(points)
        return values

    for distance in 4.0 ** np.arange(12):
        places = start + SIDES * distance * scales
        values = values_at(places, searching)
        fallen = values < floor
        # A density that merely decays goes on falling; one that has been cut off does not.
        further = values_at(start + 2 * SIDES * distance * scales, fallen)
        cut = fallen & ((values == -np.inf) | (abs(further - values) < 0.01 * (floor - values)))
        searching &= ~fallen
        inside, outside = np.where(searching, places, inside), np.where(cut, places, outside)
        if not searching.any():
            break
    found = np.isfinite(outside)
    if not found.any():
        return None
    for _ in range(64):
        middle = representable((inside + outside) / 2)
        within = values_at(middle, found) >= floor
        inside, outside = np.where(found & within, middle, inside), np.where(found & ~within, middle, outside)
    walls = np.where(found, np.vectorize(_plainest)(inside, outside), SIDES * np.inf)
    margin = np.minimum(0.1 * scales, (walls[1] - walls[0]) / 4)
    start = np.clip(start, walls[0] + margin, walls[1] - margin)
    nearby = np.clip(start + 2 * scales * rng.standard_normal((32, dim)), walls[0] + margin, walls[1] - margin)
    return box_within(walls, ~leaks(latent, walls, np.r_[start[None], nearby], scales, rng, 64))


def _plainest(a: float, b: float) -> float:
    """The number with the fewest digits that rounds into the bracket: the one that the user typed."""
    low, high = sorted((a, b))
    if low - 1e-30 <= 0 <= high + 1e-30 or not np.isfinite(b):
        return 0.0
    candidates = (float(f"{a:.{digits}g}") for digits in range(1, 18))
    return next((c for c in candidates if low <= representable(np.array(c)) <= high), a)


def box_within(walls: Host, keep: Host) -> Box | None:
    """The box of some of the walls."""
    kept = np.where(keep, walls, SIDES * np.inf)
    return Box(*kept) if np.isfinite(kept).any() else None


def leaks(latent: Latent, walls: Host, points: Host, scales: Host, rng: Rng, tries: int) -> Host:
    """Which walls have density behind them, judged by moving `points` through each to depths of many sizes."""
    leaking, floor = np.zeros(walls.shape, bool), latent.values(points).max() - CLIFF
    for side, axis in np.argwhere(np.isfinite(walls)):
        probes, wall = points[rng.integers(len(points), size=tries)], walls[side, axis]
        depths = scales[axis] * 10 ** rng.uniform(-3, 3, tries) + 4 * abs(wall) * np.finfo(np.float32).eps
        probes[:, axis] = wall + SIDES[side] * depths
        log_density, x, value = latent.proposed(probes, rng)
        latent.run.ledger.note_nans(x, value)
        leaking[side, axis] = (log_density > floor).any()
    return leaking


def walls_near(framed: Latent, box: Box, bulk: Affine, rng: Rng) -> tuple[Box | None, Host]:
    """The walls that the mass comes near, and its centre. A far wall would only bend what may be a normal."""
    x = framed.through(bulk).evaluate(np.r_[np.zeros((1, framed.dim)), rng.standard_normal((64, framed.dim))]).x
    walls, spread = np.array([box.lower, box.upper]), np.median(abs(x[1:] - x[0]), axis=0) / 0.67
    return box_within(walls, ~(abs(walls - x[0]) > 4 * spread)), x[0]
