"""Find the bulk of the mass when the peak lies far from it, as it does in the neck of a centred hierarchy."""

from dataclasses import dataclass

import numpy as np

from jaxiid.execution import Host, Rng
from jaxiid.latent import Latent
from jaxiid.search.lbfgs import maximise

STEPS, PAIRS = 200, 4  # enough to cross many orders of magnitude; opposite points cancel most noise
LEAST_PACE = 0.02  # in deviations; noise alone flips signs, and would otherwise freeze the fit
LEGS, LEG_STEPS, CLIMB_EVALUATIONS = 6, 160, 60  # turns, and each method's share; it stops when a climb gains little
REACH = 4.0  # of a log scale in one climb; far from the mass its slope is so steep that it would underflow
GROUP = 2**14  # numbers in the noise of one job's starts
SLIGHT_GAIN, PER_AXIS = 2.0, 0.02  # in logs; so few points of noise let a climb gain about this much anywhere


def mean_field(
    latent: Latent, loc: Host, scales: Host, rng: Rng, steps: int = STEPS, pairs: int = PAIRS
) -> tuple[Host, Host]:
    """The diagonal normal with the highest evidence lower bound, from one start or from each of several rows.

    Its entropy keeps it out of a neck. Each step goes by the gradient's sign alone (Rprop), since in a funnel its size
    spans many orders of magnitude.
    """
    if loc.ndim > 1 and (count := min(len(loc), loc.size * pairs // GROUP)) > 1:
        groups = list(zip(np.array_split(loc, count), np.array_split(scales, count), rng.spawn(count), strict=True))
        parts = latent.run.jobs(lambda run, group: mean_field(latent.on(run), *group, steps, pairs), groups)
        loc, scales = map(np.concatenate, zip(*parts, strict=True))
        return loc, scales
    paces, last = np.full((2, *loc.shape), 0.2), np.zeros((2, *loc.shape))
    mean, most = np.array([loc, np.log(scales)]), np.reshape([100.0, 0.5], (2, *[1] * loc.ndim))
    for number in range(steps):
        half = rng.standard_normal((pairs, *loc.shape))
        z = np.r_[half, -half]
        values, gradients = latent.scores((loc + scales * z).reshape(-1, latent.dim))
        inside = np.isfinite(values).reshape(*z.shape[:-1], 1).mean(axis=0) >= 0.5
        gradients = gradients.reshape(z.shape)
        signs = np.sign([gradients.mean(axis=0), (scales * gradients * z + z**2).mean(axis=0)]) * inside
        paces = np.where(inside, np.clip(paces * np.where(signs * last > 0, 1.25, 0.5), LEAST_PACE, most), paces)
        loc, last = loc + scales * paces[0] * signs[0], np.where(inside, signs, last)
        scales = scales * np.where(inside, np.exp(paces[1] * signs[1]), 0.7)
        # The last fifth of the steps jitter about the optimum, so they are averaged.
        mean += (np.array([loc, np.log(scales)]) - mean) / max(1, number - 0.8 * steps)
    return mean[0], np.exp(mean[1])


@dataclass(frozen=True)
class _Bound:
    """The evidence lower bound at fixed noise. A point holds the changes in `loc`, over `scales`, and in their logs."""

    latent: Latent
    loc: Host
    scales: Host
    noise: Host

    def normal(self, point: Host) -> tuple[Host, Host]:
        shifts, logs = np.split(point, 2)
        return self.loc + self.scales * shifts, self.scales * np.exp(REACH * np.tanh(logs / REACH))

    def scores(self, z: Host) -> tuple[Host, Host]:
        loc, scales = self.normal(z[0])
        values, gradients = self.latent.scores(loc + scales * self.noise)
        logs = np.log(scales / self.scales)
        by_logs = (scales * (gradients * self.noise).mean(axis=0) + 1) * (1 - (logs / REACH) ** 2)
        return values.mean(keepdims=True) + logs.sum(), np.r_[self.scales * gradients.mean(axis=0), by_logs][None]


def find_bulk(latent: Latent, start: Host, rng: Rng) -> tuple[Host, Host]:
    """`mean_field` from a start that may be far off, as 0 is for data in their own units.

    Steps along the axes only crawl up a ridge or out of a neck, so L-BFGS takes turns with them.
    """
    loc, scales = mean_field(latent, start, np.full(latent.dim, 0.1), rng, LEG_STEPS, 2)
    signs, here = np.random.default_rng(0).choice([-1.0, 1.0], (PAIRS, latent.dim)), np.zeros((1, 2 * latent.dim))
    highest = -np.inf  # where axes are correlated, every climb regains what the one before it had by luck
    for _ in range(LEGS):
        bound = _Bound(latent, loc, scales, np.r_[signs, -signs])
        top = maximise(bound, here, CLIMB_EVALUATIONS)
        if not top.values[0] > max(highest, bound.scores(here)[0][0]) + SLIGHT_GAIN + PER_AXIS * latent.dim:
            break
        highest = top.values[0]
        loc, scales = mean_field(latent, *bound.normal(top.points[0]), rng, LEG_STEPS // 2, 2)
    return loc, scales
