"""Fit data sets: by the short policy, a few in each job; or one that is odd, through the whole loop."""

import contextlib
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from jaxiid.diagnosis.audit import derived_fault
from jaxiid.execution import Host, OutOfTimeError, PyTree, Runner, SamplingError, Seed
from jaxiid.execution.ledger import Deadline, Ledger
from jaxiid.fitting.plan import Plan
from jaxiid.fitting.problem import Problem
from jaxiid.fitting.short import MAX_DIMENSION, OddError, short_fit
from jaxiid.many.gathering import side_by_side
from jaxiid.many.study import Member, Study
from jaxiid.results.result import Result
from jaxiid.sampler import drawn, sampled

MAX_DATA = 2**20  # numbers, since a GPU holds those of every data set that is under way
IN_A_JOB = 4  # data sets, where they are not gathered. Their times even out, and Ctrl-C loses little

Outcome = Result | list[Host]  # or else it is odd, and these are the places where mass was seen


def suits_short_policy(plan: Plan) -> bool:
    return plan.automatic and plan.method in (None, "rejection") and plan.pilot is None and plan.starts is None


def shortly(run: Runner, study: Study, numbers: Sequence[int], plan: Plan, seed: Seed) -> Iterator[tuple[int, Outcome]]:
    """Each data set's number and outcome, until the time is up."""

    def fit(own: Runner, numbered: tuple[int, Member]) -> dict[int, Outcome]:
        number, member = numbered
        with contextlib.suppress(OutOfTimeError):
            return {number: _outcome(own, member, plan, seed.child(number).salted(member.salt))}
        return {}

    def job(alone: Runner, some: Sequence[int]) -> dict[int, Outcome]:
        alone = replace(alone, threads=None)
        members = [(n, member) for n in some if (member := _member(alone, study, n))]
        found: dict[int, Outcome] = {number: [] for number in set(some).difference(dict(members))}
        for _, group in itertools.groupby(members, lambda numbered: numbered[1].base.graph):
            base = (alike := list(group))[0][1].base
            if base.course.slots > 1:
                outcomes = side_by_side(alone, fit, alike, [member.base.density for _, member in alike])
            else:
                outcomes = [fit(alone, numbered) for numbered in alike]
            found.update(pair for outcome in outcomes for pair in outcome.items())
        return found

    size = run.course.slots if run.course.slots > 1 else IN_A_JOB
    for found in run.jobs(job, [numbers[first : first + size] for first in range(0, len(numbers), size)]):
        yield from found.items()


def _member(run: Runner, study: Study, number: int) -> Member | None:
    """If it suits the short policy."""
    run.charge(0)  # each new shape takes seconds to trace
    try:
        member = study.member(number)
    except Exception:  # the loop meets it again, and names it
        return None
    large = member.model.dim > MAX_DIMENSION or sum(a.size for a in member.base.density.data) > MAX_DATA
    return None if large or member.base.gradient == "numeric" else member


def _outcome(run: Runner, member: Member, plan: Plan, seed: Seed) -> Outcome:
    model, base, start, salt = member
    run = replace(run, ledger=Ledger(plan.max_evaluations or float("inf")), costs={})
    try:
        fitted = short_fit(run, seed.rng(), Problem(model=model, plan=plan, base=base, starts=start[None], salt=salt))
        result = drawn(replace(run, deadline=Deadline()), fitted, int(plan.expected_draws), seed.child(0))
        sound = result.report.reliable and not derived_fault(model, fitted.peaks[0])
        return replace(result, _fitted=None) if sound else []
    except OddError as odd:
        return odd.places
    except OutOfTimeError:
        raise
    except Exception:  # the user's code may raise anything. The loop meets it again, and names it
        return []


def by_loop(
    run: Runner, study: Study, number: int, init: PyTree, seed: Seed, reuse: Any, seen: list[Host]
) -> Result | str:
    """Its result, or else why it has none. Its search also sets out from the places where mass was `seen`."""
    run.charge(0)
    own = replace(run, ledger=Ledger(float("inf")), costs={}, deadline=replace(run.deadline))
    try:
        given, plan = study.alone(study.datasets[number])
        result = sampled(own, given, init, int(plan.expected_draws), plan, seed.child(number), reuse, seen)
        return replace(result, _fitted=None)
    except Exception as error:  # the user's code may raise anything at one data set's values
        plain = isinstance(error, SamplingError | ValueError)
        return getattr(error, "result", None) or (str(error) if plain else f"{type(error).__name__}: {error}")
