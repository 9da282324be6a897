"""The mode and curvature of the other parameters, given the hubs, by Newton's method on many points at once."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxiid.execution.node import STATIC, Array, Node
from jaxiid.transport.sparse import Elimination, Factor

SHORTEST = 1e-7  # share of a step at which a search for higher ground gives up


class Solution(NamedTuple):
    """At the last point that was evaluated. Points lie in columns."""

    point: Any
    value: Any
    entries: Any  # of the precision
    factor: Factor
    white: Any  # the gradient in whitened coordinates; its squared length is twice the gain still to come


@dataclass(frozen=True, eq=False)
class Partition(Node):
    """Which coordinates are hubs, and how to get the curvature of the rest from a few gradients.

    Coordinates of one colour are moved together. Differences, unlike derivatives of the gradient, put the density
    into a program only once, and need no second derivative rules.
    """

    hubs: Array
    rest: Array  # in the order of elimination
    places: Array  # of each coordinate, among the hubs and then the rest
    elimination: Elimination
    colours: Array
    steps: Array
    moved: Array  # for each entry of the precision, the coordinate whose step shows it
    reads: Array  # and where among the gradients of all colours it shows
    count: int = field(metadata=STATIC)  # of colours

    def joined(self, hubs: jax.Array, rest: jax.Array) -> jax.Array:
        return jnp.concatenate([hubs, rest])[self.places]

    def scores(self, density: Any, hubs: jax.Array, rests: jax.Array) -> tuple[jax.Array, jax.Array]:
        """At several versions of the rest: values (versions, points), and gradients (versions, dim, points)."""
        x = jax.vmap(self.joined, (None, 0))(hubs, rests).transpose(0, 2, 1)
        evaluated, gradients = density.map(density.score, x.reshape(-1, x.shape[2]))
        return evaluated.log_density.reshape(x.shape[:2]), gradients.reshape(x.shape).transpose(0, 2, 1)

    def _expand(self, density: Any, hubs: jax.Array, point: jax.Array) -> Solution:
        stepped, which = point + self.steps[:, None], self.colours == jnp.arange(-1, self.count)[:, None]
        values, gradients = self.scores(density, hubs, jnp.where(which[:, :, None], stepped, point))
        slopes = gradients[:, self.rest]
        entries = (slopes[0] - slopes[1:]).reshape(-1, point.shape[1])[self.reads] / (stepped - point)[self.moved]
        factor = self.elimination.factor(entries)
        return Solution(point, values[0], entries, factor, self.elimination.whiten(factor, slopes[0]))

    def solve(self, density: Any, hubs: jax.Array, start: jax.Array, tolerance: Any, limit: int) -> Solution:
        """Each column stops by itself, so its result does not depend on the others."""
        expand, eps = jax.jit(lambda point: self._expand(density, hubs, point)), jnp.finfo(start.dtype).eps

        def improve(state: tuple[Any, ...]) -> tuple[Any, ...]:
            number, active, length, best = state
            step = length * self.elimination.colour(best.factor, best.white)
            trial = expand(jnp.where(number > 0, best.point + step, start))
            sound = jnp.isfinite(trial.value + (trial.white**2).sum(axis=0))
            taken = active & ((number == 0) | (sound & (trial.value >= best.value - 8 * eps * abs(best.value))))
            root = trial.factor.root
            if self.elimination.root:
                root = jnp.where(taken[:, None, None], root, best.factor.root)
            pair = (s._replace(factor=s.factor._replace(root=None)) for s in (trial, best))
            best = jax.tree.map(lambda new, old: jnp.where(taken, new, old), *pair)
            best = best._replace(factor=best.factor._replace(root=root))
            length = jnp.where(taken, jnp.minimum(8 * length, 1.0), length / 5)
            return number + 1, active & ((best.white**2).sum(axis=0) > tolerance) & (length > SHORTEST), length, best

        blank = jax.tree.map(lambda a: jnp.ones(a.shape, a.dtype), jax.eval_shape(expand, start))
        first = 0, jnp.ones(start.shape[1], bool), jnp.ones_like(start[0]), blank
        return jax.lax.while_loop(lambda state: (state[0] < limit) & state[1].any(), improve, first)[3]
