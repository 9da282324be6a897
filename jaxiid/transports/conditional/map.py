"""The conditional transport: a few hubs φ through a map of their own, and the rest from its normal given the hubs.

    φ = F(z₁)        u = m(φ) + R(φ) g(z₂; φ)

m is the mode of u given φ, R Rᵀ the inverse curvature there, and g a quantile map on each whitened axis. The Jacobian
is triangular, so any m, R and g make a valid transport. Points lie in columns.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxiid.execution import STATIC, Array, Host, module_of, precision
from jaxiid.maps import Transport
from jaxiid.maps.splines import KNOTS, LEAST_SLOPE, bend_each, knot_values, unbend
from jaxiid.maps.terms import Terms
from jaxiid.models.bounds import Pushed
from jaxiid.sparse.factor import Factor
from jaxiid.sparse.newton import NEWTON_STEPS, Partition, Scorer
from jaxiid.transports.triangular.map import Triangular

POWERS = (-2.0, -1.0, 1.0, 2.0)  # a precision is mostly a sum of such powers of scales, whose logs are hubs
BOUNDED, TANH, SECH = range(1 + len(POWERS), 4 + len(POWERS))  # the last kinds of `Features.powers`
LEAST_DIGITS = 30.0  # a pivot or a deviation must stand this far above the rounding of what it came from
BOWL = 4.0  # deviations: the width of a multiquadric
NEWTON_TOLERANCE, NEWTON_LIMIT = 0.25, 12  # the last step is taken as well, so the error left is far smaller
GATHERING = 3  # times its compiled work, that a sparse factorisation takes in NumPy, where no other thread can run
BENT_AT_ONCE = 2**15  # entries of z, so that their slopes at every knot stay in the cache


def levelled(t: Any, rates: Any, xp: Any) -> Any:
    """About t near 0, and levelling off at −1 / rates[0] and 1 / rates[1].

    As a scale goes to 0, or a share to 1, the rest settle down as fast as this does, and a polynomial in t never would.
    """
    total = rates[0] + rates[1]
    grown = xp.expm1(xp.clip(total * t, -30, 30))
    return grown / (total + rates[1] * grown)


class Features(NamedTuple):
    """Functions of the hubs."""

    loc: Any  # a column
    scales: Any
    reach: Any  # two columns, in those scales: beyond them there is no mass, and the smooth features stay as they are
    rates: Any  # two columns, for `levelled`
    pairs: Any  # (2, count): the hubs of each quadratic term
    centres: Any  # (count, hubs), of multiquadrics, which follow a curved ridge far better than higher powers do

    @property
    def size(self) -> int:
        """Of `smooth`."""
        return 1 + len(self.loc) + self.pairs.shape[1] + len(self.centres)

    def bounded(self, hubs: Any, xp: Any) -> Any:
        return levelled(xp.clip((hubs - self.loc) / self.scales, *self.reach), self.rates, xp)

    def smooth(self, hubs: Any, xp: Any) -> Any:
        """Bounded, with the simplest first."""
        t = self.bounded(hubs, xp)
        squares = (self.centres**2).sum(axis=1, keepdims=True) - 2 * self.centres @ t + (t**2).sum(axis=0)
        bowls = xp.sqrt(BOWL**2 + squares) - BOWL
        return xp.concatenate([xp.ones_like(t[:1]), t, t[self.pairs[0]] * t[self.pairs[1]], bowls])

    def powers(self, hubs: Any, xp: Any) -> Any:
        """1, the hubs, powers of their exponentials, their bounded forms, and the entries of a correlation's factor."""
        centred = hubs - self.loc
        exponentials = (xp.exp(power * xp.clip(centred, -20, 20)) for power in POWERS)
        plain, shares = (xp.ones_like(hubs[:1]), centred / self.scales), (xp.tanh(hubs), 1 / xp.cosh(hubs))
        return xp.concatenate([*plain, *exponentials, self.bounded(hubs, xp), *shares])


