"""A triangular map: each coordinate is its own quantile map, shifted and scaled by functions of those before it.

It is fitted by regression on the host, so it needs no training and no program of its own for that.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxiid.execution import Array, Host
from jaxiid.maps import Affine, Transport
from jaxiid.maps.splines import KNOTS, bend, caution, knot_values, steepening, unbend
from jaxiid.maps.terms import FACTORS, Terms
from jaxiid.maps.whitening import cholesky_of_root
from jaxiid.models.bounds import Pushed

HINGES = (-4.0, -1.5, 0.0, 1.5, 4.0)  # in deviations: where a coordinate's effect on later ones may change its slope
FEATURES = 1 + len(HINGES)
TERMS = 14  # for each shift and each scale
AXIS_WORK = 120  # rough nanoseconds of one step at one point
MAX_LOG_SCALE = 12.0  # so that a far point cannot overflow float32
FARTHEST = 30.0  # in deviations; features stop growing here, so that their products cannot overflow
CAUTION = 1.2  # shared among the axes, since their waste multiplies; see `caution`


def features_of(x: Any, xp: Any) -> Any:
    """Of one standardised coordinate."""
    x = xp.clip(x, -FARTHEST, FARTHEST)
    return xp.stack([x, *(xp.sqrt(1 + (x - hinge) ** 2) - 1 for hinge in HINGES)])


def _feature_slopes(x: Host, features: Host) -> Host:
    """The derivatives of `features_of`."""
    return np.r_[np.ones((1, len(x))), (x - np.array(HINGES)[:, None]) / (1 + features[1:])] * (abs(x) < FARTHEST)


def all_features(x: Host) -> Host:
    """1, and then those of each row of x."""
    return np.concatenate([np.ones((1, x.shape[1])), *(features_of(row, np) for row in x)])


@dataclass(frozen=True, eq=False)
class Triangular(Transport):
    """Apart from `loc`, `scales` and `order`, each field has a row for each step."""

    loc: Any
    scales: Any
    order: Array  # the coordinate that each step makes
    linear: Array  # strictly lower triangular
    shifts: Terms
    log_scales: Terms
    values: Array  # of the quantile maps, at the knots
    slopes: Array

    runs_on_host = learned = True

    @classmethod
    def like(cls, affine: Affine, order: Host) -> "Triangular":
        """With the same normal law."""
        dim, scales = len(order), affine.deviations
        root = cholesky_of_root((affine.scale / scales[:, None])[order])
        none = Terms(np.zeros((dim, TERMS, FACTORS), np.int32), np.zeros((dim, TERMS)))
        linear = np.tril(-np.diag(root)[:, None] * np.linalg.inv(root), -1)
        slopes = np.outer(np.diag(root), np.ones(len(KNOTS)))
        values = knot_values(0 * scales, slopes)
        return cls(affine.loc, scales, order.astype(np.int32), linear, none, none, values, slopes)

    @property
    def _steps(self) -> tuple[Any, ...]:
        return self.linear, self.shifts, self.log_scales, self.values, self.slopes

    def step(self, number: int) -> tuple[Any, ...]:
        return jax.tree.map(lambda a: a[number], self._steps)

    @cached_property
    def _host_steps(self) -> list[tuple[Any, ...]]:
        steps = map(self.step, range(len(self.order)))
        return [(linear, shift.trimmed, scale.trimmed, *spline) for linear, shift, scale, *spline in steps]

    def cautious(self) -> "Triangular":
        """With heavier tails."""
        slopes = np.asarray(self.slopes) * caution(CAUTION / np.clip(len(self.order), 4, 15))
        return replace(self, values=knot_values(self.values[:, len(KNOTS) // 2], slopes), slopes=slopes)

    def forward_rows(self, z: Array) -> tuple[jax.Array, jax.Array]:
        def step(state: tuple[jax.Array, ...], inputs: tuple[Any, ...]) -> tuple[Any, None]:
            (x, features, log_det), (number, row, *weights) = state, inputs
            made, log_slope, *_ = _step(jnp, x, features, row, *weights)
            features = jax.lax.dynamic_update_slice_in_dim(features, features_of(made, jnp), 1 + FEATURES * number, 0)
            return (x.at[number].set(made), features, log_det + log_slope), None

        z = jnp.asarray(z).T
        start = jnp.zeros_like(z), jnp.ones((1 + FEATURES * len(z), z.shape[1]), z.dtype), jnp.zeros_like(z[0])
        (x, _, log_det), _ = jax.lax.scan(step, start, (jnp.arange(len(z)), z, *self._steps))
        rows = jnp.matmul(x.T, (self.order[:, None] == jnp.arange(len(z))).astype(z.dtype), precision="highest")
        return self.loc + self.scales * rows, log_det + jnp.log(self.scales).sum()

    def push(self, z: Host) -> tuple[Host, Host]:
        """`forward_rows` on the host."""
        return self.on_host(z, None)[:2]

    def on_host(self, z: Host, scorer: Any) -> Pushed:
        z, log_det = np.ascontiguousarray(z.T), np.full(len(z), np.log(self.scales).sum())
        x, features, kept = np.zeros(z.shape), np.ones((1 + FEATURES * len(z), z.shape[1])), []
        for n, (linear, *step) in enumerate(self._host_steps):
            x[n], log_slope, *parts = _step(np, x[:n], features, z[n], linear[:n], *step)
            features[1 + FEATURES * n :][:FEATURES], log_det = features_of(x[n], np), log_det + log_slope
            kept.append(parts)

        def pull(gradients: Host) -> Host:
            by_x, by_features, by_z = (gradients * self.scales).T[self.order], np.zeros_like(features), np.empty_like(z)
            for n in reversed(range(len(z))):
                (linear, shift, log_scale, _, slopes), (log_size, bent, slope) = self._host_steps[n], kept[n]
                own = slice(1 + FEATURES * n, 1 + FEATURES * (n + 1))
                by_made = by_x[n] + (by_features[own] * _feature_slopes(x[n], features[own])).sum(axis=0)
                by_bent = by_made * np.exp(log_size)
                by_z[n] = by_bent * slope + steepening(slopes, z[n]) / slope
                by_x[:n] += linear[:n, None] * by_made
                shift.add_slopes(features, by_made, by_features)
                log_scale.add_slopes(features, (by_bent * bent + 1) * (abs(log_size) < MAX_LOG_SCALE), by_features)
            return by_z.T

        return Pushed(self.loc + self.scales * x[np.argsort(self.order)].T, log_det, pull)

    def in_latent_order(self, masks: Host) -> Host:
        return masks[..., self.order]

    def work_on_host(self, rows: int) -> float:
        return rows * self.work + 1e5 * len(self.order)  # each step is a few dozen NumPy calls

    def standardised(self, x: Host) -> Host:
        """A row for each step."""
        return ((x - self.loc) / self.scales).T[self.order]

    def pull_back(self, x: Host, scorer: Any = None) -> tuple[Host, Host]:
        rows, log_det = self.standardised(x), np.full(len(x), np.log(self.scales).sum())
        features, z = all_features(rows), np.empty_like(rows)
        for n, row in enumerate(rows):
            linear, shift, log_scale, values, slopes = self._host_steps[n]
            log_scale = np.clip(log_scale(features), -MAX_LOG_SCALE, MAX_LOG_SCALE)
            z[n], slope = unbend(values, slopes, (row - linear @ rows - shift(features)) / np.exp(log_scale))
            log_det += log_scale + np.log(slope)
        return z.T, log_det

    @property
    def work(self) -> int:
        return self.linear.size // 4 + AXIS_WORK * len(self.order)


def _step(
    xp: Any, x: Any, features: Any, z: Any, linear: Any, shift: Terms, log_scale: Terms, values: Any, slopes: Any
) -> tuple[Any, ...]:
    """The coordinate and the log of its slope, and then the parts that their derivatives need."""
    bent, slope = bend(values, slopes, z, xp)
    log_size = xp.clip(log_scale(features), -MAX_LOG_SCALE, MAX_LOG_SCALE)
    return linear @ x + shift(features) + xp.exp(log_size) * bent, log_size + xp.log(slope), log_size, bent, slope
