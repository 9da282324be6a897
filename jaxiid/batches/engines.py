"""Two ways to run a round, which is a plain function of an `Engine` and of one task's arrays.

`Whole` traces it, to be mapped over the tasks as one program. `InPieces` runs it on a stack of tasks, with its pieces
and the density compiled apart. A new shape of data then compiles only the density, and Stan can be called in between.
"""

import copy
import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxiid.execution import Array, compiled
from jaxiid.latent import Base
from jaxiid.models.logarithms import with_quick_logs
from jaxiid.models.rewriting import rewritten

CACHED_LANES = 128  # with four times as many, a logistic regression takes twice as long for each

Function = Callable[..., Any]


class Engine(Protocol):
    def piece(self, function: Function, *arguments: Any) -> Any:
        """function(*arguments), which knows nothing of the density."""

    def values(self, x: Array) -> Any:
        """Of rows of free coordinates. Rows of NaN are skipped."""

    def scores(self, x: Array) -> Any:
        """The values and the gradients."""

    def looping(self, function: Function, *arguments: Any) -> Any:
        """function(engine, *arguments), whose steps are too small to be run one by one."""

    def repeat(self, left: Function, step: Function, state: Any) -> Any:
        """While left(state) is above 0. A step must leave alone a state that has none left."""


def _vector_first(eqn: Any, _: bool) -> Any:
    """Under `vmap`, a matrix times the parameters has its points in columns, and all else in rows. Mixing is slow."""
    if eqn.primitive.name != "dot_general" or eqn.invars[1].aval.ndim != 1:
        return eqn
    turned = tuple(pair[::-1] for pair in eqn.params["dimension_numbers"])
    return eqn.replace(invars=eqn.invars[::-1], params=eqn.params | {"dimension_numbers": turned})


class Whole:
    def __init__(self, base: Base) -> None:
        self._base = base
        if base.on_cpu:
            graph = copy.copy(base.graph)
            graph.jaxpr = rewritten(graph.jaxpr, _vector_first)
            self._base = replace(base, density=replace(base.density, graph=graph), lanes=min(base.lanes, CACHED_LANES))

    def _mapped(self, function: Function, x: Array) -> Any:
        mapped = functools.partial(self._base.map, function)
        return (with_quick_logs(mapped, True) if self._base.on_cpu else mapped)(x)

    def piece(self, function: Function, *arguments: Any) -> Any:
        return function(*arguments)

    def values(self, x: Array) -> Any:
        return self._mapped(self._base.density, x)

    def scores(self, x: Array) -> Any:
        evaluated, gradients = self._mapped(self._base.score, x)
        return evaluated.value, gradients

    def looping(self, function: Function, *arguments: Any) -> Any:
        return function(self, *arguments)

    def repeat(self, left: Function, step: Function, state: Any) -> Any:
        return jax.lax.while_loop(lambda state: left(state) > 0, step, state)


class InPieces:
    """Every array has a leading axis of tasks, of which the first few are wanted: one for each of `bases`."""

    def __init__(self, bases: list[Base], stacked: Base | None) -> None:
        self._bases, self._stacked, self._count = bases, stacked, np.int32(len(bases))

    def piece(self, function: Function, *arguments: Any) -> Any:
        return compiled(_in_turn(function), hot=True)(self._count, *arguments)

    def values(self, x: Array) -> Any:
        return self._with_density(Whole.values, x) if self._stacked else self._on_hosts("values", x)[0]

    def scores(self, x: Array) -> Any:
        return self._with_density(Whole.scores, x) if self._stacked else self._on_hosts("scores", x)

    def looping(self, function: Function, *arguments: Any) -> Any:
        return self._with_density(function, *arguments) if self._stacked else function(self, *arguments)

    def repeat(self, left: Function, step: Function, state: Any) -> Any:
        while np.any(np.asarray(left(state)) > 0):
            state = step(state)
        return state

    def _with_density(self, function: Function, *arguments: Any) -> Any:
        program = compiled(_in_turn(whole(function)), self._bases[0].graph, hot=function is Whole.values)
        return program(self._count, self._stacked, *arguments)

    def _on_hosts(self, method: str, x: Array) -> list[Any]:
        x, scored = np.asarray(x), method == "scores"
        found = [getattr(base.graph.host, method)(rows) for base, rows in zip(self._bases, x, strict=False)]
        columns = zip(*found, strict=True) if scored else [found]
        return [np.resize(column, (len(x), *column[0].shape)) for column in columns]


@functools.cache
def whole(function: Function) -> Function:
    """A round, as a function of a `Base`."""
    return lambda base, *arguments: function(Whole(base), *arguments)


@functools.cache
def _in_turn(function: Function) -> Function:
    """On so many tasks, one by one. Each then stays in the cache, and its arithmetic ignores the others."""

    def call(count: Array, *arguments: Any) -> Any:
        one = jax.jit(lambda task: function(*task))  # traced once for both uses

        def task(number: Any) -> Any:
            return jax.tree.map(lambda a: jax.lax.dynamic_index_in_dim(a, number, keepdims=False), arguments)

        def step(number: Array, found: Any) -> Any:
            return jax.tree.map(
                lambda a, b: jax.lax.dynamic_update_index_in_dim(a, b, number, 0), found, one(task(number))
            )

        slots, shapes = len(jax.tree.leaves(arguments)[0]), jax.eval_shape(one, task(0))
        return jax.lax.fori_loop(0, count, step, jax.tree.map(lambda a: jnp.zeros((slots, *a.shape), a.dtype), shapes))

    return call
