"""Say why an envelope fails."""

import numpy as np
from scipy.special import ndtri

from jaxiid.endings.shells.envelope import UNCONTAINED, Envelope
from jaxiid.endings.source import Source
from jaxiid.execution import Host, Runner
from jaxiid.latent import Decoder
from jaxiid.models.wording import TURN_ON_FLOAT64, combination, listed
from jaxiid.rounds import Latent
from jaxiid.search.laplace import Mode
from jaxiid.search.peaks import MAX_MODES
from jaxiid.search.probes import axis_scales


def typical_points(run: Runner, source: Source) -> Host:
    return Latent(run, source.piece).free_points(source.typical)


def spread_of(x: Host) -> Host:
    return np.median(abs(x - np.median(x, axis=0)), axis=0) / 0.67 + 1e-300


def failure(latent: Latent, envelope: Envelope, points: Host, mode: Mode, decoder: Decoder, chosen: bool) -> str:
    """Name the parameters in which an envelope fails, and a remedy. Most of the latent `points` are typical, and the
    user may have `chosen` the transport."""
    run, values = latent.run, latent.values(points)
    shell, log_ratio = envelope.geometry.locate(points, values)
    heights = log_ratio - envelope.log_masses[shell] + envelope.geometry.log_volumes[shell]  # above the shell's mean
    x, worst = latent.free_points(points), np.argsort(-heights)[: max(16, len(points) // 100)]
    whole = Latent.plain(run, latent.base)
    joint = len(mode.peak.loc) == whole.dim and mode.peak.dense
    if (
        joint
        and (axis_scales(whole, mode.peak.loc) / spread_of(u := latent.base_points(points))).min() < 1e-5
        and mode.height > np.median(whole.values(u[:64])) + 5
    ):
        peak = decoder.describe(whole.free_points(mode.peak.loc[None])[0])
        return (
            f"The density has a pole, or a neck that narrows without end, near {peak}, and no envelope covers that. "
            "Declare a scale as positive, write a hierarchy in non-centred form, or use a prior whose "
            "density is bounded."
        )
    if envelope.tail_share > UNCONTAINED:
        return heavy_tail(latent, points, decoder)
    scores = ndtri((x.argsort(axis=0).argsort(axis=0)[worst] + 0.5) / len(x))
    extremity, side = (scores**2).mean(axis=0), scores.mean(axis=0) / np.sqrt((scores**2).mean(axis=0))
    names = decoder.model.layout.coordinate_names
    places = [
        f"{names[n]} is {'high' if side[n] > 0.6 else 'low' if side[n] < -0.6 else 'far out on either side'}"
        for n in np.argsort(-extremity)[:3]
        if extremity[n] >= 0.6 * extremity.max()
    ]
    remedy = "Leave out transport= so that jaxiid can learn one, or reparametrise" if chosen else "Reparametrise"
    return (
        f"The envelope does not cover the target where {' and '.join(places)}: the target is too curved or its tails "
        f"too heavy there. {remedy}: write hierarchical effects in non-centred form, put scales and heavy-tailed "
        "parameters on a log or arcsinh scale, or tighten their priors."
    )


def uncovered_problem(coordinates: Host, names: list[str]) -> str:
    return (
        f"Some mass lies outside the draws, in another mode or a tail of {listed(names, coordinates)}. If "
        "a prior is a mixture, such as of a spike and a slab, fit each case as a model of its own; otherwise "
        "reparametrise these parameters, or tighten their priors."
    )


def heavy_tail(latent: Latent, z: Host, decoder: Decoder) -> str:
    x = latent.free_points(z)[np.argsort(np.linalg.norm(z, axis=1))]
    direction = (x[-1] - np.median(x, axis=0)) / spread_of(x)
    direction *= abs(direction) > abs(direction).max() / 10
    return (
        "The mass does not die away however far the shells reach, for instance in the direction "
        f"{combination(direction, decoder.model.layout.coordinate_names)}, so the posterior is improper or "
        "has extremely heavy tails. Give the parameters proper priors, or put them on a log scale."
    )


def rugged_problem(x64: bool) -> str:
    return (
        f"The target is rugged: it has more than {MAX_MODES} modes, or the search had to stop while it still found new "
        "peaks, so the draws may lack some. Pass starts= near those that you know. If they come from "
        "interchangeable labels or signs, break the symmetry with an ordered vector. If they "
        "lie along a ridge, some parameters are not identified: give them proper priors, or remove one."
        + ("" if x64 else f" Rounding in float32 makes false peaks too. For float64, {TURN_ON_FLOAT64}.")
    )
