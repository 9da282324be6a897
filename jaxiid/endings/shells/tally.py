"""What fresh proposals show of an envelope. With w = density / envelope, they estimate the mass and the excess."""

from dataclasses import dataclass

import numpy as np

from jaxiid.endings.shells.blocks import rows_of
from jaxiid.endings.shells.envelope import Envelope
from jaxiid.execution import Host
from jaxiid.rounds.engines import beside, fetched
from jaxiid.rounds.propose import Block, tallied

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
    def of(
        cls, envelope: Envelope, block: Block, count: int, chances: Host | float = 1.0
    ) -> tuple["Tally", Host, Host]:
        """Of the first `count` of a block; their log w; and the accepted rows, thinned by each shell's chance."""
        shells, room = len(envelope.bounds), len(envelope.table.rows)
        given = np.resize(envelope.bounds, room), np.resize(chances, room), np.int32(count)
        sums, log_weights, kept = fetched(beside(tallied, envelope.geometry.dim, block, *given))
        above = np.flatnonzero(log_weights > 0)
        above = above[np.argsort(-log_weights[above], kind="stable")[:64]]
        z, shell = rows_of(above, block.z, block.shell)
        tally = cls(sums[:, :shells].astype(float), shell, log_weights[above].astype(float), z)
        return tally, log_weights, np.flatnonzero(kept)

    def __add__(self, other: "Tally") -> "Tally":
        shells, log_weights, points = map(np.concatenate, zip(self._breaches, other._breaches, strict=True))
        most = min(BREACHES_KEPT, max(16, 2**21 // points.shape[1]))
        kept = slice(None) if len(shells) <= most else np.argsort(-log_weights, kind="stable")[: most // 2]
        return Tally(self.sums + other.sums, shells[kept], log_weights[kept], points[kept])

    @property
    def _breaches(self) -> tuple[Host, Host, Host]:
        return self.breach_shells, self.breach_log_weights, self.breach_points

    def highest(self, count: int) -> Host:
        """The latent points that stood highest above the envelope."""
        return self.breach_points[np.argsort(-self.breach_log_weights)[:count]]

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
