"""Logarithms that XLA can vectorise. On a CPU it takes float64 ones singly, and a logistic model waits on them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxiid.models.rewriting import replaced, under

MANY = 1024  # in one array; fewer would not repay the longer program
TERMS = 10  # of the series, whose next term is below the rounding

_ONE, _ROOT_HALF, _FRACTION = np.float64(1).view(np.int64), np.sqrt(0.5).view(np.int64), 2**52 - 1


def _log(u: jax.Array, less_one: jax.Array) -> jax.Array:
    """With u = 2ᵏ (1 + f) and s = f / (2 + f), the log of 1 + f is 2 (s + s³ / 3 + …)."""
    bits = jax.lax.bitcast_convert_type(u, jnp.int64) + (_ONE - _ROOT_HALF)
    k = ((bits >> 52) - 1023).astype(jnp.int32).astype(u.dtype)
    f = jnp.where(k == 0, less_one, jax.lax.bitcast_convert_type((bits & _FRACTION) + _ROOT_HALF, u.dtype) - 1)
    s = f / (2 + f)
    square, tail = s * s, jnp.zeros_like(s)
    for n in range(TERMS, 0, -1):
        tail = (tail + 2 / (2 * n + 1)) * square
    unusual = jnp.where(u == 0, -np.inf, jnp.where(u > 0, u, np.nan))
    return jnp.where((u > 0) & (u < np.inf), k * np.log(2) + (f - s * (f - tail)), unusual)


def _quick(shift: float) -> Callable[[jax.Array], jax.Array]:
    """The log of x + shift."""
    function = jax.custom_jvp(lambda x: _log(x + shift, x + (shift - 1)))
    function.defjvps(lambda dx, _, x: dx / (x + shift))
    return function


_QUICK = {"log": _quick(0.0), "log1p": _quick(1.0)}


def takes_many_logs(eqn: Any) -> bool:
    return eqn.primitive.name in _QUICK and (aval := eqn.outvars[0].aval).dtype == np.float64 and aval.size >= MANY


def with_quick_logs(function: Callable[..., Any]) -> Callable[..., Any]:
    return under(lambda eqn, _: replaced(eqn, _QUICK[eqn.primitive.name]) if takes_many_logs(eqn) else eqn, function)
