"""Place the radii, and choose each shell's power law, from the density's radial profile."""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, ndtr

from jaxiid.endings.shells.geometry import Geometry
from jaxiid.execution import Host, Rng, representable
from jaxiid.rounds import Latent

MAX_SHELLS = 100_000  # each has its own survey, so more would take hours
MAX_LOG_RADIUS = 36.0  # squares of radii must not overflow float32
MAX_FALL = 3.0  # of a shape's mass across a shell; steeper shapes would starve the rare directions that fall slowly

# Equal steps in normal scores lose about 3% to the gap between a smooth profile and its chords.
_QUANTILES = ndtr(np.arange(-3.5, 4.6, 0.5))


@dataclass(frozen=True)
class Shells:
    """The paper's hand-set shells: uniform proposals between the radii first, first + step, first + 2 step, …

    Shells are added beyond these until the mass left is negligible, and the last is unbounded.

    Args:
        first: The radius of the central ball, √c₁, in latent space.
        step: The width of each annulus.
        count: The number of radii, M.
        size: The number of Monte Carlo points in each shell, N.
    """

    first: float
    step: float
    count: int
    size: int = 10_000

    def __post_init__(self) -> None:
        for name, kind, noun, least, most in (
            ("first", numbers.Real, "a number", 1e-12, 1e12),
            ("step", numbers.Real, "a number", 1e-12, 1e12),
            ("count", numbers.Integral, "an int", 1, MAX_SHELLS),
            ("size", numbers.Integral, "an int", 32, 10**7),
        ):
            value = getattr(self, name)
            if isinstance(value, bool) or not isinstance(value, kind):
                raise TypeError(f"Shells' {name} must be {noun}, not {value!r}.")
            if not least <= value <= most:  # type: ignore[operator]
                raise ValueError(f"Shells' {name} must lie between {least:g} and {most:g}, not {value}.")

    @property
    def log_radii(self) -> Host:
        return np.unique(representable(np.log(self.first + self.step * np.arange(self.count))))


class Profile:
    """The latent density averaged over fixed directions, as the log of the mass per unit of log radius."""

    def __init__(self, latent: Latent, rng: Rng) -> None:
        self._latent = latent
        half = rng.standard_normal((latent.piece.effort.profile_directions, 1, latent.dim))
        half /= np.linalg.norm(half, axis=2, keepdims=True)
        self._directions = np.concatenate([half, -half], axis=1).reshape(-1, latent.dim)

    def __call__(self, log_radii: Host, thinning: int = 1) -> Host:
        directions = self._directions[: max(2, len(self._directions) // thinning)]
        parts = np.array_split(log_radii, 1 + log_radii.size * directions.size // 2**21)
        values = np.concatenate([self._latent.values(np.exp(part)[:, None, None] * directions) for part in parts])
        return logsumexp(values, axis=1) - np.log(len(directions)) + self._latent.dim * log_radii

    def quantiles(self) -> Host:
        """Log radii that cut the mass at `_QUANTILES`."""
        centre = math.log(self._latent.dim) / 2
        grid = np.r_[-30:-4:2.0, centre - 4 : centre + 4 : 0.5, centre + 4 : MAX_LOG_RADIUS : 2.0]
        grid = np.unique(grid)
        log_mass = self(grid, 4)
        if not np.isfinite(log_mass).any():
            return centre + np.linspace(-3, 1, len(_QUANTILES))
        for _ in range(6):  # zoom in on the part that holds the mass
            kept = np.flatnonzero(log_mass >= log_mass.max() - 14)
            low, high = grid[max(kept[0] - 1, 0)], grid[min(kept[-1] + 1, len(grid) - 1)]
            done = high - low > (grid[-1] - grid[0]) / 2
            grid = np.unique(np.r_[np.linspace(low, high, 48), grid[log_mass.argmax()]])
            log_mass = self(grid, 4)
            if done:
                break
        fine = np.linspace(grid[0], grid[-1], 4000)
        mass = np.exp(np.interp(fine, grid, np.maximum(log_mass - log_mass.max(), -50)))
        return np.interp(_QUANTILES, np.cumsum(mass) / mass.sum(), fine)


def automatic_edges(profile: Profile, hand_set: Shells | None, visits: Host) -> Host:
    """Finite log radii: through the bulk by its quantiles, then ever wider until past every visited point."""
    edges = list(profile.quantiles())
    farthest = np.log(np.linalg.norm(visits, axis=1).max(initial=1e-30))
    reach, width = max(edges[-1] + math.log(3), farthest + 0.2), max(edges[-1] - edges[-2], 0.005)
    while edges[-1] < min(reach, MAX_LOG_RADIUS - 4):
        edges.append(edges[-1] + (width := min(1.5 * width, 4.0)))
    kept = np.unique(representable(np.round(edges, 4)))
    if hand_set is None:
        return kept
    given = hand_set.log_radii
    return np.r_[given, kept[kept > given[-1] + 1e-3]]


def doubled(edges: Host) -> Host:
    """The same radii, and more, which double how far the shells reach in log radius."""
    reach = min(max(edges[-1] - np.median(edges[-24:]), math.log(2)), MAX_LOG_RADIUS - edges[-1])
    return representable(np.r_[edges, edges[-1] + reach * np.arange(1, 5) / 4])


def shape_shells(profile: Callable[[Host, int], Host], dim: int, edges: Host, uniform: int = 0) -> Geometry:
    """Follow the profile's chord across each shell, apart from the first `uniform`. The ball follows its neighbour."""
    places = np.r_[edges, edges[-1] + 1]
    log_mass = profile(places, 1 + len(edges) // 64)
    log_mass = np.maximum(log_mass, log_mass.max() - 60) if np.isfinite(log_mass).any() else 0 * places
    widths, rises = np.diff(places), np.diff(log_mass)
    rates = np.r_[np.clip(rises[0] / widths[0], 1, dim), np.clip(rises, -MAX_FALL, MAX_FALL) / widths]
    rates[-1] = np.clip(rates[-1] / 2, -1.5, -0.25)  # heavier than the tail it has to cover
    rates[:uniform] = dim
    bare = Geometry.rounded(dim, np.r_[-np.inf, edges, np.inf], rates, 0 * rates)
    at_edges = log_mass[:-1] - dim * edges
    at_anchors = np.where(bare.rates > 0, np.append(at_edges, 0), np.append(0, at_edges))
    return Geometry.rounded(dim, bare.edges, bare.rates, at_anchors)
