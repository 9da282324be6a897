"""The entry points. `read_model` makes the density, `_fit` sets a sampler up for it, and `drawn` draws and reports."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np

from jaxiid.drawing.loop import draw
from jaxiid.execution import Host, PyTree, SamplingError, Seed, StoppedError, numerical_settings, precision
from jaxiid.execution.compilation import programs_of
from jaxiid.execution.runner import Runner, running
from jaxiid.fitting.fitted import Fitted
from jaxiid.fitting.loop import first_state, set_up
from jaxiid.fitting.plan import Plan, check_output_size, read_count
from jaxiid.fitting.problem import Problem
from jaxiid.fitting.ranks import Outcome, led
from jaxiid.fitting.start import identity, suit_threads
from jaxiid.models.identity import digest
from jaxiid.models.layout import Layout
from jaxiid.models.model import Model, build_model
from jaxiid.models.numpy_density import NumpyDensity
from jaxiid.models.packaged import Wrapped
from jaxiid.results.assessment import as_result, assess, interruption, raise_if_stopped, warned
from jaxiid.results.plots import plot_sources
from jaxiid.results.report import Report
from jaxiid.results.result import Result
from jaxiid.storage.samplers import read_fitted, write_fitted

_FITTING, _DRAWING, _BATCHES = range(3)  # branches of a seed
_LAST_DRAWS = 256  # that a call makes when it is stopped in the set-up


@dataclass(frozen=True, eq=False, repr=False)
class Sampler:
    """A fitted sampler, from `fit` or `load`. It is immutable, and any number of draws compiles nothing more."""

    _fitted: Fitted
    _devices: Any
    _comm: Any
    _progress: bool | None

    def __post_init__(self) -> None:
        """Hold the programs that drawing runs, however many other models are fitted meanwhile."""
        model = self._fitted.model
        owners = None, ("pieces", model.dim), model.density.graph, model.natural and model.natural.graph
        object.__setattr__(self, "_programs", [programs_of(owner) for owner in owners])

    @property
    def report(self) -> Report:
        """The checks of the set-up alone, with the expected cost of a draw."""
        with numerical_settings(self._fitted.x64):
            return assess(self._fitted, 0, self._fitted.cost, self._fitted.chain_share, None)

    def draw(self, num_draws: int = 10_000, seed: Any = 0, *, time_limit: float | None = None) -> Result:
        """Independent draws, and their report. Calls with the same seed give the same draws.

        After `time_limit` seconds it returns those that it has made, marked as partial.
        """
        return warned(self._draw(num_draws, seed, _DRAWING, time_limit=time_limit))

    def batches(self, num_draws: int, batch_size: int, seed: Any = 0, *, start: int = 0) -> Iterator[Result]:
        """`num_draws` draws in results of `batch_size`, the last perhaps smaller, made one at a time.

        A batch depends only on the seed and its own number, so `start=k` resumes at batch k, counting from 0.
        """
        total, size = read_count(num_draws, "num_draws"), read_count(batch_size, "batch_size")
        first, count = read_count(start, "start", least=0), -(-total // size)
        Seed.read(seed)
        if first > count:
            raise ValueError(f"start is {first}, but {total:,} draws make only {count:,} batches of {size:,}.")
        return (warned(self._draw(min(size, total - n * size), seed, _BATCHES, n)) for n in range(first, count))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the sampler, with its `args`, for `jaxiid.load`. An old file is replaced only by a whole new one."""
        with running(self._devices, self._comm, False, self._fitted.x64) as run:
            run.lead(write_fitted, self._fitted, path)

    def plot(self) -> Any:
        """A Matplotlib figure of the mass, bounds and acceptance in each shell, which shows where a fit is poor."""
        return plot_sources(self._fitted.sources)

    def _draw(self, num_draws: int, seed: Any, *branch: int, time_limit: float | None = None) -> Result:
        with running(self._devices, self._comm, self._progress, self._fitted.x64, time_limit) as run:
            count, stream = _read_draws(num_draws, self._fitted.model), Seed.read(seed).child(*branch)
            run.require_same(lambda: {"num_draws": count, "seed": stream, "the sampler": digest(self._fitted.peaks)})
            suit_threads(run, self._fitted.base)
            return drawn(run, self._fitted, count, stream)

    def __repr__(self) -> str:
        return f"jaxiid.Sampler of {self._fitted.model.dim} parameters: " + str(self.report).partition(": ")[2]


