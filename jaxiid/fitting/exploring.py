"""Find the terrain: the bulk, any hubs and symmetries, the first peak, and then the others."""

import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxiid.execution import Rng, Runner, SamplingError
from jaxiid.fitting.copies import best_labelling, copy_around, folded_in, groups_of, points_about, whole_values
from jaxiid.fitting.problem import Problem, refuse_if_too_large
from jaxiid.fitting.reach import Reach
from jaxiid.fitting.terrain import Terrain, single
from jaxiid.latent.belief import Home
from jaxiid.maps import Affine
from jaxiid.maps.affine import DENSE
from jaxiid.models.layout import MAX_DENSE_DIMENSION
from jaxiid.rounds import Latent
from jaxiid.search.frames import in_base
from jaxiid.search.lbfgs import escape
from jaxiid.search.locate import first_peak, nearly_normal
from jaxiid.search.outside import rough_log_mass
from jaxiid.search.symmetries import mirrors_between
from jaxiid.search.variational import find_bulk
from jaxiid.symmetry.groups import Labels, Mirror
from jaxiid.transports.conditional.locate import first_hub_mode, mirror_images
from jaxiid.transports.conditional.marginal import Marginal, Solver
from jaxiid.transports.conditional.structure import LEAST_DIMENSION, SMALL, find_structure

ENCLOSABLE = 300.0  # the forecast proposals for each draw, past which hubs can serve only chains


def rough_terrain(run: Runner, rng: Rng, problem: Problem) -> Terrain:
    """A diagonal normal on the bulk, which any size of model can afford, and any hubs."""
    latent, plan, earlier = Latent.plain(run, problem.base), problem.plan, problem.earlier
    start = in_base(run, problem.base, problem.starts[:1])[0]
    groups = [] if plan.frame else groups_of(run, rng.spawn(1)[0], problem.model, problem.base, start)
    terrain = replace(single(problem.base, Affine(start, np.full(latent.dim, 0.1)), plan.tolerance), groups=groups)
    if latent.dim < LEAST_DIMENSION or latent.base.gradient == "numeric" or not (plan.automatic or problem.couples):
        return terrain
    if earlier and earlier.hubs and not plan.frame and np.isfinite(latent.values(earlier.hubs.loc)):
        start = earlier.hubs.loc
    bulk, top = Affine(*find_bulk(latent, escape(latent, start), rng)), None
    if groups and latent.dim <= DENSE:
        copy = copy_around(run, problem.base, groups, points_about(run, rng, problem.base, bulk))
        for labels in (cut.group for cut in copy.cuts if isinstance(cut.group, Labels)):
            bulk = Affine(*find_bulk(latent, top := best_labelling(latent, rng, labels, bulk), rng))
    terrain = single(problem.base, bulk, plan.tolerance, np.nan_to_num(rough_log_mass(latent, bulk), neginf=0.0))
    terrain = replace(terrain, groups=groups, top=top)
    if not plan.automatic or plan.pilot == "tmcmc":
        return terrain
    structure = find_structure(latent, bulk, rng, problem.model.layout.groups, earlier.hubs if earlier else None)
    solved = structure and Solver(run, problem.base, structure).solve(structure.loc[None, structure.partition.hubs])
    return replace(terrain, structure=structure if solved and np.isfinite(solved.values[0]) else None)


