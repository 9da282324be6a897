"""Between free coordinates and the base space, in which walls or the user's own transport have been taken out."""

from dataclasses import replace

import numpy as np

from jaxiid.execution import Host, Runner
from jaxiid.latent import Base
from jaxiid.maps import Box, Transport
from jaxiid.models.bounds import box_coordinates
from jaxiid.rounds import Latent
from jaxiid.search.probes import with_traceable_gradient


def framed(plain: Base, frame: Transport | None, gradient: str | None = None) -> Base:
    if frame is None:
        return replace(plain, gradient=gradient or plain.gradient)
    base = replace(Base.of(plain.density, frame, plain.course), home=plain.home)
    return replace(base, gradient=gradient) if gradient else with_traceable_gradient(base)


def in_base(run: Runner, base: Base, points: Host) -> Host:
    if base.frame is None or not len(points):
        return points
    if isinstance(base.frame, Box):
        inside = box_coordinates(np.asarray(base.frame.lower), np.asarray(base.frame.upper), points)
        return np.where(np.isfinite(inside), inside, np.clip(np.nan_to_num(inside), -2, 2))  # a start on a wall
    inside = base.frame.pull_back(points)[0]
    latent = Latent.plain(run, base)
    inside[~np.isfinite(latent.values(inside))] = 0.1
    if not np.isfinite(latent.values(inside[0])):
        raise ValueError(
            "The transport has no finite log-density near init or near the origin. It must be differentiable and "
            "one to one, and map the latent space onto the model's support."
        )
    return inside
