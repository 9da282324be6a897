"""Learn about a density from its values alone: its scales, whether its gradient is sound, and where it is flat."""

from dataclasses import replace

import jax
import numpy as np

from jaxiid.latent import Base, Latent
from jaxiid.node import Host, Rng, precision
from jaxiid.transport.affine import Affine


def resolution(values: Host | float) -> Host:
    """Differences of log-densities smaller than this may be rounding."""
    return 8 * float(np.finfo(precision()).eps) * np.abs(values)


def axis_scales(latent: Latent, point: Host) -> Host:
    """Along each axis, the step over which the log-density bends by one: a normal's conditional deviation."""
    centre = latent.values(point)
    bend = max(1.0, float(4 * resolution(centre)))
    low, high = np.full(latent.dim, -62.0), np.full(latent.dim, 62.0)
    for _ in range(8):
        middle = (low + high) / 2
        right, left = latent.values(point + np.array([1, -1])[:, None, None] * np.diag(2.0**middle)) - centre
        # Beside a boundary only one side tells anything.
        too_far = ~(np.where(np.isfinite(right + left), abs(right + left), abs(np.maximum(right, left))) < bend)
        low, high = np.where(too_far, low, middle), np.where(too_far, middle, high)
    return np.where(high < 62, 2.0 ** ((low + high) / 2), np.maximum(1.0, abs(point)))


def with_traceable_gradient(base: Base) -> Base:
    """Reverse mode if JAX has the rules, then forward mode (for while loops), then finite differences."""
    for mode in ("reverse", "forward"):
        candidate = replace(base, gradient=mode)
        try:
            jax.eval_shape(candidate.score, jax.ShapeDtypeStruct((base.dim,), precision()))
        except (ValueError, TypeError, NotImplementedError):
            continue
        return candidate
    return replace(base, gradient="numeric")


def gradient_is_sound(latent: Latent, around: Affine, rng: Rng) -> bool:
    """False if autodiff often gives NaN near this normal, or mostly disagrees with finite differences."""
    local, step = latent.through(around), 0.05
    z, directions = rng.standard_normal((2, 32, latent.dim)) / latent.dim**0.5
    values, gradients = local.raw_scores(z)
    right, left = local.values(z + step * directions), local.values(z - step * directions)
    usable = np.isfinite(values + right + left)
    slope, claimed = (right - left) / (2 * step), (gradients * directions).sum(axis=1)
    wrong = abs(slope - claimed) > 0.25 * abs(slope) + 0.02 + resolution(values) / step
    return bool(np.isnan(claimed[usable]).sum() < 2 and wrong[usable].sum() <= usable.sum() / 2)


def flat_direction(latent: Latent, normal: Affine, hints: list[Host], rng: Rng) -> Host | None:
    """A direction along which the density does not fall fast enough to have a finite integral, if one shows.

    It is in units of each coordinate's conditional scale. The rays start beside the mode, so that a ridge which
    narrows as it goes, such as a funnel's neck, does not count.
    """
    scales, dim = axis_scales(latent, normal.loc), latent.dim
    widest = np.linalg.svd(normal.scale / scales[:, None])[0][:, 0]
    oblique = np.array([v / np.linalg.norm(v) for v in (widest, *(hint / scales for hint in hints)) if v.any()])
    starts = normal.loc + 0.3 * scales * rng.standard_normal((3, dim)) / dim**0.5
    # Rounding takes an oblique ray off its ridge, so it cannot be followed as far as an axis.
    oblique_reach = 15 if precision() == np.float64 else 8
    for directions, reach in ((np.eye(dim), 24), (oblique, oblique_reach)):
        directions = np.r_[directions, -directions]
        near = latent.values(normal.loc + 4.0**3 * directions * scales) > latent.values(normal.loc) - 30
        distances = 4.0 ** np.arange(2, reach + 1)
        for direction in directions[near]:
            rays = starts[:, None] + distances[:, None] * direction * scales
            log_mass = np.median(latent.values(rays) - latent.values(starts)[:, None], axis=0) + np.log(distances)
            if log_mass[-1] > -20 and log_mass[-1] > log_mass[-3] - 0.05:
                return direction
    return None
