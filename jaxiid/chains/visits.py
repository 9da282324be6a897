"""Points from the target in latent space, and what they show of its shape."""

from dataclasses import dataclass

import numpy as np

from jaxiid.execution import Host, Rng
from jaxiid.rounds import Latent

ELLIPTICAL = 0.01  # a roughness below which the peak's own curvature cannot be bettered


@dataclass(frozen=True)
class Visits:
    """Points from the target in latent space, with their latent log-densities."""

    points: Host
    values: Host

    @classmethod
    def none(cls, dim: int) -> "Visits":
        return cls(np.zeros((0, dim)), np.zeros(0))

    @property
    def roughness(self) -> float:
        """The spread of the log-density that the radius does not explain. Zero for a spherical target."""
        if not len(self.values):
            return 0.0
        squares = (self.points**2).sum(axis=1)
        knots = np.quantile(squares, [0.02, 0.3, 0.7, 0.95]) + 1e-30
        basis = np.c_[np.ones(len(squares)), np.log1p(squares[:, None] / (knots * [0.5, 1, 3, 10]))]
        values = self.values - np.median(self.values)
        return float(np.std(values - basis @ np.linalg.lstsq(basis, values)[0]))


def is_elliptical(latent: Latent, rng: Rng) -> bool:
    """Whether the latent density is the same in every direction, from the centre to well beyond the bulk."""
    directions = rng.standard_normal((32, latent.dim))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    radii = np.array([0.5, 1.0, 2.0]) * (latent.dim**0.5 + 1)
    return bool((latent.values(radii[:, None, None] * directions).std(axis=1) < ELLIPTICAL * np.array([1, 2, 8])).all())


def scatter(latent: Latent, rng: Rng, count: int) -> Host:
    """Normal points, drawn in toward the centre where the density is zero or far too low."""
    z = rng.standard_normal((count, latent.dim))
    floor = latent.values(np.zeros(latent.dim)) - 20 - 2 * latent.dim
    for _ in range(12):
        poor = ~(latent.values(z) > floor)
        if not poor.any():
            return z
        z[poor] = 0.7 * np.linalg.norm(z[poor], axis=1, keepdims=True) * rng.standard_normal(z[poor].shape)
        z[poor] /= latent.dim**0.5
    return z * ~poor[:, None]
