"""pilot -> transport -> shells, for every mode. One loop goes round until nothing new turns up."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jaxiid.diagnosis.hidden import walls_leak
from jaxiid.diagnosis.rounding import rounding_near
from jaxiid.diagnosis.structure import unsolvable
from jaxiid.diagnosis.wording import TURN_ON_FLOAT64
from jaxiid.execution.errors import SamplingError
from jaxiid.execution.node import Host, Rng
from jaxiid.execution.runner import Runner
from jaxiid.fitting.examiner import Examiner
from jaxiid.fitting.fitted import Fitted
from jaxiid.fitting.hubs import find_routes, locate_hubs, refuse_if_too_large
from jaxiid.fitting.ladder import HOPELESS_COST, Footing, climb
from jaxiid.fitting.outcomes import Enclosed, LeakingWalls, NewModes, Outcome, WrongRoute
from jaxiid.fitting.plan import Plan
from jaxiid.fitting.start import checked_starts, framed, guard_against_deadlock, in_base, locate, plain_base
from jaxiid.fitting.state import State
from jaxiid.fitting.verdict import conclude, refusal
from jaxiid.latent.density import Piece
from jaxiid.latent.host import Latent
from jaxiid.models.model import Model
from jaxiid.pilot.modes import MAX_MODES, shares_of
from jaxiid.pilot.warmup import Visits, warm_up
from jaxiid.shells.attempt import Attempt
from jaxiid.shells.checks import Family
from jaxiid.shells.coverage import Uncovered, uncovered_by_families
from jaxiid.shells.hub_coverage import uncovered_by_hubs
from jaxiid.transport.affine import Affine
from jaxiid.transport.box import Box

SET_UP_WORK, LEAST_SET_UP_BUDGET = 2e12, 5e6  # the default budget: rough nanoseconds, but no fewer evaluations


def set_up(run: Runner, rng: Rng, model: Model, starts: Host, plan: Plan, salt: str) -> Fitted:
    """`starts` are init and then any others, in free coordinates. It turns `run` to float64 if the density needs it."""
    if not plan.seeks_hubs:
        refuse_if_too_large(model.dim)
    plain = plain_base(run, model)
    guard_against_deadlock(run, plain)
    run.ledger.budget = plan.max_evaluations or max(LEAST_SET_UP_BUDGET, SET_UP_WORK / plain.work)
    state = State(
        run=run,
        rng=rng,
        model=model,
        plan=plan,
        starts=starts,
        salt=salt,
        plain=plain,
        base=plain,
        modes=[],
        routes=[None],
    )
    with run.stage("modes"):
        state = replace(state, starts=state.lead(checked_starts, plain, starts, state.decoder))
        if plan.seeks_hubs:
            state = replace(state, routes=state.lead(find_routes, plain, state.starts[0]))
    state = _located(state, use_walls=True)
    if _needs_float64(state):
        run.x64 = True
        with run.settings():
            return set_up(run, rng, replace(model.retraced(), promoted=True), starts, plan, salt)
    return _fit(state)


def repair(run: Runner, rng: Rng, fitted: Fitted, families: list[Family]) -> Fitted:
    """After draws have shown an envelope to be too low. `families` hold the draws' tallies as well."""
    known = {name: getattr(fitted, name) for name in ("model", "plan", "starts", "salt", "base", "modes")}
    plain = plain_base(run, fitted.model)
    state = State(run=run, rng=rng, plain=plain, families=families, routes=[fitted.structure], **known)
    return replace(_fit(state), clipped=fitted.clipped)


def _fit(state: State) -> Fitted:
    while True:
        match _enclose_every_mode(state):
            case NewModes(modes):
                state = replace(state, modes=modes, restarts=state.restarts + 1, families=None)
            case LeakingWalls():
                state = _located(state, use_walls=False)
            case WrongRoute():
                state = _located(replace(state, routes=state.routes[1:]), use_walls=True)
            case Enclosed(attempts, uncovered):
                return conclude(state, attempts, uncovered)


def _needs_float64(state: State) -> bool:
    """Whether the density's rounding would leave too little of the tolerance. A user's map may insist on float32."""
    if state.model.precise is None or state.plan.frame:
        return False
    normal = Affine(state.structure.loc, state.structure.scales) if state.structure else state.modes[0].bulk
    with state.run.stage("checks"):
        return state.lead(rounding_near, Piece(state.base, normal), state.model.precise) > state.plan.tolerance / 2


