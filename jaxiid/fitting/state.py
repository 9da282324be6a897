"""What the set-up knows so far. It is a value, and flagged draws can be made from any."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import softmax

from jaxiid.chains.chains import points_at
from jaxiid.chains.visits import Visits, is_elliptical
from jaxiid.chains.warmup import WarmUp
from jaxiid.endings.coupling.ending import FLAGGED
from jaxiid.endings.coupling.source import Coupled
from jaxiid.endings.error import total
from jaxiid.endings.shells.ending import ByShells, shells_work
from jaxiid.endings.shells.rejection import Rejection
from jaxiid.endings.source import Source
from jaxiid.endings.step import Past, Request, Step, Taken
from jaxiid.execution import Host, Rng, Runner
from jaxiid.fitting.copies import refuted
from jaxiid.fitting.problem import Problem
from jaxiid.fitting.steps import MAPS_SHARE, ByChains, ByPairs, Ground, Improving, Map, Pilot, Steps
from jaxiid.fitting.terrain import Terrain
from jaxiid.latent import Piece, leap_work
from jaxiid.maps import Affine, Transport
from jaxiid.maps.affine import DENSE
from jaxiid.rounds import Latent
from jaxiid.search.laplace import Mode
from jaxiid.search.outside import Lead
from jaxiid.search.peaks import MAX_MODES, shares_of
from jaxiid.search.widened import Widened
from jaxiid.transports.conditional.map import Conditional
from jaxiid.transports.conditional.structure import SMALL
from jaxiid.transports.conditional.way import conditional_trial, conditional_way, hub_tails
from jaxiid.transports.triangular.importance import EXCESS
from jaxiid.transports.triangular.map import Triangular
from jaxiid.transports.triangular.way import triangular_way
from jaxiid.transports.way import Trial

LOOSEST = 0.05  # the tolerance of a mode, however light, and of a fit that will be flagged anyway
DRAW_WORK, DRAW_GRADIENTS = 6e7, 2000  # that one reliable draw is worth, whichever is more

# The order of the steps. Each offers an ending whose work is measured, shells or pairs, and the cheapest is tested.
ORDER = (
    "earlier chains",  # of a fit that is reused
    "pilot",  # a dense normal, until it stops changing; it measures the spread of the weights
    "conditional",  # for a model with a few global parameters: rounds, each of which measures the cost of a draw
    "conditional chains",  # until they settle; scouts then measure their length
    "triangular",  # rounds, for a small model
    "chains",  # through a low-rank map
    "finer moves",  # if a few pairs stick: for a narrow place
    "refitted chains",  # or for a map that is wrong in a tail
    "long moves",  # or for a heavy tail
    "flow",  # rounds, where there are no chains
)
GAIN = 3  # by which a map, at its best, must cut the work of chains that are measured, or are sure to serve


@dataclass(frozen=True, eq=False)
class Basin:
    """The fit of one mode."""

    mode: Mode
    ground: Ground
    steps: Steps  # that might be taken next
    spent: dict[str, float] = field(default_factory=dict)  # work, by map
    sources: tuple[Source, ...] = ()  # that have been tested
    stricter: Callable[[Request], Step] | None = None  # carries on the last of those tests
    sighted: dict[Source, list[Lead]] = field(default_factory=dict)  # mass that a source was seen to leave out
    errors: tuple[Exception, ...] = ()  # of the steps that failed
    forecast: float = 0.0  # of the work that was left before its last step
    tests: int = 0  # that have been begun, and have spent their part of the level

    @property
    def source(self) -> Source | None:
        return min(self.sources, key=self._error, default=None)

    @property
    def passes(self) -> bool:
        return self.source is not None and self._error(self.source) <= self.ground.request.tolerance

    @property
    def hopeless(self) -> bool:
        """Whether it has ended with chains of which no pair met. To those, any place seems to lie outside."""
        meetings = self.source.meetings if isinstance(self.source, Coupled) else None
        return bool(meetings and meetings.late == len(meetings.times) and not self.choice(np.inf))

    @property
    def past(self) -> Past:
        return Past(self.tests, tuple(lead for some in self.sighted.values() for lead in some))

    @property
    def ahead(self) -> float:
        """Roughly, the work that a pass would still take."""
        return 0.0 if self.passes else self.forecast

    def _error(self, source: Source) -> float:
        return total(source.errors) + sum(lead.most for lead in self.sighted.get(source, ()))

    def choice(self, seconds: float) -> str | None:
        """The first step in order that could pay, or else the cheapest ending. None if there is nothing to gain."""
        if self.passes:
            return None
        patience, steps = self.ground.request.patience, self.steps
        works, limit = {name: step.work for name, step in steps.items()}, min(patience, 1e9 * seconds)
        # An envelope that failed shows tails which the forecasts of the next ones do not see either.
        doubt = 2 ** sum(isinstance(source, Rejection) for source in self.sources)
        prices = {name: works[name] * (doubt if isinstance(steps[name], Map | ByShells) else 1) for name in steps}
        endings = sorted((name for name in steps if name not in ORDER and works[name] < np.inf), key=prices.__getitem__)
        ahead = [name for name in ORDER if works.get(name, np.inf) < np.inf]
        feasible = [name for name in endings if works[name] < limit]
        gain = 1 + (GAIN - 1) / max(self.ground.request.draws / 1000, 1)  # beside many draws, a try costs little
        rivals = [prices[name] / (gain if isinstance(steps[name], ByPairs) else 1) for name in feasible]
        rivals += [step.work for step in steps.values() if isinstance(step, ByChains) and not step.stuck]
        weary = sum(self.spent.values()) > MAPS_SHARE * patience
        for name in ahead:
            spent, tired = self.spent.get(name, 0.0), weary and isinstance(steps[name], Map)
            if spent + prices[name] <= min(rivals, default=np.inf) and spent + works[name] <= limit and not tired:
                return name
        if feasible:
            return feasible[0]
        # The draws will be flagged. Chains can be cut to any length, and so are the first resort.
        chains = [name for name in endings + ahead if isinstance(steps[name], ByPairs | ByChains)]
        wanted = not any(isinstance(source, Coupled) for source in self.sources)
        return next(iter(chains * wanted + (endings + ahead) * (not self.sources)), None)

    def _with(self, new: Source) -> tuple[Source, ...]:
        """A test that has been carried on stands for all that it has seen, also where an earlier look was kinder."""
        return *(old for old in self.sources if _test_of(old) != _test_of(new)), new

    def after(self, name: str, taken: Taken, work: float) -> "Basin":
        steps, step = {**self.steps, name: taken.following, **(taken.offers or {})}, self.steps[name]
        return replace(
            self,
            steps={name: kept for name, kept in steps.items() if kept},
            spent=self.spent | {name: self.spent.get(name, 0.0) + work} if isinstance(step, Map) else self.spent,
            sources=self._with(taken.source) if taken.source else self.sources,
            stricter=taken.stricter if taken.source else self.stricter,
            forecast=min(step.work, self.ground.request.patience),
            tests=max(self.tests, taken.tests),
        )


@dataclass(frozen=True, eq=False)
class State:
    problem: Problem
    terrain: Terrain
    basins: list[Basin] = field(default_factory=list)  # heaviest first; none until the terrain is explored
    rounding: float = 0.0  # the forecast of its term of the error
    outside: tuple[float, Host] | None = None  # once it has been sought: its term, and the coordinates where it lies
    restarts: int = 0  # for new modes
    late: bool = False  # whether there was no time to end that search
    use_walls: bool = True
    use_hubs: bool = True
    passed: "State | None" = None  # the last that passed its tests, before mass outside gave it more modes

    @property
    def unfitted(self) -> dict[Mode, float]:
        """The modes that have no basin, with their rough shares of the mass."""
        shares = zip(self.terrain.modes, softmax([mode.log_mass for mode in self.terrain.modes]), strict=True)
        fitted = {basin.mode for basin in self.basins}
        return {mode: share for mode, share in shares if mode not in fitted}

    @property
    def sources(self) -> list[Source]:
        return [weighed(basin.source, basin.mode) for basin in self.basins if basin.source]

    @property
    def weights(self) -> Host:
        return softmax([source.log_mass for source in self.sources])

    def with_basin(self, number: int, basin: Basin) -> "State":
        """The mass outside is sought again for each source, unless it is the last one with a longer test."""
        basins = [basin if n == number else other for n, other in enumerate(self.basins)]
        before, now = (each.source and _test_of(each.source) for each in (self.basins[number], basin))
        return replace(self, basins=basins, outside=self.outside if before == now else None)

    def shared_out(self, run: Runner, rng: Rng, terrain: Terrain) -> "State":
        """With a basin for each mode. Each starts from the nearest fit that there has been, if there is one."""
        problem, modes = self.problem, terrain.modes
        if terrain.base.copy and (false := refuted(run, rng, terrain.base, terrain.peaks(run, modes))):
            return self.without(false)
        modes = modes[: MAX_MODES if len(modes) <= MAX_MODES else MAX_MODES // 4]
        weights, basins = softmax([mode.log_mass for mode in modes]), []
        tests = max((basin.tests for basin in self.basins), default=0)
        shares = shares_of(terrain.space(run), modes, rng, terrain.axes)
        for mode, share, weight in zip(modes, shares, weights, strict=True):
            piece = Piece(terrain.base, terrain.normal(run, mode), share)
            request = request_for(problem, piece, weight, self._tolerance(weight, len(modes)))
            if terrain.rugged:
                request = replace(request, tolerance=LOOSEST, patience=FLAGGED * request.patience / len(modes))
            ground = Ground(problem, piece, request)
            steps = _first_steps(run, rng, ground, terrain, mode, self._nearest(run, piece))
            basins.append(Basin(mode, ground, steps, tests=tests))
        return replace(self, terrain=terrain, basins=basins, outside=None)

    def without(self, symmetries: tuple[str, ...]) -> "State":
        """To be explored afresh."""
        problem = replace(self.problem, refuted=self.problem.refuted + symmetries)
        return replace(self, problem=problem, basins=[], outside=None, passed=None)

    def _tolerance(self, weight: float, modes: int) -> float:
        """For one mode. A tenth of the whole is shared equally, so that a light mode may be fitted loosely."""
        plan = self.problem.plan
        whole = max(plan.tolerance - 1.5 * self.rounding, plan.tolerance / 2)
        whole *= 0.6 if plan.method == "minorization" else 0.95  # the rest is for the shells' masses, and mass outside
        return min(whole * (0.9 + 0.1 / (modes * weight)), max(whole, LOOSEST))

    def with_room(self, run: Runner, rng: Rng, room: float) -> "State":
        """For so much mass outside, at the modes' measured weights. A test that passed by too little is carried on,
        unless other shells are cheaper."""
        kept, basins = 1 - room / self.problem.plan.tolerance, []
        for basin, weight in zip(self.basins, self.weights, strict=True):
            request = replace(basin.ground.request, tolerance=kept * self._tolerance(weight, len(self.basins)))
            steps = {"stricter": basin.stricter(request)} if basin.stricter else {}
            basin = replace(basin, ground=replace(basin.ground, request=request), steps=steps)
            if isinstance(basin.source, Rejection) and not basin.passes:
                steps |= _first_steps(run, rng, basin.ground, self.terrain, basin.mode, None)
            basins.append(replace(basin, steps=steps))
        return replace(self, basins=basins)

    def _nearest(self, run: Runner, piece: Piece) -> Source | None:
        earlier = self.problem.earlier
        if earlier is None or earlier.base.frame is not None or piece.base.frame is not None:
            return None
        assert isinstance(piece.transport, Affine)
        return earlier.sources[np.linalg.norm(piece.transport.whiten(earlier.peaks), axis=1).argmin()]


def _test_of(source: Source) -> tuple[Transport, str, int]:
    return source.piece.transport, source.method, source.tries


def weighed(source: Source, mode: Mode) -> Source:
    """Where there was no time to estimate a mode's mass, its rough one serves."""
    if isinstance(source, Coupled) and np.isnan(source.log_mass):
        return replace(source, mass=(mode.log_mass, np.inf))
    return source


