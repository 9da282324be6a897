"""Importance sampling through a conditional transport, with the hubs widened."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from jaxiid.execution.node import Host, Rng
from jaxiid.latent.host import Latent
from jaxiid.pilot.widened import FAR_SHARE, Widened, widened_normals
from jaxiid.transport.conditional import Conditional

AT_ONCE = 2**21  # numbers in one batch of points
SCATTER, MOST_SCATTER = 1.5, 5.0  # how far log weights reach above their mean, for each unit of excess slope and in all
LOST = 25.0  # a squared slope, beyond four times the usual, at which the mass is five deviations from any proposal


class HubProbes(NamedTuple):
    probes: Widened  # with each point's radius in its place, which is all that the shells look at
    hubs: Host
    values: Host  # of what their map should match: their marginal, and more where the rest fit badly
    log_proposal: Host  # of the hubs
    shifts: Host | float  # if asked for: the regression of each axis's excess slope on the smooth features


def misfits(latent: Latent, rng: Rng, hubs: Host) -> tuple[Host, Host, Host]:
    """With a normal z₂ beside each z₁: z₂, the log-density, and its slopes along z₂ less a normal's."""
    z = rng.standard_normal((len(hubs), latent.dim - hubs.shape[1]))
    values, slopes = latent.scores(np.c_[hubs, z])
    return z, values, slopes[:, hubs.shape[1] :] + z


def astray(sizes: Host) -> Host:
    """Given the squared lengths of the excess slopes: where the normal of the rest has missed the mass."""
    known = np.isfinite(sizes)
    return known & (sizes > LOST + 4 * np.median(sizes[known] if known.any() else 0.0))


def hub_probes(latent: Latent, rng: Rng, count: int, moments: bool = False) -> HubProbes:
    transport = latent.piece.transport
    assert isinstance(transport, Conditional)
    z, log_proposal = widened_normals(rng, count, len(transport.partition.hubs), FAR_SHARE)
    hubs, log_det = transport.hub_map.push(z)
    smooth, values, squares = transport.features.smooth(hubs.T, np), np.empty(count), np.empty(count)
    sizes = np.zeros(count)
    gram, sums = 1e-3 * np.eye(len(smooth)), np.zeros(transport.shifts.shape[::-1])
    for rows in np.array_split(np.arange(count), 1 + count * latent.dim // AT_ONCE):
        if moments:
            rest, values[rows], excess = misfits(latent, rng, z[rows])
            # Where the transport fits badly, the slopes are huge and say little about anywhere else.
            sizes[rows] = np.where(np.isfinite(values[rows]), (excess**2).sum(axis=1), np.inf)
            plausible = np.minimum(1, 100 * np.exp(-(z[rows] ** 2).sum(axis=1) / 2 - log_proposal[rows]))
            weighted = smooth[:, rows] * np.nan_to_num(plausible / (1 + sizes[rows] / (np.median(sizes[rows]) + 0.01)))
            gram, sums = gram + weighted @ smooth[:, rows].T, sums + weighted @ np.clip(excess, -5, 5)
        else:
            rest = rng.standard_normal((len(rows), latent.dim - z.shape[1]))
            values[rows] = latent.values(np.c_[z[rows], rest])
        squares[rows] = (rest**2).sum(axis=1)
    log_weights = values + squares / 2 - log_proposal
    radii = np.sqrt(squares + (z**2).sum(axis=1))[:, None]
    probes = Widened(radii, values, np.nan_to_num(softmax(log_weights)))
    marginal = values + (squares + (latent.dim - z.shape[1]) * np.log(2 * np.pi)) / 2 - log_det
    # Where the weights scatter, the envelope must cover their top. Proposing such hubs more often does that cheaply.
    sizes = np.nan_to_num(sizes, posinf=0.0)
    usual = np.quantile(sizes[abs(z).max(axis=1) < 2], 0.9)
    marginal += np.clip(SCATTER * (np.sqrt(sizes) - np.sqrt(usual)), 0, MOST_SCATTER)
    return HubProbes(probes, hubs, marginal, log_proposal - log_det, np.linalg.solve(gram, sums).T if moments else 0.0)
