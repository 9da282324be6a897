"""Learn about a density from its values alone: its scales, whether its gradient is sound, and where it is flat."""

from dataclasses import replace

import jax
import numpy as np

from jaxiid.execution import Host, Rng, precision
from jaxiid.latent import Base
from jaxiid.latent.belief import resolution
from jaxiid.maps import Affine
from jaxiid.rounds import Latent

REACH = 62.0  # scales are sought within this many powers of two of 1, so that their squares fit in float32


def axis_scales(latent: Latent, point: Host, guess: Host | float = 1.0) -> Host:
    """Along each axis, the step over which the log-density bends by about one: a normal's conditional deviation."""
    centre = latent.values(point)
    wanted = max(1.0, float(4 * resolution(centre)))
    low, high = np.full(latent.dim, -REACH), np.full(latent.dim, REACH)
    logs, axes = np.log2(guess) + np.zeros(latent.dim), np.arange(latent.dim)
    for attempt in range(12):
        moves = (axes[:, None] == np.arange(latent.dim)) * 2.0 ** logs[axes, None]
        right, left = latent.values(point + np.array([moves, -moves])) - centre
        # Beside a boundary only one side tells anything.
        bend = np.log2(abs(np.where(np.isfinite(right + left), right + left, np.maximum(right, left))) / wanted)
        low[axes], high[axes] = np.where(bend < 0, logs[axes], low[axes]), np.where(bend < 0, high[axes], logs[axes])
        # A parabola gives the answer at once. Where that leaves the bracket or is slow to agree, bisect.
        parabolic = logs[axes] - bend / 2
        trusted = (parabolic >= low[axes]) & (parabolic <= high[axes]) & ((attempt < 3) | (abs(bend) < 1))
        logs[axes] = np.where(trusted, parabolic, (low + high)[axes] / 2)
        axes = axes[~(abs(bend) < 1) & ((high - low)[axes] > 0.5)]
        if not len(axes):
            break
    return np.where(logs < REACH - 1, 2.0**logs, np.maximum(1.0, abs(point)))


def with_traceable_gradient(base: Base) -> Base:
    """Reverse mode if JAX has the rules, then forward mode (for while loops), then finite differences."""
    if host := base.graph.host:
        return replace(base, gradient="reverse" if host.has_gradient else "numeric")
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


def flat_direction(latent: Latent, normal: Affine, origin: Host, rng: Rng) -> Host | None:
    """A direction along which the density does not fall fast enough to have a finite integral, if one shows.

    It is in units of each coordinate's conditional scale. The rays start beside the mode, so that a ridge which
    narrows as it goes, such as a funnel's neck, does not count. `origin` is where the climb set out.
    """
    scales, dim = axis_scales(latent, normal.loc, normal.deviations), latent.dim
    widest = np.linalg.svd(normal.scale / scales[:, None])[0][:, 0]
    way_up = (normal.loc - origin) / scales
    oblique = np.array([v / np.linalg.norm(v) for v in (widest, way_up, normal.loc / scales) if v.any()])
    starts = normal.loc + 0.3 * scales * rng.standard_normal((3, dim)) / dim**0.5
    # Rounding takes an oblique ray off its ridge, so it cannot be followed as far as an axis.
    oblique_reach = 15 if precision() == np.float64 else 8
    for directions, reach in ((np.eye(dim), 24), (oblique, oblique_reach)):
        directions = np.r_[directions, -directions]
        distances = 4.0 ** np.arange(2, reach + 1)
        lowest = latent.values(normal.loc) - 20 - np.log(distances[-1])  # at which a whole ray holds any mass
        near = latent.values(normal.loc + 4.0**3 * directions * scales) > lowest
        for direction in directions[near]:
            rays = starts[:, None] + distances[:, None] * direction * scales
            log_mass = np.median(latent.values(rays) - latent.values(starts)[:, None], axis=0) + np.log(distances)
            flat = log_mass[-1] > -20 and log_mass[-1] > log_mass[-3] - 0.05
            # At a pole, or deep in a neck, the scales are so small that a ray may end before the mass has begun.
            if flat and distances[-1] * np.linalg.norm(direction * scales / axis_scales(latent, origin)) > 300:
                return direction
    return None
