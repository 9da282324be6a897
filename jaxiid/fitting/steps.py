"""The steps that improve a map, and the two endings that each map is offered to."""

import functools
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from jaxiid.chains.chains import Chains, lane_count
from jaxiid.chains.visits import Visits
from jaxiid.chains.warmup import ARRIVAL, WINDOWS, Examples, WarmUp, tuned
from jaxiid.endings.coupling.ending import Testing, chains_work
from jaxiid.endings.shells.ending import ByShells, shells_work
from jaxiid.endings.step import Request, Step, Taken
from jaxiid.execution import Rng, Runner
from jaxiid.fitting.exploring import DENSE
from jaxiid.fitting.problem import Problem
from jaxiid.latent import Piece, leap_work
from jaxiid.maps import Affine, Identity, Transport
from jaxiid.maps.matching import fit_affine
from jaxiid.maps.radial import Radial
from jaxiid.rounds import Latent
from jaxiid.rounds.walk import Points, Settings
from jaxiid.transports.flow.way import flow_way
from jaxiid.transports.low_rank.fit import fit_low_rank
from jaxiid.transports.tilted.way import tilted_way
from jaxiid.transports.triangular.way import triangular_way
from jaxiid.transports.way import Round, Trial

Steps = dict[str, Step | None]
INVESTED = 6  # chains that have settled warm up for one part in so many of their cost, which betters the map's tails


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

    def offers(self, run: Runner, name: str, trial: Trial, for_chains: bool = True) -> Steps:
        z = np.random.default_rng(0).standard_normal((32, self.piece.base.dim))
        piece, steps = Latent(run, self.piece.through(trial.transport)).at_home(z), Steps()
        if self.problem.encloses:
            steps[f"{name} shells"] = ByShells(piece, self.request, trial)
        if self.problem.couples and for_chains:
            # Rejection's cost grows exponentially with a map's errors, and a chain's only as a power of them.
            steps[f"{name} chains"] = ByChains(self, piece, 2 + np.log(min(trial.cost, 1e12)) / 4, False, optimism=0.5)
        return steps

    def affine_offers(self, run: Runner, trial: Trial) -> Steps:
        """Of the pilot's map: to shells, as the user has shaped it; or to the maps that start from it."""
        plan, piece, affine, steps = self.problem.plan, self.piece, trial.transport, Steps()
        assert isinstance(affine, Affine) and trial.visits
        z, values = trial.visits.points, trial.visits.values
        if plan.transport == "flow" or (plan.automatic and len(z) and piece.base.dim <= DENSE):
            excess = self.request.tolerance / piece.effort.probe_margin
            steps["flow"] = Improving(self, flow_way(piece, trial, self.request.pilot, excess), False)
        if plan.automatic and len(z) and (way := triangular_way(piece, trial)):
            steps["triangular"] = Improving(self, way)
        if plan.automatic and len(z) and piece.base.dim <= DENSE and (way := tilted_way(piece, trial)):
            steps["tilted"] = Improving(self, way, False)
        if isinstance(plan.transport, Radial):
            z, transport = plan.transport.pull_back(z)[0] if len(z) else z, affine @ plan.transport
            values = Latent(run, piece.through(transport)).values(z) if len(z) else values
            trial = Trial(transport, 1.0, Visits(z, values))
        elif plan.frame and piece.share is None:  # shells lie right in the user's space; modes cannot share a centre
            trial = Trial(Affine.identity(piece.base.dim), 1.0, Visits(affine.colour(z), values - affine.log_volume))
        return steps if plan.transport == "flow" else steps | self.offers(run, "affine", trial, False)

    def hoped_chains(self, piece: Piece, leaps: float, map_work: float = 0.0) -> float:
        """The work of chains that forget their starts as soon as any do, in trajectories of so many leaps."""
        settings = Settings(0, leaps, 0, turn=piece.transport.hub_count)
        chains = Chains(piece, settings, Points(0, 0, 0), lane_count(piece), False)
        length = 12 if map_work or piece.transport.learned else 20
        return chains_work(chains, self.for_chains, length) * (1 + map_work / leap_work(piece))


@dataclass(frozen=True, eq=False)
class Improving:
    """The next round of one way to fit a map."""

    ground: Ground
    round: Round
    for_chains: bool = True  # a rough map is soon good enough for them, so only the first round is
    finishing = np.inf

    def outlook(self, spent: float) -> float:
        ground, (price, hope, map_work, _) = self.ground, self.round
        piece, problem = ground.piece.through(Identity()), ground.problem
        map_work /= piece.speed
        by_shells = shells_work(piece, ground.request, hope, map_work) if problem.encloses else np.inf
        by_chains = ground.hoped_chains(piece, 2, map_work) if problem.couples and self.for_chains else np.inf
        return spent + price + min(by_shells, by_chains)

    def take(self, run: Runner, rng: Rng, name: str, improving: bool, failed: int) -> Taken:
        with run.stage("transport"):
            trial, following = self.round.fit(run, rng)
        steps: Steps = {name: following and replace(self, round=following, for_chains=False)}
        return Taken(steps | (self.ground.offers(run, name, trial, name not in ("flow", "tilted")) if trial else {}))


