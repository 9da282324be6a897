"""On a GPU, the like calls of many data sets are made as one program, under a leading axis.

Each data set's fit has a thread, and they take turns. When all are waiting, the call that most of them want is made.
No outcome depends on which calls were gathered.
"""

import functools
import threading
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxiid.execution import PyTree, Runner, compiled
from jaxiid.execution.threads import aside
from jaxiid.models.graph import Traced


def _with_data(arguments: PyTree, data: list[Any]) -> PyTree:
    def is_density(node: Any) -> bool:
        return isinstance(node, Traced)

    return jax.tree.map(lambda a: replace(a, data=data) if is_density(a) else a, arguments, is_leaf=is_density)


@functools.cache
def together(program: Callable[..., Any]) -> Callable[..., Any]:
    """Of the data of all the data sets, the number of each task's own, and a stack of their other arguments."""

    def one(data: list[Any], number: Any, arguments: PyTree) -> Any:
        return program(*_with_data(arguments, [stack[number] for stack in data]))

    return jax.vmap(one, (None, 0, 0))


def numpy_unless_keys(data: Any) -> Any:
    """It compiles nothing, but cannot hold random keys."""
    return np if isinstance(getattr(data, "dtype", None), np.dtype | None) else jnp


class _Gathering:
    def __init__(self, run: Runner, densities: Sequence[Traced]) -> None:
        self._slots, self._under_way = run.course.slots, len(densities)
        columns = zip(*(densities[n % len(densities)].data for n in range(self._slots)), strict=True)
        self._data = run.here(jax.device_put([numpy_unless_keys(column[0]).stack(column) for column in columns]))
        self._waiting = dict[Hashable, list[tuple[int, list[Any], Future[Any]]]]()
        self.turn = threading.Lock()

    def call(self, number: int, program: Callable[..., Any], owner: Hashable, _: bool, arguments: PyTree) -> Any:
        leaves, tree = jax.tree.flatten(_with_data(arguments, []))
        leaves, outcome = list(map(np.asarray, leaves)), Future[Any]()
        kind = program, owner, tree, tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        self._waiting.setdefault(kind, []).append((number, leaves, outcome))
        self._serve()
        self.turn.release()
        try:
            return outcome.result()
        finally:
            self.turn.acquire()

    def leave(self) -> None:
        self._under_way -= 1
        self._serve()

    def _serve(self) -> None:
        if not 0 < self._under_way == sum(map(len, self._waiting.values())):
            return
        kind: Any = max(self._waiting, key=lambda kind: len(self._waiting[kind]))
        (program, owner, tree, _), tasks = kind, self._waiting.pop(kind)
        numbers, leaves, _ = zip(*(tasks[n % len(tasks)] for n in range(self._slots)), strict=True)
        try:
            stacked = tree.unflatten(map(np.stack, zip(*leaves, strict=True)))
            found = compiled(together(program), owner)(self._data, np.int32(numbers), stacked)
            stacks, shape = jax.tree.flatten(jax.device_get(found))
        except Exception as error:
            for *_, outcome in tasks:
                outcome.set_exception(error)
        else:
            for n, (*_, outcome) in enumerate(tasks):
                outcome.set_result(jax.tree.unflatten(shape, (stack[n] for stack in stacks)))


def side_by_side(
    run: Runner, fit: Callable[[Runner, Any], Any], items: Sequence[Any], densities: Sequence[Traced]
) -> list[Any]:
    """fit(runner, item) for each item. Their densities have the same code."""
    gathering = _Gathering(run, densities)

    def job(number: int) -> Any:
        with gathering.turn, run.settings():
            try:
                return fit(replace(run, gather=functools.partial(gathering.call, number)), items[number])
            finally:
                gathering.leave()

    with aside(), ThreadPoolExecutor(len(densities), "jaxiid") as threads:
        return list(threads.map(job, range(len(densities))))