class Regressed(NamedTuple):
    """The precision H and the vector H (m − centre), by regression on the hubs.

    Unlike m and R these are linear in a scale's powers, so they hold however deep a funnel goes.
    """

    centre: Any  # (rest, 1)
    terms: Terms

    def normal(self, transport: "Conditional", hubs: Any, scorer: Any) -> tuple[Any, Factor, Any]:
        """A point, the factor, and the whitened step from that point to the mode."""
        elimination, xp = transport.partition.elimination, module_of(hubs)
        hubs = hubs[:, :1] if len(self.terms.factors) == 1 else hubs  # a constant is factored once for all points
        slopes, entries = xp.split(self.terms(transport.features.powers(hubs, xp)), [elimination.size])
        factor = elimination.factor(entries)
        return self.centre, factor, elimination.whiten(factor, slopes)


class Solved(NamedTuple):
    """Newton's method, from a regression's guess. It runs on the host, and takes a gradient for each colour."""

    guess: Any  # (rest, smooth features)
    work: Any

    def normal(self, transport: "Conditional", hubs: Any, scorer: Scorer) -> tuple[Host, Factor, Host]:
        start = self.guess @ transport.features.smooth(hubs, np)
        found = transport.partition.solve(scorer, hubs, start, NEWTON_TOLERANCE, NEWTON_LIMIT)
        return found.point, found.factor, found.white


