"""The steps that fit a map, and the two endings that each map is offered to."""

import functools
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from jaxiid.chains.chains import Chains, lane_count, points_at
from jaxiid.chains.visits import Visits
from jaxiid.chains.warmup import ARRIVAL, WINDOWS, Examples, WarmUp, tuned, with_fine_moves, with_finer_moves
from jaxiid.endings.coupling.ending import Testing, chains_work
from jaxiid.endings.coupling.source import Coupled
from jaxiid.endings.shells.ending import ByShells, shells_work
from jaxiid.endings.step import Past, Request, Step, Taken
from jaxiid.execution import Rng, Runner
from jaxiid.fitting.problem import Problem
from jaxiid.latent import Piece, leap_work
from jaxiid.maps import Affine, Identity
from jaxiid.maps.affine import DENSE
from jaxiid.maps.matching import fit_affine
from jaxiid.maps.radial import Radial
from jaxiid.rounds import Latent
from jaxiid.rounds.walk import Points, Settings
from jaxiid.transports.flow.way import flow_way
from jaxiid.transports.low_rank.way import next_window, refit_work
from jaxiid.transports.triangular.way import triangular_way
from jaxiid.transports.way import Round, Trial

Steps = dict[str, Step]
SHORT = 100  # moves in a draw's chain, where all goes well. Through a conditional map a third as many do
MAPS_SHARE = 0.15  # of the patience, which the maps may take, and so may a warm-up
MENDED = 20  # times the median time to meet: a draw's length where no pair sticks


@dataclass(frozen=True, eq=False)
class Ground:
    """One mode's share of the target, through its first normal, and what is asked of it."""

    problem: Problem
    piece: Piece
    request: Request

    @property
    def for_chains(self) -> Request:
        """Among several modes, they leave half of the tolerance for the error of their weights."""
        return replace(self.request, tolerance=self.request.tolerance / (1 + (self.piece.share is not None)))

    def offers(self, run: Runner, trial: Trial) -> Steps:
        z = np.random.default_rng(0).standard_normal((32, self.piece.base.dim))
        piece, steps = Latent(run, self.piece.through(trial.transport)).at_home(z), Steps()
        if self.problem.encloses:
            steps[f"shells: {trial.transport.name}"] = ByShells(piece, self.request, trial)
        if self.problem.couples and trial.transport.hub_count:
            steps["conditional chains"] = ByChains(self, piece, refits=False)
        return steps

    def affine_offers(self, run: Runner, trial: Trial) -> Steps:
        """Of the pilot's map: to shells, as the user has shaped it; or to the maps that start from it."""
        plan, piece, affine, steps = self.problem.plan, self.piece, trial.transport, Steps()
        assert isinstance(affine, Affine) and trial.visits
        z, values = trial.visits.points, trial.visits.values
        if plan.transport == "flow" or (
            plan.automatic and not self.problem.couples and len(z) and piece.base.dim <= DENSE
        ):
            excess = self.request.tolerance / piece.effort.probe_margin
            steps["flow"] = Improving(self, flow_way(piece, trial, self.request.pilot, excess))
        if plan.automatic and len(z) and (way := triangular_way(piece, trial)):
            steps["triangular"] = Improving(self, way)
        if isinstance(plan.transport, Radial):
            z, transport = plan.transport.pull_back(z)[0] if len(z) else z, affine @ plan.transport
            values = Latent(run, piece.through(transport)).values(z) if len(z) else values
            trial = Trial(transport, 1.0, Visits(z, values))
        elif plan.frame and piece.share is None:  # shells lie right in the user's space; modes cannot share a centre
            unit = Affine.diagonal(0 * affine.loc, np.ones(piece.base.dim))
            trial = Trial(unit, 1.0, Visits(affine.colour(z), values - affine.log_volume))
        return steps if plan.transport == "flow" else steps | self.offers(run, trial)

    def least_chains(self, piece: Piece, leaps: float, map_work: float = 0.0) -> float:
        """The work of chains that soon forget their starts, in trajectories of so many leaps."""
        settings = Settings(0, leaps, 0, turn=piece.transport.hub_count)
        chains = Chains(piece, settings, Points(0, 0, 0), lane_count(piece), False)
        length = SHORT / 3 if map_work or piece.transport.hub_count else SHORT
        by_map = 0.7 * map_work / leap_work(piece)  # its factor is held through a trajectory; see `move_work`
        return chains_work(chains, self.for_chains, length) * (1 + by_map)


