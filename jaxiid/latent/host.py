"""Evaluate a latent density from the host."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxiid.execution.compilation import compiled
from jaxiid.execution.node import Array, Host, precision
from jaxiid.execution.runner import Runner
from jaxiid.latent.density import Base, Evaluated, Piece, power_of_two
from jaxiid.latent.effort import CHEAP
from jaxiid.transport.affine import Affine
from jaxiid.transport.base import Transport


def _base_points(piece: Piece, z: Array) -> jax.Array:
    return piece.transport.forward_rows(z)[0]


class Latent:
    """Evaluate a piece from the host, at any number of rows, through programs of one fixed shape."""

    def __init__(self, run: Runner, piece: Piece) -> None:
        self.run, self.piece, self.base, self.dim = run, piece, piece.base, piece.base.dim
        self._placed = jax.device_put(piece)
        self._batch = power_of_two((1e6 if self.base.on_cpu else 1e9) / self.base.work, 8, 256)

    @classmethod
    def plain(cls, run: Runner, base: Base) -> "Latent":
        return cls(run, Piece(base, Affine.identity(base.dim)))

    def through(self, transport: Transport) -> "Latent":
        return Latent(self.run, self.piece.through(transport))

    def evaluate(self, z: Host) -> Evaluated:
        return self._apply(Piece.evaluate, z)

    def values(self, z: Host) -> Host:
        """The latent log-density at points of shape (..., dim)."""
        rows = z.reshape(-1, self.dim)
        values = self._apply(Piece.score, rows)[0] if self._scores_are_free else self.evaluate(rows).log_density
        return values.reshape(z.shape[:-1])

    def base_points(self, z: Host) -> Host:
        if isinstance(self.piece.transport, Affine):
            return self.piece.transport.colour(z)
        return self._apply(Piece.score, z)[2] if self._scores_are_free else self._apply(_base_points, z, charge=False)

    def latent_points(self, u: Host) -> tuple[Host, Host]:
        """The inverse of `base_points`, and the transport's log-Jacobian there."""
        return self.piece.transport.pull_back(u)

    def free_points(self, z: Host) -> Host:
        return self.base_points(z) if self.base.frame is None else self.evaluate(z).x

    def raw_scores(self, z: Host) -> tuple[Host, Host]:
        """The log-density and its gradient, which may hold NaN."""
        if self.base.gradient != "numeric":
            return self._apply(Piece.score, z)[:2]
        values, step = self.values(z), 1e-5 if precision() == np.float64 else 1e-2
        moves = step * np.eye(self.dim)
        rows = np.array_split(z, 1 + len(z) * self.dim**2 // 2**21)
        right, left = (np.concatenate([self.values(some[:, None] + s * moves) for some in rows]) for s in (1, -1))
        return values, difference(left, values[:, None], right) / step

    def scores(self, z: Host) -> tuple[Host, Host]:
        """The log-density and its gradient, with zero where there is none."""
        values, gradients = self.raw_scores(z)
        return values, np.where(np.isfinite(gradients) & np.isfinite(values)[:, None], gradients, 0.0)

    @property
    def _scores_are_free(self) -> bool:
        """For a cheap density, wasting gradients costs less than compiling a second program."""
        return self.base.work < CHEAP and self.base.gradient != "numeric"

    def _apply(self, program: Callable[[Piece, Array], Any], z: Host, charge: bool = True) -> Any:
        self.run.charge(len(z) * charge)
        count, batch = len(z), self._batch
        padded = np.full(
            (max(1, -(-count // batch)) * batch, self.dim), np.nan if self.base.lanes == 1 else 0, precision()
        )
        padded[:count] = z
        call, batches = compiled(program, self.base.graph), padded.reshape(-1, batch, self.dim)

        def evaluate(_: Runner, some: Host) -> list[Any]:
            return [jax.tree.map(np.asarray, call(self._placed, rows)) for rows in some]

        step = max(1, int(4e6 // (batch * self.piece.work)))  # enough work to be worth a thread
        groups = [batches[start : start + step] for start in range(0, len(batches), step)]
        outputs = self.run.jobs(evaluate, groups) if len(groups) > 1 else [evaluate(self.run, batches)]
        parts = [part for group in outputs for part in group]
        return jax.tree.map(lambda *arrays: np.concatenate(arrays, dtype=float)[:count], *parts)


def difference(left: Host, middle: Host, right: Host) -> Host:
    """A central difference over one step, or a one-sided one beside a boundary."""
    one_sided = np.where(np.isfinite(right), right - middle, middle - left)
    return np.where(np.isfinite(right - left), (right - left) / 2, one_sided)
