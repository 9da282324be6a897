"""Derivatives that JAX lacks. They only steer climbs and chains, so differences of the one operation serve."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxiid.models.rewriting import replaced


@jax.custom_jvp
def _betainc(a: jax.Array, b: jax.Array, x: jax.Array) -> jax.Array:
    return jax.lax.betainc(a, b, x)


def _along_shape(axis: int) -> Any:
    def rule(tangent: jax.Array, _: jax.Array, *inputs: jax.Array) -> jax.Array:
        step = jnp.finfo(tangent.dtype).eps ** (1 / 3) * inputs[axis]
        up, down = (jax.lax.betainc(*(a + s * (n == axis) for n, a in enumerate(inputs))) for s in (step, -step))
        return (up - down) / (2 * step) * tangent

    return rule


def _along_x(tangent: jax.Array, _: jax.Array, a: jax.Array, b: jax.Array, x: jax.Array) -> jax.Array:
    return jax.jvp(lambda x: jax.lax.betainc(a, b, x), (x,), (tangent,))[1]


_betainc.defjvps(_along_shape(0), _along_shape(1), _along_x)


def with_derivatives(eqn: Any, _: bool) -> Any:
    return replaced(eqn, _betainc) if eqn.primitive.name == "regularized_incomplete_beta" else eqn
