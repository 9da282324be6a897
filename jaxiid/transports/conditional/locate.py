"""A centred hierarchy has no joint mode, so its modes and its improper directions are sought in the hubs' marginal."""

import numpy as np

from jaxiid.execution import Host, Rng
from jaxiid.execution.errors import ImproperError, SamplingError
from jaxiid.maps import Affine
from jaxiid.models.wording import combination
from jaxiid.search.laplace import Mode, find_mode
from jaxiid.transports.conditional.marginal import Marginal
from jaxiid.transports.conditional.messages import unsolvable


def first_hub_mode(marginal: Marginal, rng: Rng, names: list[str]) -> Mode:
    structure = marginal.solver.structure
    hubs = structure.partition.hubs
    mode = find_mode(marginal, Affine.diagonal(structure.loc[hubs], structure.scales[hubs]), rng)
    if mode.height == -np.inf:
        raise SamplingError(unsolvable(hubs, names))
    flat = _flat_direction(marginal, mode) if np.isfinite(mode.height) else np.ones(len(hubs))
    if flat is not None:
        raise ImproperError(
            "The posterior looks improper: with the other parameters integrated out, the density does not fall, as far "
            f"as floats can follow it, in the direction {combination(flat, [names[n] for n in hubs])}. Give these "
            "parameters proper priors. A flat prior on the log of a group-level scale is the usual cause."
        )
    return mode


def mirror_images(marginal: Marginal, mode: Mode) -> Host:
    """A scale or a loading that is free to change sign gives one."""
    mirrored = mode.peak.loc * (1 - 2 * np.eye(marginal.dim))
    return mirrored[(abs(mode.peak.loc) > mode.peak.deviations) & (marginal.values(mirrored) > mode.height - 3)]


def _flat_direction(marginal: Marginal, mode: Mode) -> Host | None:
    """Along each hub, and along their widest direction: does the mass still grow at the last place that resolves?"""
    structure, distances = marginal.solver.structure, 2.0 ** np.arange(3, 24)
    scales = np.maximum(mode.peak.deviations, structure.scales[structure.partition.hubs])  # a rough peak looks narrow
    widest = np.linalg.svd(mode.peak.scale / scales[:, None])[0][:, 0]
    directions = np.r_[np.eye(marginal.dim), widest[None]]
    directions, going = np.r_[directions, -directions], np.arange(2 * len(directions))
    log_masses = np.full((len(directions), len(distances)), np.nan)
    for n, distance in enumerate(distances):
        points = mode.peak.loc + distance * directions[going] * scales
        log_masses[going, n] = marginal.solver.solve(points).values - mode.height + np.log(distance)
        if not len(going := going[log_masses[going, n] > -20]):
            break
    for direction, along in zip(directions, log_masses, strict=True):
        if len(known := along[~np.isnan(along)]) > 1 and known[-1] > max(known[-2] + 0.3, -20):
            return direction * (abs(direction) > 0.05)
    return None
