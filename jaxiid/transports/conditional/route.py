"""Where a target has hubs, its modes and its improper directions are sought in their marginal."""

from dataclasses import dataclass

import numpy as np

from jaxiid.envelope.attempt import Attempt
from jaxiid.execution.errors import ImproperError, OutbidError, SamplingError
from jaxiid.execution.node import Host, Rng
from jaxiid.execution.runner import Runner
from jaxiid.ladder.climb import Footing, Rung, climb
from jaxiid.ladder.route import FLOW_LIMIT, Known, Located, Route, Target
from jaxiid.latent.density import Base
from jaxiid.latent.host import Latent
from jaxiid.maps.affine import Affine
from jaxiid.models.wording import combination
from jaxiid.modes.laplace import Mode, find_mode
from jaxiid.modes.outside import Uncovered
from jaxiid.modes.search import ModeSearch, NewModes
from jaxiid.transports.conditional.marginal import Marginal, Solver, newton_work
from jaxiid.transports.conditional.messages import conditional_failure, describe_structure, unsolvable
from jaxiid.transports.conditional.outside import uncovered_by_hubs
from jaxiid.transports.conditional.rung import ConditionalRung
from jaxiid.transports.conditional.structure import Structure, find_structure

SET_UP_STEPS = 2000  # of Newton's method, in a set-up that goes well
# The log of a draw's proposals, for each unit of those, as seen on models of counts and of item responses.
SKEW_COST, COUPLING_COST = 0.85, 14.0
EXPENSIVE_STEP = 1e8  # rough nanoseconds of one Newton step, past which a flow is the quicker first try


def with_hubs(run: Runner, rng: Rng, base: Base, start: Host, others: list[Route]) -> list[Route]:
    """The routes in the order in which to try them, with this one if the target has hubs."""
    structure = find_structure(Latent.plain(run, base), start, rng)
    if not structure or not np.isfinite(
        Solver(run, base, structure).solve(structure.loc[None, structure.partition.hubs]).values[0]
    ):
        return others
    route, others = HubRoute(structure), others if base.dim <= FLOW_LIMIT else []
    return [*others, route] if newton_work(base, structure.partition) > EXPENSIVE_STEP else [route, *others]


@dataclass(frozen=True)
class HubRoute:
    structure: Structure

    @property
    def axes(self) -> Host:
        return np.asarray(self.structure.partition.hubs)

    def locate(self, run: Runner, rng: Rng, target: Target, use_walls: bool) -> Located:
        if not run.affords(self._forecast(target)):
            raise OutbidError("Given the hubs, the other parameters are too far from normal.")
        return Located(None, target.plain.gradient, _locate(self.mode_space(run, target.plain), rng, target))

    def _forecast(self, target: Target) -> float:
        """Of the work of the set-up and the draws. Quantile maps mend skew only along axes that touch nothing."""
        structure = self.structure
        log_cost = SKEW_COST * structure.skew * structure.levels.any() + COUPLING_COST * structure.coupling
        proposals = target.expected_draws * np.exp(min(log_cost, 20))
        return SET_UP_STEPS * newton_work(target.plain, structure.partition) + proposals * target.plain.work

    def mode_space(self, run: Runner, base: Base) -> Marginal:
        return Marginal(Solver(run, base, self.structure))

    def normal(self, modes: list[Mode]) -> Affine:
        return Affine(self.structure.loc, self.structure.scales)

    def peaks(self, run: Runner, base: Base, modes: list[Mode]) -> Host:
        """The rest lie at their mode, given those of the marginal."""
        hubs = np.array([mode.peak.loc for mode in modes])
        return np.c_[hubs, Solver(run, base, self.structure).solve(hubs).modes][:, self.structure.partition.places]

    def climb(self, footing: Footing, ladder: tuple[Rung, ...], names: list[str]) -> Attempt | NewModes:
        if found := climb(footing, (ConditionalRung(self.structure),)):
            return found
        raise SamplingError(unsolvable(self.axes, names))

    def look_outside(self, run: Runner, rng: Rng, known: Known) -> Uncovered:
        return uncovered_by_hubs(run, rng, self.structure, *known)

    def explain(self, run: Runner, rng: Rng, attempt: Attempt, mode: Mode, target: Target) -> str:
        return conditional_failure(run, rng, attempt, self.structure, target.model.layout.coordinate_names)

    def describe(self, names: list[str]) -> str:
        return describe_structure(self.structure, names)


def _locate(marginal: Marginal, rng: Rng, target: Target) -> list[Mode]:
    structure, names = marginal.solver.structure, target.model.layout.coordinate_names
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
    search = ModeSearch(marginal, rng, [mode], target.tolerance)
    search.add_guesses(target.starts[1:, hubs])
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
