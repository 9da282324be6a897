"""Find the bulk of the mass when the peak lies far from it, as it does in the neck of a centred hierarchy."""

import numpy as np

from jaxiid.execution.node import Host, Rng
from jaxiid.latent.host import Latent

STEPS, PAIRS = 200, 4
LEAST_PACE = 0.02


def mean_field(
    latent: Latent, loc: Host, scales: Host, rng: Rng, steps: int = STEPS, pairs: int = PAIRS
) -> tuple[Host, Host]:
    """The diagonal normal with the highest evidence lower bound. Its entropy keeps it out of a neck.

    Each step goes by the gradient's sign alone (Rprop), since in a funnel its size spans many orders of magnitude.
    """
    paces, last = np.full((2, latent.dim), 0.2), np.zeros((2, latent.dim))
    mean = np.array([loc, np.log(scales)])
    for number in range(steps):
        half = rng.standard_normal((pairs, latent.dim))
        z = np.r_[half, -half]
        values, gradients = latent.scores(loc + scales * z)
        if np.isfinite(values).mean() < 0.5:
            scales = 0.7 * scales
            continue
        signs = np.sign([gradients.mean(axis=0), (scales * gradients * z + z**2).mean(axis=0)])
        paces, last = np.clip(paces * np.where(signs * last > 0, 1.25, 0.5), LEAST_PACE, [[100.0], [0.5]]), signs
        loc, scales = loc + scales * paces[0] * signs[0], scales * np.exp(paces[1] * signs[1])
        mean += (np.array([loc, np.log(scales)]) - mean) / max(
            1, number - 0.8 * steps
        )  # the last fifth jitter about it
    return mean[0], np.exp(mean[1])
