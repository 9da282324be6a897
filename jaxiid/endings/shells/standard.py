"""Shells for a map that is taken to have made the target a standard normal. Only their bounds are the target's own."""

import functools

import numpy as np
from scipy import special

from jaxiid.endings.shells.blocks import blocking, run_in_shells
from jaxiid.endings.shells.envelope import Envelope
from jaxiid.endings.shells.geometry import Geometry
from jaxiid.endings.shells.radii import shape_shells
from jaxiid.execution import Rng, Runner, SamplingError, Seed
from jaxiid.latent import Piece

SURVEYED = 256  # points in each shell
SCORES = np.array([-1.7, -0.9, -0.2, 0.4, 1, 1.5, 2, 2.5, 3, 3.5, 4, 4.6, 5.3, 6.5, 8.5])  # normal ones, of the radii
LEAST_SHARE = 0.004  # of the proposals go to every shell, which lifts the envelope far above a light tail


@functools.cache
def _shells(dim: int) -> Geometry:
    edges = np.log(special.chdtri(dim, special.ndtr(-SCORES))) / 2
    return shape_shells(lambda places, _: dim * places - np.exp(2 * places) / 2, dim, edges)


def standard_envelope(run: Runner, rng: Rng, piece: Piece, tolerance: float, tries: int) -> Envelope:
    """Each try is more cautious."""
    geometry, blocks, seed = _shells(piece.base.dim), blocking(piece, 0), Seed.drawn_from(rng)
    sizes, volumes = np.full(len(geometry), SURVEYED), geometry.log_volumes
    found = run_in_shells(
        run, piece, geometry.table(), blocks, seed, sizes, lambda block, count: np.asarray(block.log_ratio)[:count]
    )
    ratios = np.sort(np.concatenate(list(found)).reshape(-1, SURVEYED))
    if not np.isfinite(level := (ratios[:, -1] + volumes).max()):
        raise SamplingError("The density is zero at every point of the survey.")
    # A sampled maximum is too low, so carry on the exponential tail of the highest few.
    highest = ratios[:, -9:]
    slope = np.nan_to_num(highest[:, 1:].mean(axis=1) - highest[:, 0], posinf=0.0)
    beyond = np.minimum(slope * np.log(8 * tries / SURVEYED / tolerance), 1.0 + np.ptp(highest, axis=1))
    bounds = np.fmax(highest[:, -1], highest[:, 0] + beyond) + 0.2 * (tries - 1)
    bounds = np.maximum(bounds, np.logaddexp.reduce(bounds + volumes) + np.log(LEAST_SHARE) - volumes)
    log_masses = np.log(np.exp(ratios + (volumes - level)[:, None]).mean(axis=1)) + level
    return Envelope(piece, geometry, bounds, ratios[:, 0], log_masses, *blocks)
