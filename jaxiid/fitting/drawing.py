"""shells -> draws. Every proposal made for a draw also tests the envelope."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from jaxiid.execution.errors import SamplingError
from jaxiid.execution.node import Host, precision
from jaxiid.execution.runner import Runner
from jaxiid.execution.seeds import Seed
from jaxiid.fitting.fitted import Fitted
from jaxiid.fitting.setup import repair
from jaxiid.methods.rejection import rejection_draws
from jaxiid.methods.stream import Draws, interleave
from jaxiid.shells.blocks import PROPOSAL_WORK

MAX_REPAIRS = 2  # an envelope that fails a third time will not be saved by raising it
DRAW_WORK, LEAST_PER_DRAW = 3e11, 200  # the default budget: rough nanoseconds, but no fewer evaluations for each draw


class Drawn(NamedTuple):
    rows: Host  # flat parameters on their natural scale; fewer than were asked for if Ctrl-C arrived
    log_density: Host
    evaluations: int
    chained: int  # draws that a residual chain made
    tested: Fitted  # with what the proposals showed
    interrupted: bool


def draw(run: Runner, fitted: Fitted, count: int, seed: Seed) -> Drawn:
    """If the draws show that an envelope which had passed is too low, it is raised and they are made afresh."""
    tolerance, seed = fitted.plan.tolerance, seed.salted(fitted.salt)
    run.ledger.budget = draw_budget(fitted, count, run.ledger.spent)
    for attempt in range(MAX_REPAIRS + 1):
        drawn = _draw_once(run, fitted, count, seed.child(attempt))
        if (
            drawn.interrupted
            or attempt == MAX_REPAIRS
            or drawn.tested.tv_error <= tolerance
            or fitted.tv_error > tolerance
        ):
            break
        try:
            fitted = repair(run, seed.child(MAX_REPAIRS + 1, attempt).rng(), fitted, drawn.tested.families)
            _check_budget(run, fitted, count)
        except SamplingError:
            break  # flagged draws are of more use than none
    return drawn


def draw_budget(fitted: Fitted, count: int, spent: int = 0) -> float:
    """In evaluations, with those that the same call has `spent` on its set-up."""
    work = max(family.envelope.piece.work for family in fitted.families) + PROPOSAL_WORK
    patience = DRAW_WORK if fitted.tv_error <= fitted.plan.tolerance else DRAW_WORK / 10  # less for poor draws
    return fitted.plan.max_evaluations or spent + max(LEAST_PER_DRAW * count, patience / work)


def _check_budget(run: Runner, fitted: Fitted, count: int) -> None:
    left = run.ledger.budget - run.ledger.spent
    if not count * fitted.cost <= left:
        raise SamplingError(
            f"{count:,} draws would take about {count * fitted.cost:.2g} evaluations ({fitted.cost:.3g} each), and "
            f"the budget has {left:.2g} left. Raise max_evaluations or expected_draws, ask for less, or reparametrise. "
            + " ".join(fitted.problems)
        )


def _draw_once(run: Runner, fitted: Fitted, count: int, seed: Seed) -> Drawn:
    _check_budget(run, fitted, count)
    families, decode = list(fitted.families), fitted.decoder.rows
    if fitted.masses:
        log_rates = np.array([logsumexp(log_masses) for log_masses in fitted.masses.log_masses])
    else:
        log_rates = np.array([family.envelope.log_weight for family in families])
    expected = count * (softmax(log_rates) if fitted.masses else fitted.shares)

    def stream(n: int) -> Iterator[Draws]:
        arguments = seed.child(n + 1), expected[n], decode
        source = (
            fitted.chains[n].draws(run, *arguments) if fitted.masses else rejection_draws(run, families[n], *arguments)
        )
        for draws, tally in source:
            families[n] = replace(families[n], tally=families[n].tally + tally)
            yield draws

    rows, log_density = np.empty((count, fitted.model.output_size), precision()), np.empty(count, precision())
    made = evaluations = chained = 0
    nans_before, interrupted = run.ledger.nan_count, False
    try:
        with run.stage("draws", count):
            for draws in interleave(
                [stream(n) for n in range(len(families))], log_rates, not fitted.masses, seed.child(0)
            ):
                draws = draws.take(slice(count - made))
                end = made + len(draws.rows)
                rows[made:end], log_density[made:end] = draws.rows, draws.log_density
                evaluations, chained = evaluations + int(draws.evaluations.sum()), chained + int(draws.chained.sum())
                made = end
                run.progress.advance(len(draws.rows))
                if made == count:
                    break
    except KeyboardInterrupt:
        interrupted = True
    tested = replace(
        fitted,
        families=families,
        costs=fitted.costs | run.costs,
        nan_count=fitted.nan_count + run.ledger.nan_count - nans_before,
        nan_example=run.ledger.nan_example if fitted.nan_example is None else fitted.nan_example,
    )
    return Drawn(rows[:made], log_density[:made], evaluations, chained, tested, interrupted)
