"""The sets in which one parameter may lie, each with a map from free coordinates onto it."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxiid.execution import Host, module_of
from jaxiid.models.bounds import Pushed, bound_margins, box_coordinates, box_on_host, onto_box

Shape = tuple[int, ...]


def _by_point(terms: Host) -> Host:
    return terms.sum(axis=tuple(range(1, terms.ndim)))


def _from_the_end(terms: Host) -> Host:
    return np.cumsum(terms[..., ::-1], axis=-1)[..., ::-1]


@dataclass(frozen=True, eq=False)
class Support:
    """The whole real line, and the base of the others."""

    def free_shape(self, shape: Shape) -> Shape:
        """Raises ValueError if a parameter of this shape cannot have this support."""
        return shape

    def constrain(self, free: jax.Array) -> tuple[jax.Array, jax.Array | float]:
        """The parameter, and the log-Jacobian."""
        return free, 0.0

    def on_host(self, free: Host) -> Pushed:
        """`constrain` in NumPy, of points along the first axis."""
        return Pushed(free, np.zeros(len(free)), lambda gradients: gradients)

    def unconstrain(self, value: Host) -> Host:
        """Not finite for a value outside the support."""
        return value

    def margins(self, value: Any) -> Any:
        """For each gap between the value and a bound, the log of that gap over the least that floats can hold there."""
        return module_of(value).zeros(0)

    def __str__(self) -> str:
        return "finite"


@dataclass(frozen=True, eq=False)
class Bounded(Support):
    lower: Host
    upper: Host

    def free_shape(self, shape: Shape) -> Shape:
        if np.broadcast_shapes(shape, self.lower.shape, self.upper.shape) != shape:
            raise ValueError(f"its bounds do not broadcast to its shape, {shape}")
        return shape

    def constrain(self, free: jax.Array) -> tuple[jax.Array, jax.Array]:
        # Copies, since JAX 0.12 remembers an array's precision from its first use, and `positive` is shared.
        return onto_box(self.lower.astype(free.dtype), self.upper.astype(free.dtype), free)

    def on_host(self, free: Host) -> Pushed:
        return box_on_host(self.lower, self.upper, free)

    def unconstrain(self, value: Host) -> Host:
        return box_coordinates(self.lower, self.upper, value)

    def margins(self, value: Any) -> Any:
        return bound_margins(value, self.lower.astype(value.dtype), self.upper.astype(value.dtype))

    def __str__(self) -> str:
        return f"strictly between {self.lower} and {self.upper}"


@dataclass(frozen=True, eq=False)
class Ordered(Support):
    """The first entry, then the logs of the gaps."""

    def free_shape(self, shape: Shape) -> Shape:
        if not shape:
            raise ValueError("an ordered parameter must be a vector")
        return shape

    def constrain(self, free: jax.Array) -> tuple[jax.Array, jax.Array]:
        steps = jnp.concatenate([free[..., :1], jnp.exp(free[..., 1:])], axis=-1)
        return jnp.cumsum(steps, axis=-1), free[..., 1:].sum()

    def on_host(self, free: Host) -> Pushed:
        later = np.arange(free.shape[-1]) > 0
        steps = np.where(later, np.exp(free), free)

        def pull(gradients: Host) -> Host:
            return _from_the_end(gradients) * np.where(later, steps, 1) + later

        return Pushed(np.cumsum(steps, axis=-1), _by_point(free * later), pull)

    def unconstrain(self, value: Host) -> Host:
        return np.concatenate([value[..., :1], np.log(np.diff(value))], axis=-1)

    def margins(self, value: Any) -> Any:
        return bound_margins(value[..., 1:], value[..., :-1], np.inf)

    def __str__(self) -> str:
        return "strictly increasing"


@dataclass(frozen=True, eq=False)
class Simplex(Support):
    """Stick-breaking, under which a Dirichlet has independent coordinates."""

    def free_shape(self, shape: Shape) -> Shape:
        if not shape or shape[-1] < 2:
            raise ValueError("a simplex must be a vector of at least two entries")
        return (*shape[:-1], shape[-1] - 1)

    @staticmethod
    def log_shares(free: jax.Array) -> jax.Array:
        left = jnp.cumsum(jax.nn.log_sigmoid(-free), axis=-1)
        zero = jnp.zeros_like(free[..., :1])
        return jnp.concatenate([zero, left], axis=-1) + jnp.concatenate([jax.nn.log_sigmoid(free), zero], axis=-1)

    def constrain(self, free: jax.Array) -> tuple[jax.Array, jax.Array]:
        logs = self.log_shares(free)
        return jnp.maximum(jnp.exp(logs), jnp.finfo(free.dtype).tiny), logs.sum()

    def margins(self, value: Any) -> Any:
        return bound_margins(value, 0.0, np.inf)

    def on_host(self, free: Host) -> Pushed:
        left, zero = np.cumsum(special.log_expit(-free), axis=-1), np.zeros_like(free[..., :1])
        logs = np.concatenate([zero, left], axis=-1) + np.concatenate([special.log_expit(free), zero], axis=-1)
        shares = np.maximum(np.exp(logs), np.finfo(float).tiny)

        def pull(gradients: Host) -> Host:
            by_logs = gradients * shares + 1
            return by_logs[..., :-1] - special.expit(free) * _from_the_end(by_logs)[..., :-1]

        return Pushed(shares, _by_point(logs), pull)

    def unconstrain(self, value: Host) -> Host:
        value = np.where((abs(value.sum(axis=-1, keepdims=True) - 1) < 1e-5) & (value > 0), value, np.nan)
        rest = np.cumsum(value[..., :0:-1], axis=-1)[..., ::-1]
        return np.log(value[..., :-1] / rest)

    def __str__(self) -> str:
        return "positive and sum to 1"
