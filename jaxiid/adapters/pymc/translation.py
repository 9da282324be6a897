"""From PyTensor into JAX, with what PyMC's own translation loses or lacks."""

import contextlib
import os
import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxiid.execution.errors import import_extra

ASYMPTOTIC = 25.0  # past this erfc underflows, and four terms of the series for erfcx are right to 1e-10

_lock = threading.RLock()


def _jax_compiler() -> Any:
    """Importing it would turn on float64 and ask for a hundred devices, for the whole process."""
    flags, x64 = os.environ.get("XLA_FLAGS"), jax.enable_x64.get_global()
    try:
        return import_extra("pymc.sampling.jax", "pymc", "from_pymc()").get_jaxified_graph
    finally:
        if jax.enable_x64.get_global() != x64:
            jax.config.update("jax_enable_x64", x64)
        os.environ.pop("XLA_FLAGS", None) if flags is None else os.environ.update(XLA_FLAGS=flags)


def to_jax(inputs: list[Any], outputs: list[Any], check_bounds: bool) -> Callable[..., Any]:
    """PyTensor's table of translations is global, so ours stand in it only meanwhile. Inner graphs use them too."""
    translate = _jax_compiler()
    from pymc.logprob.utils import CheckParameterValue
    from pytensor.link.jax.dispatch import jax_funcify
    from pytensor.scalar.math import Erfcinv, Erfcx

    def checked(op: Any, **_: Any) -> Callable[..., Any]:
        """PyMC gives no density where a parameter is invalid."""
        if not (check_bounds and op.can_be_replaced_by_ninf):
            return lambda value, *_: value
        return lambda value, *valid: jnp.where(jnp.array([jnp.all(each) for each in valid]).all(), value, -jnp.inf)

    ours = {
        CheckParameterValue: checked,
        Erfcx: lambda *_, **__: _erfcx,  # PyTensor takes these two from TensorFlow Probability
        Erfcinv: lambda *_, **__: lambda x: -jax.scipy.special.ndtri(x / 2) / np.sqrt(2),
    }
    with _lock, contextlib.ExitStack() as stack:
        for kind, rule in ours.items():
            stack.callback(jax_funcify.register, kind, jax_funcify.dispatch(kind))
            jax_funcify.register(kind, rule)
        return translate(inputs=inputs, outputs=outputs)


def _erfcx(x: jax.Array) -> jax.Array:
    """exp(x²) erfc(x). It is held finite on the left, where PyMC takes another branch and inf would spoil gradients."""
    near, far = jnp.clip(x, -ASYMPTOTIC / 2, ASYMPTOTIC), jnp.maximum(x, ASYMPTOTIC)
    h = 1 / (2 * far**2)
    series = (1 - h * (1 - 3 * h * (1 - 5 * h))) / (far * np.sqrt(np.pi))
    return jnp.where(x < ASYMPTOTIC, jnp.exp(near**2) * jax.scipy.special.erfc(near), series)