@dataclass(frozen=True, eq=False)
class Improving:
    """The next round of one way to fit a map."""

    ground: Ground
    round: Round
    for_chains: bool = False  # or else its maps serve only shells

    @property
    def work(self) -> float:
        ground, (price, hope, map_work, _) = self.ground, self.round
        piece, problem = ground.piece.through(Identity()), ground.problem
        map_work /= piece.speed
        by_shells = shells_work(piece, ground.request, hope, map_work) if problem.encloses else np.inf
        by_chains = ground.least_chains(piece, 2, map_work) if problem.couples and self.for_chains else np.inf
        return price + min(by_shells, by_chains)

    def take(self, run: Runner, rng: Rng, past: Past) -> Taken:
        with run.stage("transport"):
            trial, following = self.round.fit(run, rng)
        return Taken(following and replace(self, round=following), trial and self.ground.offers(run, trial))


@dataclass(frozen=True, eq=False)
class Pilot:
    """The first windows of the warm-up, which fit a dense normal. The chains that it leaves go on from there."""

    ground: Ground

    @property
    def work(self) -> float:
        return 1e4 * leap_work(self.ground.piece) + shells_work(self.ground.piece, self.ground.request, 1.3)

    def take(self, run: Runner, rng: Rng, past: Past) -> Taken:
        ground, kernel, dim = self.ground, self.ground.request.pilot, self.ground.piece.base.dim
        with run.stage("pilot"):
            warm, change = WarmUp.starting(run, rng, ground.piece), np.inf
            while warm.windows < 2 or (change > 0.15 and warm.windows < (ARRIVAL if ground.problem.couples else 8)):
                before = cast(Affine, warm.chains.piece.transport)
                warm = warm.window(run, rng, kernel, functools.partial(_dense_normal, run, before))
                after = warm.chains.piece.transport
                assert isinstance(after, Affine) and warm.examples
                stretches = np.linalg.svdvals(before.whiten(before.loc + after.scale.T))
                change = abs(np.log(stretches)).max() - 0.5 * (dim / len(warm.examples.points)) ** 0.5
            trail, at, settings = tuned(run, rng, warm.chains, 8 + dim // 64, 12, kernel)
            visits = Visits(*Points.joined(trail)[:2])
            warm = replace(warm, chains=replace(warm.chains, settings=settings, pool=at))
        # The log of a draw's cost is a normal's 3.5 deviations times the roughness, and more for heavier tails.
        steps = ground.affine_offers(run, Trial(after, np.exp(4.5 * min(visits.roughness, 10)), visits))
        if ground.problem.couples:
            steps["chains"] = ByChains(ground, warm.chains.piece, warm=warm if kernel == "hmc" else None)
        return Taken(offers=steps)


Map = Pilot | Improving  # the steps that fit one


def _dense_normal(run: Runner, before: Affine, examples: Examples) -> Affine:
    run.charge(0, 2 * examples.points.shape[1] ** 3)
    z = before.whiten(examples.points)
    return before.refined(fit_affine(z, before.on_host(z, None).pull(examples.scores)))


@dataclass(frozen=True, eq=False)
class ByChains:
    """Chains through one map. They warm up a window at a time until they settle, and a few pairs then scout them."""

    ground: Ground
    piece: Piece
    refits: bool = True  # whether the warm-up fits a low-rank map as it goes
    warm: WarmUp | None = None
    stuck: Testing | None = None  # earlier pairs, of which a few lingered
    windows: int = ARRIVAL + 4  # the fewest, if it refits: the first maps seldom see which scales the others follow
    until: float = 0.0  # the seconds that are left when the warm-up must end
    spent: float = 0.0  # work

    @property
    def work(self) -> float:
        if stuck := self.stuck:
            return chains_work(stuck.chains, stuck.request, MENDED * stuck.median, stuck.failed + stuck.tries)
        if self.warm and self.warm.arrived:  # a map that is still being refitted may yet cut the length
            return chains_work(self.warm.chains, self.ground.for_chains, SHORT if self.refits else self.warm.moves / 2)
        dim = self.piece.base.dim * self.refits  # no map of so low a rank follows many coordinates closely
        leaps = min(2 + 2 * self.refits + dim / 50, 20)
        return self.ground.least_chains(self.piece, leaps) + 2 * ARRIVAL * refit_work(dim)

    def take(self, run: Runner, rng: Rng, past: Past) -> Taken:
        with run.stage("warm-up"):
            work, most = run.ledger.work, MAPS_SHARE * self.ground.request.patience
            until, warm = self.until or 0.6 * run.seconds_left(), self.warm or WarmUp.starting(run, rng, self.piece)
            arrays = self.ground.problem.model.layout.groups
            warm = next_window(run, rng, warm, arrays) if self.refits else warm.window(run, rng, "hmc", None)
            step = replace(self, warm=warm, until=until, spent=self.spent + run.ledger.work - work)
            ends = (warm.settled and warm.windows >= self.windows * self.refits) or (warm.arrived and step.spent > most)
            if not ends and run.seconds_left() >= until:
                return Taken(step)
            chains = warm.finished(run, rng)
        chains = replace(chains, settings=with_fine_moves(chains.settings)) if self.stuck else chains
        return ByPairs(step, Testing.scouting(chains, self.ground.for_chains, 2 * warm.moves)).scouted(run, rng, past)


@dataclass(frozen=True, eq=False)
class OtherMoves:
    """For chains of which a few pairs linger, through the same map."""

    lingering: "ByPairs"
    settings: Settings

    @property
    def _scouts(self) -> Testing:
        before = self.lingering.testing
        return Testing.scouting(replace(before.chains, settings=self.settings), before.request, MENDED * before.median)

    @property
    def work(self) -> float:
        return self._scouts.work

    def take(self, run: Runner, rng: Rng, past: Past) -> Taken:
        return replace(self.lingering, testing=self._scouts).scouted(run, rng, past)


@dataclass(frozen=True, eq=False)
class ByPairs:
    """The test of warmed chains. It offers the remedies if the slowest pairs put reliable draws out of reach; and at
    its end, since the search may yet find mass that they miss."""

    warmed: ByChains
    testing: Testing
    offered: bool = False

    @classmethod
    def again(cls, run: Runner, ground: Ground, source: Coupled) -> "ByPairs":
        chains = replace(source.chains, pool=points_at(Latent(run, source.piece), source.chains.pool.z))
        scouts = Testing.scouting(chains, ground.for_chains, source.meetings.length)
        return cls(ByChains(ground, source.piece, warm=WarmUp(chains)), scouts, True)

    @property
    def work(self) -> float:
        return self.testing.work

    def scouted(self, run: Runner, rng: Rng, past: Past) -> Taken:
        scouts = replace(self.testing, failed=past.tests).advanced(run, rng)
        taken, name = self._reached(scouts), f"pairs: {scouts.chains.piece.transport.name}, {scouts.chains.settings}"
        return Taken(offers={**(taken.offers or {}), name: taken.following})

    def take(self, run: Runner, rng: Rng, past: Past) -> Taken:
        before = self.testing if self.testing.tries else replace(self.testing, failed=past.tests)
        if before.overlooks(run, rng, past.sighted):
            return Taken(offers=self._remedies(before))
        if not (testing := before.following(run.seconds_left())):
            return Taken(offers=self._remedies(before), source=before.source(run, rng), stricter=self._stricter)
        testing = testing.advanced(run, rng)
        if testing.late and before.pairs.done and testing.meetings().patience < before.meetings().shown:  # too young
            return Taken(source=replace(before, chains=testing.chains, pace=testing.pace).source(run, rng))
        return self._reached(testing)

    def _reached(self, testing: Testing) -> Taken:
        stuck = testing.work > testing.request.patience
        step = replace(self, testing=testing, offered=self.offered or stuck)
        return Taken(step, self._remedies(testing) if stuck else {}, tests=testing.failed + testing.tries)

    def _remedies(self, testing: Testing) -> Steps:
        if self.offered or self.warmed.stuck:
            return {}
        step, settings, offers = replace(self, testing=testing, offered=True), testing.chains.settings, Steps()
        offers["finer moves"] = OtherMoves(step, with_finer_moves(settings))
        offers["long moves"] = OtherMoves(step, with_fine_moves(settings)._replace(long=1))
        if self.warmed.refits and (windows := cast(WarmUp, self.warmed.warm).windows + 2) <= len(WINDOWS):
            offers["refitted chains"] = replace(self.warmed, stuck=testing, windows=windows, until=0.0)
        return offers

    def _stricter(self, request: Request) -> "ByPairs":
        return replace(self, testing=self.testing.stricter(replace(self.warmed.ground, request=request).for_chains))
