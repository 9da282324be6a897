"""Importance sampling from a normal that is widened along a few axes at a time.

In high dimensions a long tail along one axis hardly changes the radius, so no shell probes it. These points do,
and they weigh it far more precisely than a chain that strays there now and then.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, softmax

from jaxiid.execution import Host, Rng
from jaxiid.rounds import Latent

WIDTHS = np.array([1.0, 1.9, 4.0])  # deviations: the bulk, the tails that set an envelope, and those beyond


def widened_normals(rng: Rng, count: int, dim: int, far: float = 0.0) -> tuple[Host, Host]:
    """And their log-density, less a normal's constant. The leading axes shape the rest, so are widened most.

    About the share `far` of them are widened much more along one axis.
    """
    wide = 0.7 / (1 + np.arange(dim) / 2) ** 1.5 + 0.3 / dim
    chances = np.array([(1 - far / dim) * np.maximum(1 - wide, 0), (1 - far / dim) * wide, np.full(dim, far / dim)])
    z = rng.standard_normal((count, dim)) * WIDTHS[(rng.random((count, dim)) > chances.cumsum(axis=0)[:2, None]).sum(0)]
    widths = WIDTHS[:, None, None]
    return z, logsumexp(-((z / widths) ** 2) / 2, axis=0, b=chances[:, None] / widths).sum(axis=1)


def widened_columns(rng: Rng, dim: int, count: int) -> tuple[Host, Host]:
    """In float32, with a row for each axis: the points, and weights that undo the widening of all the later axes."""
    chance, width = np.minimum(0.42 / (1 + np.arange(dim) / 2) + 0.36 / dim, 0.9).astype(np.float32)[:, None], 2.2
    z = rng.standard_normal((dim, count), np.float32)
    z[rng.random((dim, count)) < chance] *= width
    weights = 1 / (1 - chance + chance / width * np.exp(z**2 * ((1 - width**-2) / 2)))
    return z, np.cumprod(np.r_[np.ones_like(z[:1]), weights[:0:-1]], axis=0)[::-1]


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

    @property
    def spread(self) -> float:
        """Of the log weights, above their median."""
        return float(np.ptp(np.quantile(np.maximum(self.log_weights, -1e300), [0.84, 0.5])))

    @property
    def forecast(self) -> float:
        """Of `cost` at a small excess, which so few points seldom reach."""
        return max(self.cost(1e-4), float(np.exp(min(self.spread * (2.5 + self.spread / 2), 50))))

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
