"""Volumes of shells and exact draws from them. Everything is in logs."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxiid.execution import STATIC, Array, Host, Node, precision, representable
from jaxiid.execution.normals import coarse_normals, normals, open_unit
from jaxiid.execution.seeds import random_bits

LONG_ROW = 32  # XLA vectorises the last axis alone, so directions with fewer coordinates are made in columns
LEAST_TABLE = 64  # tables are padded to a power of two, so that a change in the count rarely compiles anything


@dataclass(frozen=True, eq=False)
class Geometry:
    """Shell j lies between the radii exp(edges[j]) and exp(edges[j + 1]); the first is a ball, the last unbounded.

    Its shape is exp(level) (r / anchor)^(-κ), where κ = dim − rate. So log r has a density proportional to
    exp(rate log r), and rate = dim is the paper's uniform shell. The anchor is the edge where that density is higher.
    """

    dim: int
    edges: Host
    rates: Host
    levels: Host
    coarse: bool = False  # directions come from `coarse_normals`

    @classmethod
    def rounded(cls, dim: int, edges: Host, rates: Host, levels: Host) -> "Geometry":
        rates = np.where(abs(rates) < 1e-3, 1e-3, rates)  # the formulas divide by it
        return cls(dim, representable(edges), representable(rates), representable(levels))

    def __len__(self) -> int:
        return len(self.rates)

    @cached_property
    def anchors(self) -> Host:
        return np.where(self.rates > 0, self.edges[1:], self.edges[:-1])

    @cached_property
    def spans(self) -> Host:
        return -np.expm1(-abs(self.rates) * np.diff(self.edges))

    @cached_property
    def log_volumes(self) -> Host:
        """The integral of each shape."""
        log_sphere = math.log(2) + self.dim / 2 * math.log(math.pi) - math.lgamma(self.dim / 2)
        return self.levels + log_sphere + self.dim * self.anchors + np.log(self.spans / abs(self.rates))

    def locate(self, z: Host, log_density: Host) -> tuple[Host, Host]:
        """The shell of each point, and the log of the density over that shell's shape."""
        log_radius = np.log(np.einsum("...i,...i", z, z, dtype=float) + 1e-300) / 2
        shell = np.searchsorted(self.edges[1:-1], log_radius)
        log_shape = self.levels[shell] + (self.rates[shell] - self.dim) * (log_radius - self.anchors[shell])
        return shell, log_density - log_shape

    def table(self, log_masses: Host | None = None) -> "Table":
        """For the device. A proposal that is not told its shell picks one in proportion to `log_masses`."""
        weights = np.ones(len(self)) if log_masses is None else np.exp(log_masses - log_masses.max())
        thresholds = np.minimum(np.cumsum(weights) / weights.sum() * 2**32, 2**32 - 1).astype(np.uint32)
        padding = max(LEAST_TABLE, 1 << (len(self) - 1).bit_length()) - len(self)
        rows = np.c_[self.anchors, self.spans, self.rates, self.levels].astype(precision())
        return Table(
            np.pad(thresholds, (0, padding), "edge"),
            np.pad(rows, ((0, padding), (0, 0)), "edge"),
            len(self) - 1,
            self.coarse,
        )


@dataclass(frozen=True, eq=False)
class Table(Node):
    thresholds: Any
    rows: Any
    last: Any
    coarse: bool = field(metadata=STATIC)


class Proposals(NamedTuple):
    z: Any
    shell: Any
    log_shape: Any
    uniform: Any  # spare, for the decision to accept


def _placed(xp: Any, rows: Any, shell: Any, uniform: Any, direction: Any, spare: Any, axis: int = 1) -> Proposals:
    """The coordinates of a direction lie along `axis`."""
    anchor, span, rate, level = rows[shell].T
    # The inverse CDF of log r, arranged so that the far end of a shell has all of the uniform's precision.
    offset = xp.where(span < 0.5, xp.log1p(span * (uniform - 1)), xp.log(1 - span + span * uniform)) / rate
    squares = np.einsum("ij,ij->i", direction, direction) if xp is np else (direction**2).sum(axis=axis)
    length = xp.exp(anchor + offset) * (squares**-0.5 if xp is np else jax.lax.rsqrt(squares))
    z = xp.moveaxis(direction * xp.expand_dims(length, axis), axis, 1)
    return Proposals(z, shell, level + (rate - z.shape[1]) * offset, spare)


def propose(table: Table, key: Array, shell: Array, dim: int) -> Proposals:
    """One point for each entry of `shell`, from that shell's shape, or from a random shell where it is negative."""
    dtype, count = table.rows.dtype, len(shell)
    bits = random_bits(key, (count * (dim + 4 + (not table.coarse)),))
    choice, coarse, fine, spare = bits[: 4 * count].reshape(4, count)
    picked = jnp.searchsorted(table.thresholds, choice, side="right", method="scan_unrolled")
    shell = jnp.where(shell < 0, jnp.minimum(picked, table.last), shell).astype(jnp.int32)
    uniform = jnp.minimum((coarse.astype(dtype) + open_unit(fine, dtype)) * 2.0**-32, 1.0)
    axis = int(table.coarse or dim >= LONG_ROW)
    words = bits[4 * count : count * (dim + 4)].reshape((count, dim) if axis else (dim, count))
    direction = coarse_normals(words) if table.coarse else normals(words, jnp.expand_dims(bits[-count:], axis))
    return _placed(jnp, table.rows, shell, uniform, direction.astype(dtype), open_unit(spare, dtype), axis)


def propose_on_host(table: Table, key: Host, shell: Host, dim: int) -> Proposals:
    """With the same law as `propose`, from NumPy's random numbers."""
    rng, count = np.random.default_rng(key), len(shell)
    picked = np.searchsorted(table.thresholds, rng.integers(2**32, size=count, dtype=np.uint32), side="right")
    shell, (uniform, spare) = np.where(shell < 0, np.minimum(picked, table.last), shell), rng.random((2, count))
    return _placed(np, table.rows.astype(float), shell, 1 - uniform, rng.standard_normal((count, dim)), spare)
