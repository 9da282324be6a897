"""The learned transport: a small normalising flow.

From the latent side: a triangular map; then layers that each shift and scale some coordinates by functions of the
others, and bend them all; then a map that sets the weight of each tail. Every step has a closed-form inverse.

Points lie in columns, shape (dim, n), which vectorises well however small the dimension.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from jaxiid.execution import Array, Host, Rng
from jaxiid.maps import Transport

CURVED_UNITS, LINEAR_UNITS = 12, 4  # every proposal pays for each; linear ones give a funnel its exact scale
MAX_LOG_SCALE = 12.0  # so that several layers together cannot overflow float32


class Bend(NamedTuple):
    """u + skew √(width² + u²) about a centre, with |skew| < 1: a slope for each tail. Shapes are (dim, 1)."""

    skew: Any
    centre: Any
    width: Any

    def forward(self, x: Array) -> tuple[jax.Array, jax.Array]:
        """The image, and the slope."""
        root = jnp.sqrt(self.width**2 + (x - self.centre) ** 2)
        return x + self.skew * (root - self.width), 1 + self.skew * (x - self.centre) / root

    def inverse(self, y: Array) -> jax.Array:
        v, k = y - self.centre + self.skew * self.width, 1 - self.skew**2
        return self.centre + (v - self.skew * jnp.sqrt(v**2 + k * self.width**2)) / k


class Coupling(NamedTuple):
    """Shift and scale by a one-layer network. Its weights are zero wherever a coordinate would both feed and follow."""

    weights_in: Any  # (units, dim)
    bias_in: Any  # (units, 1)
    weights_out: Any  # (2 dim, units)
    bias_out: Any  # (2 dim, 1)

    def __call__(self, x: Array) -> tuple[jax.Array, jax.Array]:
        """The shift and the log-scale, which are the same before the layer and after it."""
        inputs, limit = self.weights_in @ x + self.bias_in, x.dtype.type(MAX_LOG_SCALE)
        units = jnp.where((np.arange(len(inputs)) < CURVED_UNITS)[:, None], jnp.sqrt(inputs**2 + 1) - 1, inputs)
        shift, log_scale = jnp.split(self.weights_out @ units + self.bias_out, 2)
        return shift, jax.lax.clamp(-limit, log_scale, limit)


class Tails(NamedTuple):
    """sinh(b asinh(a x) / a) / b: tails like the power b / a of x. Shapes are (dim, 1)."""

    a: Any
    b: Any

    def forward(self, x: Array) -> tuple[jax.Array, jax.Array]:
        """The image, and the slope."""
        # Spelled with exp and log, which are far quicker in XLA than sinh and arcsinh.
        sign, root = jnp.where(x < 0, -1.0, 1.0).astype(x.dtype), jnp.sqrt(1 + (self.a * x) ** 2)
        grown = jnp.exp(self.b / self.a * jnp.log(sign * self.a * x + root))
        return sign * (grown - 1 / grown) / (2 * self.b), (grown + 1 / grown) / (2 * root)


class Triangle(NamedTuple):
    """shift + (I + lower) diag(exp(log_diagonal)) z, where `lower` is strictly lower triangular."""

    lower: Any
    log_diagonal: Any  # (dim, 1)
    shift: Any  # (dim, 1)

    def forward(self, z: Array) -> jax.Array:
        scaled = z * jnp.exp(self.log_diagonal)
        return scaled + self.lower @ scaled + self.shift

    def inverse(self, x: Array) -> jax.Array:
        return solve_triangular(self.lower, x - self.shift, lower=True, unit_diagonal=True) / jnp.exp(self.log_diagonal)


@dataclass(frozen=True, eq=False)
class Flow(Transport):
    triangle: Triangle
    couplings: Coupling  # stacked, so that one layer is compiled and scanned
    bends: Bend  # likewise
    tails: Tails

    learned = True

    @classmethod
    def starting_at(cls, cholesky: Host, rng: Rng) -> "Flow":
        """The map cholesky z. The coordinates that most shape the others should come first."""
        dim, units = len(cholesky), CURVED_UNITS + LINEAR_UNITS
        given = conditioning_sets(dim)[:, None, :]
        layers, fan_in = len(given), np.maximum(given.sum(axis=2, keepdims=True), 1)
        couplings = Coupling(
            rng.standard_normal((layers, units, dim)) * given / np.sqrt(fan_in),
            rng.standard_normal((layers, units, 1)) * (np.arange(units) < CURVED_UNITS)[:, None],
            np.zeros((layers, 2 * dim, units)),
            np.zeros((layers, 2 * dim, 1)),
        )
        flat, diagonal = np.zeros((layers, dim, 1)), np.diag(cholesky)
        bends = Bend(flat, flat + np.resize([-1.5, 1.5, 0.0], layers)[:, None, None], flat + 1.3)
        triangle = Triangle(np.tril(cholesky / diagonal, -1), np.log(diagonal)[:, None], flat[0])
        return cls(triangle, couplings, bends, Tails(flat[0] + 0.4, flat[0] + 0.4))

    def forward_rows(self, z: Array) -> tuple[jax.Array, jax.Array]:
        def layer(state: tuple[jax.Array, ...], steps: tuple[Coupling, Bend]) -> tuple[Any, None]:
            shift, log_scale = steps[0](state[0])
            x, slope = steps[1].forward(state[0] * jnp.exp(log_scale) + shift)
            return (x, state[1] * slope, state[2] + log_scale), None

        x = self.triangle.forward(z.T)
        start = x, jnp.ones_like(x), jnp.zeros_like(x) + self.triangle.log_diagonal
        (x, slopes, log_scales), _ = jax.lax.scan(layer, start, (self.couplings, self.bends))
        x, slope = self.tails.forward(x)
        return x.T, (jnp.log(slopes * slope) + log_scales).sum(axis=0)

    def inverse(self, x: Array) -> jax.Array:
        """Of one point, or of a row each."""

        def layer(y: jax.Array, steps: tuple[Coupling, Bend]) -> tuple[jax.Array, None]:
            shift, log_scale = steps[0](y := steps[1].inverse(y))
            return (y - shift) * jnp.exp(-log_scale), None

        y = Tails(self.tails.b, self.tails.a).forward(jnp.atleast_2d(x).T)[0]
        y = jax.lax.scan(layer, y, (self.couplings, self.bends), reverse=True)[0]
        return self.triangle.inverse(y).T.reshape(x.shape)

    @property
    def work(self) -> int:
        return flow_work(len(self.triangle.lower))


def flow_work(dim: int) -> int:
    return dim**2 // 8 + 200 * dim + 500


def conditioning_sets(dim: int) -> Host:
    """Which coordinates feed each layer, from the latent side on. The leading ones feed most layers."""
    rank = np.arange(dim)
    leading, even = rank < 2, rank % 2 == 0
    sets = [rank < 1, ~even, leading, leading | even, leading | ~even, rank < min(4, (dim + 1) // 2)]
    return np.array([given if not given.all() else rank % 2 == n % 2 for n, given in enumerate(sets)], float)
