"""The entry point for many data sets."""

import contextlib
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import jax

from jaxiid.execution import Host, PyTree, Seed
from jaxiid.execution.errors import Interrupted, OutOfTimeError, ReliabilityWarning, SamplingError
from jaxiid.execution.ledger import Ledger
from jaxiid.execution.progress import Progress
from jaxiid.execution.runner import Runner, running
from jaxiid.execution.threads import borrowed_threads
from jaxiid.fitting.plan import Plan, check_output_size, read_count
from jaxiid.fitting.short import MAX_DIMENSION
from jaxiid.latent import power_of_two
from jaxiid.many.fits import by_loop, shortly, suits_short_policy
from jaxiid.many.study import Study
from jaxiid.models.identity import digest
from jaxiid.models.layout import Layout
from jaxiid.models.packaged import Wrapped
from jaxiid.results.many import Results
from jaxiid.results.result import Result
from jaxiid.sampler import fit_in, sampled

SIDE_BY_SIDE = 64  # data sets on a GPU. The host's decisions for them take longer than a program of so many


def sample_many(
    model: Any,
    datasets: Iterable[Any],
    init: PyTree = None,
    num_draws: int = 1000,
    seed: Any = 0,
    *,
    time_limit: float | None = None,
    reuse: Any = None,
    devices: Any = None,
    comm: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> Results:
    """`sample` for each of many data sets, in float64, with a verdict for each. `fit` lists the options.

    A data set that fails is marked with its cause, and one `ReliabilityWarning` covers the call. A time limit, or
    Ctrl-C, keeps those that are done. Draws depend on the seed, and on a data set's own values and position.

    Args:
        model: As for `sample`.
        datasets: For a function, each is a tuple of its `args`. For a wrapped model, each is a dict that replaces
            some of its data by name. They may differ in their number of rows.

    Raises:
        TypeError, ValueError: An argument is wrong, or a data set has a wrong name or shape.
    """
    with running(devices, comm, progress, True, time_limit) as run:
        stream, count, listed = Seed.read(seed), read_count(num_draws, "num_draws"), _listed(datasets)
        plan = replace(Plan.read(options), expected_draws=count)
        if "args" in options:
            raise TypeError("sample_many takes no args=. Put them in the tuple of each data set.")
        if reuse is not None:
            fit_in(reuse, "reuse")
        if not isinstance(model, Wrapped):
            Layout.of(0.0 if init is None else init, plan.constraints)  # its errors are of no one data set
        course = run.course.for_study(power_of_two(2 * len(listed) - 1, 2, SIDE_BY_SIDE))
        study = Study(run, course, model, listed, init, plan, stream)
        check_output_size(len(listed) * count, 8 * study.row_size // len(listed))
        asked = {"num_draws": count, "seed": stream}
        run.require_same(lambda: asked | {"the data sets": digest(jax.tree.leaves(study.datasets))})
        results = Results(len(listed), count, plan.tolerance)
        try:
            with run.stage("data sets", len(listed)), contextlib.suppress(OutOfTimeError):
                odd = _shortly(replace(run, course=course), study, plan, stream, results)
                _one_by_one(run, study, odd, init, plan, stream, reuse, results)
        except KeyboardInterrupt:
            raise Interrupted(results, f"{results.done.sum():,} data sets") from None
    if not results.reliable.all():
        warnings.warn(f"{results}\nSee results.reliable, and results[i].report.", ReliabilityWarning, stacklevel=2)
    return results


def _listed(datasets: Any) -> list[Any]:
    if isinstance(datasets, Mapping | str) or not isinstance(datasets, Iterable):
        raise TypeError(f"datasets must be a list with an entry for each data set, not a {type(datasets).__name__}.")
    if not (listed := list(datasets)):
        raise ValueError("datasets is empty. Pass at least one.")
    return listed


def _shortly(run: Runner, study: Study, plan: Plan, seed: Seed, results: Results) -> dict[int, list[Host]]:
    """Returns the odd ones, with the places where they were seen to have mass."""
    odd: dict[int, list[Host]] = {number: [] for number in study.order}
    with borrowed_threads(len(run.devices)) as for_each_gpu:
        run = replace(run, threads=for_each_gpu) if run.course.slots > 1 and run.threads else run
        for number, outcome in shortly(run, study, study.order, plan, seed) if suits_short_policy(plan) else ():
            if isinstance(outcome, Result):
                results.put(number, outcome)
                run.progress.advance(1)
                del odd[number]
            else:
                odd[number] = outcome
    return odd


def _one_by_one(
    run: Runner,
    study: Study,
    odd: dict[int, list[Host]],
    init: PyTree,
    plan: Plan,
    seed: Seed,
    reuse: Any,
    results: Results,
) -> None:
    """Ranks share the data sets, and threads the work of each. A large model starts from the fit of its own data."""
    threads, run.threads, given = run.threads, None, study.given
    if len(odd) > 1 and reuse is None and isinstance(given, Wrapped) and Layout.of(given.init).dim > MAX_DIMENSION:
        own = replace(run, threads=threads, ledger=Ledger(run.ledger.budget), progress=Progress(False), ranks=None)
        with contextlib.suppress(SamplingError, ValueError), own.within(0.3):
            reuse = sampled(own, given, init, int(plan.expected_draws), plan, seed, None)
    outcomes = run.jobs(
        lambda alone, n: by_loop(replace(alone, threads=threads), study, n, init, seed, reuse, odd[n]), list(odd)
    )
    for number, outcome in zip(odd, outcomes, strict=True):
        results.put(number, outcome)
        run.progress.advance(1)
