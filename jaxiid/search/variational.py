"""Find the bulk of the mass when the peak lies far from it, as it does in the neck of a centred hierarchy."""

from dataclasses import dataclass

import numpy as np

from jaxiid.execution import Host, Rng, Runner
from jaxiid.latent import leap_work
from jaxiid.rounds import Latent
from jaxiid.rounds.climb import Field, mean_fields
from jaxiid.rounds.engines import OnHost, climb_lanes, in_groups, in_lanes
from jaxiid.search.lbfgs import maximise

STEPS, PAIRS = 200, 4  # enough to cross many orders of magnitude; opposite points cancel most noise
LEGS, LEG_STEPS, CLIMB_EVALUATIONS = 6, 160, 60  # turns, and each method's share; it stops when a climb gains little
REACH = 4.0  # of a log scale in one climb; far from the mass its slope is so steep that it would underflow
GROUP = 2**14  # numbers in the noise of one job's starts
SLIGHT_GAIN, PER_AXIS = 2.0, 0.02  # in logs; so few points of noise let a climb gain about this much anywhere


def mean_field(
    latent: Latent, loc: Host, scales: Host, rng: Rng, steps: int = STEPS, pairs: int = PAIRS
) -> tuple[Host, Host]:
    """The diagonal normal with the highest evidence lower bound, from one start or from each of several rows.

    Its entropy keeps it out of a neck.
    """
    normals = np.stack([loc, np.log(scales)], axis=-2).reshape(-1, 2, latent.dim)

    def orders(some: Host) -> tuple[Field, Host, int]:
        now = some.swapaxes(0, 1)
        field = Field(now, np.full(now.shape, 0.2), np.zeros(now.shape), now)
        return field, np.outer([1.0, -1.0], np.ones(pairs)), steps

    def on_host(run: Runner, group: tuple[Host, Rng]) -> Host:
        return mean_fields(OnHost(latent.on(run)), *orders(group[0]), group[1])

    if lanes := climb_lanes(latent, len(normals), 2 * pairs):
        parts = in_groups(latent, mean_fields, list(map(orders, in_lanes(normals, lanes))), rng)
        latent.run.charge(count := 2 * pairs * steps * len(normals), count * leap_work(latent.piece))
    elif (count := min(len(normals), loc.size * pairs // GROUP)) > 1:
        parts = list(latent.run.jobs(on_host, list(zip(np.array_split(normals, count), rng.spawn(count), strict=True))))
    else:
        parts = [on_host(latent.run, (normals, rng))]
    centres, log_scales = np.concatenate(parts, axis=1, dtype=float)[:, : len(normals)].reshape(2, *loc.shape)
    return centres, np.exp(log_scales)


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
