"""The learned transport: a small normalising flow.

From the latent side: a triangular map; then layers that each bend every coordinate and shift and scale some of them
by functions of the others; then a map that sets the weight of each tail. Every step has a closed-form inverse.
Steps work on points in columns, shape (dim, n), which vectorises well however small the dimension.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from jaxiid.node import Array, Host, Rng
from jaxiid.transport.base import Transport

CURVED_UNITS, LINEAR_UNITS = 24, 8
MAX_LOG_SCALE = 12.0


def _saturate(x: Array, limit: float) -> jax.Array:
    return x * jax.lax.rsqrt(1 + (x / limit) ** 2)


class Bend(NamedTuple):
    """u + c √(w² + u²) about a centre: a slope for each tail. Each field has shape (dim, 1)."""

    skew: Any
    centre: Any
    log_width: Any

    def forward(self, x: Array) -> tuple[jax.Array, jax.Array]:
        c, width, u = _saturate(self.skew, 0.98), jnp.exp(self.log_width), x - self.centre
        root = jnp.sqrt(width**2 + u**2)
        return x + c * (root - width), jnp.log(1 + c * u / root).sum(axis=0)

    def inverse(self, y: Array) -> jax.Array:
        c, width = _saturate(self.skew, 0.98), jnp.exp(self.log_width)
        v = y - self.centre + c * width
        return self.centre + (v - c * jnp.sqrt(v**2 + (1 - c**2) * width**2)) / (1 - c**2)


class Coupling(NamedTuple):
    """Shift and scale the coordinates that are not `given` by a one-layer network of those that are."""

    given: Any  # (dim, 1), zeros and ones
    weights_in: Any  # (units, dim)
    bias_in: Any  # (units, 1)
    weights_out: Any  # (2, dim, units)
    bias_out: Any  # (2, dim, 1)

    def _shift_and_log_scale(self, x: Array) -> tuple[jax.Array, jax.Array]:
        hidden = jnp.matmul(self.weights_in * self.given.T, x, precision="highest") + self.bias_in
        curved = (np.arange(len(hidden)) < CURVED_UNITS)[:, None]
        hidden = jnp.where(curved, jnp.sqrt(hidden**2 + 1) - 1, hidden)
        shift, log_scale = (
            (jnp.matmul(weights, hidden, precision="highest") + bias) * (1 - self.given)
            for weights, bias in zip(self.weights_out, self.bias_out, strict=True)
        )
        return shift, _saturate(log_scale, MAX_LOG_SCALE)

    def forward(self, x: Array) -> tuple[jax.Array, jax.Array]:
        shift, log_scale = self._shift_and_log_scale(x)
        return x * jnp.exp(log_scale) + shift, log_scale.sum(axis=0)

    def inverse(self, y: Array) -> jax.Array:
        shift, log_scale = self._shift_and_log_scale(y)
        return (y - shift) * jnp.exp(-log_scale)


class Tails(NamedTuple):
    """shift + sinh(b asinh(a x) / a) / b: tails like a power b / a of x. Each field has shape (dim, 1)."""

    log_a: Any
    log_b: Any
    shift: Any

    def forward(self, x: Array) -> tuple[jax.Array, jax.Array]:
        y, slope = _power(x, jnp.exp(self.log_a), jnp.exp(self.log_b))
        return y + self.shift, jnp.log(slope).sum(axis=0)

    def inverse(self, y: Array) -> jax.Array:
        return _power(y - self.shift, jnp.exp(self.log_b), jnp.exp(self.log_a))[0]


def _power(x: Array, a: Array, b: Array) -> tuple[jax.Array, jax.Array]:
    # Spelled with exp and log, which XLA vectorises, where sinh and arcsinh are not.
    sign, root = jnp.where(x < 0, -1.0, 1.0).astype(x.dtype), jnp.sqrt(1 + (a * x) ** 2)
    grown = jnp.exp(b / a * jnp.log(sign * a * x + root))
    return sign * (grown - 1 / grown) / (2 * b), (grown + 1 / grown) / (2 * root)


class Triangle(NamedTuple):
    """A linear map: (I + the strict lower triangle) times a positive diagonal, plus a shift."""

    lower: Any  # (dim, dim)
    log_diagonal: Any  # (dim, 1)
    shift: Any  # (dim, 1)

    @property
    def matrix(self) -> jax.Array:
        return (jnp.tril(self.lower, -1) + jnp.eye(len(self.lower), dtype=self.lower.dtype)) * jnp.exp(self.log_diagonal.T)

    def forward(self, z: Array) -> tuple[jax.Array, jax.Array]:
        log_det = jnp.broadcast_to(self.log_diagonal.sum(), z.shape[1:])
        return jnp.matmul(self.matrix, z, precision="highest") + self.shift, log_det

    def inverse(self, x: Array) -> jax.Array:
        return solve_triangular(self.matrix, x - self.shift, lower=True)


class Pulled(NamedTuple):
    """Points, with the gradient and value of the log-density, seen from further toward the latent side."""

    points: Any
    scores: Any
    values: Any

    def through(self, step: Bend | Coupling | Tails | Triangle) -> "Pulled":
        points = step.inverse(self.points)
        (_, log_det), transpose = jax.vjp(step.forward, points)
        return Pulled(points, transpose((self.scores, jnp.ones_like(log_det)))[0], self.values + log_det)


@dataclass(frozen=True, eq=False)
class Flow(Transport):
    triangle: Triangle
    couplings: Coupling  # stacked, so that one layer is compiled and scanned
    bends: Bend  # likewise
    tails: Tails

    @classmethod
    def starting_at(cls, shift: Host, cholesky: Host, rng: Rng) -> "Flow":
        """The map shift + cholesky z. The coordinates that most shape the others should come first."""
        dim, units = len(shift), CURVED_UNITS + LINEAR_UNITS
        given = _conditioning_sets(dim)[:, :, None]
        layers = len(given)
        fan_in = np.maximum(given.sum(axis=1, keepdims=True), 1)
        couplings = Coupling(
            given,
            rng.standard_normal((layers, units, dim)) / np.sqrt(fan_in),
            rng.standard_normal((layers, units, 1)) * (np.arange(units) < CURVED_UNITS)[:, None],
            np.zeros((layers, 2, dim, units)),
            np.zeros((layers, 2, dim, 1)),
        )
        flat, diagonal = np.zeros((layers, dim, 1)), np.diag(cholesky)
        bends = Bend(flat, flat + np.resize([-1.5, 1.5, 0.0], layers)[:, None, None], flat + 0.3)
        tails = Tails(flat[0] - 1.0, flat[0] - 1.0, flat[0])
        return cls(Triangle(cholesky / diagonal, np.log(diagonal)[:, None], shift[:, None]), couplings, bends, tails)

    def forward_rows(self, z: Array) -> tuple[jax.Array, jax.Array]:
        def layer(state: tuple[jax.Array, jax.Array], steps: tuple[Coupling, Bend]) -> tuple[Any, None]:
            x, log_det = state
            for step in steps:
                x, more = step.forward(x)
                log_det += more
            return (x, log_det), None

        (x, log_det), _ = jax.lax.scan(layer, self.triangle.forward(z.T), (self.couplings, self.bends))
        x, more = self.tails.forward(x)
        return x.T, log_det + more

    def forward(self, z: Array) -> tuple[jax.Array, jax.Array]:
        x, log_det = self.forward_rows(z[None])
        return x[0], log_det[0]

    def pull(self, pulled: Pulled) -> Pulled:
        """Carry columns of points, scores and values to latent space in one pass, without calling the density."""

        def layer(state: Pulled, steps: tuple[Coupling, Bend]) -> tuple[Pulled, None]:
            return state.through(steps[1]).through(steps[0]), None

        pulled, _ = jax.lax.scan(layer, pulled.through(self.tails), (self.couplings, self.bends), reverse=True)
        return pulled.through(self.triangle)

    def inverse_rows(self, x: Array) -> jax.Array:
        return self.pull(Pulled(x.T, jnp.zeros_like(x.T), jnp.zeros_like(x[:, 0]))).points.T

    def inverse(self, x: Array) -> jax.Array:
        return self.inverse_rows(jnp.asarray(x)[None])[0]

    @property
    def work(self) -> int:
        return self.triangle.lower.size // 8 + self.couplings.weights_out.size // 2 + 1000


def _conditioning_sets(dim: int) -> Host:
    """Which coordinates each layer is given, from the latent side on. Most layers are given the leading ones."""
    rank = np.arange(dim)
    leading, even = rank < 2, rank % 2 == 0
    sets = [rank < 1, ~even, leading, leading | even, leading | ~even, rank < min(4, (dim + 1) // 2)]
    return np.array([given if not given.all() else rank % 2 == n % 2 for n, given in enumerate(sets)], float)