def explored(run: Runner, rng: Rng, problem: Problem, rough: Terrain, use_walls: bool, use_hubs: bool) -> Terrain:
    """With every peak that climbs can find."""
    terrain, groups = _first_mode(run, rng, problem, rough, use_walls, use_hubs), rough.groups
    terrain = _in_one_copy(run, rng, problem, terrain, groups).at_home(run, rng)
    if len(hidden := terrain.far_tops(run, problem.starts)):
        about = points_about(run, rng, terrain.base, terrain.normal(run, terrain.modes[0]))
        home = functools.reduce(Home.widened, hidden[:, None] + about - about[0], terrain.base.home)
        terrain = replace(terrain, base=replace(terrain.base, home=home))
        problem = replace(problem, starts=np.r_[problem.starts, hidden])
    latent = Latent.plain(run, terrain.base)
    prior = latent.base.copy.folded(problem.model.prior_points(rng, latent.base.effort.prior_points))
    if len(prior := in_base(run, terrain.base, prior)):
        prior = prior[np.argsort(-latent.values(prior))[: latent.base.effort.probed_normals]]
    couples = problem.couples and terrain.base.gradient != "numeric"
    terrain = replace(terrain, prior=prior, reach=Reach(problem.model.layout.groups) if couples else None)
    if not terrain.seen[0].peak.dense:  # the search for mass outside has normals that suit it
        return replace(terrain, prior=np.r_[prior, in_base(run, terrain.base, hidden)], explored=True)
    search, space, rugged = terrain.search(run, rng), terrain.space(run), None
    with run.within(0.5):
        known = problem.starts if problem.earlier is None else np.r_[problem.starts, problem.earlier.peaks[1:]]
        origin, *guesses = terrain.own(in_base(run, terrain.base, terrain.base.copy.folded(known)))
        search.add_guesses(np.array(guesses))
        if isinstance(space, Marginal):
            rugged = search.explore(search.seen[0].peak.loc, mirror_images(space, search.seen[0]))
        else:
            rugged = search.explore(origin, np.r_[search.scanned(), search.rearranged(), terrain.prior])
    if search.covered:  # the ending that is chosen must be seen to cover them too
        terrain = replace(terrain, prior=np.r_[prior, terrain.whole(run, np.array(search.covered[:8]))])
    terrain = replace(terrain, seen=search.seen, rugged=bool(rugged), explored=rugged is not None)
    if len(terrain.modes) > 1 and not (terrain.base.copy or problem.plan.frame):
        x = points_about(run, rng, terrain.base, terrain.normal(run, terrain.modes[0]))
        peaks = terrain.peaks(run, terrain.modes)
        mirrors = mirrors_between(whole_values(run, terrain.base), x + peaks[0] - x[0], peaks[1:], problem.names)
        terrain = _in_one_copy(run, rng, problem, terrain, groups or mirrors)
    return terrain.at_home(run, rng) if len(terrain.seen) > 1 else terrain


def _in_one_copy(
    run: Runner, rng: Rng, problem: Problem, terrain: Terrain, groups: Sequence[Labels | Mirror]
) -> Terrain:
    """That of the heaviest mode. The others are found again within it."""
    groups = [group for group in groups if str(group) not in problem.refuted]
    x = points_about(run, rng, terrain.base, terrain.normal(run, terrain.modes[0])) if groups else None
    if x is None or not (copy := copy_around(run, terrain.base, groups, x)):
        return terrain
    one = replace(terrain, base=replace(terrain.base, copy=copy), seen=terrain.modes[:1], reach=None)
    peaks = terrain.whole(run, np.array([mode.peak.loc for mode in terrain.modes]))
    return one.climbed_from(run, rng, folded_in(run, one.base, peaks[1:]), len(peaks))


def _first_mode(run: Runner, rng: Rng, problem: Problem, rough: Terrain, use_walls: bool, use_hubs: bool) -> Terrain:
    structure, latent = rough.structure, Latent.plain(run, problem.base)
    affordable = latent.dim <= DENSE or not problem.couples
    use_hubs &= bool(structure and not structure.tangled and (latent.dim >= SMALL or len(structure.partition.hubs) > 1))
    if structure and use_hubs and rough.top is None and (structure.cost < ENCLOSABLE or affordable):
        try:
            marginal = Marginal(Solver(run, problem.base, structure))
            return replace(rough, seen=[first_hub_mode(marginal, rng, problem.names)])
        except SamplingError as error:
            if type(error) is not SamplingError or not (problem.couples or latent.dim <= DENSE):
                raise
            structure = None
    if not problem.couples:
        refuse_if_too_large(latent.dim)
    elif latent.dim > DENSE:
        may_be_dense = problem.encloses and not structure and latent.dim <= MAX_DENSE_DIMENSION
        if not (may_be_dense and nearly_normal(latent, rng, rough.seen[0].bulk)):
            return replace(rough, structure=structure)
    starts = problem.starts if rough.top is None else rough.top[None]
    latent, mode = first_peak(latent, rng, starts, use_walls, problem.names)
    same = latent.base.frame is None and latent.base.gradient != "numeric"
    return Terrain(latent.base, [mode], rough.tolerance, structure if same else None)
