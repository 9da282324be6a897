"""The learned transport: a small normalising flow.

From the latent side: a triangular map; then layers that each shift and scale some coordinates by functions of the
others, and bend them all; then a map that sets the weight of each tail. Every step has a closed-form inverse.

Points lie in columns, shape (dim, n), which vectorises well however small the dimension. Each step's `pull` is
written out, since training differentiates it again, and autodiff twice over takes far longer to compile.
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


class Pulled(NamedTuple):
    """Points and the log-density's gradients at them, carried toward latent space, and the Jacobian so far."""

    points: Any
    scores: Any
    slopes: Any  # a product for each coordinate, since a log is expensive
    log_scales: Any  # a sum for each coordinate


def _times(matrix: Array, columns: Array) -> jax.Array:
    return jnp.matmul(matrix, columns, precision="highest")


class Bend(NamedTuple):
    """u + skew √(width² + u²) about a centre, with |skew| < 1: a slope for each tail. Shapes are (dim, 1)."""

    skew: Any
    centre: Any
    width: Any

    def forward(self, x: Array) -> tuple[jax.Array, jax.Array]:
        """The image, and the slope."""
        root = jnp.sqrt(self.width**2 + (x - self.centre) ** 2)
        return x + self.skew * (root - self.width), 1 + self.skew * (x - self.centre) / root

    def pull(self, state: Pulled) -> Pulled:
        c, width = self.skew, self.width
        v, k = state.points - self.centre + c * width, 1 - c**2
        outer = jnp.sqrt(v**2 + k * width**2)
        per_root = k / (outer - c * v)
        slope = outer * per_root
        scores = state.scores * slope + c * (width * per_root) ** 2 / outer
        return Pulled(self.centre + (v - c * outer) / k, scores, state.slopes * slope, state.log_scales)


class Coupling(NamedTuple):
    """Shift and scale by a one-layer network. Its weights are zero wherever a coordinate would both feed and follow."""

    weights_in: Any  # (units, dim)
    bias_in: Any  # (units, 1)
    weights_out: Any  # (2 dim, units)
    bias_out: Any  # (2 dim, 1)

    def _network(self, x: Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The shift, the log-scale, and the slope of each unit."""
        inputs = _times(self.weights_in, x) + self.bias_in
        curved, root = (np.arange(len(inputs)) < CURVED_UNITS)[:, None], jnp.sqrt(inputs**2 + 1)
        shift, log_scale = jnp.split(_times(self.weights_out, jnp.where(curved, root - 1, inputs)) + self.bias_out, 2)
        limit = x.dtype.type(MAX_LOG_SCALE)
        return shift, jax.lax.clamp(-limit, log_scale, limit), jnp.where(curved, inputs / root, 1)

    def forward(self, x: Array) -> tuple[jax.Array, jax.Array]:
        """The image, and the log-scale."""
        shift, log_scale, _ = self._network(x)
        return x * jnp.exp(log_scale) + shift, log_scale

    def pull(self, state: Pulled) -> Pulled:
        shift, log_scale, unit_slopes = self._network(state.points)
        centred, scale = state.points - shift, jnp.exp(log_scale)
        at_units = _times(self.weights_out.T, jnp.concatenate([state.scores, state.scores * centred + 1]))
        scores = state.scores * scale + _times(self.weights_in.T, unit_slopes * at_units)
        return Pulled(centred / scale, scores, state.slopes, state.log_scales + log_scale)


class Tails(NamedTuple):
    """sinh(b asinh(a x) / a) / b: tails like the power b / a of x. Shapes are (dim, 1)."""

    a: Any
    b: Any

    def forward(self, x: Array) -> tuple[jax.Array, jax.Array]:
        """The image, and the slope."""
        y, cosh_in, cosh_out = _power(x, self.a, self.b)
        return y, cosh_out / cosh_in

    def pull(self, y: Array, scores: Array) -> Pulled:
        x, cosh_out, cosh_in = _power(y, self.b, self.a)
        slope = cosh_out / cosh_in
        scores = scores * slope + (self.b**2 * y / cosh_out - self.a**2 * x / cosh_in) / cosh_in
        return Pulled(x, scores, slope, jnp.zeros_like(x))


def _power(x: Array, a: Array, b: Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    # Spelled with exp and log, which are far quicker in XLA than sinh and arcsinh.
    sign, root = jnp.where(x < 0, -1.0, 1.0).astype(x.dtype), jnp.sqrt(1 + (a * x) ** 2)
    grown = jnp.exp(b / a * jnp.log(sign * a * x + root))
    return sign * (grown - 1 / grown) / (2 * b), root, (grown + 1 / grown) / 2


class Triangle(NamedTuple):
    """shift + (I + lower) diag(exp(log_diagonal)) z, where `lower` is strictly lower triangular."""

    lower: Any
    log_diagonal: Any  # (dim, 1)
    shift: Any  # (dim, 1)

    def forward(self, z: Array) -> jax.Array:
        scaled = z * jnp.exp(self.log_diagonal)
        return scaled + _times(self.lower, scaled) + self.shift

    def pull(self, state: Pulled) -> Pulled:
        scale = jnp.exp(self.log_diagonal)
        z = solve_triangular(self.lower, state.points - self.shift, lower=True, unit_diagonal=True) / scale
        scores = (state.scores + _times(self.lower.T, state.scores)) * scale
        return Pulled(z, scores, state.slopes, state.log_scales + self.log_diagonal)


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
            x, log_scale = steps[0].forward(state[0])
            x, slope = steps[1].forward(x)
            return (x, state[1] * slope, state[2] + log_scale), None

        x = self.triangle.forward(z.T)
        start = x, jnp.ones_like(x), jnp.zeros_like(x) + self.triangle.log_diagonal
        (x, slopes, log_scales), _ = jax.lax.scan(layer, start, (self.couplings, self.bends))
        x, slope = self.tails.forward(x)
        return x.T, (jnp.log(slopes * slope) + log_scales).sum(axis=0)

    def pull(self, x: Array, scores: Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Columns of points and of the target's scores as seen in latent space, and the log-Jacobian, in one pass."""

        def layer(state: Pulled, steps: tuple[Coupling, Bend]) -> tuple[Pulled, None]:
            return steps[0].pull(steps[1].pull(state)), None

        state, _ = jax.lax.scan(layer, self.tails.pull(x, scores), (self.couplings, self.bends), reverse=True)
        z, scores, slopes, log_scales = self.triangle.pull(state)
        return z, scores, (jnp.log(slopes) + log_scales).sum(axis=0)

    def inverse_rows(self, x: Array) -> tuple[jax.Array, jax.Array]:
        z, _, log_det = self.pull(x.T, jnp.zeros_like(x.T))
        return z.T, log_det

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