@dataclass(frozen=True, eq=False)
class Pilot:
    """The first windows of the warm-up, which fit a dense normal. The chains that it leaves go on from there."""

    ground: Ground
    hope: float
    finishing = np.inf

    def outlook(self, spent: float) -> float:
        piece, request = self.ground.piece, self.ground.request
        finishing = shells_work(piece, request, self.hope) if self.ground.problem.encloses else 0
        return spent + 1e4 * leap_work(piece) + finishing

    def take(self, run: Runner, rng: Rng, name: str, improving: bool, failed: int) -> Taken:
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
            steps["low-rank"] = ByChains(ground, warm.chains.piece, 2, True, warm if kernel == "hmc" else None)
        return Taken({name: None} | steps)


def _dense_normal(run: Runner, before: Affine, examples: Examples) -> Affine:
    run.charge(0, 2 * examples.points.shape[1] ** 3)
    z = before.whiten(examples.points)
    return before.refined(fit_affine(z, before.on_host(z, None).pull(examples.scores)))


@dataclass(frozen=True, eq=False)
class ByChains:
    """Chains through one map: warmed up, scouted by a few pairs, and tested by many."""

    ground: Ground
    piece: Piece
    leaps: float  # that are hoped for, until the warm-up shows
    refits: bool  # whether the warm-up fits a low-rank map as it goes
    warm: WarmUp | None = None
    testing: Testing | None = None
    optimism: float = 1.0  # by which scouts have shown the warm-up's forecast to fall short

    @property
    def finishing(self) -> float:
        request = self.ground.for_chains
        if self.testing:
            return self.testing.work
        if not (self.warm and self.warm.windows):
            return 1e3 * request.patience
        forecast = chains_work(self.warm.chains, request, self.optimism * self.warm.moves)
        return forecast if self.warm.settled else max(forecast, 0.9 * request.patience)

    def outlook(self, spent: float) -> float:
        warm, request = self.warm, self.ground.for_chains
        if not (warm and warm.windows):
            return spent + self.ground.hoped_chains(self.piece, self.leaps) + self.refits * ARRIVAL * self._refit_work
        forecast = chains_work(warm.chains, request, self.optimism * warm.moves)
        if not warm.settled and not self.testing:
            hope = self.ground.hoped_chains(self.piece, self.leaps)
            return spent + (forecast / 2 if warm.windows > ARRIVAL + 1 else min(forecast, hope))
        may_gain = self.refits and warm.windows < len(WINDOWS) and not (self.testing and self.testing.tries)
        return min(self.finishing, INVESTED * spent + self.finishing / 4) if may_gain else self.finishing

    def take(self, run: Runner, rng: Rng, name: str, improving: bool, failed: int) -> Taken:
        request = self.ground.for_chains
        if improving or not (self.warm and self.warm.windows):
            with run.stage("warm-up"):
                warm = self.warm or WarmUp.starting(run, rng, self.piece)
                refit = functools.partial(self._low_rank, run, warm.windows >= ARRIVAL) if self.refits else None
                steps: Steps = {name: replace(self, warm=warm.window(run, rng, "hmc", refit), testing=None)}
            # The new map may prove worse than one that scouts have measured.
            return Taken(steps | ({f"{name}, {warm.windows}": replace(self, refits=False)} if self.testing else {}))
        with run.stage("warm-up"):
            guess = self.optimism * self.warm.moves
            before = self.testing or Testing.scouting(self.warm.finished(run, rng), request, guess)
        before = before if before.tries else replace(before, failed=failed)
        if not (testing := before.following(run.seconds_left())):
            return Taken({name: None}, before.source(run, rng), functools.partial(self._stricter, before))
        testing = testing.advanced(run, rng)
        if testing.late and before.pairs.done and testing.meetings().patience < before.meetings().shown:  # too young
            before = replace(before, chains=testing.chains, pace=max(before.pace, testing.pace))
            return Taken({name: None}, before.source(run, rng))
        step = replace(self, testing=testing, optimism=min(testing.length, 1e4) / self.warm.moves)
        chains = testing.chains
        steps = {name: step}
        if testing.lingers and not (chains.settings.long or before.lingers or testing.tries):
            crossing = replace(chains, settings=chains.settings._replace(long=1))  # long moves cross a heavy tail
            longer = Testing.scouting(crossing, request, 6 * testing.median)
            steps[f"{name}, long"] = replace(step, refits=False, testing=longer)
        return Taken(steps, chains=(chains, testing.length) if testing.pairs.done else None)

    def _stricter(self, testing: Testing, request: Request) -> "ByChains":
        ground = replace(self.ground, request=request)
        return replace(self, ground=ground, testing=testing.stricter(ground.for_chains))

    @property
    def _refit_work(self) -> float:
        dim = self.piece.base.dim
        return 1e7 + 300 * min(2048 * dim, 2**22) + 3 * min(dim, 640) ** 3

    def _low_rank(self, run: Runner, follow: bool, examples: Examples) -> Transport:
        run.charge(0, self._refit_work)
        masks = self.ground.problem.model.layout.groups
        groups = sum((n * mask for n, mask in enumerate(masks, start=1)), np.zeros(self.piece.base.dim, int))
        work = leap_work(self.piece.through(Identity()))
        return fit_low_rank(run, examples.points, examples.scores, groups, work, follow)
