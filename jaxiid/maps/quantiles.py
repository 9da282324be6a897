"""The quantile map of a density along one axis."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from jaxiid.execution import Host
from jaxiid.maps.splines import KNOTS

FINE = 1.8 * np.sinh(np.linspace(-3.3, 3.3, 113))  # deviations: close together in the bulk, and out to 24


class Sweep(NamedTuple):
    middles: Any  # g at 0, for each axis
    slopes: Any  # at the knots
    log_mass: Any  # the latent log-density, integrated along these axes


def from_log_density(log_density: Host) -> Sweep:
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
