"""A data set's course is a generator. It yields each round that it needs, is sent the outcome, and decides only between
rounds. So the same round of many data sets can be gathered into one program."""

from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import numpy as np

from jaxiid.endings.source import Source
from jaxiid.execution import Host, Rng, Runner
from jaxiid.execution.runner import Cost
from jaxiid.latent import Base

SLOTS = 16  # tasks in one turn at most, and in one program of a CPU


class Turn(NamedTuple):
    """Up to `SLOTS` tasks of one data set. Each is program(engine, *shared, *own), with its own row of those."""

    program: Callable[..., Any]
    base: Base
    shared: tuple[Any, ...]
    own: tuple[Host, ...]


Outcome = TypeVar("Outcome")
Rounds: TypeAlias = Generator[Turn, Any, Outcome]


class Ending(NamedTuple):
    source: Source  # tested
    x: Host  # at least the draws that were asked for
    value: Host
    outside: float  # the terms of the error
    rounding: float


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
    couples: bool  # whether chains may make them

    @property
    def dim(self) -> int:
        return self.base.dim

    def words(self, tasks: int, size: int) -> Host:
        """Random ones, for a normal on each axis and a few uniforms. NumPy makes them faster than XLA does."""
        return np.asarray(self.rng.bit_generator.random_raw((tasks, self.dim + 4, size // 2))).view(np.uint32)

    def turn(self, stage: str, evaluations: int, program: Callable[..., Any], shared: Any, *own: Host) -> Rounds[Any]:
        """With a task for each row of `own`, and a row of the outcome for each task."""
        self.run.charge(evaluations)
        parts, (spent, seconds) = list[Any](), self.run.costs.get(stage, Cost())
        for first in range(0, len(own[0]), SLOTS):
            outcome, took = yield Turn(program, self.base, shared, tuple(a[first : first + SLOTS] for a in own))
            parts, seconds = [*parts, outcome], seconds + took
        self.run.costs[stage] = Cost(spent + evaluations, seconds)
        return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts) if parts[1:] else outcome


def in_blocks(x: Host, size: int) -> Host:
    """Its rows as tasks, and after them rows of NaN, which are skipped."""
    blocks = np.empty((-(-len(x) // size) * size, *x.shape[1:]), x.dtype)
    blocks[: len(x)], blocks[len(x) :] = x, np.nan
    return blocks.reshape(-1, size, *x.shape[1:])


def joined(blocks: Host) -> Host:
    return blocks.reshape(-1, *blocks.shape[2:])
