"""Importance sampling through a conditional transport, with the hubs widened."""

from typing import NamedTuple

import numpy as np

from jaxiid.execution import Host, Rng
from jaxiid.rounds import Latent
from jaxiid.search.widened import Widened
from jaxiid.transports.conditional.map import Conditional
from jaxiid.transports.triangular.importance import Proposed

AT_ONCE = 2**21  # numbers in one batch of points
SCATTER, MOST_SCATTER = 1.5, 5.0  # how far log weights reach above their mean, for each unit of excess slope and in all
LOST = 25.0  # a squared slope, beyond four times the usual, at which the mass is five deviations from any proposal


class HubProbes(NamedTuple):
    probes: Widened  # with each point's radius in its place, which is all that the shells look at
    hubs: Proposed
    values: Host  # of what their map should match: their marginal, and more where the rest fit badly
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


class _Shifts:
    """The regression of the excess slopes on the smooth features, gathered batch by batch."""

    def __init__(self, transport: Conditional, hubs: Proposed) -> None:
        self._smooth = transport.features.smooth(hubs.x.T, np)
        self._plausible = np.minimum(1, 100 * np.exp(-(hubs.z**2).sum(axis=1) / 2 - hubs.log_proposal - hubs.log_det))
        self._gram, self._sums = 1e-3 * np.eye(len(self._smooth)), np.zeros(transport.shifts.shape[::-1])

    def add(self, rows: Host, excess: Host, sizes: Host) -> None:
        """Where the transport fits badly, the slopes are huge and say little about anywhere else."""
        smooth = self._smooth[:, rows]
        weighted = smooth * np.nan_to_num(self._plausible[rows] / (1 + sizes / (np.median(sizes) + 0.01)))
        self._gram += weighted @ smooth.T
        self._sums += weighted @ np.clip(excess, -5, 5)

    def solved(self) -> Host:
        return np.linalg.solve(self._gram, self._sums).T


def hub_probes(latent: Latent, rng: Rng, count: int, scored: bool = False, shifted: bool = False) -> HubProbes:
    """If `scored`, the slopes along the rest show where they fit badly; if also `shifted`, how to move them."""
    transport = latent.piece.transport
    assert isinstance(transport, Conditional)
    hubs = Proposed.through(transport.hub_map, rng, count)
    z, (values, squares, sizes), shifts = hubs.z, np.zeros((3, count)), shifted and _Shifts(transport, hubs)
    for rows in np.array_split(np.arange(count), 1 + count * latent.dim // AT_ONCE):
        if scored:
            rest, values[rows], excess = misfits(latent, rng, z[rows])
            sizes[rows] = np.where(np.isfinite(values[rows]), (excess**2).sum(axis=1), np.inf)
            if shifts:
                shifts.add(rows, excess, sizes[rows])
        else:
            rest = rng.standard_normal((len(rows), latent.dim - z.shape[1]))
            values[rows] = latent.values(np.c_[z[rows], rest])
        squares[rows] = (rest**2).sum(axis=1)
    marginal = values + (squares + (latent.dim - z.shape[1]) * np.log(2 * np.pi)) / 2 - hubs.log_det
    probes = Widened(np.sqrt(squares + (z**2).sum(axis=1))[:, None], values, hubs.probes(marginal).masses)
    # Where the weights scatter, the envelope must cover their top. Proposing such hubs more often does that cheaply.
    sizes = np.nan_to_num(sizes, posinf=0.0)
    usual = np.quantile(sizes[abs(z).max(axis=1) < 2], 0.9)
    marginal += np.clip(SCATTER * (np.sqrt(sizes) - np.sqrt(usual)), 0, MOST_SCATTER)
    return HubProbes(probes, hubs, marginal, shifts.solved() if shifts else 0.0)
