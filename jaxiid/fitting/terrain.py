"""Where the mass lies: walls, hubs, and a first normal for each mode."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp

from jaxiid.execution.errors import SamplingError
from jaxiid.execution.node import Host, Rng
from jaxiid.execution.runner import Runner
from jaxiid.fitting.copies import best_labelling, copy_around, folded_in, groups_of, points_about, whole_values
from jaxiid.fitting.problem import Problem, refuse_if_too_large
from jaxiid.latent.belief import Home
from jaxiid.latent.density import Base
from jaxiid.latent.host import Latent
from jaxiid.maps.affine import Affine
from jaxiid.maps.matching import fit_affine
from jaxiid.models.layout import MAX_DENSE_DIMENSION
from jaxiid.search.frames import in_base
from jaxiid.search.laplace import Mode
from jaxiid.search.lbfgs import escape
from jaxiid.search.locate import first_peak, nearly_normal
from jaxiid.search.outside import Lead
from jaxiid.search.peaks import PeakSearch, mattering
from jaxiid.search.symmetries import mirrors_between
from jaxiid.search.variational import find_bulk
from jaxiid.symmetry.copy import Copy
from jaxiid.symmetry.groups import Labels, Mirror
from jaxiid.transports.conditional.locate import first_hub_mode, mirror_images
from jaxiid.transports.conditional.marginal import Marginal, Solver
from jaxiid.transports.conditional.structure import LEAST_DIMENSION, Structure, find_structure

DENSE = 300  # dimensions, past which a dense normal is fitted only to a target that is nearly normal
ENCLOSABLE = 300.0  # the forecast proposals for each draw, past which hubs can serve only chains


@dataclass(frozen=True, eq=False)
class Terrain:
    """Modes lie among the hubs alone, or in all the coordinates; and then their normals are dense or diagonal."""

    base: Base
    seen: list[Mode]  # those that are negligible, or that another's chains reach, have no mass
    tolerance: float
    structure: Structure | None = None
    groups: Sequence[Labels | Mirror] = ()  # that leave the density unchanged
    top: Host | None = None  # the best peak of a mixture, in free coordinates
    prior: Host | None = None  # the highest of some draws from it, in base coordinates
    rugged: bool = False  # whether the search stopped while peaks still came
    explored: bool = True  # whether it had the time to end

    @property
    def modes(self) -> list[Mode]:
        return mattering(self.seen, self.tolerance)

    @property
    def axes(self) -> Host | None:
        """Those of the modes, if not all."""
        among_hubs = self.structure and len(self.seen[0].peak.loc) < self.base.dim
        return np.asarray(self.structure.partition.hubs) if self.structure and among_hubs else None

    def space(self, run: Runner) -> Latent:
        """The density whose modes they are."""
        if self.structure is None or self.axes is None:
            return Latent.plain(run, self.base)
        return Marginal(Solver(run, self.base, self.structure))

    def whole(self, run: Runner, points: Host) -> Host:
        """In all the base coordinates. Given the hubs, the rest lie at their mode."""
        if self.structure is None or self.axes is None:
            return points
        return np.c_[points, Solver(run, self.base, self.structure).solve(points).modes][
            :, self.structure.partition.places
        ]

    def normal(self, run: Runner, mode: Mode) -> Affine:
        """Near the mode's mass, in all the base coordinates."""
        if self.structure is None or self.axes is None:
            return mode.bulk
        centre = self.whole(run, mode.bulk.loc[None])[0]
        return Affine(np.where(np.isfinite(centre), centre, self.structure.loc), self.structure.scales)

    def peaks(self, run: Runner, modes: list[Mode]) -> Host:
        """In free coordinates."""
        return Latent.plain(run, self.base).free_points(self.whole(run, np.array([mode.peak.loc for mode in modes])))

    def search(self, run: Runner, rng: Rng) -> PeakSearch:
        """Climbs pass freely between the copies, and their ends are folded into one."""
        if self.axes is not None or not self.base.copy:
            return PeakSearch(self.space(run), rng, self.seen, self.tolerance)
        whole = Latent.plain(run, replace(self.base, copy=Copy()))
        return PeakSearch(whole, rng, self.seen, self.tolerance, lambda u: folded_in(run, self.base, u))

    def own(self, u: Host) -> Host:
        """Points of the base space, in the coordinates of the modes."""
        return u if self.axes is None else u[:, self.axes]

    def climbed_from(self, run: Runner, rng: Rng, u: Host, most: int = 0) -> "Terrain":
        if not self.seen[0].peak.dense:
            return self
        (search := self.search(run, rng)).search_from(self.own(u)[: most or self.base.effort.restart_points])
        return replace(self, seen=search.seen)

    def with_lead(self, run: Runner, rng: Rng, lead: Lead, log_mass: float) -> "Terrain":
        """With the peak that a lead climbs to; or else, unless the modes lie among the hubs, with a normal over it."""
        u = lead.points[np.argsort(-lead.shares)[: max(16, (lead.shares > 0).sum())]]
        if self.seen[0].peak.dense:
            (search := self.search(run, rng)).add_guesses(self.own(u.mean(axis=0)[None]))
            if len(search.seen) > len(self.seen) or self.axes is not None:
                return replace(self, seen=search.seen)
        latent, normal = Latent.plain(run, self.base), Affine(u.mean(axis=0), u.std(axis=0) + 1e-300)
        if self.seen[0].peak.dense:
            normal = normal.refined(fit_affine(z := normal.whiten(lead.points), latent.through(normal).scores(z)[1]))
        log_mass += np.log(lead.shares.sum())
        height = log_mass - normal.log_volume - latent.dim * np.log(2 * np.pi) / 2
        return replace(self, seen=[*self.seen, Mode(normal, height, normal, log_mass)])

    def at_home(self, run: Runner, rng: Rng) -> "Terrain":
        """With a box around its modes, within which the density is believed. Heavy tails stretch it."""
        latent, corners, heights = Latent.plain(run, self.base), [], []
        noise = rng.standard_normal((5, latent.dim))
        for mode in self.modes:
            heights.append(latent.values((normal := self.normal(run, mode)).loc))
            reach, falls = 1.0, 0.0
            while reach < 1e6 and falls < 30 + latent.dim * (np.log(reach) + 2):
                falls = heights[-1] - np.median(latent.values(normal.colour((reach := 4 * reach) * noise)))
            # Noise misleads only past a deep valley. A diagonal normal is far too narrow along a ridge, though.
            widths = np.maximum(
                normal.deviations * max(8, reach / 4), 0 if normal.dense else np.minimum(1000 * normal.deviations, 8)
            )
            corners += [normal.loc - widths, normal.loc + widths]
        home = Home.around(latent.free_points(np.array(corners)), 0.0, min(heights))
        return replace(
            self, base=replace(self.base, home=home if np.isfinite(home.lower + home.upper).all() else self.base.home)
        )


