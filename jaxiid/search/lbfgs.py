"""L-BFGS from many starts at once."""

from typing import NamedTuple, Protocol

import numpy as np

from jaxiid.execution import Host
from jaxiid.latent import leap_work
from jaxiid.latent.belief import resolution
from jaxiid.rounds import Latent
from jaxiid.rounds.climb import lbfgs
from jaxiid.rounds.engines import OnHost, climb_lanes, in_groups, in_lanes


class Hill(Protocol):
    def scores(self, z: Host) -> tuple[Host, Host]:
        """Values and gradients, a row for each point."""


class Maximised(NamedTuple):
    points: Host
    values: Host
    gradients: Host
    converged: Host
    trail: Host  # some of the first lane's points on its way up


def escape(latent: Latent, point: Host) -> Host:
    """Leave a place so far down that the density's digits show no curvature, and squared gradients overflow."""
    lengths = 2.0 ** np.arange(-40, 24)[:, None, None]
    for _ in range(100):
        (value,), (gradient,) = latent.scores(point[None])
        if resolution(value) < 0.01:
            break
        directions = np.array([gradient / max(abs(gradient).max(), 1e-300), np.sign(gradient), -point])
        trials = (point + lengths * directions).reshape(-1, latent.dim)
        values = latent.values(trials)
        if not values.max() > value + 1e-3 * abs(value):
            break
        point = trials[values.argmax()]
    return point


def maximise(latent: Hill, starts: Host, evaluations: int, least_gain: float = Latent.least_gain) -> Maximised:
    """Go uphill from each start."""
    if lanes := climb_lanes(latent, len(starts)):
        assert isinstance(latent, Latent)
        parts = in_groups(latent, lbfgs, [(some, evaluations, least_gain) for some in in_lanes(starts, lanes)])
        latent.run.charge(count := sum(int(part.evaluations) for part in parts), count * leap_work(latent.piece))
    else:
        parts = [lbfgs(OnHost(latent), starts, evaluations, least_gain)]
    points, values, gradients, active = (
        np.concatenate(each)[: len(starts)] for each in zip(*(part[:4] for part in parts), strict=True)
    )
    if lanes and isinstance(latent, Latent) and latent.base.home.beyond(latent.free_points(points)).any():
        values = latent.values(points)  # a device believes every value
    trail = parts[0].trail.astype(float)
    return Maximised(
        points.astype(float), values, gradients, ~active & np.isfinite(values), trail[~np.isnan(trail[:, 0])]
    )


def maximise_some(latent: Latent, starts: Host, free: Host, scales: Host) -> tuple[Host, Host]:
    """Points and values, roughly, where each start has moved only the coordinates that are `free` in its row."""
    reached = maximise(_Slices(latent, scales), np.c_[starts / scales, free], 30, 0.1)
    return reached.points[:, : latent.dim] * scales, reached.values


class _Slices(NamedTuple):
    """Each point is followed by its marks of what may move, since lanes that have ended drop out of the rows."""

    latent: Latent
    scales: Host

    def scores(self, z: Host) -> tuple[Host, Host]:
        points, free = np.split(z, 2, axis=1)
        values, gradients = self.latent.scores(points * self.scales)
        return values, np.c_[gradients * self.scales * free, 0 * free]
