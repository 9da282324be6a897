"""The plain route: modes and transports in all the coordinates at once."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp

from jaxiid.chains.warmup import warm_up
from jaxiid.diagnosis.failures import failure
from jaxiid.diagnosis.rounding import rounding_hint
from jaxiid.envelope.attempt import Attempt
from jaxiid.execution.errors import ImproperError, SamplingError
from jaxiid.execution.node import Host, Rng
from jaxiid.execution.runner import Runner
from jaxiid.fitting.start import framed, in_base
from jaxiid.ladder.climb import Footing, Rung, climb
from jaxiid.ladder.route import FLOW_LIMIT, Known, Located, Target
from jaxiid.latent.decoding import Decoder
from jaxiid.latent.density import Base
from jaxiid.latent.host import Latent
from jaxiid.maps.affine import Affine
from jaxiid.maps.base import Transport
from jaxiid.maps.box import Box
from jaxiid.models.layout import MAX_DENSE_DIMENSION
from jaxiid.models.wording import combination
from jaxiid.modes.laplace import Mode, along_axes, find_mode
from jaxiid.modes.lbfgs import escape
from jaxiid.modes.outside import Uncovered, uncovered_mass
from jaxiid.modes.probes import axis_scales, flat_direction, gradient_is_sound
from jaxiid.modes.search import ModeSearch, NewModes
from jaxiid.modes.variational import find_bulk
from jaxiid.modes.walls import box_within, find_walls, meets_a_cliff, walls_near

DENSE_WORK = 20  # rough nanoseconds of all its factorisations, for each unit of the dimension cubed
QUICK = 1200  # dimensions. The normal that lays the chords is too narrow, so a costlier map needs a plainer sign
CHORDS, BENT = 32, 2.5  # a median miss along so many chords, at which an affine map's draw would cost over 1,000


@dataclass(frozen=True)
class PlainRoute:
    axes = None

    def locate(self, run: Runner, rng: Rng, target: Target, use_walls: bool) -> Located:
        plain = target.plain
        if not run.rival:
            refuse_if_too_large(plain.dim)
        elif plain.dim > FLOW_LIMIT and not _worth_a_dense_map(Latent.plain(run, plain), rng, target.starts[0]):
            raise SamplingError("The model has too many parameters for a dense map.")
        return _locate(run, rng, target, use_walls)

    def mode_space(self, run: Runner, base: Base) -> Latent:
        return Latent.plain(run, base)

    def normal(self, modes: list[Mode]) -> Affine:
        return modes[0].bulk

    def peaks(self, run: Runner, base: Base, modes: list[Mode]) -> Host:
        return Latent.plain(run, base).free_points(np.array([mode.peak.loc for mode in modes]))

    def climb(self, footing: Footing, ladder: tuple[Rung, ...], names: list[str]) -> Attempt | NewModes:
        examiner, piece = footing.examiner, footing.piece
        with examiner.run.stage("pilot"):
            affine, visits = examiner.run.lead(lambda run: warm_up(Latent(run, piece), footing.rng, examiner.pilot))
        found = climb(replace(footing, piece=piece.through(affine), visits=visits), ladder)
        if not found:
            raise SamplingError("No envelope would be as cheap as chains.")
        return found

    def look_outside(self, run: Runner, rng: Rng, known: Known) -> Uncovered:
        def log_envelope(u: Host) -> Host:
            heights = []
            for envelope in (family.envelope for family in known.families):
                shell, log_ratio = envelope.geometry.locate(*envelope.piece.transport.pull_back(u))
                heights.append(envelope.bounds[shell] - log_ratio)
            return logsumexp(np.nan_to_num(heights, nan=-np.inf), axis=0)  # none where a transport cannot reach

        whole = Latent.plain(run, known.families[0].envelope.piece.base)
        return uncovered_mass(whole, rng, log_envelope, logsumexp([f.log_mass for f in known.families]), *known[1:])

    def explain(self, run: Runner, rng: Rng, attempt: Attempt, mode: Mode, target: Target) -> str:
        return failure(run, rng, attempt, mode, Decoder(target.model, attempt.envelope.piece.base), target.chosen)

    def describe(self, names: list[str]) -> str:
        return ""


def refuse_if_too_large(dim: int) -> None:
    if dim > MAX_DENSE_DIMENSION:
        raise ValueError(
            f"The model has {dim:,} parameters, and an envelope's limit is {MAX_DENSE_DIMENSION:,} unless the model is "
            "sparse given a few global parameters. Coupled chains have no such limit, but need a gradient: leave out "
            "method=, transport= and shells=."
        )


def _worth_a_dense_map(latent: Latent, rng: Rng, start: Host) -> bool:
    """Along any chord of a normal, the trapezoid rule gives the change in the log-density exactly."""
    if latent.dim > MAX_DENSE_DIMENSION or not latent.run.affords(DENSE_WORK * latent.dim**3):
        return False
    z = rng.standard_normal((2 * CHORDS, latent.dim))
    values, gradients = latent.through(Affine(*find_bulk(latent, escape(latent, start), rng))).scores(z)
    misses = values[::2] - values[1::2] - np.vecdot(gradients[::2] + gradients[1::2], z[::2] - z[1::2]) / 2
    miss = np.median(np.nan_to_num(abs(misses), posinf=0.0))  # a wall says nothing of the shape
    return bool(miss < BENT * min(1.0, QUICK / latent.dim) ** 3)


def _locate(run: Runner, rng: Rng, target: Target, use_walls: bool) -> Located:
    """Find any walls, and then the modes."""
    plain, frame, points, platform = target.plain, target.frame, target.starts, run.devices[0].platform

    def climb_within(frame: Transport | None, x: Host) -> tuple[Latent, Mode]:
        base = framed(plain, frame, platform)
        latent, mode = _first_mode(run, rng, base, in_base(run, base, x[None])[0])
        if mode.height == np.inf:
            raise ImproperError(
                "The log-density grows without bound, so the posterior is improper. Check its sign: jaxiid takes "
                "the log-density itself, not a loss or a potential energy. Then check that every prior is in it."
            )
        return latent, mode

    (latent, mode), walls = climb_within(frame, points[0]), None
    if frame is None and use_walls and meets_a_cliff(latent, mode.bulk, rng):
        walls = _walls_around(latent, points, rng)
    if walls is not None and walls_near(latent, walls, mode.bulk, rng)[0] is None:
        walls = None
    if walls is not None:
        latent, mode = climb_within(walls, points[0])
        near, x = walls_near(latent, walls, mode.bulk, rng)
        if near is None or not np.array_equal([near.lower, near.upper], [walls.lower, walls.upper]):
            walls, (latent, mode) = near, climb_within(near, x)
    origin, *guesses = in_base(run, latent.base, points)
    flat = flat_direction(latent, mode.peak, origin, rng)
    if flat is not None:
        raise ImproperError(_improper(latent, mode, flat, target.model.layout.coordinate_names) + rounding_hint(mode))
    search = ModeSearch(latent, rng, [mode], target.tolerance)
    search.add_guesses(np.array(guesses))
    search.explore(origin)
    return Located(walls, latent.base.gradient, search.modes)


def _walls_around(latent: Latent, points: Host, rng: Rng) -> Box | None:
    box = find_walls(latent, points[0], rng)
    if box is None:
        return None
    keep = np.array([(points >= box.lower).all(axis=0), (points <= box.upper).all(axis=0)])
    return box_within(np.array([box.lower, box.upper]), keep)


def _first_mode(run: Runner, rng: Rng, base: Base, start: Host) -> tuple[Latent, Mode]:
    """Maximised from the start, by finite differences if autodiff proves unsound at either end."""
    latent = Latent.plain(run, base)
    normal = along_axes(latent, escape(latent, start))
    if base.gradient != "numeric" and gradient_is_sound(latent, normal, rng):
        mode = find_mode(latent, normal, rng)
        if gradient_is_sound(latent, mode.bulk, rng):
            return latent, mode
    latent = Latent.plain(run, replace(base, gradient="numeric"))
    return latent, find_mode(latent, normal, rng)


def _improper(latent: Latent, mode: Mode, direction: Host, names: list[str]) -> str:
    weights = direction * (abs(direction) > 0.05) * axis_scales(latent, mode.peak.loc)
    return (
        "The posterior looks improper: the density is flat, or falls too slowly to have a finite integral, in the "
        f"direction {combination(weights, names)}. Give these parameters proper "
        "priors, or remove one that the data cannot tell from the others."
    )
