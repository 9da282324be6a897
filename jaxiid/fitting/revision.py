"""Revise the list of modes, for mass that the sources leave out."""

import functools
from dataclasses import replace

import numpy as np

from jaxiid.diagnosis.hidden import walls_leak
from jaxiid.endings.coupling.source import Coupled
from jaxiid.endings.coupling.tails import tail_leads
from jaxiid.endings.error import LEAST_ROOM, MOST_ROOM, total
from jaxiid.endings.shells.rejection import Rejection
from jaxiid.endings.source import Source
from jaxiid.execution import Host, Rng, Runner
from jaxiid.fitting.copies import edge_leads, elsewhere, refuted
from jaxiid.fitting.state import State
from jaxiid.fitting.terrain import Terrain
from jaxiid.maps import Affine, Box
from jaxiid.rounds import Latent
from jaxiid.search.frames import in_base
from jaxiid.search.outside import MARGIN, Lead, hill_lead, leads, left_out, uncovered_at
from jaxiid.transports.conditional.blind_spots import blind_spots
from jaxiid.transports.conditional.map import Conditional
from jaxiid.transports.conditional.marginal import Solver

MAX_RESTARTS = 4  # for new modes; each refits them all, and a ridge would yield new ones for ever


def may_restart(state: State) -> bool:
    return state.restarts < MAX_RESTARTS and not state.terrain.rugged


def with_terrain(run: Runner, rng: Rng, state: State, terrain: Terrain, least: float = 0.0) -> State:
    """Shared out afresh, if the modes that have no basin hold over `least` of the mass."""
    if not sum(replace(state, terrain=terrain).unfitted.values()) > least:
        return replace(state, terrain=terrain)
    return replace(state, restarts=state.restarts + 1).shared_out(run, rng, terrain.at_home(run, rng))


def searched(run: Runner, rng: Rng, state: State) -> State:
    """With the mass outside the sources counted; or with other modes, walls or symmetries, and so with more to do."""
    sources, tolerance = state.sources, state.problem.plan.tolerance
    weights, base = state.weights, state.terrain.base
    passed = all(basin.passes for basin in state.basins)
    with run.stage("checks"), run.within(0.3):
        if isinstance(base.frame, Box) and walls_leak(run, rng, replace(base, frame=None), sources):
            return replace(state, basins=[], use_walls=False)
        if base.copy and (false := _false_symmetries(run, rng, state)):
            return state.without(false)
        lost = _unfitted_mass(run, rng, state, sources[0])
        if may_restart(state) and lost > LEAST_ROOM * tolerance:
            return with_terrain(run, rng, state, state.terrain)
        each = [leads_of(run, rng, state, sources, number) for number in range(len(sources))]
        # Chains miss a funnel's neck where their map is wrong. That calls for another map, and not for a mode.
        if (other := _by_another_map(state, each)) and state.terrain.structure:
            return other
        found = [lead for some in each for lead in some]
        # More pairs make room for a little mass sooner than a mode of its own would hold it.
        room = tolerance * (MOST_ROOM if all(isinstance(source, Coupled) for source in sources) else 0.25)
        notable = [lead for lead in found if lead.most > (tolerance / 20 if lead.hill else room)]
        notable = sorted((lead for lead in notable if not lead.tail), key=lambda lead: -lead.most)
        places = _by_coordinate(run, sources[0], found) + lost / base.dim
        lost = float(places.sum())
        state = replace(state, outside=(lost / (1 + lost), np.flatnonzero(places > places.max() / 3)))
        # Tests that failed by no more than the mass outside may have failed because of it, unless they failed outright.
        blamed = passed or weights @ [total(source.errors) for source in sources] < min(2 * lost, 0.5)
        worthwhile = notable and may_restart(state) and (blamed or notable[0].hill)
        if worthwhile and (revised := _with_leads(run, rng, state, notable)):
            return replace(revised, outside=None, passed=state if passed else state.passed)
        if other or not (passed and lost < MOST_ROOM * tolerance):
            return other or state
        return state.with_room(run, rng, lost * (lost > LEAST_ROOM * tolerance))
    return replace(state, outside=(0.0, np.zeros(0, int)), late=True)


def best_of(state: State) -> State:
    """A fit that more modes have spoilt gives way to the one that had passed without them. Their mass then counts as
    outside: as it has since been measured, or else with a margin for its rough weighing, and so over the tolerance."""
    if not (earlier := state.passed) or not earlier.outside or all(basin.passes for basin in state.basins):
        return state
    weights, known = state.weights, {basin.mode for basin in earlier.basins}
    added, (rough, places) = float(weights @ [basin.mode not in known for basin in state.basins]), earlier.outside
    if max(added, rough) >= weights @ [total(source.errors) for source in state.sources]:
        return state
    return replace(earlier, outside=(min(1.0, max(added, np.exp(MARGIN) * rough)), places))


def _false_symmetries(run: Runner, rng: Rng, state: State) -> tuple[str, ...]:
    """Those whose copies differ so much that each is better fitted on its own."""
    base, groups, least = state.terrain.base, state.problem.model.layout.groups, state.problem.plan.tolerance / 20
    given = Latent.plain(run, base).free_points(_given(run, state, state.sources[1:]))
    return refuted(run, rng, base, elsewhere(run, rng, state.sources[0], groups, given, least))


