"""Each whitened axis's quantile map, from the gradient along it. One gradient serves that axis in every block."""

import functools
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import CubicHermiteSpline
from scipy.special import ndtri

from jaxiid.execution import Host, Runner
from jaxiid.maps.splines import KNOTS
from jaxiid.rounds import Latent

# Close together in the bulk, and out to 24 deviations, since a tail may be far wider than the curvature says.
PLACES = 1.8 * np.sinh(np.linspace(-3.3, 3.3, 28))
FINE = 1.8 * np.sinh(np.linspace(-3.3, 3.3, 113))
MAP_WORK = 15_000  # rough nanoseconds of turning one axis's sweep into its quantile map
AT_ONCE = 2**16  # numbers in the points of one job
STEEPEST = 30.0  # beyond a normal's slope; past it there is no mass, and cubics would ring


class Sweep(NamedTuple):
    middles: Any  # g at 0, for each axis
    slopes: Any  # at the knots
    log_mass: Any  # the latent log-density, integrated along these axes


def sweep(latent: Latent, hubs: Host, axes: Host, levels: Host) -> Sweep:
    """Along some axes of the rest, whose `levels` count from 0, at each row of z₁. So far g must be the identity."""
    count, axes = (levels[-1] + 1) * len(PLACES), hubs.shape[1] + axes
    star = np.zeros((count + 1, latent.dim))
    star[:count].reshape(-1, len(PLACES), latent.dim)[levels, :, axes] = PLACES

    def swept(run: Runner, some: Host) -> Sweep:
        z = np.tile(star, (len(some), 1, 1))
        z[..., : hubs.shape[1]] = some[:, None]
        values, slopes = latent.on(run).raw_scores(z.reshape(-1, latent.dim))
        slopes = slopes.reshape(z.shape)[:, :count].reshape(len(z), -1, len(PLACES), latent.dim)[:, levels, :, axes]
        run.charge(0, MAP_WORK * len(axes) * len(some) / 10)
        found = quantile_maps(slopes.swapaxes(0, 1).reshape(-1, len(PLACES)))
        middles, slopes, log_masses = (column.reshape(len(z), len(axes), -1) for column in found)
        return Sweep(middles[..., 0], slopes, values[count :: count + 1] + log_masses.sum(axis=(1, 2)))

    parts = np.array_split(hubs, min(len(hubs), 2 + len(hubs) * star.size // AT_ONCE))
    return Sweep(*map(np.concatenate, zip(*latent.run.jobs(swept, parts), strict=True)))


@functools.cache
def _integrator() -> Host:
    """From slopes at `PLACES` to their integral at `FINE`, by local cubics."""
    unit, near = np.eye(len(PLACES)), np.clip(np.arange(len(PLACES)) - 2, 0, len(PLACES) - 5)
    tangents = np.zeros_like(unit)
    for n, first in enumerate(near):
        tangents[n, first : first + 5] = np.linalg.inv(np.vander(PLACES[first : first + 5] - PLACES[n], 5, True))[1]
    integral = CubicHermiteSpline(PLACES, unit, tangents).antiderivative()
    return (integral(FINE) - integral(0.0)).T


def quantile_maps(slopes: Host) -> Sweep:
    """Each row holds a log-density's slopes at `PLACES`. Its mass is over the density at 0."""
    inward, limit = -np.sign(PLACES), STEEPEST + 3 * abs(PLACES)
    slopes = np.clip(np.where(np.isfinite(slopes), slopes, inward * limit), -limit, limit)
    # Groups with the same counts are alike, and often there are only a few kinds.
    _, firsts, kinds = np.unique(np.round(slopes @ np.cos(PLACES + 1), 7), return_index=True, return_inverse=True)
    return Sweep(*(column[kinds] for column in _from_log_density(slopes[firsts] @ _integrator())))


def _from_log_density(log_density: Host) -> Sweep:
    top = log_density.max(axis=1, keepdims=True)
    log_density = np.maximum(log_density - top, -60)
    # Each cell is integrated as an exponential, which holds in the tails too.
    density, rises = np.exp(log_density), np.diff(log_density)
    cells = np.where(abs(rises) > 1e-6, np.diff(density) / rises, density[:, 1:]) * np.diff(FINE)
    below, above = np.cumsum(cells, axis=1), np.cumsum(cells[:, ::-1], axis=1)[:, ::-1]
    total, below, above = below[:, -1:], below[:, :-1], above[:, 1:]
    z = np.clip(np.sign(above - below) * ndtri(np.minimum(below, above) / total), -12, 12)
    log_slopes = np.log(total) - log_density[:, 1:-1] - (z**2 + np.log(2 * np.pi)) / 2
    offsets = 30 * np.arange(len(z))[:, None]  # so that one interpolation serves all rows
    places = np.clip(KNOTS, z[:, :1], z[:, -1:]) + offsets
    middles = np.interp(places[:, len(KNOTS) // 2], (z + offsets).ravel(), np.tile(FINE[1:-1], len(z)))
    return Sweep(middles, np.exp(np.interp(places, (z + offsets).ravel(), log_slopes.ravel())), top + np.log(total))