@dataclass(frozen=True, eq=False, kw_only=True)
class Conditional(Transport):
    """The latent vector holds z₁ and then z₂."""

    hub_map: Triangular
    partition: Partition
    features: Features
    source: Regressed | Solved
    shifts: Array  # (rest, smooth features): g at 0
    axes: Array  # of the rest, those that are bent; along the others g has a slope of 1
    slopes: Array  # (knots, kinds of axes, leading smooth features): of g
    kinds: Array | None = None  # of each bent axis, if groups with the same data make many alike
    held: Any = None  # see `holding`
    lanes: int = field(metadata=STATIC)  # points at once

    runs_on_host = learned = True

    def hold(self, z: Any, scorer: Any) -> tuple[Any, ...]:
        """The hubs, the log-Jacobian of their map, their smooth features, and the normal of the rest."""
        xp, leading = module_of(z), z[:, : self.hub_count]
        hubs, log_det = self.hub_map.push(leading) if xp is np else self.hub_map.forward_rows(leading)
        return hubs.T, log_det, self.features.smooth(hubs.T, xp), self.source.normal(self, hubs.T, scorer)

    def holding(self, held: Any) -> "Conditional":
        return replace(self, held=held)

    def forward_rows(self, z: Any) -> tuple[jax.Array, jax.Array]:
        """Its derivative along z₁ is that of a perfect map. A chain stays valid with any gradient."""
        if self.held is None:
            batches = z.reshape(-1, math.gcd(self.lanes, len(z)), z.shape[1])
            x, log_det = jax.lax.map(
                lambda some: self.holding(self.hold(jax.lax.stop_gradient(some), None)).forward_rows(some), batches
            )
            return x.reshape(z.shape), log_det.ravel()
        (hubs, log_det, smooth, normal), count, y = self.held, len(self.axes), z[:, self.hub_count :].T
        if count:
            bent, slope, _ = bend_each(_slopes(self.slopes, smooth), y if count == len(y) else y[self.axes], self.kinds)
            y, log_det = bent if count == len(y) else y.at[self.axes].set(bent), log_det + jnp.log(slope).sum(axis=0)
        (x, more), pull = self._placed(hubs, smooth, y, normal), (z[:, : self.hub_count] ** 2).sum(axis=1) / 2
        return x, log_det + more + (jax.lax.stop_gradient(pull) - pull)

    def _placed(self, hubs: Any, smooth: Any, y: Any, normal: tuple[Any, Factor, Any]) -> tuple[Any, Any]:
        """So deep in a neck that floats cannot resolve the rest, rounding would make up mass, and none is proposed."""
        point, factor, white = normal
        rest = point + self.partition.elimination.colour(factor, white + self.shifts @ smooth + y)
        xp = module_of(rest)
        resolved = (abs(rest) * factor.steepness).max(axis=0) * LEAST_DIGITS * np.finfo(precision()).eps < 1
        return self.partition.joined(hubs, rest).T, xp.where(resolved, factor.log_det, -np.inf)

    def _in_parts(self, points: int) -> Iterator[tuple[slice, Host, Host | None]]:
        """Of the bent axes, a few at a time: their places, their weights, and any kinds that share those."""
        step = max(1, BENT_AT_ONCE // max(points, 1))
        for some in (slice(first, first + step) for first in range(0, len(self.axes), step)):
            used, kinds = (some, None) if self.kinds is None else np.unique(self.kinds[some], return_inverse=True)
            yield some, np.asarray(self.slopes[:, used]), kinds

    def on_host(self, z: Host, scorer: Scorer) -> Pushed:
        (hubs, log_det, smooth, normal), partition = self.held or self.hold(z, scorer), self.partition
        y, (slope, growth) = z[:, self.hub_count :].T.copy(), np.empty((2, len(self.axes), len(z)))
        for some, weights, kinds in self._in_parts(len(z)):
            axes = self.axes[some]
            y[axes], slope[some], growth[some] = bend_each(_slopes(weights, smooth), y[axes], kinds)
        x, more = self._placed(hubs, smooth, y, normal)

        def pull(gradients: Host) -> Host:
            by_y = partition.elimination.whiten(normal[1], gradients.T[partition.rest])
            by_y[self.axes] = by_y[self.axes] * slope + growth / slope
            return np.c_[-z[:, : self.hub_count], by_y.T]

        return Pushed(x, log_det + more + np.log(slope).sum(axis=0), pull)

    def pull_back(self, x: Host, scorer: Any = None) -> tuple[Host, Host]:
        partition, hubs = self.partition, x[:, self.partition.hubs]
        (leading, log_det), smooth = self.hub_map.pull_back(hubs), self.features.smooth(hubs.T, np)
        point, factor, white = self.source.normal(self, hubs.T, scorer)
        y = partition.elimination.uncolour(factor, x.T[partition.rest] - point) - white - self.shifts @ smooth
        for some, weights, kinds in self._in_parts(len(x)):
            axes, slopes = self.axes[some], np.maximum(_slopes(weights, smooth), LEAST_SLOPE)
            slopes = np.broadcast_to(slopes if kinds is None else slopes[:, kinds], (len(KNOTS), len(axes), len(x)))
            rows = np.ascontiguousarray(slopes.reshape(len(KNOTS), -1).T)
            z, slope = (a.reshape(len(axes), -1) for a in unbend(knot_values(0.0, rows), rows, y[axes].ravel()))
            y[axes], log_det = z, log_det + np.log(slope).sum(axis=0)
        return np.c_[leading, y.T], log_det + factor.log_det

    def in_latent_order(self, masks: Host) -> Host:
        return masks[..., np.r_[self.partition.hubs, self.partition.rest]]

    @property
    def hub_count(self) -> int:
        return len(self.partition.hubs)

    @property
    def compiles(self) -> bool:
        return isinstance(self.source, Regressed)

    @property
    def _regressions_work(self) -> int:
        source = self.source.terms.weights.size // 6 if isinstance(self.source, Regressed) else 0
        bending = (self.shifts.size + self.slopes.size) // 6 + 2 * len(KNOTS) * (self.slopes.shape[1] + len(self.axes))
        return self.hub_map.work + source + bending

    @property
    def work(self) -> int:
        solve = int(self.source.work) if isinstance(self.source, Solved) else 0
        return self._regressions_work + self.partition.elimination.work + solve

    def work_on_host(self, rows: int) -> float:
        factorisations = 1 + NEWTON_STEPS * isinstance(self.source, Solved)
        factoring = factorisations * self.partition.elimination.work_on_host(rows)
        return self.hub_map.work_on_host(0) + rows * self._regressions_work + factoring

    @property
    def fusing_saves(self) -> float:
        return super().fusing_saves + GATHERING * self.partition.elimination.work

    @property
    def numbers(self) -> int:
        return self.partition.elimination.sources.size


def _slopes(weights: Any, smooth: Any) -> Any:
    """The first feature is 1, so maps that follow no other are the same for all points."""
    count = weights.shape[2]
    return (weights.reshape(-1, count) @ smooth[:count]).reshape(*weights.shape[:2], -1) if count > 1 else weights
