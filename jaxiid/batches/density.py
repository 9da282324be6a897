"""What a round needs of one data set's density. A round is a plain function of this and of arrays.

Under `jax.jit` a round is one program. Called as it stands, it runs its `piece`s and the density apart, so that a new
shape of data compiles only the density again, and Stan can be called between the pieces.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxiid.execution import Array, compiled
from jaxiid.latent import Base
from jaxiid.models.logarithms import with_quick_logs

CACHED_LANES = 128  # with four times as many, a logistic regression takes twice as long for each


class Density(NamedTuple):
    """Of rows of free coordinates."""

    values: Callable[[Array], Any]
    scores: Callable[[Array], Any]  # the values and the gradients
    repeat: Callable[..., Any]  # as `jax.lax.while_loop`
    base: Base | None = None  # if a loop that calls it can be compiled, and is not already

    def looping(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """function(density, *arguments), whose steps are too small to be run one by one."""
        if self.base is None:
            return function(self, *arguments)
        return compiled(whole(function), self.base.graph)(self.base, *arguments)


def piece(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compiled on its own, unless it is part of a larger program. Its last argument is an array."""

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return (function if isinstance(arguments[-1], jax.core.Tracer) else compiled(function, hot=True))(*arguments)

    return call


def _mapped(base: Base, function: Callable[[Array], Any], x: Array) -> Any:
    if not base.on_cpu:
        return base.map(function, x)
    return with_quick_logs(functools.partial(replace(base, lanes=min(base.lanes, CACHED_LANES)).map, function), True)(x)


def _values(base: Base, x: Array) -> Any:
    return _mapped(base, base.density, x)


def _scores(base: Base, x: Array) -> Any:
    evaluated, gradients = _mapped(base, base.score, x)
    return evaluated.value, gradients


def _while(going: Callable[[Any], Any], step: Callable[[Any], Any], state: Any) -> Any:
    while going(state):
        state = step(state)
    return state


def _compiled_while(going: Callable[[Any], Any], step: Callable[[Any], Any], state: Any) -> Any:
    return jax.lax.while_loop(lambda state: going(state) > 0, step, state)


@functools.cache
def whole(function: Callable[..., Any]) -> Callable[..., Any]:
    """A round, as a function of a `Base` that can be traced."""

    def call(base: Base, *arguments: Any) -> Any:
        density = Density(functools.partial(_values, base), functools.partial(_scores, base), _compiled_while)
        return function(density, *arguments)

    return call


def apart(base: Base) -> Density:
    if host := base.graph.host:
        return Density(lambda x: host.values(np.asarray(x)), lambda x: host.scores(np.asarray(x)), _while)
    values, scores = compiled(_values, base.graph, hot=True), compiled(_scores, base.graph)
    return Density(functools.partial(values, base), functools.partial(scores, base), _while, base)