def single(base: Base, normal: Affine, tolerance: float, log_mass: float = 0.0) -> Terrain:
    """One diagonal normal, and no search."""
    return Terrain(base, [Mode(normal, 0.0, normal, log_mass)], tolerance, explored=False)


def rough_terrain(run: Runner, rng: Rng, problem: Problem) -> Terrain:
    """A diagonal normal on the bulk, which any size of model can afford, and any hubs."""
    latent, plan, earlier = Latent.plain(run, problem.base), problem.plan, problem.earlier
    start = in_base(run, problem.base, problem.starts[:1])[0]
    groups = [] if plan.frame else groups_of(run, rng.spawn(1)[0], problem.model, problem.base, start)
    terrain = replace(single(problem.base, Affine(start, np.full(latent.dim, 0.1)), plan.tolerance), groups=groups)
    if latent.dim < LEAST_DIMENSION or latent.base.gradient == "numeric" or not (plan.automatic or problem.couples):
        return terrain
    bulk, top = Affine(*find_bulk(latent, escape(latent, start), rng)), None
    if groups and latent.dim <= DENSE:
        copy = copy_around(run, problem.model, problem.base, groups, points_about(run, rng, problem.base, bulk))
        for labels in (cut.group for cut in copy.cuts if isinstance(cut.group, Labels)):
            bulk = Affine(*find_bulk(latent, top := best_labelling(latent, rng, labels, bulk), rng))
    noise = rng.standard_normal((64, latent.dim))
    log_mass = logsumexp(latent.through(bulk).values(noise) + (noise**2 + np.log(2 * np.pi)).sum(axis=1) / 2) - np.log(
        64
    )
    terrain = single(problem.base, bulk, plan.tolerance, float(np.nan_to_num(log_mass, neginf=0.0)))
    terrain = replace(terrain, groups=groups, top=top)
    if not plan.automatic or plan.pilot == "tmcmc":
        return terrain
    structure = find_structure(latent, bulk, rng, earlier.hubs if earlier else None)
    if structure and np.isfinite(
        Solver(run, problem.base, structure).solve(structure.loc[None, structure.partition.hubs]).values[0]
    ):
        return replace(terrain, structure=structure)
    return terrain


