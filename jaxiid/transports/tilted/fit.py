"""Read a log-density as a quadratic plus a function of each coordinate, and fit a tilted normal to that."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.special import softmax

from jaxiid.execution import Host
from jaxiid.maps import Affine
from jaxiid.maps.quantiles import FINE, from_log_density
from jaxiid.maps.splines import knot_values
from jaxiid.rounds import Latent
from jaxiid.transports.tilted.map import MEANS, Tilted

PLACES = 3 * np.sinh(np.linspace(-2.4, 2.4, 121))  # in deviations
ROUNDS, DAMPING = 30, 0.3  # of expectation propagation
WIDENING = 0.5  # the power of the kurtosis by which a variance is widened, since an envelope pays most for light tails


Tilt = Callable[[Host], Host]


class _Split(NamedTuple):
    """log π(u) = −uᵀ precision u / 2 + shift · u + Σ tilts[i](u[i]), in units of the pilot's deviations."""

    precision: Host
    shift: Host
    tilts: Host  # at `PLACES`

    def moved(self, precisions: Host, shifts: Host) -> "_Split":
        """The same sum, with these terms taken from the tilts into the normal."""
        terms = np.outer(shifts, PLACES) - np.outer(precisions, PLACES**2 / 2)
        return _Split(self.precision + np.diag(precisions), self.shift + shifts, self.tilts - terms)

    def normal(self) -> tuple[Host, Host]:
        """Its mean and covariance. Raises LinAlgError if it is none."""
        root = np.linalg.inv(np.linalg.cholesky(self.precision))
        if not np.isfinite(root.sum() + self.tilts.sum()):
            raise np.linalg.LinAlgError
        return root.T @ root @ self.shift, root.T @ root


def _measured(latent: Latent, affine: Affine, z: Host) -> _Split:
    root = affine.scale / affine.deviations[:, None]
    units, correlation = latent.through(Affine(affine.loc, affine.deviations)), root @ root.T
    steps = np.diag(np.linalg.inv(correlation)) ** -0.5
    rises = (units.scores(np.diag(steps))[1] - units.scores(-np.diag(steps))[1]) / (2 * steps[:, None])
    precision = -(rises + rises.T) / 2
    # The others follow by their correlations. That keeps the points near the mass, and this slope lacks their tilts.
    slopes = np.array([units.scores(np.outer(PLACES, row))[1][:, n] for n, row in enumerate(correlation)])
    slopes += np.outer((precision * correlation).sum(axis=1), PLACES)
    # What the split leaves out, such as a scale's effect on the curvature, still moves the mean.
    u = z @ root.T
    read = np.array([np.interp(column, PLACES, row) for column, row in zip(u.T, slopes, strict=True)]).T
    slopes += (units.scores(u)[1] + u @ precision - read).mean(axis=0)[:, None]
    weights = softmax(-(PLACES**2) / 2 + np.log(np.gradient(PLACES)))
    split = _Split(precision, np.zeros(latent.dim), cumulative_trapezoid(slopes, PLACES, initial=0))
    return split.moved(-slopes @ (weights * PLACES), slopes @ weights)


def _propagated(split: _Split) -> _Split:
    """Expectation propagation: until no tilt would change its coordinate's mean or variance."""
    for _ in range(ROUNDS):
        mean, covariance = split.normal()
        variance = np.diag(covariance)
        normal = np.log(np.gradient(PLACES)) - (PLACES - mean[:, None]) ** 2 / (2 * variance[:, None])
        weights = softmax(normal + split.tilts, axis=1)
        centre = weights @ PLACES
        second, fourth = ((weights * (PLACES - centre[:, None]) ** power).sum(axis=1) for power in (2, 4))
        spread = second * np.maximum(fourth / second**2 / 3, 1) ** WIDENING
        split = split.moved(DAMPING * (1 / spread - 1 / variance), DAMPING * (centre / spread - mean / variance))
    return split


def _order(correlation: Host, sizes: Host) -> Host:
    """A tilt is lost as far as earlier steps fix its coordinate. From the last step back, each loses the least."""
    precision, left, order = np.linalg.inv(correlation), np.ones(len(sizes), bool), []
    for _ in sizes:
        losses = sizes[left] * (1 - 1 / np.diag(precision)[left]) ** 3
        order.append(n := np.flatnonzero(left)[losses.argmin()])
        left[n], precision = False, precision - np.outer(precision[n], precision[n]) / precision[n, n]
    return np.array(order[::-1], np.int32)


def _quantile_maps(tilt: Tilt, width: float) -> tuple[Host, Host]:
    """Of a tilted normal of this width, less its untilted mean, at each of `MEANS`."""
    middles, slopes, _ = from_log_density(tilt(MEANS[:, None] + width * FINE) - FINE**2 / 2)
    return knot_values(width * middles, width * slopes), width * slopes


def fit_tilted(latent: Latent, z: Host) -> Tilted | None:
    """`latent` has the pilot's affine map, and z are points of the target. None if the quadratic has no peak."""
    affine = latent.piece.transport
    assert isinstance(affine, Affine)
    try:
        split = _propagated(_measured(latent, affine, z))
        mean, covariance = split.normal()
    except np.linalg.LinAlgError:
        return None
    scales, weights = np.diag(covariance) ** 0.5, softmax(-(MEANS**2) / 2)
    correlation, places = covariance / np.outer(scales, scales), (PLACES - mean[:, None]) / scales[:, None]
    tilts = [functools.partial(np.interp, xp=xp, fp=fp) for xp, fp in zip(places, split.tilts, strict=True)]
    order = _order(correlation, np.array([np.cov(tilt(MEANS), aweights=weights) for tilt in tilts]))
    root = np.linalg.cholesky(correlation[np.ix_(order, order)])
    maps = [_quantile_maps(tilts[n], width) for n, width in zip(order, np.diag(root), strict=True)]
    linear = np.tril(-np.diag(root)[:, None] * np.linalg.inv(root), -1)
    values, slopes = map(np.array, zip(*maps, strict=True))
    return Tilted(affine.loc + affine.deviations * mean, affine.deviations * scales, order, linear, values, slopes)