def fit(
    logdensity: Any,
    init: PyTree = None,
    *,
    seed: Any = 0,
    time_limit: float | None = None,
    reuse: Any = None,
    devices: Any = None,
    comm: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> Sampler:
    """Do all the set-up for a density, once, and return a sampler to draw from.

    Args:
        logdensity: A JAX function of the parameters that returns their log-density, up to a constant;
            or a model from `from_numpyro`, `from_pymc`, `from_stan` or `from_numpy`.
        init: A point at which it is finite: a scalar, an array or any pytree. A NumPyro, PyMC or Stan model needs none.
        seed: An int or a JAX key. With the density and its data, it decides the outcome.
        args: A tuple of data, passed as `logdensity(x, *args)`. New values of the same shape compile nothing.
        constraints: Members of `jaxiid.constraints`, in a pytree or partial dict that matches `init`.
        tolerance: The total-variation error above which draws are called unreliable. The default is 1e-3.
        expected_draws: How many draws the set-up should be worth. The default is 10,000; more buys cheaper draws.
        starts: A list of further points like `init`, near modes that the search might miss.
        time_limit: Seconds, within which the call returns with the best that it has, give or take one compilation.
        reuse: An earlier sampler or result with the same parameters, whose maps this fit may start from.
        progress: Whether to show a progress bar. The default is to show one on a terminal or in a notebook.

    Rarely needed:
        method: "rejection", "coupling", or "minorization" (the paper's Algorithm 1). The default is the cheaper of
            the first two for `expected_draws`; with `transport` or `shells` it is "rejection".
        transport: "affine" or "flow", in place of the automatic choice; `Affine(loc, scale)`; `Radial(b)`; a JAX
            function from a latent vector to the parameters; or several of the last three joined by `@`.
        pilot: "hmc", the default where there is a gradient, or "tmcmc".
        shells: `Shells(first, step, count, size)`, the paper's hand-set radii.
        max_evaluations: The most density evaluations that one call may make.
        devices: The JAX devices to use. The default is all that are local.
        comm: An mpi4py communicator, every rank of which makes the same call.

    Raises:
        SamplingError: No draws can be made, or the budget is spent.
        TypeError, ValueError: An argument is wrong.
    """
    with running(devices, comm, progress, _in_float64(logdensity), time_limit) as run:
        plan, stream = Plan.read(options), Seed.read(seed)
        fitted = _fit(run, *read_model(logdensity, init, plan, stream), plan, stream, reuse)
    return Sampler(fitted, devices, comm, progress)


def sample(
    logdensity: Any,
    init: PyTree = None,
    num_draws: int = 10_000,
    seed: Any = 0,
    *,
    time_limit: float | None = None,
    reuse: Any = None,
    devices: Any = None,
    comm: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> Result:
    """Independent draws from a log-density, with a report of how far their law may be from it.

    The same as `fit(logdensity, init, seed=seed, ...).draw(num_draws, seed)`; `fit` lists the options.
    `expected_draws` is `num_draws`, unless it is given and is more.
    Unreliable draws come with a `ReliabilityWarning`.
    """
    with running(devices, comm, progress, _in_float64(logdensity), time_limit) as run:
        plan, stream, count = Plan.read(options), Seed.read(seed), read_count(num_draws, "num_draws")
        plan = replace(plan, expected_draws=max(plan.expected_draws if "expected_draws" in options else 1, count))
        result = sampled(run, logdensity, init, count, plan, stream, reuse)
    return warned(result)


def load(
    path: str | os.PathLike[str],
    logdensity: Any,
    *,
    args: tuple[Any, ...] | None = None,
    init: PyTree = None,
    transport: Any = None,
    devices: Any = None,
    comm: Any = None,
    progress: bool | None = None,
) -> Sampler:
    """Open a file from `Sampler.save`. With the same density and release, it gives the same draws as before.

    A file holds no code. So pass again whatever was code: the density, a `transport` that included a function,
    and an `init` or `args` made of your own classes.

    Raises:
        ValueError: The density or its args have changed, the file is damaged, or its format is newer.
    """
    with running(devices, comm, False, precision() == np.float64) as run:
        return Sampler(read_fitted(run, path, logdensity, args, init, transport), devices, comm, progress)


def sampled(
    run: Runner,
    logdensity: Any,
    init: PyTree,
    count: int,
    plan: Plan,
    seed: Seed,
    reuse: Any,
    starts: Sequence[Host] = (),
) -> Result:
    """`starts` are further ones, in free coordinates."""
    model, points = read_model(logdensity, init, plan, seed)
    fitted = _fit(run, model, np.array([*points, *starts]), plan, seed, reuse, _read_draws(count, model))
    try:
        return drawn(run, fitted, count, seed.child(_DRAWING))
    except StoppedError as stop:  # the draws would overrun the budget
        _give_up(run, fitted, seed, count, stop)


def _in_float64(logdensity: Any) -> bool:
    """PyMC, Stan and NumPy models are written for float64, so they get it whatever JAX's setting."""
    return precision() == np.float64 or (isinstance(logdensity, Wrapped | NumpyDensity) and logdensity.float64)


def read_model(logdensity: Any, init: PyTree, plan: Plan, seed: Seed) -> tuple[Model, Host]:
    """The model, and init and any starts as rows of free coordinates. A missing init is a row of NaN."""
    starts = [] if plan.starts is None else list(plan.starts)
    no_init, own_seed = init is None, None
    if isinstance(logdensity, Wrapped):
        if plan.constraints is not None or plan.args:
            raise ValueError(
                "A wrapped model has its own constraints and data. Pass its data to from_numpyro or from_stan."
            )
        logdensity = logdensity.current() or logdensity
        if logdensity.seeded:
            logdensity = logdensity.seeded(own_seed := int(seed.key()[0] % 2**31))
        no_init &= logdensity.start is None
        init = logdensity.start or logdensity.init if init is None else logdensity.unconstrain(init)
        starts = [logdensity.unconstrain(start) for start in starts]
    elif init is None:
        raise TypeError("init is missing. Pass a point at which the log-density is finite, such as jnp.zeros(3).")
    layout = Layout.of(init, plan.constraints)
    points = [layout.flatten(init, "init"), *(layout.flatten(start, f"starts[{n}]") for n, start in enumerate(starts))]
    if no_init:
        points[0][:] = np.nan
    return replace(build_model(logdensity, layout, plan.args), seed=own_seed), np.array(points)


def _read_draws(num_draws: Any, model: Model) -> int:
    count = read_count(num_draws, "num_draws")
    check_output_size(count, (model.output_size + 1) * precision().itemsize)
    return count


def _fit(run: Runner, model: Model, points: Host, plan: Plan, seed: Seed, reuse: Any, num_draws: int = 0) -> Fitted:
    def call() -> dict[str, Any]:
        named = ("method", "tolerance", "pilot", "shells", "max_evaluations", "expected_draws")
        return (
            {"num_draws": num_draws, "reuse": earlier and digest(earlier.peaks)}
            | {name: getattr(plan, name) for name in named}
            | {
                "seed": seed.words,
                "float64": run.x64,
                "the kind and number of devices": (run.devices[0].platform, len(run.devices)),
                "the shape of init": dict(zip(model.layout.names, model.layout.shapes, strict=True)),
                "constraints": list(map(str, model.layout.supports)),
                "the values of init and starts": digest(points),
                "transport": plan.frame.name if plan.frame else str(plan.transport),
                "the log-density or its data": identity(run, model, points),
            }
        )

    def fitted(run: Runner) -> Outcome:
        salt = identity(run, model, points)
        rng, timed = seed.salted(salt).child(_FITTING).rng(), num_draws if run.deadline.at < np.inf else 0
        with run.regardless():
            problem = Problem.checked(run, rng, model, points, plan, salt=salt, timed_draws=timed, earlier=earlier)
            state = first_state(run, problem)
        run.ledger.budget = problem.budget - min(_LAST_DRAWS * 4, problem.budget // 4)
        return set_up(run, rng, state)

    earlier = _earlier(reuse, model)
    run.require_same(call)
    found, stop = led(run, model, plan, fitted)
    if stop:
        _give_up(run, found, seed, num_draws, stop)
    return found


def fit_in(given: Any, subject: str) -> Fitted:
    if not isinstance(given, Sampler | Result):
        raise TypeError(f"{subject} must be a Sampler from jaxiid.fit, or a Result, not a {type(given).__name__}.")
    if given._fitted is None:
        raise ValueError(f"{subject} was pickled, or is one of many results, and so holds no fit. Use a sampler.")
    return given._fitted


def _earlier(reuse: Any, model: Model) -> Fitted | None:
    if reuse is None:
        return None
    earlier = fit_in(reuse, "reuse")
    ours, theirs = (dict(zip(m.layout.names, m.layout.free_shapes, strict=True)) for m in (model, earlier.model))
    if list(ours.items()) != list(theirs.items()):
        raise ValueError(f"reuse needs a fit of the same parameters. It has {theirs}, and this model has {ours}.")
    return earlier


def _give_up(run: Runner, fitted: Fitted, seed: Seed, asked: int, stop: BaseException) -> NoReturn:
    """With a few draws from the fit as it stands, if they are cheap enough."""
    count = min(asked or _LAST_DRAWS, _LAST_DRAWS, max(1, int(_LAST_DRAWS * 100 / fitted.cost)))
    try:
        (made,) = draw(run, [fitted], np.zeros(1), count, seed.child(_DRAWING).salted(fitted.salt)).made
    except SamplingError:
        made = None
    if not (made and made.count):
        raise SamplingError(str(stop)) if isinstance(stop, SamplingError) else stop
    raise_if_stopped(stop, as_result(made, interruption(made.count, asked or count, stop)))
    raise stop


def drawn(run: Runner, fitted: Fitted, count: int, seed: Seed) -> Result:
    _, (made,), stop = draw(run, [fitted], np.zeros(1), count, seed.salted(fitted.salt))
    result = as_result(made, interruption(made.count, count, stop) if stop else None)
    raise_if_stopped(stop, result)
    return result
