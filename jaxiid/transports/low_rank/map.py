"""The chains' map: a low-rank normal whose centre and scales follow a few coordinates, such as a hierarchy's scales.

    u = z + Vᵀ (exp(f · stretches) − 1) V z        x = f · shifts + exp(f · log_scales) u

f are features of those few latent coordinates, the parents. V's rows are orthonormal, and zero at the parents, which
follow only earlier parents, and linearly. So the Jacobian is triangular, and any weights make a valid transport.
"""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxiid.execution import Array, Host, module_of
from jaxiid.maps import Transport
from jaxiid.models.bounds import Pushed

MOST_PARENTS = 8  # each adds four features to every coordinate
BENDS = np.array([-2.0, 0.0, 2.0])  # in deviations: where a parent's effect may change its slope
SHARPNESS = 1.5  # a bend dies away exponentially, as the effect of a scale does on its way to 0
PER_PARENT = 1 + len(BENDS)
MILD = 5.0  # in logs: a stretch by which float32's rounding grows to no more than a thousandth
IN_RANGE = 40.0  # in logs: a scale whose square float32 still holds
FLOPS = 30  # of a matrix product in a nanosecond, roughly


def parent_features(t: Any) -> Any:
    """1, the standardised parents, and their bends."""
    xp = module_of(t)
    bends = (xp.logaddexp(0, SHARPNESS * (t - bend)) / SHARPNESS for bend in BENDS.tolist())
    return xp.concatenate([xp.ones((len(t), 1), t.dtype), t, *bends], axis=1)


def _times(rows: Any, matrix: Any) -> Any:
    """In the matrix's precision."""
    return (rows.astype(matrix.dtype) @ matrix).astype(rows.dtype)


@dataclass(frozen=True, eq=False, kw_only=True)
class LowRank(Transport):
    parents: Array
    units: Array  # of each parent's latent coordinate, in its deviations
    shifts: Array  # (features, dim)
    log_scales: Array  # (features, dim)
    directions: Array  # V, (rank, dim)
    stretches: Array  # (features, rank), in logs

    name, runs_on_host = "low-rank", True

    def _parts(self, z: Any) -> tuple[Any, ...]:
        xp, features = module_of(z), parent_features(z[:, self.parents] * self.units)
        # With no parents the features are constant, and one row serves all the points.
        some = features if len(self.parents) else features[:1]
        scales = xp.exp(some.astype(self.log_scales.dtype) @ self.log_scales)
        growth = xp.exp(some @ self.stretches)
        along = _times(z, self.directions.T)
        u = z + _times((growth - 1) * along, self.directions) if len(self.directions) else z
        log_det = features @ (self.log_scales.sum(axis=1) + self.stretches.sum(axis=1))
        return some @ self.shifts + scales * u, log_det, features, scales, growth, along, u

    def for_forces(self) -> "LowRank":
        """Any force gives a valid trajectory, and float32 halves the work where it has digits enough."""
        if abs(self.stretches[0]).max(initial=0) > MILD or abs(self.log_scales[0]).max() > IN_RANGE:
            return self
        directions, log_scales = self.directions.astype(np.float32), self.log_scales.astype(np.float32)
        return replace(self, directions=directions, log_scales=log_scales)

    def padded(self) -> "LowRank":
        """A spare parent has no weights, and a spare direction no length."""
        count, rank = len(self.parents), len(self.directions)
        parents, directions = -count % MOST_PARENTS, -rank % (1 << max(5, rank.bit_length()))

        def by_feature(weights: Any, columns: int = 0) -> Host:
            each = np.pad(weights[1:].reshape(PER_PARENT, count, weights.shape[1]), ((0, 0), (0, parents), (0, 0)))
            return np.pad(np.concatenate([weights[:1], *each]), ((0, 0), (0, columns)))

        return LowRank(
            parents=np.pad(self.parents, (0, parents)),
            units=np.pad(self.units, (0, parents)),
            shifts=by_feature(self.shifts),
            log_scales=by_feature(self.log_scales),
            directions=np.pad(self.directions, ((0, directions), (0, 0))),
            stretches=by_feature(self.stretches, directions),
        )

    def forward_rows(self, z: Array) -> tuple[jax.Array, jax.Array]:
        return self._parts(jnp.asarray(z))[:2]

    def on_host(self, z: Host, scorer: Any) -> Pushed:
        x, log_det, features, scales, growth, along, u = self._parts(z)

        def pull(gradients: Host) -> Host:
            by_u = gradients * scales
            by_along = _times(by_u, self.directions.T)
            by_z = by_u + _times((growth - 1) * by_along, self.directions) if len(self.directions) else by_u.copy()
            if count := len(self.parents):
                by_features = gradients @ self.shifts.T + (by_u * u + 1) @ self.log_scales.T
                by_features += (by_along * growth * along + 1) @ self.stretches.T
                slopes = np.c_[np.ones((len(z), count)), -np.expm1(-SHARPNESS * features[:, 1 + count :])]
                by_parents = (by_features[:, 1:] * slopes).reshape(len(z), PER_PARENT, count).sum(axis=1)
                by_z[:, self.parents] += by_parents * self.units
            return by_z

        return Pushed(x, log_det, pull)

    def pull_back(self, x: Host, scorer: Any = None) -> tuple[Host, Host]:
        parents, count = self.parents, len(self.parents)
        root = self.shifts[1 : 1 + count, parents] + np.diag(np.exp(self.log_scales[0, parents]) / self.units)
        features = parent_features((x[:, parents] - self.shifts[0, parents]) @ np.linalg.inv(root))
        u = (x - features @ self.shifts) * np.exp(-features @ self.log_scales)
        z = u + (np.expm1(-features @ self.stretches) * (u @ self.directions.T)) @ self.directions
        return z, features @ (self.log_scales.sum(axis=1) + self.stretches.sum(axis=1))

    @property
    def work(self) -> int:
        following = 4 * self.shifts.size // FLOPS + 4 * self.shifts.shape[1] if len(self.parents) else 0
        return rank_work(len(self.directions), self.shifts.shape[1]) + following


def rank_work(rank: Any, dim: int) -> Any:
    return 4 * rank * dim // FLOPS
