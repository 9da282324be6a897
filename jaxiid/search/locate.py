"""The first peak in all the coordinates at once, with any walls, and whether the posterior is proper."""

from dataclasses import replace

import numpy as np

from jaxiid.execution import Host, Rng, precision
from jaxiid.execution.errors import ImproperError, SamplingError
from jaxiid.latent.belief import resolution
from jaxiid.maps import Affine, Box
from jaxiid.models.wording import TURN_ON_FLOAT64, combination, listed
from jaxiid.rounds import Latent
from jaxiid.search.frames import framed, in_base
from jaxiid.search.laplace import Mode, along_axes, find_mode
from jaxiid.search.lbfgs import escape
from jaxiid.search.probes import REACH, axis_scales, flat_direction, gradient_is_sound
from jaxiid.search.walls import box_within, find_walls, meets_a_cliff, walls_near


def first_peak(latent: Latent, rng: Rng, starts: Host, use_walls: bool, names: list[str]) -> tuple[Latent, Mode]:
    """And the density that it is a peak of, which may have gained a frame or lost its gradient."""
    run, plain = latent.run, latent.base

    def climb_within(walls: Box | None, x: Host) -> tuple[Latent, Mode]:
        base = framed(plain, walls) if walls else plain
        return _climbed(Latent.plain(run, base), rng, in_base(run, base, x[None])[0])

    (latent, mode), walls = climb_within(None, starts[0]), None
    if plain.frame is None and use_walls and meets_a_cliff(latent, mode.bulk, rng):
        walls = _walls_around(latent, starts, rng)
    if walls is not None and walls_near(latent, walls, mode.bulk, rng)[0] is not None:
        latent, mode = climb_within(walls, starts[0])
        near, x = walls_near(latent, walls, mode.bulk, rng)
        if near is None or not np.array_equal([near.lower, near.upper], [walls.lower, walls.upper]):
            latent, mode = climb_within(near, x)
    if precision() == np.float64 and resolution(mode.height) > 1:
        raise SamplingError(
            f"The log-density is {mode.height:.3g} at its peak, and rounding leaves it no digits for the posterior's "
            "shape. Look for a datum that lies very far from its prior, such as a code for a missing value."
        )
    if len(neck := _bottomless_neck(latent, mode)):
        raise ImproperError(
            f"The posterior looks improper: its mass grows without end as the spread of {listed(names, neck)} shrinks "
            "to 0. The model may fit the data exactly, as when all are equal. Give its scale a prior that avoids 0."
        )
    if (flat := flat_direction(latent, mode.peak, in_base(run, latent.base, starts[:1])[0], rng)) is not None:
        weights = flat * (abs(flat) > 0.05) * axis_scales(latent, mode.peak.loc)
        raise ImproperError(
            "The posterior looks improper: the density is flat, or falls too slowly to have a finite integral, in the "
            f"direction {combination(weights, names)}. Give these parameters proper priors, or remove one that the "
            f"data cannot tell from the others.{rounding_hint(mode)}"
        )
    return latent, mode


def _bottomless_neck(latent: Latent, mode: Mode) -> Host:
    """The axes that floats cannot resolve at the peak, if the mass keeps growing on the way there for as long as they
    can. In a funnel the height grows too, but the mass falls."""

    def section(point: Host) -> tuple[Host, Host]:
        return (scales := axis_scales(latent, point)), scales < 100 * (resolution(point) + 2.0**-REACH)

    peak, bulk = mode.peak.loc, mode.bulk.loc
    if precision() != np.float64 or np.array_equal(peak, bulk) or not (narrow := section(peak)[1]).any():
        return np.zeros(0, int)
    way = np.where(narrow, peak, bulk + np.geomspace(1 / 512, 1, 16)[:, None] * (peak - bulk))
    sections = zip(latent.values(way), map(section, way), strict=True)
    masses = [value + np.log(scales).sum() for value, (scales, lost) in sections if not lost.any()]
    grows = len(masses) > 1 and masses[-1] > max(*masses[:-1], mode.log_mass + 10)
    return np.flatnonzero(narrow & grows)


def _climbed(latent: Latent, rng: Rng, start: Host) -> tuple[Latent, Mode]:
    """By finite differences if autodiff proves unsound at either end."""
    normal, mode = along_axes(latent, escape(latent, start)), None
    if latent.base.gradient != "numeric" and gradient_is_sound(latent, normal, rng):
        mode = find_mode(latent, normal, rng)
    if mode is None or not gradient_is_sound(latent, mode.bulk, rng):
        mode = find_mode(latent := Latent.plain(latent.run, replace(latent.base, gradient="numeric")), normal, rng)
    if mode.height == np.inf:
        raise ImproperError(
            "The log-density grows without bound, so the posterior is improper. Check its sign: jaxiid takes "
            "the log-density itself, not a loss or a potential energy. Then check that every prior is in it."
        )
    return latent, mode


def nearly_normal(latent: Latent, rng: Rng, bulk: Affine) -> bool:
    """Along any chord of a normal, the trapezoid rule gives the change in the log-density exactly."""
    z = rng.standard_normal((64, latent.dim))
    values, gradients = latent.through(bulk).scores(z)
    misses = values[::2] - values[1::2] - np.vecdot(gradients[::2] + gradients[1::2], z[::2] - z[1::2]) / 2
    # At a miss of 2.5 an affine map's draw would cost over 1,000. `bulk` is too narrow, so a map that is costlier to
    # fit needs a plainer sign. A wall says nothing of the shape.
    return bool(np.median(np.nan_to_num(abs(misses), posinf=0.0)) < 2.5 * min(1.0, 1200 / latent.dim) ** 3)


def _walls_around(latent: Latent, points: Host, rng: Rng) -> Box | None:
    box = find_walls(latent, points[0], rng)
    if box is None:
        return None
    keep = np.array([(points >= box.lower).all(axis=0), (points <= box.upper).all(axis=0)])
    return box_within(np.array([box.lower, box.upper]), keep)


def rounding_hint(mode: Mode) -> str:
    """A sentence to end an error with, if float32 is coarse at this peak. Otherwise nothing."""
    eps = np.finfo(np.float32).eps
    coarse = eps * abs(mode.height) > 0.01 or (eps * abs(mode.peak.loc) > 0.01 * mode.peak.deviations).any()
    if precision() == np.float64 or not coarse:
        return ""
    return f" Rounding in float32 may be the real cause. To use float64, {TURN_ON_FLOAT64}."