def explored(run: Runner, rng: Rng, problem: Problem, rough: Terrain, use_walls: bool, use_hubs: bool) -> Terrain:
    """With every peak that climbs can find."""
    terrain, groups = _first_mode(run, rng, problem, rough, use_walls, use_hubs), rough.groups
    terrain = _in_one_copy(run, rng, problem, terrain, groups).at_home(run, rng)
    latent = Latent.plain(run, terrain.base)
    prior = in_base(
        run, terrain.base, terrain.base.copy.folded(problem.model.prior_points(rng, latent.base.effort.prior_points))
    )
    terrain = replace(
        terrain,
        prior=prior[np.argsort(-latent.values(prior))[: latent.base.effort.probed_normals]] if len(prior) else prior,
    )
    if not terrain.seen[0].peak.dense:  # the search for mass outside has normals that suit it
        return replace(terrain, explored=True)
    search, space, rugged = terrain.search(run, rng), terrain.space(run), None
    with run.within(0.5):
        known = problem.starts if problem.earlier is None else np.r_[problem.starts, problem.earlier.peaks[1:]]
        origin, *guesses = terrain.own(in_base(run, terrain.base, terrain.base.copy.folded(known)))
        search.add_guesses(np.array(guesses))
        if isinstance(space, Marginal):
            rugged = search.explore(search.seen[0].peak.loc, mirror_images(space, search.seen[0]))
        else:
            rugged = search.explore(origin, np.r_[search.scanned(), terrain.prior])
    terrain = replace(terrain, seen=search.seen, rugged=bool(rugged), explored=rugged is not None)
    if len(terrain.modes) > 1 and not (terrain.base.copy or problem.plan.frame):
        x, peaks = (
            points_about(run, rng, terrain.base, terrain.normal(run, terrain.modes[0])),
            terrain.peaks(run, terrain.modes),
        )
        mirrors = mirrors_between(whole_values(run, terrain.base), x + peaks[0] - x[0], peaks[1:], problem.names)
        terrain = _in_one_copy(run, rng, problem, terrain, groups or mirrors)
    return terrain.at_home(run, rng) if len(terrain.seen) > 1 else terrain


def _in_one_copy(
    run: Runner, rng: Rng, problem: Problem, terrain: Terrain, groups: Sequence[Labels | Mirror]
) -> Terrain:
    """That of the heaviest mode. The others are found again within it."""
    x = points_about(run, rng, terrain.base, terrain.normal(run, terrain.modes[0])) if groups else None
    if x is None or not (copy := copy_around(run, problem.model, terrain.base, groups, x)):
        return terrain
    one = replace(terrain, base=replace(terrain.base, copy=copy), seen=terrain.modes[:1])
    peaks = terrain.whole(run, np.array([mode.peak.loc for mode in terrain.modes]))
    return one.climbed_from(run, rng, folded_in(run, one.base, peaks[1:]), len(peaks))


def _first_mode(run: Runner, rng: Rng, problem: Problem, rough: Terrain, use_walls: bool, use_hubs: bool) -> Terrain:
    structure, latent = rough.structure, Latent.plain(run, problem.base)
    only_way = latent.dim > DENSE and not problem.couples
    if structure and use_hubs and rough.top is None and (structure.cost < ENCLOSABLE or only_way):
        try:
            return replace(
                rough, seen=[first_hub_mode(Marginal(Solver(run, problem.base, structure)), rng, problem.names)]
            )
        except SamplingError as error:
            if type(error) is not SamplingError or not (problem.couples or latent.dim <= DENSE):
                raise
            structure = None
    if not problem.couples:
        refuse_if_too_large(latent.dim)
    elif latent.dim > DENSE and not (
        problem.encloses
        and not structure
        and latent.dim <= MAX_DENSE_DIMENSION
        and nearly_normal(latent, rng, rough.seen[0].bulk)
    ):
        return replace(rough, structure=structure)
    latent, mode = first_peak(
        latent, rng, problem.starts if rough.top is None else rough.top[None], use_walls, problem.names
    )
    same = latent.base.frame is None and latent.base.gradient != "numeric"
    return Terrain(latent.base, [mode], rough.tolerance, structure if same else None)
