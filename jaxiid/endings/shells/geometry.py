"""The shapes and volumes of shells. Everything is in logs."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxiid.execution import Host, representable
from jaxiid.rounds.propose import Table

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

    def table(self, log_masses: Host | None = None) -> Table:
        """For the device. A proposal that is not told its shell picks one in proportion to `log_masses`."""
        weights = np.ones(len(self)) if log_masses is None else np.exp(log_masses - log_masses.max())
        thresholds = np.minimum(np.cumsum(weights) / weights.sum() * 2**32, 2**32 - 1).astype(np.uint32)
        padding = max(LEAST_TABLE, 1 << (len(self) - 1).bit_length()) - len(self)
        rows = np.c_[self.anchors, self.spans, self.rates, self.levels]
        rows = np.pad(rows, ((0, padding), (0, 0)), "edge")
        return Table(np.pad(thresholds, (0, padding), "edge"), rows, len(self) - 1, self.dim)
