"""Find indices that are out of range. NumPy raises on them, where JAX reads the nearest entry and drops a write.

A program is run with each such read or write spoilt. If its result changes, the index was out of range and mattered;
one whose value is masked afterwards does no harm. An explicit `mode=` is the user's wish, and is left alone.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import source_info_util
from jax.extend.core import Literal, jaxprs_in_params
from jax.lax import GatherScatterMode

from jaxiid.execution import Array, Host, compiled, precision
from jaxiid.models.graph import Traced
from jaxiid.models.guards import guarded
from jaxiid.models.rewriting import amended, live_part, rewritten

SPOILER = 1.2345  # added to a value that was read from past the end; any number that cancels by no accident


def index_sites(jaxpr: Any) -> list[Any]:
    return [eqn for eqn in _varying(live_part(jaxpr)) if _is_read(eqn) or is_write(eqn)]


def _varying(jaxpr: Any) -> Iterator[Any]:
    """The equations that depend on parameters or data. JAX itself drops writes in making `tril_indices`."""
    given = set(map(id, [*jaxpr.invars, *jaxpr.constvars]))
    for eqn in jaxpr.eqns:
        if any(id(v) in given or (isinstance(v, Literal) and np.ndim(v.val)) for v in eqn.invars):
            given.update(map(id, eqn.outvars))
            yield from (eqn, *(each for inner in jaxprs_in_params(eqn.params) for each in _varying(inner)))


def _is_read(eqn: Any) -> bool:
    unchecked = eqn.primitive.name == "gather" and eqn.params["mode"] == GatherScatterMode.PROMISE_IN_BOUNDS
    reads = unchecked or eqn.primitive.name == "dynamic_slice"
    return reads and getattr(eqn.outvars[0].aval.dtype, "kind", "O") in "biuf"


def is_write(eqn: Any) -> bool:
    return eqn.primitive.name.startswith("scatter") and eqn.params["mode"] != GatherScatterMode.CLIP


def _outside(eqn: Any, operand: jax.Array, *indices: jax.Array) -> jax.Array:
    """Which entries of a read's result came from out of range."""
    if eqn.primitive.name == "gather":
        options = eqn.params | {"mode": GatherScatterMode.FILL_OR_DROP, "fill_value": True}
        return eqn.primitive.bind(jnp.zeros(operand.shape, bool), *indices, **options)
    # A longer window is `lax.dynamic_slice` itself, which is documented to slide back in.
    axes = zip(indices, operand.shape, eqn.params["slice_sizes"], strict=True)
    return jnp.any(jnp.array([(start < 0) | (start >= size) for start, size, width in axes if width == 1], bool))


def _spoilt(eqn: Any) -> Any:
    if is_write(eqn):
        clipped = {"mode": GatherScatterMode.CLIP, "unique_indices": False}
        return eqn.replace(params=eqn.params | clipped)

    def spoil(output: jax.Array, *inputs: jax.Array) -> jax.Array:
        other = output + SPOILER if output.dtype.kind == "f" else output ^ output.dtype.type(1)
        return jnp.where(_outside(eqn, *inputs), other, output)

    return amended(eqn, spoil)


def spoiling(function: Traced, sites: frozenset[int]) -> Callable[[Host], Host]:
    """`function` at one point, unoptimised, with those of its `index_sites` spoilt that have these numbers."""
    call = compiled(_spoiling(sites), function.graph, light=True)
    return lambda x: np.asarray(call(function, x.astype(precision())), float)


@functools.cache
def _spoiling(sites: frozenset[int]) -> Callable[[Traced, Array], jax.Array]:
    def call(function: Traced, x: Array) -> jax.Array:
        places = {id(eqn.outvars[0]) for n, eqn in enumerate(index_sites(function.graph.jaxpr)) if n in sites}
        jaxpr = function.graph.jaxpr
        jaxpr = rewritten(jaxpr, lambda eqn, _: _spoilt(eqn) if eqn.outvars and id(eqn.outvars[0]) in places else eqn)
        run = functools.partial(jax.core.eval_jaxpr, jaxpr, function.data)
        return (guarded(run) if function.graph.may_raise else run)(x)[0]

    return call


def stray_indices(function: Traced, x: Host) -> list[int]:
    """The sites whose stray indices change the result at x. Found by halving, at a compilation for each step."""
    sites, plain = index_sites(function.graph.jaxpr), spoiling(function, frozenset())(x)

    def among(numbers: range) -> list[int]:
        spoilt, slack = spoiling(function, frozenset(numbers))(x), 100 * np.finfo(precision()).eps
        if np.allclose(spoilt, plain, rtol=slack, atol=slack, equal_nan=True):
            return []
        if len(numbers) == 1:
            return [numbers[0]]
        first = among(numbers[: len(numbers) // 2])
        return first if not all(is_write(sites[n]) for n in first) else first + among(numbers[len(numbers) // 2 :])

    return among(range(len(sites))) if sites else []


def describe_stray(eqn: Any) -> str:
    where = f"an array of shape {eqn.invars[0].aval.shape}, at {source_info_util.summarize(eqn.source_info)}"
    if is_write(eqn):
        return (
            f"An index is out of range in a write to {where}, and JAX drops that write. If that is not meant, check "
            "that your codes count from 0."
        )
    return (
        f"An index is out of range in a read of {where}, and JAX takes the nearest entry instead. Check that your "
        "codes count from 0. If it is meant, say so with jnp.take(…, mode='clip')."
    )