def _located(state: State, use_walls: bool) -> State:
    """With the base space, and the modes in it."""
    plain, names = state.plain, state.model.layout.coordinate_names
    if state.structure:
        with state.run.stage("modes"):
            modes = state.lead(locate_hubs, plain, state.structure, state.starts, names, state.plan.tolerance)
        return replace(state, base=plain, modes=modes, restarts=0, families=None)
    refuse_if_too_large(plain.dim)
    frame = state.plan.frame and state.plan.frame.bind(state.model.layout)
    with state.run.stage("modes"):
        found = state.lead(locate, plain, frame, state.starts, state.decoder, state.plan.tolerance, use_walls)
    base = framed(plain, frame or found.walls, state.run.devices[0].platform, found.gradient)
    return replace(state, base=base, modes=found.modes, restarts=0, families=None)


def _enclose_every_mode(state: State) -> Outcome:
    if len(state.modes) > MAX_MODES:
        raise SamplingError(
            f"The target has more than {MAX_MODES} modes, which is jaxiid's limit. If they come from "
            "interchangeable labels or signs, break the symmetry, as jaxiid.constraints.ordered does. If they "
            "lie along a ridge, some parameters are not identified: give them proper priors, or remove one."
            + ("" if state.run.x64 else f" Rounding in float32 makes false peaks too. For float64, {TURN_ON_FLOAT64}.")
        )
    outcomes: Iterator[Attempt | Outcome]
    if state.families:
        resumed = zip(state.examiners, map(Attempt.resuming, state.families), strict=True)
        outcomes = (examiner.test(attempt, HOPELESS_COST) for examiner, attempt in resumed)
    else:
        shares = state.lead(lambda run, rng: shares_of(state.mode_space(run), state.modes, rng, state.hubs))
        pieces = (Piece(state.base, mode.bulk, share) for mode, share in zip(state.modes, shares, strict=True))
        outcomes = (_enclose_mode(state, *each) for each in zip(state.examiners, pieces, strict=True))
    attempts: list[Attempt] = []
    for outcome, mode, examiner in zip(outcomes, state.modes, state.examiners, strict=True):
        if not isinstance(outcome, Attempt):
            return outcome
        if state.routes[1:] and not outcome.passes(examiner.tolerance):
            return WrongRoute()
        if not outcome.family or (outcome.cost > HOPELESS_COST and not attempts):  # a light mode may be dear
            raise refusal(state, outcome, mode)
        attempts.append(outcome)
    return _look_outside(state, attempts)


def _enclose_mode(state: State, examiner: Examiner, piece: Piece) -> Attempt | Outcome:
    rng, visits = state.rng.spawn(1)[0], Visits.none(piece.base.dim)
    if not state.structure:
        with state.run.stage("pilot"):
            affine, visits = state.run.lead(lambda run: warm_up(Latent(run, piece), rng, state.pilot))
        piece = piece.through(affine)
    footing = Footing(
        examiner=examiner,
        rng=rng,
        piece=piece,
        visits=visits,
        structure=state.structure,
    )
    if outcome := climb(footing, state.plan.ladder):
        return outcome
    if state.routes[1:]:
        return WrongRoute()
    raise SamplingError(unsolvable(state.hubs, state.model.layout.coordinate_names))


def _look_outside(state: State, attempts: list[Attempt]) -> Outcome:
    """For mass that no envelope covers, which becomes a mode of its own if it can, and for mass behind walls."""
    families, tolerance = [attempt.family for attempt in attempts if attempt.family], state.plan.tolerance

    def probe(run: Runner, rng: Rng) -> Uncovered:
        prior = state.model.prior_points(rng, state.mode_space(run).base.effort.prior_points)
        known = families, state.modes, state.model.layout.groups, in_base(run, state.base, np.r_[state.starts, prior])
        if state.structure:
            return uncovered_by_hubs(run, rng, state.structure, *known, tolerance / 20)
        return uncovered_by_families(run, rng, *known, tolerance / 20)

    passed = all(
        attempt.passes(examiner.tolerance) for attempt, examiner in zip(attempts, state.examiners, strict=True)
    )
    with state.run.stage("checks"):
        uncovered = state.lead(probe)
    if uncovered.component and uncovered.share > tolerance / 2 and passed and state.may_restart:
        return NewModes(sorted([*state.modes, uncovered.component], key=lambda mode: -mode.log_mass))
    if isinstance(state.base.frame, Box) and state.lead(walls_leak, state.plain, families):
        return LeakingWalls()
    return WrongRoute() if state.routes[1:] and uncovered.share > tolerance else Enclosed(attempts, uncovered)
