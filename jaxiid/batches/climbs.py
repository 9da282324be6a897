"""One round of the search: BFGS from many starts, and the normal that fits where each has ended."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxiid.batches.density import Density, piece
from jaxiid.execution import Array

LANES = 32
LEAST_GAIN = 1e-3  # in logs. A peak is wanted only as a first guess, or to be weighed roughly


class Ascent(NamedTuple):
    """A row for each lane, in coordinates u with x = loc + root u."""

    u: Any
    value: Any
    gradient: Any
    inverse: Any  # of the Hessian, as BFGS has it
    step: Any  # that is being tried
    stalls: Any  # steps in a row that gained nothing. Two end the climb
    left: Any  # of the trials


class Orders(NamedTuple):
    loc: Any
    root: Any
    trials: Any
    home: Any  # the radius within which a lane has come back to a known peak
    depth: Any  # below the highest lane, within which the others are waited for

    @classmethod
    def of(cls, loc: Array, root: Array, trials: int, home: float, depth: float) -> "Orders":
        return cls(loc, root, np.array(trials), np.array(home, float), np.array(depth, float))


class Peaks(NamedTuple):
    x: Any
    value: Any
    root: Any  # of the covariance that the curvature gives
    log_mass: Any  # of that normal
    ended: Any


def _outer(a: Array, b: Array) -> Array:
    return a[:, :, None] * b[:, None]


@piece
def _tried(at: Ascent, orders: Orders, value: Array, gradient: Array) -> tuple[Ascent, jax.Array]:
    """After one trial of each lane's line search, with the points to try next."""
    gradient, eye = gradient @ orders.root, np.eye(len(orders.loc))
    gain, slope = value - at.value, (at.gradient * at.step).sum(axis=1)
    better = (at.stalls < 2) & (gain > 1e-4 * slope) & jnp.isfinite(value + gradient.sum(axis=1))
    change = at.gradient - gradient
    bend, moved = (change * at.step).sum(axis=1), (at.inverse * change[:, None]).sum(axis=2)
    rate, along = 1 / bend[:, None, None], (change * moved).sum(axis=1)[:, None, None]
    updated = at.inverse + rate * ((1 + rate * along) * _outer(at.step, at.step) - _outer(at.step, moved))
    updated -= rate * _outer(moved, at.step)
    # A stall may only show that the Hessian is still that of a far steeper place, so it is forgotten.
    stalled, first = jnp.where(better, gain, slope) < LEAST_GAIN, at.value == -np.inf
    gradient = jnp.where(better[:, None], gradient, at.gradient)
    fresh = eye / jnp.maximum(abs(gradient).max(axis=1), 1)[:, None, None]
    inverse = jnp.where((better & (bend > 0))[:, None, None], updated, at.inverse)
    inverse = jnp.where((first | (stalled & better))[:, None, None], fresh, inverse)
    steep = better & ~first & (bend < 0.3 * slope)
    factor = jnp.where(steep, 3.0, jnp.where(gain > -1e3 * slope, 0.3, 0.03))[:, None]
    step = jnp.where((better & ~steep)[:, None], (inverse * gradient[:, None]).sum(axis=2), factor * at.step)
    u, value = jnp.where(better[:, None], at.u + at.step, at.u), jnp.where(better, value, at.value)
    stalls = jnp.where(steep | (better & ~stalled), 0, at.stalls + stalled)
    stalls = jnp.where((u**2).sum(axis=1) < orders.home**2, 2, stalls)
    left = (at.left - 1) * ((stalls < 2) & (value >= value.max() - orders.depth)).any()
    x = jnp.where(stalls[:, None] < 2, orders.loc + (u + step) @ orders.root.T, np.nan)
    return Ascent(u, value, gradient, inverse, step, stalls, left), x


def _ascended(density: Density, orders: Orders, u: Array) -> tuple[Any, ...]:
    """The ends, and rows that hold each of them and then each with one coordinate nudged."""

    def step(state: tuple[Ascent, Array]) -> tuple[Ascent, Array]:
        return _tried(state[0], orders, *density.scores(state[1]))

    none, inverse, dim = np.zeros(u.shape), np.zeros((*u.shape, u.shape[1])), u.shape[1]
    at = Ascent(u, np.full(LANES, -np.inf), none, inverse, none, np.zeros(LANES, int), orders.trials)
    at = density.repeat(lambda state: state[0].left, step, (at, orders.loc + u @ orders.root.T))[0]
    nudges = np.full((scored_rows(dim) // LANES, 1, dim), np.nan)
    nudges[: dim + 1, 0] = np.eye(dim + 1, dim, -1)
    rows = orders.loc + (at.u + _nudge(at.u) * nudges).reshape(-1, dim) @ orders.root.T
    return at.u, at.value, at.stalls >= 2, rows


def scored_rows(dim: int) -> int:
    """In every call for gradients, so that the density is compiled for one size."""
    return LANES * 16 * (1 + dim // 16)


def _nudge(u: Any) -> Any:
    return 1e-6 * (1 + abs(u))


@piece
def _peaks(loc: Array, root: Array, u: Array, value: Array, ended: Array, gradients: Array) -> Peaks:
    def normal(hessian: jax.Array) -> tuple[jax.Array, jax.Array]:
        units = jnp.where(jnp.diag(hessian) != 0, abs(jnp.diag(hessian)), 1) ** -0.5
        curvatures, axes = jnp.linalg.eigh(units[:, None] * hessian * units)
        widths = jnp.maximum(abs(curvatures), 1e-10) ** -0.5
        return root @ (units[:, None] * axes * widths), jnp.log(units * widths).sum()

    own, nudged = jnp.split(gradients.reshape(-1, *u.shape)[: len(loc) + 1].swapaxes(0, 1), [1], axis=1)
    hessians = (own - nudged) @ root / _nudge(u)[:, :, None]
    roots, log_volumes = jax.lax.map(normal, jnp.where(jnp.isfinite(hessians), hessians, 0))  # a batch could deadlock
    log_mass = value + log_volumes + jnp.linalg.slogdet(root)[1] + len(loc) * np.log(2 * np.pi) / 2
    return Peaks(loc + u @ root.T, value, roots, log_mass, ended)


def climb(density: Density, orders: Orders, u: Array) -> Peaks:
    *ends, rows = density.looping(_ascended, orders, u)
    return _peaks(orders.loc, orders.root, *ends, density.scores(rows)[1])


def score(density: Density, x: Array) -> Any:
    return density.scores(x)[1]
