"""Decide who runs which job: threads, devices and ranks. Results come back in order, so they never show who did."""

import contextlib
import functools
import time
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from threadpoolctl import ThreadpoolController

from jaxiid.execution.compilation import compiled
from jaxiid.execution.course import Course
from jaxiid.execution.errors import OutOfTimeError
from jaxiid.execution.ledger import Deadline, Ledger
from jaxiid.execution.node import Node, PyTree
from jaxiid.execution.progress import Progress
from jaxiid.execution.ranks import Ranks, allowed_cores
from jaxiid.execution.settings import numerical_settings
from jaxiid.execution.threads import Threads, borrowed_threads, warm_allocator

_placed = weakref.WeakKeyDictionary[Node, dict[Hashable, Any]]()
Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

JOBS_PER_EXCHANGE = 8  # for each thread of each rank: bounds both the memory held and the time to notice a failure


class Cost(NamedTuple):
    """What one stage spent. A gradient counts as one evaluation."""

    evaluations: int = 0
    seconds: float = 0.0


@dataclass
class Runner:
    """The resources of one call, and what it has spent."""

    devices: tuple[Any, ...]
    x64: bool
    ledger: Ledger
    progress: Progress
    threads: Threads | None = None
    ranks: Ranks | None = None
    costs: dict[str, Cost] = field(default_factory=dict)
    deadline: Deadline = field(default_factory=Deadline)
    wide: bool = False  # whether NumPy's arrays are large; see `Threads`
    course: Course = field(default_factory=Course)
    gather: Callable[..., Any] | None = None  # stands in for `call` where many data sets share each program

    @contextlib.contextmanager
    def settings(self) -> Iterator[None]:
        with numerical_settings(self.x64), jax.default_device(self.devices[0]):
            yield

    @contextlib.contextmanager
    def stage(self, name: str, draws: int | None = None) -> Iterator[None]:
        self.progress.start(name, draws)
        spent, start = self.ledger.spent, time.perf_counter()
        try:
            yield
        finally:
            evaluations, seconds = self.costs.get(name, Cost())
            self.costs[name] = Cost(evaluations + self.ledger.spent - spent, seconds + time.perf_counter() - start)

    def charge(self, evaluations: int, work: float = 0.0) -> None:
        self.ledger.charge(evaluations, work)
        self.progress.worked(work)
        if not self.ranks and self.deadline.left < 0:  # ranks stop together, when they next exchange their jobs
            raise OutOfTimeError

    def seconds_left(self) -> float:
        """The same on every rank. With no time limit it is infinite, and nothing depends on the clock."""
        left = self.deadline.left
        return max(0.0, min(self.ranks.exchange(left)) if self.ranks and left < np.inf else left)

    @contextlib.contextmanager
    def within(self, share: float) -> Iterator[None]:
        """A step that gets this share of the time that is left. If that runs out, the step just ends."""
        if (whole := self.deadline).at < np.inf:
            self.deadline = Deadline.after(share * self.seconds_left())
        try:
            yield
        except OutOfTimeError:
            pass
        finally:
            self.deadline = whole

    @contextlib.contextmanager
    def regardless(self) -> Iterator[None]:
        """Of the time limit, for a step without which there would be nothing to return."""
        whole, self.deadline = self.deadline, Deadline()
        try:
            yield
        finally:
            self.deadline = whole

    @property
    def width(self) -> int:
        """How many jobs can run at once. It is the same on every rank, and no result may depend on it."""
        return self.ranks.size * self.ranks.least_threads if self.ranks else self.threads.cores if self.threads else 1

    def abandon_jobs(self) -> None:
        """Those that are under way stop at their next evaluation."""
        self.deadline.at, self.deadline = -np.inf, Deadline()

    def one_at_a_time(self) -> None:
        """Give up threads and extra devices, for a program that must not run beside itself."""
        self.threads, self.devices = None, self.devices[:1]

    def require_same(self, settings: Callable[[], dict[str, Any]]) -> None:
        if self.ranks:
            self.ranks.require_same(settings())

    def lead(self, work: Callable[..., Outcome], *arguments: Any) -> Outcome:
        """Work whose course depends on rounding.

        Ranks that round alike all take that course, and share its jobs. Otherwise rank 0 does it alone, and hands round
        its outcome.
        """
        if not self.ranks:
            return work(self, *arguments)
        runner, leading = (self if self.ranks.alike else replace(self, ranks=None)), self.ranks.rank == 0

        def led() -> Any:
            outcome = work(runner, *arguments) if leading or runner is self else None
            return leading and (outcome, runner.ledger, runner.x64)

        outcome, self.ledger, self.x64 = self.ranks.outcomes(led)[0]
        return outcome

    def jobs(self, work: Callable[["Runner", Item], Outcome], items: Sequence[Item]) -> Iterator[Outcome]:
        """work(runner, item) for each item, spread over ranks, threads and devices, a bounded number at a time."""
        spent, numbers, ranks = self.ledger.spent, range(len(items)), self.ranks.size if self.ranks else 1
        threads = self.threads if len(items) == 1 else None  # a lone job may share out its own evaluations

        def job(number: int) -> tuple[Outcome, Ledger]:
            with self._alone(Ledger(self.ledger.budget, spent), threads, number // ranks) as alone:
                return work(alone, items[number]), alone.ledger

        for outcome, ledger in self._on_ranks(job, numbers) if self.ranks else self._on_threads(job, numbers):
            self.ledger.count_nans(ledger.nan_count, ledger.nan_example)
            self.charge(ledger.spent - spent, ledger.work)
            yield outcome

    def meanwhile(self, work: Callable[["Runner"], Any]) -> None:
        """On a spare core, if there is one, for the sake of what it compiles. Its outcome or error is dropped."""

        def job() -> None:
            with self._alone(Ledger(np.inf), None) as alone:
                work(alone)

        if self.threads:
            self.threads.start(job)

    def call(self, program: Callable[..., Any], owner: Hashable, *arguments: Any, hot: bool = False) -> Any:
        """program(*arguments), compiled. It does not wait for the outcome."""
        return (self.gather or _call)(program, owner, hot, arguments)

    def here(self, arrays: PyTree) -> PyTree:
        """On this job's device, if there are several."""
        return jax.device_put(arrays, self.devices[0]) if self.devices[1:] else arrays

    def placed(self, node: Node, form: Callable[[Any], PyTree]) -> PyTree:
        """form(node), which is copied to each device only once. A study's arrays are too small to repay that."""
        if self.course.slots:
            return form(node)
        copies, key = _placed.setdefault(node, {}), (form, self.devices[0], self.x64)
        if key not in copies:
            copies[key] = self.here(jax.device_put(form(node)))
        return copies[key]

    @contextlib.contextmanager
    def _alone(self, ledger: Ledger, threads: Threads | None, number: int = 0) -> Iterator["Runner"]:
        """For one job, on whichever thread. Its number picks its device, so a group's arrays stay where they are."""
        first = number % len(self.devices)
        devices, progress = self.devices[first:] + self.devices[:first], Progress(False)
        alone = replace(self, devices=devices, ledger=ledger, progress=progress, threads=threads, ranks=None, costs={})
        with contextlib.nullcontext() if self._serial else alone.settings():
            yield alone

    @property
    def _serial(self) -> bool:
        """Whether its jobs run where it does, and so under its settings."""
        return not (self.threads or self.devices[1:])

    def _on_threads(self, job: Callable[[Item], Outcome], items: Sequence[Item]) -> Iterator[Outcome]:
        return self.threads.map(job, items, self.wide) if self.threads and len(items) > 1 else map(job, items)

    def _on_ranks(self, job: Callable[[Item], Outcome], items: Sequence[Item]) -> Iterator[Outcome]:
        assert self.ranks
        rank, size = self.ranks.rank, self.ranks.size
        place = self.ledger.spent, len(items)
        stride = self.width * (JOBS_PER_EXCHANGE if self.deadline.at == np.inf else 1)
        for start in range(0, len(items), stride):
            wave = items[start : start + stride]
            done = self.ranks.outcomes(functools.partial(list, self._on_threads(job, wave[rank::size])), place)
            yield from (done[n % size][n // size] for n in range(len(wave)))


def _call(program: Callable[..., Any], owner: Hashable, hot: bool, arguments: tuple[Any, ...]) -> Any:
    return compiled(program, owner, hot=hot)(*arguments)


@functools.cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  # JAX borrows SciPy's BLAS, which must be loaded to be found

    return ThreadpoolController()


@contextlib.contextmanager
def running(devices: Any, comm: Any, progress: Any, x64: bool, time_limit: Any = None) -> Iterator[Runner]:
    """Hold the threads, the bar and the ranks for one call. Leaving it by an exception ends the call on every rank."""
    began, ranks = time.monotonic(), None if comm is None else Ranks(comm)
    with contextlib.ExitStack() as stack:
        try:
            chosen = _read_devices(devices)
            cores, devices = ranks.survey(chosen, devices is None) if ranks else (len(allowed_cores()), chosen)
            course = Course.of(devices, ranks.size if ranks else 1)
            if progress not in (None, True, False):
                raise TypeError(f"progress must be True, False or None (show it on a terminal), not {progress!r}.")
            bar = Progress(False if ranks and ranks.rank else progress)
            deadline = Deadline(began + _read_seconds(time_limit), began)
            run = Runner(devices, x64, Ledger(np.inf), bar, ranks=ranks, deadline=deadline, course=course)
            run.require_same(lambda: {"time_limit": time_limit})
            warm_allocator()
            if (width := cores if course.cpu else max(cores, len(devices))) > 1:
                run.threads = stack.enter_context(borrowed_threads(width))
            stack.callback(bar.close)
            stack.callback(run.abandon_jobs)
            stack.enter_context(_blas().limit(limits=1))  # BLAS threads only fight with ours
            stack.enter_context(run.settings())
            yield run
        except BaseException as error:
            if ranks:
                ranks.report_failure(error)
            raise
        if ranks:
            ranks.exchange(None)  # a rank that failed after the last exchange is still waiting to say so


def _read_seconds(time_limit: Any) -> float:
    if time_limit is None:
        return np.inf
    if isinstance(time_limit, bool) or not isinstance(time_limit, Real):
        raise TypeError(f"time_limit must be a number of seconds, such as 60, not {time_limit!r}.")
    if not float(time_limit) > 0:
        raise ValueError(f"time_limit must be above 0 seconds, not {time_limit}.")
    return float(time_limit)


def _read_devices(devices: Any) -> tuple[Any, ...]:
    if devices is None:
        return tuple(jax.local_devices())
    chosen = tuple(devices) if isinstance(devices, list | tuple) else (devices,)
    if not all(isinstance(device, jax.Device) for device in chosen):
        raise TypeError(f"devices must be a list of JAX devices, such as jax.devices()[:2], not {devices!r}.")
    if not chosen or len(set(chosen)) < len(chosen) or len({device.platform for device in chosen}) > 1:
        raise ValueError(f"devices must name at least one device, each once and all of one kind, not {devices!r}.")
    return chosen
