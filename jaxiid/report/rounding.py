"""How much floating point alone moves the law of the draws."""

import numpy as np

from jaxiid.decoding import Decoder
from jaxiid.execution.runner import Runner
from jaxiid.latent import Latent
from jaxiid.node import Host, Rng, precision
from jaxiid.pilot.laplace import Mode
from jaxiid.report.wording import TURN_ON_FLOAT64
from jaxiid.shells.checks import Family

STEP = 0.002  # in the target's own deviations: too short for a smooth density to show in a fourth difference
STENCIL = np.array([1.0, -4.0, 6.0, -4.0, 1.0]) / np.sqrt(70)  # unit variance on independent noise


def rounding_error(run: Runner, rng: Rng, family: Family, decoder: Decoder) -> float:
    """An estimate of the total variation due to noise in the log-density, and to parameters with too few digits."""
    latent, z = Latent(run, family.envelope.piece), family.typical
    z = z[: latent.base.by_cost(256, 128, 48)]
    spread = np.median(abs(z - np.median(z, axis=0)), axis=0) / 0.67
    moves = spread * rng.standard_normal((3, *z.shape)) / latent.dim**0.5
    # Three stencils apart from one another, so that a true step or kink, which spoils one, is outvoted.
    places = STEP * (np.arange(5) + 8.0)[:, None, None, None] * moves
    log_density, _, value = latent.evaluate((z + places).reshape(-1, latent.dim))
    values = log_density.reshape(5, 3, -1)
    differences = abs(np.tensordot(STENCIL, values - values[0], 1))
    noise = np.minimum(np.median(np.nan_to_num(differences, nan=0.0, posinf=0.0), axis=0), 1.0)
    # Very coarse values do not change at all over a stencil, so they show no noise.
    grain = np.median(np.spacing(abs(value[np.isfinite(value)]).astype(precision()))) / 4
    far = z + 0.03 * spread * rng.standard_normal((4, *z.shape))
    rows = decoder.rows(latent.evaluate(far.reshape(-1, latent.dim)).x)[0].reshape(4, len(z), -1)
    # Some entries never move at all, such as the zeros of a Cholesky factor.
    anywhere = decoder.rows(np.geomspace(1, 8, 16)[:, None] * rng.standard_normal((16, latent.dim)))[0]
    movable = (abs(anywhere - anywhere[0]) > 0).any(axis=0) & decoder.model.continuous_outputs
    frozen = (rows == rows[0]).all(axis=0) & movable
    return min(1.0, float(max(_trimmed_mean(noise), grain) / 2 + frozen.any(axis=1).mean()))


def rounding_hint(mode: Mode) -> str:
    """A sentence to end an error with, if float32 is coarse at this peak. Otherwise nothing."""
    eps = np.finfo(np.float32).eps
    coarse = eps * abs(mode.height) > 0.01 or (eps * abs(mode.peak.loc) > 0.01 * mode.peak.deviations).any()
    if precision() == np.float64 or not coarse:
        return ""
    return f" Rounding in float32 may be the real cause. To use float64, {TURN_ON_FLOAT64}."


def _trimmed_mean(values: Host) -> float:
    return float(np.sort(values)[: -1 - len(values) // 64].mean())
