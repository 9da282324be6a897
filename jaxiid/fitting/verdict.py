"""The end of the set-up: look for what the sources' own tests cannot see, and put every failure into words."""

import math
from dataclasses import replace

import numpy as np

from jaxiid.chains.warmup import WarmUp
from jaxiid.diagnosis.audit import audit_sources
from jaxiid.diagnosis.failures import failure, rugged_problem, uncovered_problem
from jaxiid.diagnosis.hidden import hidden_problems
from jaxiid.diagnosis.rounding import rounding_error
from jaxiid.endings.coupling.meetings import Meetings
from jaxiid.endings.coupling.source import Coupled
from jaxiid.endings.error import total
from jaxiid.endings.shells.ending import ByShells
from jaxiid.endings.shells.envelope import Envelope
from jaxiid.endings.shells.masses import estimate_masses
from jaxiid.endings.shells.minorization import Minorization
from jaxiid.endings.shells.rejection import Rejection
from jaxiid.endings.source import Source
from jaxiid.execution import Host, OutOfTimeError, Rng, Runner, SamplingError
from jaxiid.execution.ledger import Deadline
from jaxiid.fitting.fitted import UNFINISHED, Fitted
from jaxiid.fitting.state import Basin, State, weighed
from jaxiid.fitting.steps import ByChains, ByPairs
from jaxiid.latent import Decoder, Piece
from jaxiid.rounds import Latent
from jaxiid.rounds.walk import NEVER
from jaxiid.search.locate import rounding_hint

UNSEARCHED = 0.5  # the mass outside, until the search for modes has ended: another may be as heavy as the first
LAST_SECONDS = 1.0  # for the draws, once the limit has passed
PRESSED = 0.2  # of a time limit. The tests get more than this, so a fit that fails sooner has failed by itself


def concluded(run: Runner, rng: Rng, state: State) -> Fitted:
    sources, plan = state.sources, state.problem.plan
    if all(basin.passes for basin in state.basins) and _fitted(run, state, sources).tv_error > plan.tolerance:
        with run.stage("evidence"), run.within(0.15):  # chains have weighed their modes only roughly
            goals = plan.tolerance / 16 / np.maximum(state.weights * (1 - state.weights), 1e-12)
            draws = 10 * max(plan.expected_draws, 1000)
            sources = [source.reweighed(run, rng, goal, draws) for source, goal in zip(sources, goals, strict=True)]
    fitted = _fitted(run, state, sources)
    shares, decoder, problems = fitted.shares, fitted.decoder, [unfinished := _unfinished(run, state)]
    pressed = run.deadline.used > PRESSED * (run.deadline.at - run.deadline.began)
    with run.stage("checks"), run.within(0.5):
        roundings = [rounding_error(run, rng, source, decoder) for source in sources]
        at_bounds = {n: float(shares @ [each.at_bounds[n] for each in roundings]) for n in roundings[0].at_bounds}
        fitted = replace(fitted, rounding=float(shares @ [each.total for each in roundings]), at_bounds=at_bounds)
        found = hidden_problems(run, rng, sources, shares, decoder, plan.tolerance)
        found += audit_sources(run, sources, decoder)
        found += [rugged_problem(run.x64)] * state.terrain.rugged
        if fitted.tv_error > plan.tolerance:
            found += [unfinished] if pressed else _large_terms(run, state, fitted)
        problems = found if (state.terrain.explored and not state.late) or unfinished in found else [*found, unfinished]
    if plan.method == "minorization":
        families = [source.family for source in sources if isinstance(source, Rejection)]
        with run.stage("masses"):
            goal = max(0.85 * (plan.tolerance - fitted.tv_error), 0.25 * plan.tolerance)
            masses = estimate_masses(run, rng, families, goal)
        fitted = replace(fitted, sources=Minorization.of(families, masses, bool(plan.shells)))
    return replace(fitted, problems=tuple(problems)).with_books(run)


def cut_short(run: Runner, rng: Rng, state: State, stop: BaseException) -> Fitted:
    """From any state, with next to no more work. A mode that has no tested source gets chains of one move."""
    late = isinstance(stop, OutOfTimeError)
    cause = _unfinished(run, state) if late else "The fit was stopped before its checks were made."
    run.abandon_jobs()
    run.ledger.budget = np.inf
    with run.settings():
        modes = [basin.mode for basin in state.basins] or state.terrain.modes[:1]
        sources = [basin.source or _untested(run, rng, basin.ground.piece, basin) for basin in state.basins]
        sources = sources or [_untested(run, rng, Piece(state.terrain.base, state.terrain.normal(run, modes[0])), None)]
        fitted = replace(_fitted(run, state, list(map(weighed, sources, modes))), problems=(cause,))
    if late:
        run.deadline = Deadline.after(LAST_SECONDS)
    return fitted


