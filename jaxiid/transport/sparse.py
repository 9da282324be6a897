"""Factor many sparse precisions of one pattern at once, as L D Lᵀ.

Variables that do not touch are eliminated together, level by level. That serves blocks, trees, bands and maps alike,
and one step is compiled however many levels there are. What is left when the rest has filled in, the root, goes to
LAPACK. Points lie in columns, so each index moves a whole row.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from jaxiid.execution.node import STATIC, Array, Node

MAX_SHIFTS = 12  # of an indefinite root's diagonal, each ten times the last


class Factor(NamedTuple):
    pivots: Any  # (sparse, points)
    lower: Any  # (entries of L, points)
    root: Any  # (points, root, root)
    log_det: Any  # of R, where R Rᵀ is the inverse of the precision
    resolution: Any  # the least ratio of a pivot to its diagonal entry; near the precision of floats, it is noise


@dataclass(frozen=True, eq=False)
class Elimination(Node):
    """The order of work, from `pilot/elimination.py`. Slots hold the sparse diagonal, then L, then the root."""

    rows: Array  # of the precision's entries on and below the diagonal, which comes first
    columns: Array
    sources: Array  # the entry that fills each slot; one past the last stands for zero
    parents: Array  # the column of each entry of L
    updates: Array  # (steps, 4, width): the slots of target −= left × right / pivot
    sweeps: Array  # (steps, 3, width): an entry of L, its row and its column
    sparse: int = field(metadata=STATIC)
    root: int = field(metadata=STATIC)

    @property
    def size(self) -> int:
        return self.sparse + self.root

    @property
    def work(self) -> int:
        return (
            self.updates.size
            + 3 * self.sweeps.size
            + 4 * self.sources.size
            + self.root**3 // 8
            + 4000 * (self.root > 0)
        )

    def factor(self, entries: jax.Array) -> Factor:
        """Any entries give a valid factor: curvature of the wrong sign is turned round."""

        def update(slots: jax.Array, step: jax.Array) -> jax.Array:
            target, left, right, pivot = step
            return slots.at[target].add(-slots[left] * (slots[right] / _positive(slots[pivot])), mode="drop")

        slots = _in_turn(update, jnp.concatenate([entries, jnp.zeros_like(entries[:1])])[self.sources], self.updates)
        pivots, lower, root = jnp.split(slots, [self.sparse, self.sparse + len(self.parents)])
        squares = pivots = _positive(pivots)
        if self.root:
            root = jax.lax.map(_cholesky, root.T.reshape(-1, self.root, self.root))
            squares = jnp.concatenate([pivots, jnp.diagonal(root, axis1=1, axis2=2).T ** 2])
        resolution = (squares / abs(entries[: self.size])).min(axis=0)
        lower = lower / pivots[self.parents] if len(self.parents) else lower
        return Factor(pivots, lower, root, -jnp.log(squares).sum(axis=0) / 2, resolution)

    def whiten(self, factor: Factor, slopes: jax.Array) -> jax.Array:
        """Rᵀ slopes."""

        def sweep(b: jax.Array, step: jax.Array) -> jax.Array:
            entry, row, column = step
            return b.at[row].add(-factor.lower[entry] * b[column], mode="drop")

        return self._scaled(factor, _in_turn(sweep, slopes, self.sweeps), "N")

    def colour(self, factor: Factor, y: jax.Array) -> jax.Array:
        """R y."""

        def sweep(x: jax.Array, step: jax.Array) -> jax.Array:
            entry, row, column = step
            return x.at[column].add(-factor.lower[entry] * x[row], mode="drop")

        return _in_turn(sweep, self._scaled(factor, y, "T"), self.sweeps[::-1])

    def _scaled(self, factor: Factor, x: jax.Array, trans: str) -> jax.Array:
        head = x[: self.sparse] * jax.lax.rsqrt(factor.pivots)
        if not self.root:
            return head
        pairs = factor.root, x[self.sparse :].T
        return jnp.concatenate(
            [head, jax.lax.map(lambda p: solve_triangular(p[0], p[1], trans=trans, lower=True), pairs).T]
        )


def _positive(pivots: jax.Array) -> jax.Array:
    return jnp.maximum(abs(pivots), jnp.finfo(pivots.dtype).tiny ** 0.5)


def _in_turn(step: Callable[[jax.Array, jax.Array], jax.Array], state: jax.Array, steps: Array) -> jax.Array:
    """Steps are padded with indices past the end, which write nothing."""
    return (
        jax.lax.scan(lambda state, indices: (step(state, indices), None), state, jnp.asarray(steps))[0]
        if steps.size
        else state
    )


def _cholesky(matrix: jax.Array) -> jax.Array:
    """Of one matrix at a time, since batches of them can deadlock."""
    diagonal = jnp.diag(_positive(jnp.diagonal(matrix)))

    def attempt(state: tuple[Any, jax.Array]) -> tuple[Any, jax.Array]:
        shift = jnp.where(state[0] > 0, 1e-7 * 10 ** state[0], 0.0)
        return state[0] + 1, jax.lax.linalg.cholesky(matrix + shift * diagonal, symmetrize_input=False)

    start = jnp.zeros((), matrix.dtype), jnp.full_like(matrix, jnp.nan)
    return jax.lax.while_loop(lambda state: jnp.isnan(state[1][-1, -1]) & (state[0] < MAX_SHIFTS), attempt, start)[1]
