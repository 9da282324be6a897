"""Fit data sets: in batches, through the rounds; or one that is odd, through the whole loop."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxiid.batches.course import MAX_DIMENSION, course, rehearse
from jaxiid.batches.gathering import followed
from jaxiid.batches.turns import Lane, OddError, Rounds
from jaxiid.diagnosis.audit import audit_points, derived_fault
from jaxiid.execution import OutOfTimeError, PyTree, Runner, SamplingError, Seed
from jaxiid.execution.ledger import Deadline, Ledger
from jaxiid.execution.progress import Progress
from jaxiid.fitting.fitted import Fitted
from jaxiid.fitting.plan import Plan
from jaxiid.many.study import Member, Study
from jaxiid.models.audit import extremes
from jaxiid.results.assessment import assess
from jaxiid.results.result import Result
from jaxiid.sampler import sampled

MAX_DATA = 2**20  # numbers, since a program holds a copy of them for each task
CLEAR_MARGIN = 12.0  # at the outermost draws. Nearer to a bound than this, the loop measures what rounding loses


def suits_batches(plan: Plan) -> bool:
    return plan.automatic and plan.method in (None, "rejection") and plan.pilot is None and plan.starts is None


def in_batches(
    run: Runner, study: Study, numbers: Sequence[int], plan: Plan, seed: Seed
) -> Iterator[tuple[int, Result | None]]:
    """Each number as its data set is done, with None if that is odd."""

    def attempt(number: int) -> Rounds[tuple[int, Result | None]]:
        ledger = Ledger(plan.max_evaluations or np.inf)
        own = replace(run, ledger=ledger, costs={}, threads=None, progress=Progress(False))
        try:
            member = study.member(study.datasets[number])
        except Exception:  # the loop meets it again, and names it
            return number, None
        large = member.model.dim > MAX_DIMENSION or sum(a.size for a in member.base.density.data) > MAX_DATA
        if large or member.base.gradient == "numeric":
            return number, None
        if number == numbers[0] and not member.base.graph.calls_back:
            run.meanwhile(functools.partial(rehearse, member.base))
        try:
            return number, (yield from _result(own, member, plan, seed.child(number).salted(member.salt)))
        except OutOfTimeError:
            raise
        except (OddError, SamplingError, ValueError):  # a factorisation, or Stan's generated quantities
            return number, None

    return followed(run, map(attempt, numbers))


def _result(run: Runner, member: Member, plan: Plan, seed: Seed) -> Rounds[Result]:
    (model, base, start, salt), count = member, int(plan.expected_draws)
    couples = plan.may_couple and not base.graph.calls_back  # the chains are one compiled loop
    lane = Lane(run, seed.rng(), base, model.layout.groups, plan.tolerance, count, couples)
    ending, peak = yield from course(lane, start)
    fitted = Fitted(
        model=model,
        plan=plan,
        x64=True,
        transport=ending.source.piece.transport.name,
        peaks=peak[None],
        sources=[ending.source],
        outside=ending.outside,
        rounding=ending.rounding,
        salt=salt,
        starts=start[None],
        costs=run.costs,
    )
    x, value, decoder = ending.x[:count], ending.value[:count], fitted.decoder
    every = np.asfortranarray(ending.x)  # NumPy is slow to go down short rows
    few = extremes(every, ending.value, np.inf)
    margins = decoder.margins(every[np.r_[every.argmin(0), every.argmax(0)]])
    cramped = not all((margin > CLEAR_MARGIN).all() for margin in margins.values())
    if cramped or audit_points(decoder, ending.x[few], ending.value[few]) or derived_fault(model, peak):
        raise OddError
    rows, log_det = decoder.rows(x, seed.child(0))
    if not (report := assess(fitted, count, ending.source.cost, 0.0, None)).reliable:
        raise OddError
    return Result(model.unpack(rows), value - log_det, report, model.observations)


def by_loop(run: Runner, study: Study, number: int, init: PyTree, seed: Seed, reuse: Any) -> Result | str:
    """Its result, or else why it has none."""
    run.charge(0)
    own = replace(run, ledger=Ledger(np.inf), costs={}, deadline=Deadline(run.deadline.at))
    try:
        given, plan = study.alone(study.datasets[number])
        result = sampled(own, given, init, int(plan.expected_draws), plan, seed.child(number), reuse)
        return replace(result, _fitted=None)
    except Exception as error:  # the user's code may raise anything at one data set's values
        plain = isinstance(error, SamplingError | ValueError)
        return getattr(error, "result", None) or (str(error) if plain else f"{type(error).__name__}: {error}")
