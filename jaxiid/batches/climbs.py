"""The climbs of a batch's search: BFGS from many starts, and the normal that fits where one has ended."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxiid.batches import rounds
from jaxiid.batches.engines import Engine
from jaxiid.batches.turns import Lane, Rounds, in_blocks, joined
from jaxiid.execution import Array, Host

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


def _outer(a: Array, b: Array) -> Array:
    return a[:, :, None] * b[:, None]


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
    after = Ascent(u, value, gradient, inverse, step, stalls, left)
    after = jax.tree.map(lambda new, old: jnp.where(at.left > 0, new, old), after, at)
    return after, jnp.where((stalls[:, None] < 2) & (left > 0), orders.loc + (u + step) @ orders.root.T, np.nan)


def _begun(orders: Orders, u: Array) -> tuple[Ascent, Array]:
    none, inverse = np.zeros(u.shape), np.zeros((*u.shape, u.shape[1]))
    at = Ascent(u, np.full(LANES, -np.inf), none, inverse, none, np.zeros(LANES, int), orders.trials)
    return at, orders.loc + u @ orders.root.T


def _ascended(on: Engine, orders: Orders, u: Array) -> tuple[Array, Array, Array]:
    def step(state: tuple[Ascent, Array]) -> tuple[Ascent, Array]:
        return on.piece(_tried, state[0], orders, *on.scores(state[1]))

    at = on.repeat(lambda state: state[0].left, step, on.piece(_begun, orders, u))[0]
    return at.u, at.value, at.stalls


def _climb(on: Engine, orders: Orders, u: Array) -> Any:
    return on.looping(_ascended, orders, u)


def climbed(lane: Lane, orders: Orders, u: Host) -> Rounds[tuple[Host, Host, Host]]:
    """Where each lane got to, its height, and whether it had ended."""
    (u,), (value,), (stalls,) = yield from lane.turn("modes", 50 * LANES, _climb, (orders,), u[None])
    return u, value, stalls >= 2


def scored_rows(dim: int) -> int:
    """In every call for gradients, so that the density is compiled for one size."""
    return LANES * 12 * (1 + dim // 16)


def scored(lane: Lane, x: Host) -> Rounds[Host]:
    gradients = yield from lane.turn("modes", len(x), rounds.score, (), in_blocks(x, scored_rows(lane.dim)))
    return joined(gradients)[: len(x)]


def normals_at(lane: Lane, orders: Orders, u: Host) -> Rounds[tuple[Host, Host]]:
    """From the curvature at each of these ends: the root of a covariance, and the log of its mass over its height."""
    dim, root, nudges = lane.dim, orders.root, 1e-6 * (1 + abs(u))
    x = orders.loc + (u[:, None] + nudges[:, None] * np.eye(dim + 1, dim, -1)) @ root.T
    gradients = (yield from scored(lane, joined(x))).reshape(x.shape)
    hessians = np.nan_to_num((gradients[:, :1] - gradients[:, 1:]) @ root / nudges[:, :, None], posinf=0, neginf=0)
    diagonals = abs(hessians.diagonal(0, 1, 2))
    units = np.where(diagonals > 0, diagonals, 1)[:, :, None] ** -0.5
    curvatures, axes = np.linalg.eigh(units * (hessians + hessians.mT) / 2 * units.mT)
    roots = root @ (units * axes * np.maximum(abs(curvatures), 1e-10)[:, None] ** -0.5)
    return roots, np.linalg.slogdet(roots)[1] + dim * np.log(2 * np.pi) / 2
