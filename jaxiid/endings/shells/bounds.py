"""Set each shell's bound: as low as it can be while the mass above the envelope stays within a goal.

For a given excess, the cheapest envelope is exceeded with the same chance in every shell, so one number, that
chance, sets them all.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from jaxiid.endings.shells.geometry import Geometry
from jaxiid.endings.shells.survey import Survey
from jaxiid.execution import Host

CHANCES = np.geomspace(0.03, 1e-7, 40)  # of a proposal exceeding its bound: those that the tolerances can call for
GOALS = (0.1, 0.2, 0.3)  # shares of the tolerance; the tightest is taken that costs little more than the loosest
LITTLE_MORE = 1.25  # times the cost; a margin this cheap spares most second tests
TAIL_POINTS = 16  # the highest ratios of a shell, which fix their tail's rate to a quarter
LEAST_SHARE = 5e-4  # of the proposals go to every shell, however empty it looks, and so keep probing it


@dataclass(frozen=True)
class HighRatios:
    """High ratios, seen among proposals and among points from the target."""

    shell: Host
    log_ratio: Host
    proposals: Host  # how many were made in each shell
    visits: int  # how many points came from the target


def _bounds_by_chance(geometry: Geometry, log_mass: float, seen: HighRatios, floor: Host) -> tuple[Host, Host]:
    """For each of `CHANCES`, the bounds (never below `floor`) and the share of the mass seen above them."""
    bounds, excess = floor.copy(), np.zeros(len(CHANCES))
    order = np.lexsort((-seen.log_ratio, seen.shell))
    order = order[np.isfinite(seen.log_ratio[order])]
    shells, starts = np.unique(seen.shell[order], return_index=True)
    for shell, ratios in zip(shells, np.split(seen.log_ratio[order], starts[1:]), strict=False):
        # The balance heuristic: weigh each point by all the ways in which it could have been seen.
        log_heights = ratios + geometry.log_volumes[shell] - log_mass
        log_rates = np.logaddexp(np.log(seen.proposals[shell]), np.log(seen.visits) + log_heights)
        exceeding = np.searchsorted(np.cumsum(np.exp(-log_rates)), CHANCES)
        bounds[:, shell] = np.maximum(bounds[:, shell], np.r_[ratios, ratios[-1]][exceeding])
        above = exceeding.max()
        spill = -np.expm1(np.minimum(bounds[:, shell, None] - ratios[:above], 0))
        excess += spill @ np.exp(log_heights - log_rates)[:above]
    return bounds, excess


def _choose(geometry: Geometry, bounds: Host, excess: Host, tolerance: float) -> Host:
    log_costs = logsumexp(bounds + geometry.log_volumes, axis=1)
    choices = [min(np.flatnonzero(excess <= goal * tolerance), default=len(CHANCES) - 1) for goal in GOALS]
    return bounds[next(n for n in choices if not log_costs[n] > log_costs[choices[-1]] + np.log(LITTLE_MORE))]


def first_bounds(geometry: Geometry, survey: Survey, maxima: Host, visits: tuple[Host, Host], tolerance: float) -> Host:
    """From the survey, the maxima of the ascent, and the shells and ratios of the pilot's held-back points."""
    (count, kept), volumes = survey.highest.shape, geometry.log_volumes
    log_mass = float(logsumexp(volumes + survey.log_mean))
    # A sampled maximum is too low, so carry on the exponential tail that the highest ratios suggest.
    knee, top = survey.highest[:, TAIL_POINTS], survey.highest[:, 0]
    slope = np.nan_to_num(survey.highest[:, :TAIL_POINTS].mean(axis=1) - knee, posinf=0.0)
    beyond = np.log(TAIL_POINTS / (survey.size * CHANCES))[:, None]
    floor = np.where(beyond > 0, np.minimum(knee + slope * beyond, top + np.minimum(4 * slope, 1.0)), -np.inf)
    shells, ratios = np.r_[np.repeat(np.arange(count), kept), visits[0]], np.r_[survey.highest.ravel(), visits[1]]
    seen = HighRatios(shells, ratios, np.full(count, survey.size), len(visits[0]))
    bounds, excess = _bounds_by_chance(geometry, log_mass, seen, floor)
    unseen = CHANCES * (np.exp(bounds + volumes - log_mass) @ np.minimum(slope, 1.0))
    bounds = _choose(geometry, bounds, np.maximum(excess, unseen), tolerance)
    # Go on toward each maximum, as far as costs a few per cent: the true maximum is often out of all reach.
    log_total = logsumexp(bounds + volumes)
    affordable = np.logaddexp(bounds + 0.04, log_total + np.log(0.03 / count) - volumes)
    bounds = np.maximum(bounds, np.minimum(maxima, affordable))
    return np.maximum(bounds, log_total + np.log(min(LEAST_SHARE, 0.02 / count)) - volumes)


def pooled_bounds(geometry: Geometry, bounds: Host, log_masses: Host) -> Host:
    """One height above the mean for all the shells of the bulk, at the same cost. Each alone has too few points."""
    bulk, means = log_masses > logsumexp(log_masses) + np.log(1e-3), log_masses - geometry.log_volumes
    height = logsumexp((bounds + geometry.log_volumes)[bulk]) - logsumexp(log_masses[bulk])
    return np.where(bulk, means + height, np.maximum(bounds, means + height))


def raised_bounds(geometry: Geometry, bounds: Host, log_mass: float, seen: HighRatios, tolerance: float) -> Host:
    """After a failed test: cover what it saw, with a margin for what it did not."""
    floor = np.tile(bounds, (len(CHANCES), 1))
    return _choose(geometry, *_bounds_by_chance(geometry, log_mass, seen, floor), tolerance / 2) + 0.1
