"""Logs and log-gammas that XLA can vectorise. On a CPU it takes float64 ones singly, and most models wait on them."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from jaxiid.models.rewriting import replaced, under

MANY = 256  # in one array; fewer would not repay the longer program, unless it serves many data sets
TERMS = 10  # of the series, whose next term is below the rounding

_STIRLING = np.array([1 / 156, -691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12])
_SINE = np.array([(-1) ** n / math.factorial(2 * n + 1) for n in range(TERMS, -1, -1)])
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


def _log_gamma(x: jax.Array) -> jax.Array:
    """Stirling's series, from eight steps up. Below 0 it is reflected, and the sine is a series too."""
    y, angle = jnp.where(x < 0, 1 - x, x), np.pi * (x - jnp.round(x))
    z, steps = jnp.where(y < 8, y + 8, y), jnp.where(y < 8, math.prod(y + n for n in range(8)), 1.0)
    series, factor = jnp.polyval(_STIRLING, (1 / z) ** 2) * (1 / z), jnp.where(x < 0, abs(_sine(angle)) / np.pi, 1.0)
    value = (z - 0.5) * _LOGS["log"](z) - z + np.log(2 * np.pi) / 2 + series - _LOGS["log"](steps / factor)
    return jnp.where(jnp.isinf(x), np.inf, jnp.where(x < 0, -value, value))


def _digamma(x: jax.Array) -> jax.Array:
    """The derivative of that series. The eight steps are paired, so that they take one division."""
    y, angle = jnp.where(x < 0, 1 - x, x), np.pi * (x - jnp.round(x))
    z, (a, b, c, d) = jnp.where(y < 8, y + 8, y), ((y + n) * (y + (7 - n)) for n in range(4))
    steps = jnp.where(y < 8, (2 * y + 7) * ((a + b) * c * d + (c + d) * a * b) / (a * b * c * d), 0.0)
    series = 0.5 / z + jnp.polyval(_STIRLING * np.arange(13, 0, -2), z**-2) * z**-2
    turned = jnp.where(x < 0, np.pi * _sine(np.pi / 2 - abs(angle)) / _sine(angle), 0.0)
    return jnp.where((x < 0) & (angle == 0), np.nan, _LOGS["log"](z) - series - steps - turned)


def _power(x: jax.Array, y: jax.Array) -> jax.Array:
    y = jnp.asarray(y, x.dtype)
    size, whole = jnp.where((y == 0) | (abs(x) == 1), 1.0, jnp.exp(y * _LOGS["log"](abs(x)))), y == jnp.floor(y)
    return jnp.where(x < 0, jnp.where(whole, jnp.where(y == 2 * jnp.floor(y / 2), 1, -1), np.nan) * size, size)


def _sine(angle: jax.Array) -> jax.Array:
    return jnp.polyval(_SINE, angle**2) * angle


def _apart(series: Callable[..., jax.Array], *inputs: jax.Array) -> jax.Array:
    """In one flat loop of its own, behind a branch that is always taken. XLA would otherwise copy a series into each
    of its uses, and most of those loops it cannot vectorise."""
    shape = jnp.broadcast_shapes(*map(jnp.shape, inputs))
    flat = (jnp.ravel(jnp.broadcast_to(each, shape) if each.size > 1 else each) for each in inputs)
    return jax.lax.cond(jax.lax.optimization_barrier(np.True_), series, lambda *some: sum(some), *flat).reshape(shape)


_LOGS = {"log": _quick(0.0), "log1p": _quick(1.0)}
_GAMMAS = {"lgamma": _log_gamma, "digamma": _digamma}
_QUICK = {name: functools.partial(_apart, series) for name, series in (_LOGS | _GAMMAS | {"pow": _power}).items()}


def takes_many_logs(eqn: Any, least: int = MANY) -> bool:
    """XLA's log-gamma takes as long as eight of its logs."""
    weight = 8 if eqn.primitive.name in _GAMMAS else eqn.primitive.name in _QUICK
    return bool(weight) and (aval := eqn.outvars[0].aval).dtype == np.float64 and weight * aval.size >= least


def with_whole_powers(eqn: Any, _: bool) -> Any:
    """Such as x ** 2.0, which would otherwise go by way of a log, and so would its derivative."""
    power = eqn.invars[1].val if eqn.primitive.name == "pow" and isinstance(eqn.invars[1], Literal) else np.nan
    return eqn if np.ndim(power) or power not in range(-8, 9) else replaced(eqn, lambda x, _: x ** int(power))


def with_quick_logs(function: Callable[..., Any], least: int = MANY) -> Callable[..., Any]:
    return under(lambda e, _: replaced(e, _QUICK[e.primitive.name]) if takes_many_logs(e, least) else e, function)
