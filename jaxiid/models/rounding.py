"""How far rounding moves a traced function's value, from one reverse pass (Linnainmaa, 1976).

Each operation's result v is off by up to ε|v|, which moves the output by that times its derivative in v. This shows an
error that is the same at neighbouring points too, as when y + r rounds to r. A loop counts as one operation.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

_EXACT = frozenset(
    {"broadcast_in_dim", "concatenate", "convert_element_type", "dynamic_slice", "gather", "pad", "reshape", "select_n"}
    | {"slice", "squeeze", "transpose", "abs", "neg", "max", "min", "sign", "stop_gradient"}
)


@jax.custom_vjp
def _watched(value: jax.Array, total: jax.Array) -> jax.Array:
    """The value. Its squared effect on the output goes into the gradient of `total`."""
    return value


def _effect(value: jax.Array, slope: jax.Array) -> tuple[jax.Array, jax.Array]:
    return slope, jnp.nansum((jnp.finfo(value.dtype).eps * value * slope).astype(float) ** 2)


_watched.defvjp(lambda value, _: (value, value), _effect)


@jax.custom_jvp
def _log_gamma(x: jax.Array) -> jax.Array:
    return jax.lax.lgamma(x)


_log_gamma.defjvps(lambda dx, _, x: dx * (jnp.log(abs(x) + 0.5) - 1 / x))  # only sizes matter, and it compiles sooner


def _applied(eqn: Any, inputs: list[Any]) -> Any:
    if eqn.primitive.name == "lgamma":
        return _log_gamma(*inputs)
    try:
        return eqn.primitive.bind(*inputs, **eqn.params)
    except (ValueError, NotImplementedError):  # JAX lacks its derivative, and the other operations still count
        return eqn.primitive.bind(*jax.lax.stop_gradient(inputs), **eqn.params)


def _rounded(name: str, value: Any, inputs: list[Any], total: jax.Array) -> Any:
    if name in _EXACT or not jnp.issubdtype(jnp.result_type(value), jnp.floating):
        return value
    if name == "regularized_incomplete_beta":  # inside it, log-gammas of the shapes cancel in an exponent
        hidden = _log_gamma(inputs[0] + inputs[1])
        return value * (1 + (_watched(hidden, total) - hidden))
    return _watched(value, total)


def _run(jaxpr: Any, inputs: list[tuple[Any, bool]], total: jax.Array) -> list[tuple[Any, bool]]:
    """Each value goes with whether it depends on the parameters. The rounding of data alone moves no point."""
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars][::-1], inputs[::-1], strict=False))

    def read(variables: Any) -> list[tuple[Any, bool]]:
        return [(v.val, False) if isinstance(v, Literal) else known[v] for v in variables]

    for eqn in jaxpr.eqns:
        given, primitive = read(eqn.invars), eqn.primitive
        if inner := eqn.params.get("jaxpr" if primitive.name in ("jit", "pjit") else "call_jaxpr"):
            constants = [(constant, False) for constant in getattr(inner, "consts", ())]
            found = _run(getattr(inner, "jaxpr", inner), constants + given, total)
        else:
            values, varies = [a for a, _ in given], any(flag for _, flag in given)
            results = _applied(eqn, values) if primitive.multiple_results else [_applied(eqn, values)]
            found = [(_rounded(primitive.name, a, values, total) if varies else a, varies) for a in results]
        known.update(zip(eqn.outvars, found, strict=True))
    return read(jaxpr.outvars)


def rounding_program(jaxpr: Any) -> Any:
    """From the data and a point to the value and the error there. None if JAX cannot go through it backward."""

    def error(*inputs: Any) -> tuple[jax.Array, jax.Array]:
        marked = [(a, n == len(inputs) - 1) for n, a in enumerate(inputs)]
        value, squares = jax.value_and_grad(lambda total: _run(jaxpr, marked, total)[0][0])(0.0)
        return value, jnp.sqrt(squares)

    try:
        return jax.make_jaxpr(error)(*(v.aval for v in [*jaxpr.constvars, *jaxpr.invars]))
    except (ValueError, TypeError, NotImplementedError):
        return None