def _unfinished(run: Runner, state: State) -> str:
    """The forecast is at the pace so far. Until the modes are found, most of the work lies ahead."""
    ahead = sum(basin.ahead for basin in state.basins) / (run.ledger.work + 1e8) if state.basins else 2.0
    return (
        f"{UNFINISHED} Without it, the call would take about {math.ceil(run.deadline.used * (1.2 + ahead)):,} seconds "
        "or more. Pass this as reuse= to carry on from it."
    )


def _untested(run: Runner, rng: Rng, piece: Piece, basin: Basin | None) -> Coupled:
    steps = [step.warmed if isinstance(step, ByPairs) else step for step in (basin.steps.values() if basin else ())]
    warmed = [step.warm for step in steps if isinstance(step, ByChains) and step.warm]
    chains = max(warmed, key=lambda warm: warm.windows) if warmed else WarmUp.starting(run, rng, piece)
    short = replace(chains.chains.for_few(128), settings=chains.chains.settings._replace(leaps=1, period=NEVER))
    return Coupled.of(short, Meetings.none(piece.base.dim), (np.nan, np.inf))


def _fitted(run: Runner, state: State, sources: list[Source]) -> Fitted:
    problem, terrain = state.problem, state.terrain
    modes, frame = [basin.mode for basin in state.basins] or terrain.modes[:1], terrain.base.frame
    found, unfitted = state.outside[0] if state.outside else 0.0, sum(state.unfitted.values())
    names = sorted({source.piece.transport.name for source in sources})
    names = [f"{frame.name} + {name}" for name in names] if frame else names
    return Fitted(
        model=problem.model,
        plan=replace(problem.plan, starts=None),
        x64=run.x64,
        transport=f"{frame.name} (given)" if frame and len(sources) == 1 and problem.plan.frame else ", ".join(names),
        hubs=terrain.structure,
        modes=modes,
        peaks=terrain.peaks(run, modes),
        sources=sources,
        outside=found if terrain.explored and not terrain.rugged else max(found, UNSEARCHED, unfitted),
        rounding=state.rounding,
        salt=problem.salt,
        starts=problem.starts,
    ).with_books(run)


def _large_terms(run: Runner, state: State, fitted: Fitted) -> list[str]:
    """Where among the parameters the terms lie that have a place: the mass outside, and the worst failed test."""
    errors, found = fitted.errors, list[str]()
    # To chains that do not meet anyway, any place seems to lie outside.
    apart = errors.get("meetings", 0.0) * (not all(basin.passes for basin in state.basins))
    if errors["outside"] > max(fitted.tv_error / 4, apart) and state.outside and len(state.outside[1]):
        found.append(uncovered_problem(state.outside[1], state.problem.names))
    worst = int(np.argmax(fitted.shares * [total(source.errors) for source in fitted.sources]))
    source, basin = fitted.sources[worst], state.basins[worst]
    passed = total(source.errors) <= basin.ground.request.tolerance
    if passed or state.terrain.rugged or max(errors, key=errors.__getitem__) == "rounding":
        return found
    if state.passed and state.passed.outside and not found:  # the fit failed in taking that mass in
        found.append(uncovered_problem(state.passed.outside[1], state.problem.names))
    if isinstance(source, Coupled):
        return [*found, source.failure(state.problem.names)]
    assert isinstance(source, Rejection)
    breaches = source.family.tally.highest(16)
    return [*found, _explained(run, state, basin, source.family.envelope, np.r_[source.typical, breaches])]


def _explained(run: Runner, state: State, basin: Basin, envelope: Envelope, points: Host) -> str:
    latent, problem = Latent(run, envelope.piece), state.problem
    decoder = Decoder(problem.model, latent.base)
    return failure(latent, envelope, points, basin.mode, decoder, problem.plan.transport is not None)


def refusal(run: Runner, state: State, basin: Basin) -> SamplingError:
    """For a mode from which no draws can be made."""
    laid = [step for step in basin.steps.values() if isinstance(step, ByShells) and step.envelope]
    if not laid or not (envelope := (best := min(laid, key=lambda step: step.cost)).envelope):
        unexplained = "No envelope fits: next to none of its proposals is accepted."
        return SamplingError(str(basin.errors[0]) if basin.errors else unexplained)
    rng, visits = np.random.default_rng(0), best.trial.visits
    points = visits.points if visits and len(visits.points) else rng.standard_normal((256, envelope.geometry.dim))
    opening = f"One draw would take about {best.cost:.0e} evaluations." if best.cost > 100 else "No envelope fits."
    return SamplingError(f"{opening} {_explained(run, state, basin, envelope, points)}{rounding_hint(basin.mode)}")
