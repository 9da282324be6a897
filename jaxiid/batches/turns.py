"""A data set's course is a generator. It yields each round that it needs, is sent the outcome, and decides only between
rounds. So the same round of many data sets can be gathered into one program."""

import functools
from collections.abc import Callable, Generator, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import numpy as np

from jaxiid.batches.density import apart, whole
from jaxiid.execution import Host, Rng, Runner, compiled
from jaxiid.execution.threads import aside
from jaxiid.latent import Base
from jaxiid.latent.batching import HOST_ROWS

# Data sets on each GPU at once, and in one job of a CPU. A data set's arithmetic ignores the count of the others.
WIDTH, CPU_WIDTH = 64, 4


class Turn(NamedTuple):
    program: Callable[..., Any]
    base: Base
    arguments: tuple[Any, ...]


Outcome = TypeVar("Outcome")
Rounds: TypeAlias = Generator[Turn, Any, Outcome]


class OddError(Exception):
    """The data set needs the whole loop."""


@dataclass(frozen=True)
class Lane:
    """One data set, and what is asked of it."""

    run: Runner
    rng: Rng
    base: Base
    groups: list[Host]  # masks of the coordinates that the user named together
    tolerance: float
    count: int  # of draws

    @property
    def dim(self) -> int:
        return self.base.dim

    def key(self) -> Host:
        return np.asarray(self.rng.bit_generator.random_raw(2)).view(np.uint32)

    def turn(self, stage: str, evaluations: int, program: Callable[..., Any], *arguments: Any) -> Rounds[Any]:
        with self.run.stage(stage):
            self.run.charge(evaluations)
            return (yield Turn(program, self.base, arguments))


def batch_size(run: Runner) -> int:
    return CPU_WIDTH if run.devices[0].platform == "cpu" else WIDTH * len(run.devices)


def padded(x: Host, count: int) -> Host:
    """Rows of NaN are skipped."""
    return np.concatenate([x, np.full((count - len(x), x.shape[1]), np.nan)])


def followed(run: Runner, courses: Sequence[Rounds[Any]]) -> list[Any]:
    """What each course returns. The round that most of them are waiting for goes next."""
    ends, waiting = [None] * len(courses), dict[Hashable, dict[int, Turn]]()

    def resume(number: int, outcome: Any) -> None:
        try:
            turn = courses[number].send(outcome)
            waiting.setdefault((turn.program, turn.base.graph), {})[number] = turn
        except StopIteration as stop:
            ends[number] = stop.value

    for number in range(len(courses)):
        resume(number, None)
    while waiting:
        turns = waiting.pop(max(waiting, key=lambda kind: len(waiting[kind])))
        for number, outcome in zip(turns, _taken(run, list(turns.values())), strict=True):
            resume(number, outcome)
    return ends


def _taken(run: Runner, turns: list[Turn]) -> list[Any]:
    """The host waits once for them all. A CPU is as quick with each apart, whose arrays then stay in its cache."""
    (program, base, _), count = turns[0], len(run.devices)
    if base.on_cpu or base.graph.calls_back:
        with aside(HOST_ROWS * base.graph.gradient_work * base.on_host):
            started = [program(apart(turn.base), *turn.arguments) for turn in turns]
        with aside():
            jax.block_until_ready(started)
        return jax.tree.map(np.asarray, started)

    def stacked(*leaves: Any) -> Host:
        return np.resize(leaves, (count, WIDTH, *np.shape(leaves[0])))

    tasks = jax.tree.map(stacked, *((turn.base, *turn.arguments) for turn in turns))
    with aside():
        found = jax.device_get(compiled(together(program), base.graph, devices=run.devices)((), tasks))
    return [jax.tree.map(lambda a, n=n: a[divmod(n, WIDTH)], found) for n in range(len(turns))]


@functools.cache
def together(program: Callable[..., Any]) -> Callable[[Any, Any], Any]:
    """Over a leading axis of data sets."""
    return lambda _, tasks: jax.vmap(whole(program))(*tasks)
