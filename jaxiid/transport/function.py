"""A user's JAX function as a transport."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxiid.execution.node import STATIC, Array
from jaxiid.models.graph import Traced, trace
from jaxiid.transport.base import Transport

NEWTON_STEPS = 60


@dataclass(frozen=True, eq=False)
class Function(Transport):
    """A function from a flat latent vector to the parameters: a flat vector, or a pytree like `init`."""

    function: Callable[[jax.Array], Any] = field(metadata=STATIC)

    def bind(self, layout: Any) -> "TracedFunction":
        def flat(z: jax.Array) -> jax.Array:
            x = jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(self.function(z))])
            if x.size != layout.dim:
                raise ValueError(
                    f"The transport returned {x.size} numbers, but the model has {layout.dim} free parameters. "
                    "It must map a latent vector to as many numbers, one to one."
                )
            return x.astype(z.dtype)

        # Traced now, so that a derivative rule's data are copied with the rest.
        function = trace(flat, layout.dim, "The transport")
        return TracedFunction(function, trace(jax.jacfwd(function), layout.dim, "The transport"))


@dataclass(frozen=True, eq=False)
class TracedFunction(Transport):
    """The log-Jacobian comes from autodiff, and the inverse from Newton's method."""

    function: Traced
    jacobian: Traced

    def forward(self, z: Array) -> tuple[jax.Array, jax.Array]:
        return self.function(z), jnp.linalg.slogdet(self.jacobian(z))[1]

    def inverse(self, x: Array) -> jax.Array:
        return self.solve(x, jnp.full(x.shape, 0.1, x.dtype))

    def solve(self, x: Array, guess: Array) -> jax.Array:
        """The z, reached from `guess`, whose image is nearest to x."""
        lengths = 2.0 ** -np.arange(12)

        def improve(_: int, z: jax.Array) -> jax.Array:
            step = jnp.linalg.solve(self.jacobian(z), x - self.function(z))
            trials = jnp.vstack([z + lengths[:, None] * step, z])
            misses = jnp.abs(jax.vmap(self.function)(trials) - x).sum(axis=1)
            return trials[jnp.argmin(jnp.where(jnp.isnan(misses), jnp.inf, misses))]

        return jax.lax.fori_loop(0, NEWTON_STEPS, improve, jnp.asarray(guess))

    @property
    def name(self) -> str:
        return "function"

    @property
    def work(self) -> int:
        graph = self.function.graph
        return graph.dim * graph.work + graph.dim**3 // 8 + 2000
