"""The set-up: one loop, from a model to a tested source of draws for each of its modes."""

from dataclasses import replace
from typing import cast

import numpy as np

from jaxiid.diagnosis.rounding import rounding_near
from jaxiid.endings.coupling.source import Coupled
from jaxiid.endings.shells.ending import ByShells
from jaxiid.endings.shells.rejection import Rejection
from jaxiid.endings.step import Step, Taken
from jaxiid.execution import OutOfTimeError, Rng, Runner, SamplingError, StoppedError
from jaxiid.fitting.exploring import explored, rough_terrain
from jaxiid.fitting.fitted import Fitted
from jaxiid.fitting.problem import Problem
from jaxiid.fitting.ranks import Outcome, led
from jaxiid.fitting.revision import best_of, may_restart, searched, with_terrain
from jaxiid.fitting.state import State
from jaxiid.fitting.steps import ByPairs, Map
from jaxiid.fitting.terrain import Terrain, single
from jaxiid.fitting.verdict import concluded, cut_short, refusal
from jaxiid.latent import Piece
from jaxiid.maps import Affine
from jaxiid.search.frames import in_base
from jaxiid.symmetry.copy import Copy
from jaxiid.transports.way import Trial


def set_up(run: Runner, rng: Rng, state: State) -> Outcome:
    """The fit, and whatever stopped it early: Ctrl-C, or a spent budget. It turns `run` to float64 if it must."""
    try:
        while True:
            with run.settings():
                if not state.basins:
                    state = _explore(run, rng, state)
                elif state.basins[0].hopeless and not state.passed:  # no other mode could lift the flag
                    return concluded(run, rng, replace(state, basins=state.basins[:1])), None
                elif turn := _next_turn(run, state):
                    state = _take(run, rng, state, *turn)
                elif state.outside is None and not state.terrain.rugged:  # that is flagged whatever is found
                    state = searched(run, rng, state)
                else:
                    return concluded(run, rng, best_of(state)), None
    except (KeyboardInterrupt, StoppedError) as stop:
        if run.ranks and isinstance(stop, KeyboardInterrupt):
            raise  # the others cannot know
        return cut_short(run, rng, state, stop), None if isinstance(stop, OutOfTimeError) else stop
    except np.linalg.LinAlgError as error:
        raise SamplingError(
            f"A factorisation failed in the search for modes ({error}), since rounding has left the log-density or its "
            "gradient no digits there. Centre and rescale the parameters, or pass an init nearer to the mass."
        ) from error


def _explore(run: Runner, rng: Rng, state: State) -> State:
    """Find the modes, and give each a basin. If float32 would spoil the tolerance, start again in float64."""
    problem, terrain = state.problem, state.terrain
    with run.stage("modes"), run.within(0.4):
        terrain = rough_terrain(run, rng, problem)
        terrain = explored(run, rng, problem, terrain, state.use_walls, state.use_hubs)
    if problem.model.precise and not problem.plan.frame:  # a user's map may insist on float32
        piece = Piece(terrain.base, terrain.normal(run, terrain.modes[0]))
        state = replace(state, rounding=rounding_near(run, rng, piece, problem.model.precise))
        if state.rounding > problem.plan.tolerance / 4:
            run.x64 = True
            with run.settings(), run.regardless():
                model = replace(problem.model.retraced(), promoted=True)
                known = {name: getattr(problem, name) for name in ("salt", "timed_draws", "earlier")}
                return first_state(run, Problem.checked(run, rng, model, problem.starts, problem.plan, **known))
    return state.shared_out(run, rng, terrain)


def _next_turn(run: Runner, state: State) -> tuple[int, str, int] | None:
    """The heaviest mode that has a step worth taking, that step, and how many modes share the time."""
    seconds, ahead = run.seconds_left(), []
    for number, basin in enumerate(state.basins):
        if name := basin.choice(seconds / (len(state.basins) - number)):
            ahead.append((number, name))
        elif not basin.source:
            cut = seconds < np.inf and not (basin.steps or basin.errors)  # its last test had no time for one part
            raise OutOfTimeError if cut else refusal(run, state, basin)
    run.progress.foresee(sum(min(state.basins[number].steps[name].work, 1e12) for number, name in ahead), seconds)
    return (*ahead[0], len(ahead)) if ahead else None


def _take(run: Runner, rng: Rng, state: State, number: int, name: str, sharing: int) -> State:
    basin, taken, work = state.basins[number], None, run.ledger.work
    is_map = isinstance(basin.steps[name], Map)
    try:
        with run.within((0.4 if is_map else 0.95) / sharing):
            taken = basin.steps[name].take(run, rng, basin.past)
    except StoppedError:
        raise
    except (SamplingError, np.linalg.LinAlgError) as error:  # the other steps may serve
        basin, taken = replace(basin, errors=(*basin.errors, error)), Taken()
    if taken is None and (not is_map or len(basin.steps) == 1):
        raise OutOfTimeError
    state = state.with_basin(number, basin.after(name, taken or Taken(), run.ledger.work - work))
    if taken and taken.leads is not None and may_restart(state):
        # A light mode is often a bump on a ridge that the fit will cover, so it waits for the search outside.
        least = state.problem.plan.tolerance * (len(state.basins) == 1)
        with run.stage("modes"), run.within(0.1):
            return with_terrain(run, rng, state, state.terrain.climbed_from(run, rng, taken.leads), least)
    return state


def first_state(run: Runner, problem: Problem) -> State:
    start = in_base(run, problem.base, problem.starts[:1])[0]
    return State(problem, single(problem.base, Affine(start, np.full(len(start), 0.1)), problem.plan.tolerance))


def repaired(run: Runner, rng: Rng, tested: Fitted, afresh: bool = False) -> Fitted:
    """Searched again, and rid of a low envelope that its draws showed; or tested `afresh`."""
    fitted, stop = led(run, tested.model, tested.plan, lambda run: set_up(run, rng, _resumed(run, rng, tested, afresh)))
    if stop:
        raise stop
    problems = tuple(dict.fromkeys((*tested.problems, *fitted.problems)))
    return replace(fitted, clipped=tested.clipped, problems=problems, outside=max(fitted.outside, tested.outside))


def _resumed(run: Runner, rng: Rng, tested: Fitted, afresh: bool) -> State:
    base = tested.base if tested.plan.frame else replace(tested.base, frame=None, copy=Copy())
    problem = Problem(model=tested.model, plan=tested.plan, base=base, starts=tested.starts, salt=tested.salt)
    terrain = Terrain(tested.base, tested.modes, tested.plan.tolerance, tested.hubs)
    state = State(problem, terrain, rounding=tested.rounding).shared_out(run, rng, terrain)
    for number, basin in enumerate(state.basins):
        source = tested.sources[tested.modes.index(basin.mode)].among_models()
        basin, request = replace(basin, steps={}, sources=(source,), tests=source.tries), basin.ground.request
        step: Step | None
        if isinstance(source, Rejection):
            ending = ByShells(source.piece, request, Trial(source.piece.transport, source.cost), source.family.envelope)
            step = ending if afresh else None if basin.passes else ending.raised(source.family, None)
        else:
            step = ByPairs.again(run, basin.ground, cast(Coupled, source)) if afresh else None
        basin = replace(basin, steps={"again": step} if step else {}, sources=basin.sources * (not afresh))
        state = state.with_basin(number, basin)
    return state
