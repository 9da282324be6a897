"""sources -> draws, of one model or of several. Every proposal made for a draw also tests its envelope.

The modes of all the models are one list of sources. One is picked by its model's prior times its rate, and picked
afresh after a rejection. So under rejection no estimated mass or evidence enters the draws.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from jaxiid.diagnosis.audit import AUDITED, audit_points
from jaxiid.drawing.merging import interleave
from jaxiid.endings.source import Draws
from jaxiid.execution import Host, OutOfTimeError, Runner, SamplingError, Seed, StoppedError
from jaxiid.execution.ledger import Deadline, Ledger
from jaxiid.fitting.fitted import Fitted
from jaxiid.fitting.loop import repaired
from jaxiid.latent import proposal_work

MAX_REPAIRS = 2  # an envelope that fails a third time will not be saved by raising it
DRAW_WORK, LEAST_PER_DRAW = 3e11, 200  # the default budget: rough nanoseconds, but no fewer evaluations for each draw
AUDITED_DRAWS, AUDITED_NUMBERS = 10_000, 2**22  # the first so many are searched for the extremes to audit


class Made:
    """One model's draws so far. Memory is set aside for all, but the system gives only the pages that are written."""

    def __init__(self, fitted: Fitted, run: Runner, most: int) -> None:
        self.tested, self.run, self.sources = fitted, run, list(fitted.sources)
        dtype, dim = np.float64 if fitted.x64 else np.float32, fitted.model.dim
        self._rows, self._log_density = np.empty((most, fitted.model.output_size), dtype), np.empty(most, dtype)
        self._audited, self._room = list[tuple[Host, Host]](), min(AUDITED_DRAWS, AUDITED_NUMBERS // dim)
        self.free = np.empty((most * bool(fitted.base.copy), dim))  # to be aligned
        self.count = self.evaluations = self.chained = 0

    @property
    def draws(self) -> tuple[Host, Host]:
        """The flat parameters on their natural scale, and the log-density."""
        return self._rows[: self.count], self._log_density[: self.count]

    def stream(self, number: int, seed: Seed, expected: float) -> Iterator[tuple[Draws, Host]]:
        blocks = self.sources[number].draws(self.run, seed, expected, self.tested.decoder.rows)
        while True:
            with self.run.settings():
                draws, self.sources[number] = next(blocks)
            yield draws, self.sources[number].attempts(draws)

    def take(self, owners: Host, parts: list[Draws]) -> None:
        """`owners` are the numbers of this model's sources, in the order drawn."""
        new = slice(self.count, self.count + len(owners))
        for number, draws in enumerate(parts):
            places = owners == number if len(parts) > 1 else slice(None)
            draws = draws.take(slice(np.count_nonzero(owners == number)))
            self._rows[new][places], self._log_density[new][places] = draws.rows, draws.log_density
            if len(self.free):
                self.free[new][places] = draws.x
            self.evaluations += int(draws.evaluations.sum())
            self.chained += int(draws.chained.sum())
            if (room := self._room - self.count) > 0:
                self._audited.append((draws.x[:room].copy(), draws.value[:room].copy()))
        self.count = new.stop

    def close(self, audited: bool) -> None:
        """Put what the draws showed into `tested`. After Ctrl-C the ranks may be out of step, so there is no audit."""
        fitted, problems = self.tested, self.tested.problems
        if audited and self.count and not any(AUDITED in problem for problem in problems):
            x, values = map(np.concatenate, zip(*self._audited, strict=True))
            with self.run.settings():
                problems += tuple(self.run.lead(lambda _: audit_points(fitted.decoder, x, values)))
        self.tested = replace(fitted, sources=self.sources, problems=problems).with_books(self.run)


class Drawn(NamedTuple):
    models: Host  # the number of each draw's model, if there are several; fewer than were asked for if stopped
    made: list[Made]
    stop: BaseException | None  # Ctrl-C, the time limit or the budget


def draw(run: Runner, models: list[Fitted], log_priors: Host, count: int, seed: Seed) -> Drawn:
    """If the draws show an envelope to be too low, that is mended and they are all made afresh."""
    runs, models = [_resumed(run, fitted, count) for fitted in models], list(models)
    _check_budget(runs, models, log_priors, count)
    for attempt in range(MAX_REPAIRS + 1):
        drawn = _draw_once(run, runs, models, log_priors, count, seed.child(attempt))
        failed = [n for n, made in enumerate(drawn.made) if _has_failed(models[n], made.tested)]
        if drawn.stop or attempt == MAX_REPAIRS or not failed or run.deadline.at < np.inf:
            break
        try:
            for n in failed:
                with runs[n].settings():
                    models[n] = repaired(runs[n], seed.child(MAX_REPAIRS + 1, attempt, n).rng(), drawn.made[n].tested)
            _check_budget(runs, models, log_priors, count)
        except SamplingError:
            break  # flagged draws are of more use than none
    return drawn


def _has_failed(before: Fitted, now: Fitted) -> bool:
    return before.tv_error <= before.plan.tolerance < now.tv_error


def _resumed(run: Runner, fitted: Fitted, count: int) -> Runner:
    """With the model's precision and its own budget, and with its books carried on from the set-up."""
    work, spent = max(proposal_work(source.piece) for source in fitted.sources), run.ledger.spent
    patience = DRAW_WORK if fitted.tv_error <= fitted.plan.tolerance else DRAW_WORK / 10  # less for poor draws
    # Where chains were on offer, the set-up has already bounded the cost of a draw.
    bounded = fitted.plan.may_couple and fitted.base.gradient != "numeric"
    default = np.inf if bounded else spent + max(LEAST_PER_DRAW * count, patience / work)
    budget = fitted.plan.max_evaluations or default
    ledger = Ledger(budget, spent, fitted.nan_count, fitted.nan_example)
    return replace(run, x64=fitted.x64, ledger=ledger, costs=dict(fitted.costs), deadline=Deadline())


def _check_budget(runs: list[Runner], models: list[Fitted], log_priors: Host, count: int) -> None:
    chances = softmax(log_priors + [fitted.log_mass for fitted in models])
    for run, fitted, share in zip(runs, models, count * chances, strict=True):
        left = run.ledger.budget - run.ledger.spent
        if not share * fitted.cost <= left:
            raise StoppedError(
                f"{share:,.0f} draws would take about {share * fitted.cost:.2g} evaluations ({fitted.cost:.3g} each), "
                f"and the budget has {left:.2g} left. Raise max_evaluations or expected_draws, ask for less, or "
                "reparametrise. " + " ".join(fitted.problems)
            )


def _draw_once(
    run: Runner, runs: list[Runner], models: list[Fitted], log_priors: Host, count: int, seed: Seed
) -> Drawn:
    made = [Made(fitted, run, count) for fitted, run in zip(models, runs, strict=True)]
    listed = [(m, n) for m, fitted in enumerate(models) for n in range(len(fitted.sources)) if log_priors[m] > -np.inf]
    log_priors = log_priors + [fitted.base.copy.log_copies for fitted in models]
    log_masses = np.array([log_priors[m] + models[m].sources[n].log_mass for m, n in listed])
    log_rates = np.array([log_priors[m] + models[m].sources[n].log_rate for m, n in listed])
    expected, (model_of, number_of) = count * softmax(log_masses), np.array(listed).T
    streams = [made[m].stream(n, seed.child(s + 1), expected[s]) for s, (m, n) in enumerate(listed)]
    order, left, stop = [np.zeros(0, int)], count, None
    try:
        with contextlib.ExitStack() as stack:
            for each in runs:
                stack.enter_context(each.stage("draws", count))
                stack.callback(each.abandon_jobs)
            for owners, parts in interleave(streams, log_rates, seed.child(0)):
                owners = owners[:left]
                for m in np.unique(model_of):
                    own = number_of[owners[model_of[owners] == m]] if len(models) > 1 else owners
                    made[m].take(own, [parts[s] for s in np.flatnonzero(model_of == m)])
                order += [model_of[owners]] if len(models) > 1 else []
                left -= len(owners)
                runs[0].progress.advance(len(owners))
                if not left:
                    break
                for each in runs if left < count else ():  # the first draws are made whatever the time
                    each.deadline.at = run.deadline.at
                if left < count and not run.seconds_left():
                    raise OutOfTimeError
    except (KeyboardInterrupt, StoppedError) as error:
        stop = error
    for some in made:
        some.close(audited=not isinstance(stop, KeyboardInterrupt))
    return Drawn(np.concatenate(order), made, stop)
