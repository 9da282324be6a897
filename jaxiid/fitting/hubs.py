"""Where a target has hubs, its modes and its improper directions are sought in their marginal."""

import numpy as np

from jaxiid.diagnosis.wording import combination
from jaxiid.execution.errors import SamplingError
from jaxiid.execution.node import Host, Rng
from jaxiid.execution.runner import Runner
from jaxiid.latent.density import Base
from jaxiid.latent.host import Latent
from jaxiid.models.layout import MAX_DENSE_DIMENSION
from jaxiid.pilot.laplace import Mode, find_mode
from jaxiid.pilot.marginal import Marginal, Solver, newton_work
from jaxiid.pilot.modes import ModeSearch
from jaxiid.pilot.structure import Structure, find_structure
from jaxiid.transport.affine import Affine

FLOW_LIMIT = 300  # dimensions, past which a dense map would take many minutes to do no better
DEAR_STEP = 1e8  # rough nanoseconds of one Newton step, past which a flow is the quicker first try


def find_routes(run: Runner, rng: Rng, base: Base, start: Host) -> list[Structure | None]:
    """The ways to fit the target, in the order in which to try them. None stands for a map of all the parameters."""
    structure = find_structure(Latent.plain(run, base), start, rng)
    if structure and np.isfinite(
        Solver(run, base, structure).solve(structure.loc[None, structure.partition.hubs]).values[0]
    ):
        if base.dim > FLOW_LIMIT:
            return [structure]
        return [None, structure] if newton_work(base, structure.partition) > DEAR_STEP else [structure, None]
    return [None]


def refuse_if_too_large(dim: int) -> None:
    if dim > MAX_DENSE_DIMENSION:
        raise ValueError(
            f"The model has {dim:,} parameters, and jaxiid's limit is {MAX_DENSE_DIMENSION:,} unless it finds a few "
            "hubs, given which the rest are sparse. It seeks them only with the default transport, pilot and shells. "
            "Integrate some parameters out, or use NUTS."
        )


def locate_hubs(
    run: Runner, rng: Rng, base: Base, structure: Structure, starts: Host, names: list[str], tolerance: float
) -> list[Mode]:
    """`starts` are init and then any others, in all coordinates."""
    marginal, hubs = Marginal(Solver(run, base, structure)), structure.partition.hubs
    mode = find_mode(marginal, Affine.diagonal(structure.loc[hubs], structure.scales[hubs]), rng)
    flat = _flat_direction(marginal, mode) if np.isfinite(mode.height) else np.ones(len(hubs))
    if flat is not None:
        raise SamplingError(
            "The posterior looks improper: with the other parameters integrated out, the density does not fall, as far "
            f"as floats can follow it, in the direction {combination(flat, [names[n] for n in hubs])}. Give these "
            "parameters proper priors. A flat prior on the log of a group-level scale is the usual cause."
        )
    search = ModeSearch(marginal, rng, [mode], tolerance)
    search.add_guesses(starts[1:, hubs])
    # A scale or a loading that is free to change sign gives a mirror image.
    mirrored = mode.peak.loc * (1 - 2 * np.eye(len(hubs)))
    far = abs(mode.peak.loc) > mode.peak.deviations
    search.search_from(mirrored[far & (marginal.values(mirrored) > mode.height - 3)])
    search.explore(mode.peak.loc)
    return search.modes


def _flat_direction(marginal: Marginal, mode: Mode) -> Host | None:
    """Along each hub, and along their widest direction: does the mass still grow at the last place that resolves?"""
    structure, distances = marginal.solver.structure, 2.0 ** np.arange(3, 24)
    scales = np.maximum(mode.peak.deviations, structure.scales[structure.partition.hubs])  # a rough peak looks narrow
    widest = np.linalg.svd(mode.peak.scale / scales[:, None])[0][:, 0]
    directions = np.r_[np.eye(marginal.dim), widest[None]]
    for direction in np.r_[directions, -directions]:
        log_masses = []
        for distance in distances:
            point = mode.peak.loc + distance * direction * scales
            log_masses.append(marginal.solver.solve(point[None]).values[0] - mode.height + np.log(distance))
            if not log_masses[-1] > -20:
                break
        known = np.array(log_masses)[~np.isnan(log_masses)]
        if len(known) > 1 and known[-1] > max(known[-2] + 0.3, -20):
            return direction * (abs(direction) > 0.05)
    return None
