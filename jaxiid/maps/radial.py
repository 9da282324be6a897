"""Johnson and Geyer's isotropic diffeomorphism, which the paper uses to reshape tails."""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp

from jaxiid.execution import STATIC, Array
from jaxiid.maps.base import Transport

_JOINT = 2 * math.e / 3  # f(1 / b), where the cubic meets the exponential


@dataclass(frozen=True, eq=False)
class Radial(Transport):
    """h(z) = f(|z|) z / |z|, where f is a cubic up to 1 / b and exp(b r) − e / 3 beyond.

    Args:
        b: The rate of the exponential.
        tails: "lighter" sets θ = h(z), so that the latent density has lighter tails than the target.
            "heavier" sets z = h(θ), as the paper does.
    """

    b: float
    tails: str = field(default="lighter", metadata=STATIC)

    def __post_init__(self) -> None:
        if isinstance(self.b, bool) or not isinstance(self.b, numbers.Real):
            raise TypeError(f"Radial's b must be a number, not {self.b!r}.")
        if not 0 < self.b < math.inf:
            raise ValueError(f"Radial's b must be positive and finite, not {self.b}.")
        if self.tails not in ("lighter", "heavier"):
            raise ValueError(f"Radial's tails must be 'lighter' or 'heavier', not {self.tails!r}.")
        self.__dict__["b"] = float(self.b)

    def forward(self, z: Array) -> tuple[jax.Array, jax.Array]:
        return _isotropic(self._stretch if self.tails == "lighter" else self._shrink, z)

    def inverse(self, x: Array) -> jax.Array:
        return _isotropic(self._shrink if self.tails == "lighter" else self._stretch, x)[0]

    def _stretch(self, radius: jax.Array) -> jax.Array:
        t = self.b * radius
        return jnp.where(t > 1, jnp.exp(t) - math.e / 3, math.e * (t**3 / 6 + t / 2))

    def _shrink(self, radius: jax.Array) -> jax.Array:
        cubic_root = 2 * jnp.sinh(jnp.arcsinh(3 * radius / math.e) / 3)
        return jnp.where(radius > _JOINT, jnp.log(radius + math.e / 3), cubic_root) / self.b


def _isotropic(radial: Callable[[jax.Array], jax.Array], z: Array) -> tuple[jax.Array, jax.Array]:
    radius = jnp.sqrt(jnp.sum(z**2) + 1e-30)  # f(r) / r has a limit at the origin, and so must its gradient
    image, slope = jax.value_and_grad(radial)(radius)
    return z * (image / radius), jnp.log(slope) + (z.size - 1) * jnp.log(image / radius)
