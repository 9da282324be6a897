"""A triangular map with a fixed set of terms, so that every data set's has one shape, and how it learns.

A few leading coordinates shift and scale all that follow them, and the others follow one another linearly. It computes
in float32, in units of the first normal's deviations, with points in columns.
"""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve, solve_triangular
from scipy.linalg import block_diag

from jaxiid.execution import Array, Host
from jaxiid.maps import Transport
from jaxiid.maps.whitening import by_influence, cholesky_of_root
from jaxiid.transports.triangular.map import FARTHEST, MAX_LOG_SCALE

LEADERS = 3
HINGES = np.array([0, -3, -1, 1, 3], "f4")[:, None]  # in deviations: where an effect may bend. 0 stands for a line
KNOTS = np.array([0, 1, 2.1, 3.25, 4.5], "f4")  # on either side, between which a quantile map's slope is linear

_SIDES, _INNER, _OUTER = np.array([1, -1], "f4").repeat(4), np.tile(KNOTS[:-1], 2), np.tile(KNOTS[1:], 2)  # of ramps
_SUMS = np.float32(block_diag(np.tri(4).T, np.tri(4).T))  # from their rises to the slopes at their outer knots
_RISES = np.linalg.inv(_SUMS)
_BENDS = np.float32((_SIDES / (_OUTER - _INNER))[:, None] * (np.eye(8) - np.eye(8, k=1) * (_INNER > 0)))  # at the knots
_FIRSTS = np.array([1, 6, 16, 31])  # of the terms that each leader brings
_SCALING = np.r_[:12, 16:22, 26]  # the terms that a scale uses: of the products, only the plain ones


def total(rows: Array) -> jax.Array:
    """XLA's own sum down the columns is several times slower."""
    return jnp.ones(len(rows), rows.dtype) @ rows


def _terms(leaders: Array) -> jax.Array:
    """That the last of them brings: its own basis, and its products with the others'."""
    t = jnp.clip(jnp.roll(leaders, 1, axis=0), -FARTHEST, FARTHEST)[:, None]
    bases = jnp.where(HINGES, jnp.sqrt(1 + (t - HINGES) ** 2) - np.sqrt(1 + HINGES**2), t)
    return (bases * jnp.where(np.arange(len(t))[:, None, None], t[0], 1)).reshape(-1, t.shape[2])


def _ramp(z: Array, side: Any, inner: Any, outer: Any) -> tuple[jax.Array, jax.Array, jax.Array]:
    """It rises from 0 to 1 between two knots: its integral, itself and its derivative."""
    ramp = jnp.clip(past := (side * z - inner) / (outer - inner), 0, 1)
    return side * (outer - inner) * ramp * (past - ramp / 2), ramp, (past == ramp) * (side / (outer - inner))


