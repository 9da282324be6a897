"""Draw a model and its parameters together, from the envelopes of several fitted models.

A model is picked in proportion to its prior times the mass of its envelope, and picked afresh after a rejection. So
no estimated evidence enters the draws, just as no estimated mass does among shells and modes.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from jaxiid.execution.errors import SamplingError
from jaxiid.execution.node import Host
from jaxiid.execution.runner import Runner
from jaxiid.execution.seeds import Seed
from jaxiid.fitting.drawing import MAX_REPAIRS, draw_budget
from jaxiid.fitting.fitted import Fitted
from jaxiid.fitting.setup import repair
from jaxiid.methods.rejection import rejection_draws
from jaxiid.methods.stream import Draws, interleave


class DrawnAcross(NamedTuple):
    models: Host  # the number of each draw's model
    draws: list[Draws]  # of each model, in that order
    tested: list[Fitted]  # with what the proposals showed


def draw_across(run: Runner, models: list[Fitted], log_priors: Host, count: int, seed: Seed) -> DrawnAcross:
    """If the draws show that an envelope which had passed is too low, it is raised and they are all made afresh."""
    run.ledger.budget = max(draw_budget(fitted, count) for fitted in models)
    # Rejection serves every model here, so the error of the shells' masses plays no part.
    models = [replace(fitted, masses=None, plan=replace(fitted.plan, method="rejection")) for fitted in models]
    for attempt in range(MAX_REPAIRS + 1):
        drawn = _draw_once(run, models, log_priors, count, seed.child(attempt))
        failed = [n for n, m in enumerate(models) if m.tv_error <= m.plan.tolerance < drawn.tested[n].tv_error]
        if attempt == MAX_REPAIRS or not failed:
            break
        try:
            for n in failed:
                with (alone := replace(run, x64=models[n].x64)).settings():
                    rng = seed.child(MAX_REPAIRS + 1, attempt, n).rng()
                    models[n] = repair(alone, rng, models[n], drawn.tested[n].families)
        except SamplingError:
            break  # flagged draws are of more use than none
    return drawn


def _draw_once(run: Runner, models: list[Fitted], log_priors: Host, count: int, seed: Seed) -> DrawnAcross:
    families = [list(fitted.families) for fitted in models]
    sources = [(m, n) for m, some in enumerate(families) for n in range(len(some)) if log_priors[m] > -np.inf]
    log_rates = np.array([log_priors[m] + families[m][n].envelope.log_weight for m, n in sources])
    log_masses = np.array([log_priors[m] + families[m][n].log_mass for m, n in sources])
    cost = np.exp(logsumexp(log_rates) - logsumexp(log_masses))
    if count * cost > run.ledger.budget - run.ledger.spent:
        raise SamplingError(
            f"{count:,} draws would take about {count * cost:.2g} evaluations, which is over the budget. Ask for less, "
            "or fit the models again with a larger expected_draws or max_evaluations."
        )
    made: list[list[Draws]] = [[] for _ in sources]

    def stream(source: int, expected: float) -> Iterator[Draws]:
        """Models differ in their rows, so those wait here, and only the source's number is merged."""
        m, n = sources[source]
        alone = replace(run, x64=models[m].x64)
        blocks = rejection_draws(alone, families[m][n], seed.child(source + 1), expected, models[m].decoder.rows)
        while True:
            with alone.settings():
                draws, tally = next(blocks)
            families[m][n] = replace(families[m][n], tally=families[m][n].tally + tally)
            made[source].append(draws)
            yield draws._replace(rows=np.full(len(draws.rows), source))

    streams, order, left = [stream(*pair) for pair in enumerate(count * softmax(log_masses))], [], count
    with run.stage("draws", count):
        for merged in interleave(streams, log_rates, True, seed.child(0)):
            order.append(merged.rows[:left])
            run.progress.advance(len(order[-1]))
            if not (left := left - len(order[-1])):
                break
    chosen, owners = np.concatenate(order), np.array([m for m, _ in sources])
    draws = []
    for m, fitted in enumerate(models):
        parts = [Draws.joined(made[s]).take(slice((chosen == s).sum())) for s in np.flatnonzero(owners == m)]
        places = np.argsort(np.argsort(chosen[owners[chosen] == m], kind="stable"))
        draws.append(
            Draws.joined(parts).take(places)
            if parts
            else Draws(np.zeros((0, fitted.model.output_size)), *np.zeros((3, 0)))
        )
    return DrawnAcross(owners[chosen], draws, [replace(m, families=f) for m, f in zip(models, families, strict=True)])
