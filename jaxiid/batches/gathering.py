"""Follow many courses at once, with their like turns gathered into one program.

One thread takes all their decisions, and the others only run programs, which gains more than taking turns at Python.
No outcome depends on which turns were gathered, or on when they ran.
"""

import functools
import itertools
import time
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import replace
from typing import Any, cast

import jax
import numpy as np

from jaxiid.batches.engines import InPieces, whole
from jaxiid.batches.turns import SLOTS, Outcome, Rounds, Turn, joined
from jaxiid.execution import Host, Runner, compiled
from jaxiid.execution.node import module_for
from jaxiid.latent import Base
from jaxiid.latent.batching import HOST_ROWS

GPU_SLOTS = 256  # tasks in one program, on each
UNDER_WAY = 3  # courses for each slot: enough to fill the programs of the rarer turns


def slots_of(run: Runner, base: Base) -> int:
    return SLOTS if _in_pieces(base) else GPU_SLOTS * len(run.devices)


def _in_pieces(base: Base) -> bool:
    return base.on_cpu or base.graph.calls_back


def followed(run: Runner, courses: Iterable[Rounds[Outcome]]) -> Iterator[Outcome]:
    """What each returns, as it ends. The turn that most of them are waiting for goes next."""
    waiting, running = dict[Hashable, dict[Rounds[Outcome], Turn]](), dict[Future[Any], list[Rounds[Outcome]]]()
    unbegun, room = iter(courses), 1

    def resumed(course: Rounds[Outcome], outcome: Any) -> Iterator[Outcome]:
        nonlocal room
        try:
            turn = course.send(outcome)
        except StopIteration as stop:
            yield stop.value
            return
        code, room = turn.base.dim if turn.base.on_host else turn.base.graph, UNDER_WAY * slots_of(run, turn.base)
        waiting.setdefault((turn.program, code), {})[course] = turn

    def start_programs() -> None:
        while waiting and len(running) <= run.width:
            turns = waiting.pop(kind := max(waiting, key=lambda kind: len(waiting[kind])))
            base, ends = next(iter(turns.values())).base, np.cumsum([len(turn.own[0]) for turn in turns.values()])
            chosen = list(turns)[: np.searchsorted(ends, slots_of(run, base), "right")]
            job = _gathered(run, [turns.pop(course) for course in chosen])
            running[run.started(job, HOST_ROWS * base.graph.gradient_work if base.on_host else np.inf)] = chosen
            waiting.update({kind: turns} if turns else {})

    while True:
        while sum(map(len, [*waiting.values(), *running.values()])) < room and (course := next(unbegun, None)):
            yield from resumed(course, None)
        start_programs()
        if not running:
            return
        future = wait(running, return_when=FIRST_COMPLETED).done.pop()
        ended = running.pop(future)
        start_programs()
        for course, outcome in zip(ended, future.result(), strict=True):
            yield from resumed(course, outcome)


def _gathered(run: Runner, turns: list[Turn]) -> Callable[[], list[Any]]:
    """A job that waits once for them all, and gives the outcome of each with its share of the seconds."""
    (program, base, *_), ends = turns[0], np.cumsum([0] + [len(turn.own[0]) for turn in turns])
    owners = np.minimum(np.searchsorted(ends, np.arange(slots_of(run, base)), "right"), len(turns)) - 1
    flat = [jax.tree.flatten((turn.base.density.data, turn.shared)) for turn in turns]
    stacks = (
        module_for(column[0]).array(column)[owners] for column in zip(*(leaves for leaves, _ in flat), strict=True)
    )
    data, shared = jax.tree.unflatten(flat[0][1], stacks)
    stacked = None if base.on_host else replace(base, density=replace(base.density, data=data), home=cast(Any, None))

    def job() -> list[Any]:
        began = time.perf_counter()
        own = [_filled(column, len(owners)) for column in zip(*(turn.own for turn in turns), strict=True)]
        if _in_pieces(base):
            found = program(InPieces([turns[n].base for n in owners[: ends[-1]]], stacked), *shared, *own)
        else:
            tasks = jax.tree.map(lambda a: a.reshape(-1, GPU_SLOTS, *a.shape[1:]), (stacked, *shared, *own))
            found = compiled(together(program), base.graph, devices=run.devices)((), tasks)
        leaves, tree = jax.tree.flatten(found)
        leaves = [np.asarray(leaf) if _in_pieces(base) else joined(np.asarray(leaf)) for leaf in leaves]
        each, spans = (time.perf_counter() - began) / ends[-1], itertools.pairwise(ends.tolist())
        return [(jax.tree.unflatten(tree, (leaf[a:b] for leaf in leaves)), each * (b - a)) for a, b in spans]

    return job


def _filled(parts: Sequence[Host], slots: int) -> Host:
    stack = np.zeros((slots, *parts[0].shape[1:]), parts[0].dtype)
    np.concatenate(parts, out=stack[: sum(map(len, parts))])
    return stack


@functools.cache
def together(program: Callable[..., Any]) -> Callable[[Any, Any], Any]:
    """Over a leading axis of tasks."""
    return lambda _, tasks: jax.vmap(whole(program))(*tasks)