def _unfitted_mass(run: Runner, rng: Rng, state: State, source: Source) -> float:
    """In the modes that have no basin, as far as the one source leaves them out."""
    latent, uncovered = Latent(run, source.piece), functools.partial(source.uncovered, run, rng)
    hills = ((state.terrain.normal(run, mode), share) for mode, share in state.unfitted.items())
    return sum(hill_lead(latent, rng, *hill, uncovered).shares.sum() for hill in hills)


def _by_another_map(state: State, found: list[list[Lead]]) -> State | None:
    """Where a source that has passed leaves out too much around its own mode. The next is asked about that mass too."""
    room = MOST_ROOM * state.problem.plan.tolerance
    for number, (basin, some, weight) in enumerate(zip(state.basins, found, state.weights, strict=True)):
        own = [lead._replace(shares=lead.shares / weight) for lead in some if not lead.hill]
        if basin.source and basin.passes and weight * sum(lead.most for lead in own) > room:
            doubted = replace(basin, sighted=basin.sighted | {basin.source: own})
            if doubted.choice(np.inf):
                return state.with_basin(number, doubted)
    return None


def leads_of(
    run: Runner, rng: Rng, state: State, sources: list[Source], number: int, normal: Affine | None = None
) -> list[Lead]:
    """With their shares of the whole. Hills lie apart, but the other leads may all have found the same mass.

    The search moves through the source's own map, unless it is given a `normal`, which is cheaper.
    """
    basin, source, weight = state.basins[number], sources[number], state.weights[number]
    own, typical = Latent(run, source.piece), source.typical
    latent, typical = (own.through(normal), normal.whiten(own.base_points(typical))) if normal else (own, typical)

    def uncovered(z: Host, values: Host, weights: Host) -> Host:
        by_source = functools.partial(source.uncovered, run, rng)
        return uncovered_at(own, by_source, normal.colour(z), weights) if normal else by_source(z, values, weights)

    given = _given(run, state, sources[:number] + sources[number + 1 :])
    groups, least = state.problem.model.layout.groups, state.problem.plan.tolerance / 20 / weight
    normals = [state.terrain.normal(run, each.mode) for each in state.basins if latent.base.copy]
    found = [*leads(latent, rng, typical, source.log_mass, uncovered, groups, given, least)]
    found += edge_leads(latent, rng, normals, source.log_mass, uncovered)
    earlier = (lead for other, some in basin.sighted.items() if other is not basin.source for lead in some)
    found += [left_out(latent, lead, uncovered) for lead in earlier]
    found.sort(key=lambda lead: -lead.most)
    hills, wide = [lead for lead in found if lead.hill], [lead for lead in found if not lead.hill][:1]
    if isinstance(source, Coupled) and total(source.errors) <= basin.ground.request.tolerance:
        tails = tail_leads(run, rng, source, state.problem.plan.tolerance / weight)
        if tail := max(tails, key=lambda lead: lead.shares.sum(), default=None):
            known = sum(lead.shares.sum() for lead in wide) / tail.shares.sum()
            wide += [tail._replace(shares=(1 - known) * tail.shares)] * bool(known < 1)
    if isinstance(source.piece.transport, Conditional) and state.terrain.structure:
        above = source.family.envelope.above if isinstance(source, Rejection) else None
        wide += blind_spots(Solver(run, own.base, state.terrain.structure), own, rng, least, above)
    return [lead._replace(shares=weight * lead.shares) for lead in hills + wide]


def _with_leads(run: Runner, rng: Rng, state: State, found: list[Lead]) -> State | None:
    """If they give a new mode, or show that one lies among the rest and not among the hubs."""
    terrain, problem = state.terrain, state.problem
    log_mass = state.basins[0].mode.log_mass - np.log(state.weights[0])
    for lead in found:
        terrain = terrain.with_lead(run, rng, lead, log_mass)
    nothing_new = terrain.axes is not None and len(terrain.seen) == len(state.terrain.seen)
    if nothing_new and found[0].most > problem.plan.tolerance / 4:
        starts = np.r_[problem.starts, found[0].points.mean(axis=0)[None]]
        return replace(state, problem=replace(problem, starts=starts), basins=[], use_hubs=False)
    return revised if (revised := with_terrain(run, rng, state, terrain)).restarts > state.restarts else None


def _given(run: Runner, state: State, others: list[Source]) -> Host:
    """Points for the search to set out from: the user's starts, draws from the prior, and the other modes."""
    terrain, starts = state.terrain, state.terrain.base.copy.folded(state.problem.starts)
    known = [Latent(run, other.piece).base_points(other.typical[:1]) for other in others[:8]]
    prior = [] if terrain.prior is None else [terrain.prior]
    return np.concatenate([in_base(run, terrain.base, starts), *prior, *known])


def _by_coordinate(run: Runner, source: Source, found: list[Lead]) -> Host:
    """The mass of each lead, shared among the coordinates in which it lies furthest from the source's."""
    home = Latent(run, source.piece).base_points(source.typical)
    (low, middle, high), lost = np.quantile(home, [0.25, 0.5, 0.75], axis=0), np.zeros(home.shape[1])
    for lead in found:
        reach = np.nan_to_num(np.sqrt(lead.shares @ (lead.points - middle) ** 2) / (high - low))
        lost += lead.most * (far := reach >= reach.max() / 3) / far.sum()
    return lost