@dataclass(frozen=True, eq=False)
class Led(Transport):
    """Apart from `loc` and `placing`, each field has a row for each step."""

    loc: Any
    placing: Any  # from the steps to the coordinates, with their deviations
    linear: Any  # strictly lower triangular, among those that do not lead
    weights: Any  # of the terms: (2, steps, terms), for the shifts and the log scales
    rises: Any  # of the quantile map's slope on each ramp, from 1 at the origin

    name, learned = "triangular", True

    @classmethod
    def like(cls, loc: Host, root: Host, z: Host, scores: Host) -> "Led":
        """With the law of loc + root z. The scores at those points choose the first two leaders. The third is what
        explains most of the others, such as a common mean."""
        dim, units = len(loc), root / (deviations := np.linalg.norm(root, axis=1))[:, None]
        order, count = by_influence(units, np.nan_to_num(scores @ root, posinf=0, neginf=0) + z), min(LEADERS, dim - 1)
        rest = cholesky_of_root(units[order])[2:, 2:]
        shared = (rest @ rest.T) ** 2 / np.outer(*[(rest**2).sum(axis=1)] * 2)
        order[2:] = order[2:][np.argsort(-shared.sum(axis=1).round(6), kind="stable")]
        lower, weights = cholesky_of_root(units[order]), np.zeros((2, dim, _FIRSTS[count]), np.float32)
        linear = np.tril(-np.diag(lower)[:, None] * np.linalg.inv(lower), -1).astype(np.float32)
        weights[0][:, _FIRSTS[:count]], weights[1, :, 0] = linear[:, :count], np.log(np.diag(lower))
        linear[:, :count] = 0
        return cls(loc, np.diag(deviations)[:, order], linear, weights, np.zeros((dim, len(_SIDES)), np.float32))

    @property
    def leaders(self) -> int:
        return min(LEADERS, len(self.loc) - 1)

    def cautious(self, caution: float) -> "Led":
        """With heavier tails."""
        slopes = (1 + np.asarray(self.rises) @ _SUMS) * (1 + caution * np.maximum(_OUTER - 1.5, 0) ** 2)
        return replace(self, rises=np.float32((slopes - 1) @ _RISES))

    def _bent(self, z: Array) -> list[jax.Array]:
        """The quantile maps, and their first two derivatives."""
        inside, bends = jnp.where(abs(z) > KNOTS[-1], jnp.sign(z) * KNOTS[-1], z), (self.rises @ _BENDS).T[..., None]
        area, rise, growth = (jnp.zeros_like(z),) * 3
        for bend, side, knot in zip(bends, _SIDES, _INNER, strict=True):
            past = jnp.where(beyond := side * inside > knot, inside - side * knot, 0)
            area, rise, growth = area + bend * past * past, rise + bend * past, growth + bend * beyond
        return [z + area / 2 + rise * (z - inside), 1 + rise, growth * (z == inside)]

    def _made(self, bent: Array) -> tuple[jax.Array, jax.Array]:
        """By each step; and their log scales."""
        y, given, lead = bent[:0], self.weights[..., :1], self.leaders
        for n in range(lead):
            y = jnp.concatenate([y, _moved(given[:, n : n + 1], bent[n])])
            given += self.weights[..., _FIRSTS[n] : _FIRSTS[n + 1]] @ _terms(y)
        solved = solve_triangular(-self.linear, np.eye(len(bent), dtype=np.float32), lower=True, unit_diagonal=True)
        return solved @ _moved(given, bent), jnp.clip(given[1], -MAX_LOG_SCALE, MAX_LOG_SCALE)

    def _placed(self, y: Array, log_slopes: Array) -> tuple[jax.Array, jax.Array]:
        x = self.loc[:, None] + self.placing.sum(axis=1)[:, None] * y[self.placing.argmax(axis=1)]
        return x.T, total(log_slopes) + jnp.log(self.placing.sum(axis=0)).sum()

    def pushed(self, z: Array) -> tuple[jax.Array, jax.Array]:
        """`forward_rows`, of columns."""
        bent, slopes, _ = self._bent(z)
        y, log_scales = self._made(bent)
        return self._placed(y, log_scales + jnp.log(slopes))

    def forward_rows(self, z: Array) -> tuple[jax.Array, jax.Array]:
        return self.pushed(z.T.astype(np.float32))

    def _all_terms(self, y: Array) -> jax.Array:
        return jnp.concatenate([jnp.ones_like(y[:1]), *(_terms(y[: n + 1]) for n in range(self.leaders))])

    def inverse_rows(self, x: Array) -> tuple[jax.Array, jax.Array]:
        y = ((x - self.loc) @ self.placing / self.placing.sum(axis=0) ** 2).T.astype(np.float32)
        shifts, log_scales = self.weights @ self._all_terms(y)
        log_scales = jnp.clip(log_scales, -MAX_LOG_SCALE, MAX_LOG_SCALE)
        bent = (y - self.linear @ y - shifts) * jnp.exp(-log_scales)
        rises = jnp.where(bent > 0, *jnp.split(self.rises.T[..., None], 2))

        def along(state: Any, ramp: Any) -> tuple[Any, None]:
            (size, slope, rest), (width, rise) = state, ramp
            used = jnp.minimum(rest, width * (slope + rise / 2))
            past = 2 * used / (slope + jnp.sqrt(slope**2 + 2 * rise / width * used))
            return (size + past, slope + rise * past / width, rest - used), None

        (size, slopes, rest), _ = jax.lax.scan(along, (0 * bent, 1 + 0 * bent, abs(bent)), (np.diff(KNOTS), rises))
        return (jnp.sign(bent) * (size + rest / slopes)).T, self._placed(y, log_scales + jnp.log(slopes))[1]

    def learned_from(self, z: Array, scores: Array, weights: Array) -> "Led":
        """One Gauss-Newton step toward a standard normal's latent score, given the target's scores at the images of z.

        The gap along an axis is, on average over the later axes, the fault of its own step. So each step has a small
        regression of its own, with its own row of `weights`.
        """
        (bent, slopes, growths), lead, dim = self._bent(z), self.leaders, len(z)
        (y, log_scales), pull = jax.vjp(self._made, bent)
        (by_bent,) = pull(((scores @ self.placing).T.astype(np.float32), jnp.ones_like(log_scales)))
        gaps, terms = by_bent * slopes + growths / slopes + z, self._all_terms(y)
        scaling, needs = _SCALING[len(terms) > _SCALING], np.searchsorted(_FIRSTS, np.arange(len(terms)), "right")
        shifting, stretching = jnp.concatenate([terms, y[lead:-1]]), terms[scaling]
        needs = np.r_[needs, lead + 1 : dim, needs[scaling], 0 * _SIDES]

        def regressed(row: Any) -> jax.Array:
            number, z, gaps, weights, bent, slope, growth, log_scale = row
            gaps, weights = (jnp.where(jnp.isfinite(gaps), each, 0) for each in (gaps, weights))
            size = weights @ abs(gaps) / weights.sum() + 1e-3
            root = jnp.sqrt(weights / jnp.maximum(1, abs(gaps) / (2.3 * size)))  # Huber's
            force, stiffness = (z + growth / slope) / slope, jnp.maximum(1 - z * growth / slope, 0.3) / slope
            area, ramp, rate = _ramp(z, _SIDES[:, None], _INNER[:, None], _OUTER[:, None])
            ramping = stiffness * area + force * ramp - rate / slope + ramp * growth / slope**2
            moving = shifting * stiffness * jnp.exp(-log_scale), stretching * (stiffness * bent + force * slope)
            design = root * jnp.concatenate([*moving, ramping])
            design = jnp.where((needs <= number)[:, None] & (abs(design) < 1e12), design, 0)
            return _damped(design @ design.T, design @ (root * gaps), size, root @ root)

        rows = jnp.arange(dim), z, gaps, weights, bent, slopes, growths, jnp.broadcast_to(log_scales, z.shape)
        cuts = np.cumsum([len(terms), dim - 1 - lead, len(scaling)])
        shifts, linear, stretches, rises = jnp.split(jnp.nan_to_num(jax.lax.map(regressed, rows)), cuts, axis=1)
        slopes = 1 + self.rises @ _SUMS  # each changes by a factor, and so stays positive
        slopes = jnp.maximum(slopes * jnp.exp(jnp.clip(rises @ _SUMS / slopes, -1, 1)), 0.05)
        return replace(
            self,
            linear=self.linear + jnp.pad(linear, ((0, 0), (lead, 1))),
            weights=self.weights + jnp.stack([shifts, stretches @ np.eye(len(terms), dtype=np.float32)[scaling]]),
            rises=(slopes - 1) @ _RISES,
        )


def _moved(given: Array, bent: Array) -> jax.Array:
    return given[0] + jnp.exp(jnp.clip(given[1], -MAX_LOG_SCALE, MAX_LOG_SCALE)) * bent


def _damped(gram: Array, pull: Array, size: Array, count: Array) -> jax.Array:
    """The larger the gaps' typical `size`, the less the fine terms may move; and no step changes a score by over 1."""
    ridge = 0.1 + 0.01 * size**2 * count
    units = (jnp.diag(gram) + ridge) ** -0.5
    system = units[:, None] * gram * units + jnp.diag(1e-4 + size**2 / 4 + ridge * units**2)
    step = units * cho_solve((jnp.linalg.cholesky(system), True), units * pull)
    return step * jnp.minimum(1.15, jax.lax.rsqrt(step @ gram @ step / count))
