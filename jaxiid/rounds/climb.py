"""The round that climbs in every lane: by L-BFGS, or by a mean field. Newton's method is in `sparse/newton.py`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxiid.execution import Array, module_of
from jaxiid.latent.belief import resolution
from jaxiid.rounds.engines import Engine
from jaxiid.rounds.noise import noise

MEMORY = 10  # pairs; the usual choice, since more seldom shorten a climb
TRAIL = np.array([2, 6, 18], np.int32)  # the steps after which the first lane's point is kept
LEAST_PACE = 0.02  # in deviations; noise alone flips signs, and would otherwise freeze the fit


class Ascent(NamedTuple):
    """Each lane runs its own line search, one trial at a time."""

    points: Any
    values: Any
    gradients: Any
    active: Any
    step: Any  # that is being tried
    stride: Any  # how far the last step went
    trials: Any  # along this direction
    stalls: Any  # directions in a row that gained nothing
    growing: Any  # whether the last trial was still about as steep
    corner: Any  # the point and the gradient where this direction began
    memory: Any  # the last steps and changes of gradient, newest first. optax's takes half a second to compile
    trail: Any
    taken: Any  # steps of the first lane
    evaluations: Any


def _scan(step: Callable[..., Any], state: Any, *rows: Any, reverse: bool = False) -> tuple[Any, Any]:
    if module_of(state) is not np:
        return jax.lax.scan(lambda state, row: step(state, *row), state, rows, reverse=reverse)
    found = []
    for row in list(zip(*rows, strict=True))[:: -1 if reverse else 1]:
        state, each = step(state, *row)
        found.append(each)
    return state, np.array(found[:: -1 if reverse else 1])


def _direction(memory: Any, gradients: Any) -> Any:
    """By the two-loop recursion."""
    xp, (steps, changes) = module_of(gradients), memory
    rates = xp.where((curvatures := xp.vecdot(steps, changes)) > 0, 1 / curvatures, 0.0)

    def back(direction: Any, step: Any, change: Any, rate: Any) -> tuple[Any, Any]:
        return direction - (weight := rate * xp.vecdot(step, direction))[:, None] * change, weight

    def forth(direction: Any, step: Any, change: Any, rate: Any, weight: Any) -> tuple[Any, Any]:
        return direction + (weight - rate * xp.vecdot(change, direction))[:, None] * step, weight

    direction, weights = _scan(back, gradients, steps, changes, rates)
    direction = direction * (curvatures[0] / xp.vecdot(changes[0], changes[0]))[:, None]
    return _scan(forth, direction, steps, changes, rates, weights, reverse=True)[0]


def _begun(starts: Any) -> Ascent:
    xp, count = module_of(starts), len(starts)
    none, lanes, counts = xp.zeros_like(starts), xp.ones(count, starts.dtype), xp.zeros(count, np.int32)
    memory = xp.zeros((2, MEMORY, *starts.shape), starts.dtype)
    trail = xp.full((len(TRAIL), starts.shape[1]), np.nan, starts.dtype)
    line = none, lanes, counts, counts, counts > 0
    return Ascent(
        starts, -np.inf * lanes, none, counts == 0, *line, memory[:, 0], memory, trail, counts[0] - 1, counts[0]
    )


def _tried(at: Ascent, values: Any, gradients: Any, least_gain: Any) -> tuple[Ascent, Any, Any]:
    """After one trial, of which the first is at the starts: the points to try next, and whether there are any."""
    xp, first = module_of(values), at.values == -np.inf
    slope, new_slope = xp.vecdot(at.gradients, at.step), xp.vecdot(gradients, at.step)
    gain, negligible, trials = values - at.values, least_gain + resolution(at.values), at.trials + 1
    better = at.active & (gain > 0) & (gain >= 1e-4 * slope)
    here = xp.where(better[:, None], xp.stack([at.points + at.step, gradients]), xp.stack([at.points, at.gradients]))
    values, stride = xp.where(better, values, at.values), xp.where(better & ~first, abs(at.step).max(axis=1), at.stride)
    # Still about as steep: keep going the same way, since a pair with no curvature would mislead L-BFGS.
    growing = better & (new_slope > 0.4 * slope) & (trials < 30)
    stuck = at.active & ~better & ~at.growing & ((slope < negligible) | (trials > 25))
    moved, forget = at.active & ~growing & (better | at.growing | stuck), first | stuck
    stalls = xp.where(first | (better & (gain > negligible)), 0, at.stalls + (moved & ~at.growing))
    pair = xp.stack([here[0] - at.corner[0], at.corner[1] - here[1]])[:, None]
    memory = xp.where(
        moved[:, None], xp.where(forget[:, None], 0, xp.concatenate([pair, at.memory[:, :-1]], 1)), at.memory
    )
    proposed = _direction(memory, here[1])
    steepest = here[1] / abs(here[1]).max(axis=1, keepdims=True) * stride[:, None]
    uphill = ~forget & (xp.vecdot(proposed, here[1]) > 0) & xp.isfinite(proposed).all(axis=1)
    factor = xp.where(growing, 3.0, xp.where(gain > -1e3 * slope, 0.3, 0.03))[:, None]
    step = xp.where(moved[:, None], xp.where(uphill[:, None], proposed, steepest), factor * at.step)
    active = at.active & xp.isfinite(values) & (stalls < 3) & xp.isfinite(step).all(axis=1)
    taken, corner = at.taken + moved[0], xp.where(moved[:, None], here, at.corner)
    trail = xp.where((moved[0] & (taken == TRAIL))[:, None], here[0, 0], at.trail)
    line, evaluations = (step, stride, trials * ~moved, stalls, growing), at.evaluations + at.active.sum(dtype=np.int32)
    at = Ascent(here[0], values, here[1], active, *line, corner, memory, trail, taken, evaluations)
    return at, xp.where(active[:, None], here[0] + step, np.nan), active.any()


def lbfgs(on: Engine, starts: Array, most: Any, least_gain: Any) -> Ascent:
    """Uphill from each start, for at most so many trials. Its memory is not kept."""

    def trial(state: tuple[Any, ...]) -> tuple[Any, ...]:
        return state[0] + 1, *on.piece(_tried, state[1], *on.scores(state[2]), least_gain)

    start = np.int32(0), on.piece(_begun, starts), starts, np.True_
    return on.repeat(lambda state: state[3] & (state[0] <= most), trial, start)[1]._replace(corner=None, memory=None)


class Field(NamedTuple):
    """Diagonal normals. Each field holds their centres, and then what concerns the logs of their scales."""

    now: Any
    paces: Any
    last: Any  # the signs of the last steps
    mean: Any


def _sampled(field: Field, signs: Any, number: Any, random: Any) -> tuple[Any, Any]:
    (_, count, dim), xp = field.now.shape, module_of(field.now)
    half = noise(random, number, 0, signs.shape[1] * count, dim)[1].reshape(-1, count, dim)
    z = (signs[..., None, None] * half).reshape(-1, count, dim)
    return z, (field.now[0] + xp.exp(field.now[1]) * z).reshape(-1, dim)


def _adapted(field: Field, z: Any, values: Any, gradients: Any, averaged: Any) -> Field:
    xp, gradients, (loc, log_scales) = module_of(z), gradients.reshape(z.shape), field.now
    inside, scales = xp.isfinite(values).reshape(*z.shape[:-1], 1).mean(axis=0) >= 0.5, xp.exp(log_scales)
    signs = xp.sign(xp.stack([gradients.mean(axis=0), (scales * gradients * z + z**2).mean(axis=0)])) * inside
    paces = xp.clip(
        field.paces * xp.where(signs * field.last > 0, 1.25, 0.5), LEAST_PACE, np.array([100, 0.5])[:, None, None]
    )
    steps = (paces := xp.where(inside, paces, field.paces)) * signs
    now = xp.stack([loc + scales * steps[0], log_scales + xp.where(inside, steps[1], np.log(0.7))])
    return Field(
        now, paces, xp.where(inside, signs, field.last), field.mean + (now - field.mean) / xp.maximum(1, averaged)
    )


def mean_fields(on: Engine, field: Field, signs: Any, steps: Any, random: Any) -> Any:
    """Toward the highest evidence lower bound. `signs` are +1 and -1 for each pair of opposite points in a step.

    Each step goes by the gradient's sign alone (Rprop), since in a funnel its size spans many orders of magnitude. The
    last fifth of the steps jitter about the optimum, so they are averaged.
    """

    def step(state: tuple[Any, Field]) -> tuple[Any, Field]:
        z, points = on.piece(_sampled, state[1], signs, state[0], random)
        return state[0] + 1, on.piece(_adapted, state[1], z, *on.scores(points), state[0] - 0.8 * steps)

    return on.repeat(lambda state: state[0] < steps, step, (np.int32(0), field))[1].mean
