"""A normal fitted at a peak, by differences of gradients."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp

from jaxiid.chains.visits import is_elliptical
from jaxiid.execution import Host, Rng
from jaxiid.latent.belief import resolution
from jaxiid.maps import Affine
from jaxiid.rounds import Latent
from jaxiid.rounds.score import difference
from jaxiid.search.lbfgs import maximise
from jaxiid.search.probes import REACH, axis_scales
from jaxiid.search.variational import mean_field

STEP = 0.3  # in deviations; far above rounding, and exact for any elliptical density once the axes are right
NECK_DISCOUNT = 9.0  # off the log mass of a later climb into a neck, which is most likely part of a known mode
RUNAWAY = 1e15  # a log-density that only a climb without end reaches; the mode's height is then +inf


@dataclass(frozen=True, eq=False)
class Mode:
    """A peak in base coordinates."""

    peak: Affine  # centred on the peak, and scaled by its curvature
    height: float
    bulk: Affine  # the best normal found for the mass around it
    log_mass: float  # rough


@dataclass(frozen=True)
class _Hill:
    """The ground around a peak, to be weighed."""

    latent: Latent
    rng: Rng
    height: float
    is_new: Callable[[Host, float], bool]

    def log_mass(self, normal: Affine) -> tuple[float, float]:
        """By importance sampling from a normal, which errs low, and the effective share of the sample."""
        z = self.rng.standard_normal((self.latent.base.effort.mass_points, self.latent.dim))
        values = self.latent.through(normal).values(z)
        heights, top = values - normal.log_det, values.argmax()
        # A normal on a slight bump reaches up the flank of a known mode, whose mass is not the bump's.
        if heights[top] > self.height and not self.is_new(normal.colour(z[top]), heights[top]):
            values = np.where(heights > self.height, -np.inf, values)
        log_weights = values + (z**2 + np.log(2 * np.pi)).sum(axis=1) / 2
        total = float(logsumexp(log_weights))
        return total - np.log(len(z)), float(np.nan_to_num(1 / (len(z) * np.exp(2 * (log_weights - total)).sum())))

    def heaviest(self, normals: list[Affine]) -> tuple[Affine, float]:
        masses = [self._resolved_log_mass(normal) for normal in normals]
        return normals[np.argmax(masses)], max(masses)

    def _resolved_log_mass(self, normal: Affine) -> float:
        """Where a neck is narrower than the spacing of floats, rounding gives it a mass that it does not have."""
        lost = self.latent.is_cheap and axis_scales(self.latent, normal.loc, normal.deviations) < resolution(normal.loc)
        return -np.inf if np.any(lost) else self.log_mass(normal)[0]


def curvature_normal(latent: Latent, start: Affine) -> Affine:
    """Rescale `start` until the Hessian at its centre is minus the identity. It steps off a saddle."""
    normal, axes = start, STEP * np.eye(latent.dim)
    for _ in range(latent.base.effort.curvature_rounds):
        values, gradients = latent.through(normal).scores(np.r_[-axes, 0 * axes[:1], axes])
        gradients[~np.isfinite(values)] = np.nan
        hessian = -difference(*np.split(gradients, [latent.dim, latent.dim + 1])) / STEP
        hessian = np.where(np.isfinite(hessian), hessian, np.eye(latent.dim))
        curvatures, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
        if not curvatures.any():
            break
        saddle, curvatures = curvatures[0] < 0, np.clip(abs(curvatures), 1e-4, 1e4)
        normal = Affine(normal.loc, normal.scale @ (vectors / np.sqrt(curvatures)) @ vectors.T)
        if saddle:  # a climb from a start that a symmetry keeps can end on one
            sides = normal.colour(np.outer([0, STEP, -STEP], vectors[:, 0]))
            values = latent.values(sides)
            normal = normal.moved_to(sides[np.argmax(values > values[0] + STEP**2 / 4 + resolution(values[0]))])
        if abs(np.log(curvatures)).max() < 0.02:
            break
    return normal


def normal_at(latent: Latent, peak: Host) -> Affine:
    """A first guess, from one call for the gradients close beside the peak."""
    nudges = 1e-6 * (1 + abs(peak))
    gradients = latent.scores(peak + nudges * np.eye(latent.dim + 1, latent.dim, -1))[1]
    hessian = (gradients[:1] - gradients[1:]) / nudges[:, None]
    units = np.where(hessian.diagonal(), abs(hessian.diagonal()), 1)[:, None] ** -0.5
    curvatures, axes = np.linalg.eigh(units * (hessian + hessian.T) / 2 * units.T)
    return Affine(peak, units * axes * np.maximum(abs(curvatures), 1e-10) ** -0.5)


def along_axes(latent: Latent, point: Host, guess: Affine | None = None) -> Affine:
    return Affine.diagonal(point, axis_scales(latent, point, 1.0 if guess is None else guess.deviations))


def find_mode(
    latent: Latent,
    start: Affine,
    rng: Rng,
    thorough: bool = True,
    is_new: Callable[[Host, float], bool] = lambda *_: True,
) -> Mode:
    """Maximised from the centre of `start` to a peak, rescaling on the way. `latent` has the identity as its transport.

    Unless `thorough`, less is done to find a bulk away from the peak. `is_new` says whether a point of a given height
    lies apart from the known modes.
    """
    normal, height = start, -np.inf
    rivals = [start]
    trail = start.scale[:0]
    evaluations = latent.base.effort.peak_evaluations
    for attempt in range(latent.base.effort.peak_rounds):
        most = evaluations if attempt else 3 * evaluations
        reached = maximise(latent.through(normal), np.zeros((1, latent.dim)), most, latent.least_gain)
        trail = trail if attempt else normal.colour(reached.trail)
        before, height = height, max(height, reached.values[0] - normal.log_det)
        if height > RUNAWAY:
            return Mode(start, np.inf, start, np.inf)
        normal = normal.moved_to(normal.colour(reached.points[0]))
        if not height > before + 0.02 + resolution(height):
            break
        rivals[1:] = [along_axes(latent, normal.loc, rivals[-1])]
        normal = curvature_normal(latent, rivals[1])
    peak = Mode(normal, float(height), normal, -np.inf)
    endless = rivals[-1].deviations.min() < 4 * 2.0**-REACH  # at a pole, or down a neck
    if endless and not thorough:
        return peak
    hill = _Hill(latent, rng, height, is_new)
    log_mass, efficiency = hill.log_mass(normal)
    if efficiency >= 0.1 and not hill.log_mass(start)[0] > log_mass + 3:
        return replace(peak, log_mass=log_mass)
    # Heavy tails put the mass far outside the peak's own normal. A marginal's values are too costly to try many.
    widened = [Affine(normal.loc, factor * normal.scale) for factor in (1, 2, 4, 8) if latent.is_cheap]
    bulk, log_mass = hill.heaviest(widened) if widened else (normal, log_mass)
    if widened and not endless and np.isfinite(log_mass) and is_elliptical(latent.through(normal), rng):
        return replace(peak, log_mass=log_mass)
    # The peak may lie far from the mass, as in a funnel's neck, so try places on the way up as well.
    rivals += [along_axes(latent, point, start) for point in trail if widened]
    if thorough and widened and latent.base.gradient != "numeric":
        rivals.append(Affine.diagonal(*mean_field(latent, start.loc, start.deviations, rng)))
    rival, rival_mass = hill.heaviest(rivals)
    if not thorough and log_mass == -np.inf:
        rival_mass -= NECK_DISCOUNT
    if rival_mass > log_mass + 1:
        bulk, log_mass = rival, rival_mass
    return replace(peak, bulk=bulk, log_mass=log_mass if np.isfinite(log_mass) or not thorough else peak.height)


def degrees_of_freedom(latent: Latent, mode: Mode, rng: Rng) -> float:
    """Of the Student-t that falls away from the peak most like the target. Other modes only ever slow the fall."""
    dim, dofs = latent.dim, np.array([1e6, 100, 30, 12, 7, 5, 3, 2, 1])
    directions = rng.standard_normal((16, 1, dim))
    radii = (dim**0.5 + 1) * np.array([1.0, 1.5, 2.5])
    z = directions / np.linalg.norm(directions, axis=2, keepdims=True) * radii[:, None]
    falls = np.sort(mode.height - latent.values(mode.peak.colour(z)), axis=0)[10]
    power = (dofs + dim)[:, None]
    misses = abs(np.log(power / 2 * np.log1p(radii**2 / power) / np.clip(falls, 1e-3, 1e9)))
    return float(np.median(dofs[misses.argmin(axis=0)]))  # the farthest radius may lie in a slab
