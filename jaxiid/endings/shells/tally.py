"""What fresh proposals show of an envelope. With w = density / envelope, they estimate the mass and the excess."""

from dataclasses import dataclass

import numpy as np

from jaxiid.endings.shells.blocks import Block
from jaxiid.endings.shells.envelope import Envelope
from jaxiid.execution import Host

BREACHES_KEPT = 2048  # a raised envelope is set by the highest alone


@dataclass(frozen=True, eq=False)
class Tally:
    """Sums by shell, so that proposals may be shared among the shells in any way."""

    sums: Host  # rows: 1, w, w², (w − 1)₊, (w − 1)₊², and the count of +inf
    breach_shells: Host  # the highest w above 1
    breach_log_weights: Host
    breach_points: Host

    @classmethod
    def empty(cls, envelope: Envelope) -> "Tally":
        geometry = envelope.geometry
        return cls(np.zeros((6, len(geometry))), np.zeros(0, int), np.zeros(0), np.zeros((0, geometry.dim)))

    @classmethod
    def of(cls, envelope: Envelope, block: Block) -> tuple["Tally", Host]:
        """The tally of a block, and its w."""
        shell, count = block.shell.astype(np.intp), len(envelope.bounds)
        weights = np.exp(np.minimum(block.log_ratio - envelope.bounds[shell], 100))
        above = np.flatnonzero(weights > 1)
        excess = weights[above] - 1
        sums = np.empty((6, count))
        sums[:3] = [np.bincount(shell, term, count) for term in (None, weights, weights**2)]
        sums[3:5] = [np.bincount(shell[above], term, count) for term in (excess, excess**2)]
        sums[5] = np.bincount(shell[block.value == np.inf], None, count)
        return cls(sums, shell[above], np.log(weights[above]), block.z[above])._trimmed(64), weights

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(
            self.sums + other.sums,
            np.concatenate([self.breach_shells, other.breach_shells]),
            np.concatenate([self.breach_log_weights, other.breach_log_weights]),
            np.concatenate([self.breach_points, other.breach_points]),
        )._trimmed(BREACHES_KEPT)

    def _trimmed(self, most: int) -> "Tally":
        most = min(most, max(16, 2**21 // self.breach_points.shape[1]))
        if len(self.breach_shells) <= most:
            return self
        kept = np.argsort(-self.breach_log_weights, kind="stable")[: most // 2]
        return Tally(self.sums, self.breach_shells[kept], self.breach_log_weights[kept], self.breach_points[kept])

    @property
    def counts(self) -> Host:
        return self.sums[0]

    @property
    def mean_weights(self) -> Host:
        return self.sums[1] / np.maximum(self.counts, 1)

    @property
    def acceptance(self) -> Host:
        return (self.sums[1] - self.sums[3]) / np.maximum(self.counts, 1)

    @property
    def infinities(self) -> Host:
        return self.sums[5]

    def _mean(self, envelope: Envelope, row: int) -> tuple[float, float]:
        """Over the whole envelope, with its standard error."""
        shares, counts = envelope.shares, np.maximum(self.counts, 1)
        means = self.sums[row] / counts
        variances = np.maximum(self.sums[row + 1] / counts - means**2, 0) / counts
        return float(shares @ means), float(np.sqrt(shares**2 @ variances))

    def log_mass(self, envelope: Envelope) -> tuple[float, float]:
        """Of the piece, with its standard error."""
        mean, error = self._mean(envelope, 1)
        return envelope.log_weight + float(np.log(mean)), error / mean if mean else np.inf

    def cost(self, envelope: Envelope) -> float:
        """Proposals for each accepted draw."""
        return 1 / max(self._mean(envelope, 1)[0] - self._mean(envelope, 3)[0], 1e-100)

    def excess(self, envelope: Envelope) -> tuple[float, float, float]:
        """mean (w − 1)₊ / mean w, the variance of that, and the most that one proposal weighs in it."""
        (mean, error), whole = self._mean(envelope, 3), max(self._mean(envelope, 1)[0], 1e-100)
        unit = (envelope.shares / np.maximum(self.counts, 1)).max()
        return mean / whole, (error / whole) ** 2, float(unit / whole)
