"""Importance sampling through a conditional transport, with the hubs widened."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from jaxiid.execution.node import Host, Rng
from jaxiid.latent.host import Latent
from jaxiid.pilot.widened import Widened, widened_normals
from jaxiid.transport.conditional import Conditional

AT_ONCE = 2**21  # numbers in one batch of points


class HubProbes(NamedTuple):
    probes: Widened  # with each point's radius in its place, which is all that the shells look at
    hubs: Host
    values: Host  # each an unbiased estimate of the hubs' marginal, in logs
    log_weights: Host
    shifts: Host | float  # if asked for: the regression of each axis's excess slope on the smooth features


def misfits(latent: Latent, rng: Rng, hubs: Host) -> tuple[Host, Host, Host]:
    """With a normal z₂ beside each z₁: z₂, the log-density, and its slopes along z₂ less a normal's."""
    z = rng.standard_normal((len(hubs), latent.dim - hubs.shape[1]))
    values, slopes = latent.scores(np.c_[hubs, z])
    return z, values, slopes[:, hubs.shape[1] :] + z


def hub_probes(latent: Latent, rng: Rng, count: int, moments: bool = False) -> HubProbes:
    transport = latent.piece.transport
    assert isinstance(transport, Conditional)
    z, log_proposal = widened_normals(rng, count, len(transport.partition.hubs))
    hubs, log_det = transport.hub_map.push(z)
    smooth, values, squares = transport.features.smooth(hubs.T, np), np.empty(count), np.empty(count)
    gram, sums = 1e-3 * np.eye(len(smooth)), np.zeros(transport.shifts.shape[::-1])
    for rows in np.array_split(np.arange(count), 1 + count * latent.dim // AT_ONCE):
        if moments:
            rest, values[rows], excess = misfits(latent, rng, z[rows])
            # Where the transport fits badly, the slopes are huge and say little about anywhere else.
            sizes = (excess**2).sum(axis=1)
            weighted = smooth[:, rows] * np.nan_to_num(
                np.isfinite(values[rows]) / (1 + sizes / (np.median(sizes) + 0.01))
            )
            gram, sums = gram + weighted @ smooth[:, rows].T, sums + weighted @ np.clip(excess, -5, 5)
        else:
            rest = rng.standard_normal((len(rows), latent.dim - z.shape[1]))
            values[rows] = latent.values(np.c_[z[rows], rest])
        squares[rows] = (rest**2).sum(axis=1)
    log_weights = values + squares / 2 - log_proposal
    radii = np.sqrt(squares + (z**2).sum(axis=1))[:, None]
    probes = Widened(radii, values, np.nan_to_num(softmax(log_weights)))
    return HubProbes(
        probes, hubs, values + squares / 2 - log_det, log_weights, np.linalg.solve(gram, sums).T if moments else 0.0
    )
