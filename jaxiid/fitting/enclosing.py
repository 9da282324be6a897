"""On one route: find the modes and enclose each in shells. One loop goes round until nothing new turns up."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jaxiid.chains.warmup import Visits
from jaxiid.diagnosis.failures import too_many_modes
from jaxiid.diagnosis.hidden import walls_leak
from jaxiid.envelope.attempt import Attempt
from jaxiid.execution.errors import SamplingError
from jaxiid.execution.node import Rng
from jaxiid.execution.runner import Runner
from jaxiid.fitting.start import framed, in_base
from jaxiid.fitting.state import State
from jaxiid.fitting.verdict import Enclosed, refusal
from jaxiid.ladder.climb import HOPELESS_COST, Footing
from jaxiid.ladder.route import Known
from jaxiid.latent.density import Piece
from jaxiid.maps.box import Box
from jaxiid.modes.outside import Uncovered
from jaxiid.modes.search import MAX_MODES, NewModes, shares_of
from jaxiid.sources.rejection import Rejection


class LeakingWalls:
    """There is density behind a bound that the pilot took for a wall."""


def enclosed_target(state: State) -> Enclosed:
    while True:
        match _enclose_every_mode(state):
            case NewModes(modes):
                state = replace(state, modes=modes, restarts=state.restarts + 1, resumed=None)
            case LeakingWalls():
                state = located(state, use_walls=False)
            case Enclosed() as enclosed:
                return enclosed


def located(state: State, use_walls: bool) -> State:
    """With the base space, and the modes in it."""
    with state.run.stage("modes"):
        found = state.lead(state.route.locate, state.target, use_walls)
    base = framed(state.target.plain, state.target.frame or found.walls, state.run.devices[0].platform, found.gradient)
    return replace(state, base=base, modes=found.modes, restarts=0, resumed=None)


def _enclose_every_mode(state: State) -> Enclosed | NewModes | LeakingWalls:
    if len(state.modes) > MAX_MODES:
        raise SamplingError(too_many_modes(state.run.x64))
    attempts: list[Attempt] = []
    for outcome, mode in zip(_attempts(state), state.modes, strict=True):
        if isinstance(outcome, NewModes):
            return outcome
        if not outcome.family or (outcome.cost > HOPELESS_COST and not attempts):  # a light mode may be expensive
            raise refusal(state, outcome, mode)
        attempts.append(outcome)
    return _look_outside(state, attempts)


def _attempts(state: State) -> Iterator[Attempt | NewModes]:
    """For each mode in turn."""
    if state.resumed:
        for examiner, source in zip(state.examiners, state.resumed, strict=True):
            attempt = source.resumed()
            assert attempt
            yield examiner.test(attempt, HOPELESS_COST)
        return
    route, base = state.route, state.base
    shares = state.lead(lambda run, rng: shares_of(route.mode_space(run, base), state.modes, rng, route.axes))
    for examiner, mode, share in zip(state.examiners, state.modes, shares, strict=True):
        piece, rng = Piece(base, mode.bulk, share), state.rng.spawn(1)[0]
        footing = Footing(examiner=examiner, rng=rng, piece=piece, visits=Visits.none(base.dim))
        yield route.climb(footing, state.plan.ladder, state.model.layout.coordinate_names)


def _look_outside(state: State, attempts: list[Attempt]) -> Enclosed | NewModes | LeakingWalls:
    """For mass that no envelope covers, which becomes a mode of its own if it can, and for mass behind walls."""
    families, tolerance = [attempt.family for attempt in attempts if attempt.family], state.plan.tolerance

    def probe(run: Runner, rng: Rng) -> Uncovered:
        prior = state.model.prior_points(rng, state.route.mode_space(run, state.base).base.effort.prior_points)
        points = in_base(run, state.base, np.r_[state.target.starts, prior])
        return state.route.look_outside(
            run, rng, Known(families, state.modes, state.model.layout.groups, points, tolerance / 20)
        )

    passed = all(
        attempt.passes(examiner.tolerance) for attempt, examiner in zip(attempts, state.examiners, strict=True)
    )
    with state.run.committed() if passed else contextlib.nullcontext():
        with state.run.stage("checks"):
            uncovered = state.lead(probe)
        if uncovered.component and uncovered.share > tolerance / 2 and passed and state.may_restart:
            return NewModes(sorted([*state.modes, uncovered.component], key=lambda mode: -mode.log_mass))
        walled = isinstance(state.base.frame, Box)
        if walled and state.lead(walls_leak, state.target.plain, list(map(Rejection, families))):
            return LeakingWalls()
    return Enclosed(state, attempts, uncovered)
