"""Importance sampling from a normal that is widened along a few axes at a time.

In high dimensions a long tail along one axis hardly changes the radius, so no shell probes it. These points do,
and they weigh it far more precisely than a chain that strays there now and then.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, softmax

from jaxiid.execution.node import Host, Rng
from jaxiid.latent.host import Latent

WIDENING = 1.9


def widened_normals(rng: Rng, count: int, dim: int) -> tuple[Host, Host]:
    """And their log-density, less a normal's constant. The leading axes shape the rest, so are widened most."""
    chances = 0.7 / (1 + np.arange(dim) / 2) ** 1.5 + 0.3 / dim
    z = rng.standard_normal((count, dim)) * np.where(rng.random((count, dim)) < chances, WIDENING, 1)
    wide = np.log(chances / WIDENING) - (z / WIDENING) ** 2 / 2
    return z, np.logaddexp(wide, np.log1p(-np.minimum(chances, 1)) - z**2 / 2).sum(axis=1)


@dataclass(frozen=True)
class Widened:
    points: Host
    values: Host
    masses: Host  # each point's share of the target

    @classmethod
    def draw(cls, latent: Latent, rng: Rng, count: int) -> "Widened":
        z, log_proposal = widened_normals(rng, count, latent.dim)
        values = latent.values(z)
        return cls(z, values, np.nan_to_num(softmax(values - log_proposal)))

    @property
    def log_weights(self) -> Host:
        """Of the latent density over a standard normal, up to a constant."""
        return self.values + (self.points**2).sum(axis=1) / 2

    def lift(self, log_weights: Host, excess: float) -> float:
        """The least log bound on these weights that leaves at most `excess` of the mass above it."""
        order = np.argsort(-log_weights)[: np.isfinite(log_weights).sum()]
        falling, masses = log_weights[order], self.masses[order]
        above = np.cumsum(masses) - np.exp(falling + np.logaddexp.accumulate(np.log(masses) - falling))
        return float(falling[above <= excess].min(initial=np.inf))

    def cost(self, excess: float) -> float:
        """Roughly the proposals for each draw, under an envelope that leaves `excess` above it."""
        log_weights, seen = self.log_weights, self.masses > 0
        typical = -logsumexp(np.log(self.masses[seen]) - log_weights[seen]) if seen.any() else 0.0
        return float(np.exp(self.lift(log_weights, excess) - max(typical, np.median(log_weights))))
