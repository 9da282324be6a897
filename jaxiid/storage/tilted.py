"""A map that only saved files hold: a normal drawn one coordinate at a time, each tilted by a function of itself.

A Laplace prior has its kink where the coordinate is 0. Where that falls in the coordinate's conditional law depends on
those before it, so each step has a quantile map for each of several conditional means, and mixes the nearest two.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxiid.execution import Host
from jaxiid.maps import Transport
from jaxiid.maps.splines import KNOTS, SPACING, located, unbend
from jaxiid.models.bounds import Pushed

MEAN_SPACING = 0.25  # in deviations; it is part of the file format
MEANS = MEAN_SPACING * np.arange(-32, 33)  # in deviations of the coordinate
STEP_WORK = 300  # rough nanoseconds of one step at one point


def _between(means: Host) -> tuple[Host, Host]:
    """The last of `MEANS` below each, and its share of the way to the next."""
    place = (np.fmin(np.fmax(means, MEANS[0]), MEANS[-1] - 1e-9) - MEANS[0]) / MEAN_SPACING
    return (below := place.astype(int)), place - below


def _slope_weights(z: Host) -> tuple[Host, Host]:
    """For many maps at the same points: the knot below each, and the weights of its slope and the next one's.

    They give `bend`'s rise from that knot, its slope, and the slope's derivative, along the first axis.
    """
    inside, knot, past = located(z, np)
    share, growth = past / SPACING, (z == inside) / SPACING
    rise = share * (past / 2 + z - inside)
    return knot, np.array([[past + z - inside - rise, rise], [1 - share, share], [-growth, growth]])


def _mixed(pair: Host, shares: Host) -> Host:
    return pair[0] + shares * (pair[1] - pair[0])


@dataclass(frozen=True, eq=False)
class Tilted(Transport):
    """Apart from `loc`, `scales` and `order`, each field has a row for each step."""

    loc: Any
    scales: Any
    order: Any  # the coordinate that each step makes
    linear: Any  # strictly lower triangular; it gives the conditional mean
    values: Any  # of the quantile maps, for each of `MEANS` and each knot
    slopes: Any

    def on_host(self, z: Host, scorer: Any) -> Pushed:
        knots, (for_rise, for_slope, for_growth) = _slope_weights(np.ascontiguousarray(z.T))
        # In the flattened tables, for the first two means.
        places = knots + len(KNOTS) * (len(MEANS) * np.arange(len(knots))[:, None] + np.arange(2)[:, None, None])
        (x, means, shares, gaps), (left, right) = np.empty((4, *knots.shape)), np.empty((2, *places.shape))
        for n, linear in enumerate(self.linear):
            means[n] = linear[:n] @ x[:n]
            below, shares[n] = _between(means[n])
            pair = places[:, n] + len(KNOTS) * below
            left[:, n], right[:, n] = self.slopes.take(pair), self.slopes.take(pair + 1)
            low, high = self.values.take(pair) + for_rise[0, n] * left[:, n] + for_rise[1, n] * right[:, n]
            x[n], gaps[n] = means[n] + low + shares[n] * (high - low), high - low
        slopes = for_slope[0] * left + for_slope[1] * right
        slope = _mixed(slopes, shares)

        def pull(gradients: Host) -> Host:
            by_x, rates = (gradients * self.scales).T[self.order], (abs(means) < MEANS[-1]) / MEAN_SPACING
            by_mean, log_by_mean = 1 + rates * gaps, rates * (slopes[1] - slopes[0]) / slope
            for n in reversed(range(len(x))):
                by_x[:n] += self.linear[n, :n, None] * (by_x[n] * by_mean[n] + log_by_mean[n])
            return (by_x * slope + _mixed(for_growth[0] * left + for_growth[1] * right, shares) / slope).T

        return Pushed(self.loc + self.scales * x[np.argsort(self.order)].T, self._log_det(slope), pull)

    def pull_back(self, x: Host, scorer: Any = None) -> tuple[Host, Host]:
        rows = ((x - self.loc) / self.scales).T[self.order]
        z, slope = np.empty((2, *rows.shape))
        for n, means in enumerate(self.linear @ rows):
            below, shares = _between(means)
            maps = (_mixed(table[n, [below, below + 1]], shares[:, None]) for table in (self.values, self.slopes))
            z[n], slope[n] = unbend(next(maps), next(maps), rows[n] - means)
        return z.T, self._log_det(slope)

    def _log_det(self, slopes: Host) -> Host:
        return np.log(slopes).sum(axis=0) + np.log(self.scales).sum()

    @property
    def runs_on_host(self) -> bool:
        return True

    @property
    def compiles(self) -> bool:
        return False

    @property
    def work(self) -> int:
        return self.linear.size // 4 + STEP_WORK * len(self.order)

    @property
    def numbers(self) -> int:
        return 2 * len(self.order)

    @property
    def learned(self) -> bool:
        return True
