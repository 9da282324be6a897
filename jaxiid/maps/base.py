"""The interface of every transport, and what `@` makes of transports and of a user's functions."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxiid.execution import STATIC, Array, Host, Node, compiled
from jaxiid.models.bounds import Pushed
from jaxiid.models.graph import Traced, trace

HOST_BATCH = 64  # rows in the one compiled inverse; a few are wanted at a time
NEWTON_STEPS = 60  # for an inverse; halved steps from a poor guess need this many


class Transport(Node):
    """A diffeomorphism θ = T(z) on flat vectors. `outer @ inner` applies `inner` first."""

    runs_on_host = False  # whether it has an `on_host`

    def forward(self, z: Array) -> tuple[jax.Array, jax.Array]:
        """T(z), and log |det ∇T(z)|. A transport defines either this or `forward_rows`."""
        x, log_det = self.forward_rows(jnp.asarray(z)[None])
        return x[0], log_det[0]

    def inverse(self, x: Array) -> jax.Array:
        """The z for which T(z) = x."""
        raise NotImplementedError

    def forward_rows(self, z: Array) -> tuple[jax.Array, jax.Array]:
        """`forward` of each row."""
        return jax.vmap(self.forward)(z)

    def inverse_rows(self, x: Array) -> tuple[jax.Array, jax.Array]:
        """`inverse` of each row, and the log-Jacobian of `forward` there."""
        z = jax.vmap(self.inverse)(x)
        return z, self.forward_rows(z)[1]

    def pull_back(self, x: Host, scorer: Any = None) -> tuple[Host, Host]:
        """`inverse_rows` from the host, through a program of one shape."""
        call, count = compiled(type(self).inverse_rows, ("inverse", x.shape[1]), light=True), len(x)
        batches = np.resize(x, (-(-count // HOST_BATCH), HOST_BATCH, x.shape[1]))
        z, log_det = zip(*(call(self, batch) for batch in batches), strict=True)
        return np.concatenate(z, dtype=float)[:count], np.concatenate(log_det, dtype=float)[:count]

    def on_host(self, z: Host, scorer: Any) -> Pushed:
        """`forward_rows` in NumPy, for a transport that `runs_on_host`. `scorer` gives the density's gradients."""
        raise NotImplementedError

    def hold(self, z: Array, scorer: Any) -> Any:
        """What it works out from the hubs of these points alone, if it has hubs."""
        raise NotImplementedError

    def holding(self, held: Any) -> "Transport":
        """For points with the same hubs as those of which this was held."""
        return self

    def padded(self) -> "Transport":
        """The same map for a device, with weights of a round shape, so that a refit seldom compiles anything."""
        return self

    def for_forces(self) -> "Transport":
        """Any force gives a valid trajectory, so a cheaper form of the map may serve for those."""
        return self

    def in_latent_order(self, masks: Host) -> Host:
        """Columns by coordinate, as columns by the latent axis that mostly makes each."""
        return masks

    @property
    def hub_count(self) -> int:
        """Of leading latent axes along which it has no true derivative."""
        return 0

    @property
    def compiles(self) -> bool:
        """Whether it has a `forward_rows` that JAX can trace."""
        return True

    def work_on_host(self, rows: int) -> float:
        """Rough nanoseconds of mapping so many at once, apart from any calls of the density."""
        return rows * self.work

    @property
    def fusing_saves(self) -> float:
        """Rough nanoseconds for each point, when it is compiled."""
        return self.work / 4

    def bind(self, layout: Any) -> "Transport":
        """This transport, checked against the parameters of a model and spelled out for them."""
        return self

    @property
    def name(self) -> str:
        return type(self).__name__.lower()

    @property
    def work(self) -> int:
        """Rough count of the operations in one call, beyond a few for each coordinate."""
        return 0

    @property
    def numbers(self) -> int:
        """In its largest array on the host, for each point, if that is more than the point's own."""
        return 0

    @property
    def learned(self) -> bool:
        """Whether it was trained to make the target a standard normal."""
        return False

    def __matmul__(self, inner: Any) -> "Composed":
        return Composed(self, as_transport(inner))

    def __rmatmul__(self, outer: Any) -> "Composed":
        return Composed(as_transport(outer), self)


@dataclass(frozen=True, eq=False)
class Identity(Transport):
    runs_on_host = True

    def forward(self, z: Array) -> tuple[jax.Array, jax.Array]:
        return jnp.asarray(z), jnp.zeros((), z.dtype)

    def inverse(self, x: Array) -> jax.Array:
        return jnp.asarray(x)

    def on_host(self, z: Host, scorer: Any) -> Pushed:
        return Pushed(z, np.zeros(len(z)), lambda gradients: gradients)


@dataclass(frozen=True, eq=False)
class Composed(Transport):
    outer: Transport
    inner: Transport

    def forward_rows(self, z: Array) -> tuple[jax.Array, jax.Array]:
        middle, inner_log_det = self.inner.forward_rows(z)
        x, outer_log_det = self.outer.forward_rows(middle)
        return x, inner_log_det + outer_log_det

    def inverse(self, x: Array) -> jax.Array:
        return self.inner.inverse(self.outer.inverse(x))

    def pull_back(self, x: Host, scorer: Any = None) -> tuple[Host, Host]:
        middle, outer_log_det = self.outer.pull_back(x)
        z, inner_log_det = self.inner.pull_back(middle)
        return z, inner_log_det + outer_log_det

    def bind(self, layout: Any) -> Transport:
        return Composed(self.outer.bind(layout), self.inner.bind(layout))

    @property
    def name(self) -> str:
        return f"{self.outer.name} + {self.inner.name}"

    @property
    def work(self) -> int:
        return self.outer.work + self.inner.work

    @property
    def learned(self) -> bool:
        return self.inner.learned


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

    name = "function"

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
    def work(self) -> int:
        graph = self.function.graph
        return graph.dim * graph.work + graph.dim**3 // 8 + 2000


def as_transport(value: Any) -> Transport:
    if isinstance(value, Transport):
        return value
    if callable(value) and not isinstance(value, type):
        return Function(value)
    raise TypeError(
        "transport must be 'affine', 'flow', jaxiid.Affine(loc, scale), jaxiid.Radial(b), a JAX function from a "
        f"latent vector to the parameters, or several of these joined by @; got {value!r}."
    )