def request_for(problem: Problem, piece: Piece, weight: float, tolerance: float) -> Request:
    plan = problem.plan
    draws, least = weight * plan.expected_draws, 1000 * max(weight, 0.2)
    patience = max(DRAW_WORK * (draws + 2.5 * least), DRAW_GRADIENTS * leap_work(piece) * max(draws, least))
    patience = plan.max_evaluations * leap_work(piece) if plan.max_evaluations else patience
    return Request(
        draws=draws,
        timed_draws=problem.timed_draws,
        tolerance=tolerance,
        patience=max(patience, 1e9),
        pilot=plan.pilot or ("tmcmc" if piece.base.gradient == "numeric" else "hmc"),
        shells=plan.shells,
    )


def _first_steps(run: Runner, rng: Rng, ground: Ground, terrain: Terrain, mode: Mode, earlier: Source | None) -> Steps:
    problem, piece, structure, normal = ground.problem, ground.piece, terrain.structure, ground.piece.transport
    assert isinstance(normal, Affine)
    steps, old = Steps(), earlier and earlier.piece.transport
    if structure and (terrain.axes is not None or piece.share is None):
        same = isinstance(old, Conditional) and np.array_equal(old.partition.hubs, structure.partition.hubs)
        start = old.hub_map if same and isinstance(old, Conditional) else None if terrain.axes is None else mode.bulk
        worth = shells_work(piece, ground.request, 2) - shells_work(piece, ground.request, 1)
        way = conditional_way(piece, structure, start, problem.names, worth, ground.request.tolerance)
        steps["conditional"] = Improving(ground, way, for_chains=True)
    if normal.dense and problem.encloses and problem.plan.pilot != "tmcmc" and is_elliptical(Latent(run, piece), rng):
        steps |= ground.affine_offers(run, Trial(normal, 1.0, Visits.none(piece.base.dim)))
    # A target that has hubs is far from any one normal, though a triangular map may follow a small one.
    far = problem.couples and structure and not structure.tangled and piece.base.dim >= SMALL
    if problem.encloses and (normal.dense or piece.base.dim <= DENSE) and not far:
        dense = normal if normal.dense else Affine.diagonal(normal.loc, normal.scale)
        steps["pilot"] = Pilot(replace(ground, piece=piece.through(dense)))
    elif problem.couples:
        steps["chains"] = ByChains(ground, piece)
    return steps | (_from_earlier(run, rng, ground, earlier) if earlier and problem.plan.automatic else {})


def _from_earlier(run: Runner, rng: Rng, ground: Ground, earlier: Source) -> Steps:
    """An earlier fit's map, measured on this target. A stale one just loses to the others."""
    transport = earlier.piece.transport
    latent, steps = Latent(run, piece := ground.piece.through(transport)), Steps()
    if isinstance(transport, Conditional):
        steps = ground.offers(run, conditional_trial(piece, transport, hub_tails(piece, 1000, run, rng)))
    elif transport.learned:
        probes = Widened.draw(latent, rng, 2000)
        steps = ground.offers(run, trial := Trial(transport, probes.cost(EXCESS), probes=lambda *_: probes))
        if isinstance(transport, Triangular) and (way := triangular_way(piece, trial)):
            steps["triangular"] = Improving(ground, way)
    if isinstance(earlier, Coupled) and ground.problem.couples:
        pool = points_at(latent, earlier.typical[:128])
        if np.isfinite(pool.value).all():
            settings = earlier.chains.settings._replace(long=0, fine=0)
            chains = replace(earlier.chains, piece=piece, pool=pool, fused=False, settings=settings)
            steps["earlier chains"] = ByChains(ground, piece, False, WarmUp(chains))
    return steps
