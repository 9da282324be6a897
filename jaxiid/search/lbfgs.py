"""L-BFGS from many starts at once."""

from typing import NamedTuple, Protocol

import numpy as np

from jaxiid.execution import Host
from jaxiid.latent import Latent
from jaxiid.search.probes import resolution

MEMORY = 10  # pairs; the usual choice, since more seldom shorten a climb


class Hill(Protocol):
    def scores(self, z: Host) -> tuple[Host, Host]:
        """Values and gradients, a row for each point."""


class Maximised(NamedTuple):
    points: Host
    values: Host
    gradients: Host
    converged: Host
    trail: list[Host]  # the first lane's point after each of its steps


class _Memory:
    """Each lane's last steps and changes of gradient. optax's takes half a second to compile in each dimension."""

    def __init__(self, points: Host, gradients: Host) -> None:
        self._last = points.copy(), gradients.copy()
        self._steps, self._changes = np.zeros((2, MEMORY, *points.shape))

    def directions(self, points: Host, gradients: Host, moved: Host, forget: Host) -> Host:
        """By the two-loop recursion."""
        for kept, new in ((self._steps, points - self._last[0]), (self._changes, self._last[1] - gradients)):
            kept[:, moved] = np.concatenate([new[None, moved], kept[:-1, moved]])
            kept[:, forget & moved] = 0
        self._last[0][moved], self._last[1][moved] = points[moved], gradients[moved]
        curvatures = np.vecdot(self._steps, self._changes)
        rates, directions = np.where(curvatures > 0, 1 / curvatures, 0.0), gradients.copy()
        used, weights = np.flatnonzero(rates.any(axis=1)), np.zeros_like(rates)
        for n in used:
            weights[n] = rates[n] * np.vecdot(self._steps[n], directions)
            directions -= weights[n, :, None] * self._changes[n]
        directions *= (curvatures[0] / np.vecdot(self._changes[0], self._changes[0]))[:, None]
        for n in used[::-1]:
            directions += (weights[n] - rates[n] * np.vecdot(self._changes[n], directions))[:, None] * self._steps[n]
        return directions


def escape(latent: Latent, point: Host) -> Host:
    """Leave a place so far down that the density's digits show no curvature, and squared gradients overflow."""
    lengths = 2.0 ** np.arange(-40, 24)[:, None, None]
    for _ in range(100):
        (value,), (gradient,) = latent.scores(point[None])
        if resolution(value) < 0.01:
            break
        directions = np.array([gradient / max(abs(gradient).max(), 1e-300), np.sign(gradient), -point])
        trials = (point + lengths * directions).reshape(-1, latent.dim)
        values = latent.values(trials)
        if not values.max() > value + 1e-3 * abs(value):
            break
        point = trials[values.argmax()]
    return point


def maximise(latent: Hill, starts: Host, evaluations: int, least_gain: float = Latent.least_gain) -> Maximised:
    """Go uphill from each start. Each lane runs its own line search, one trial at a time."""
    points, count = starts.copy(), len(starts)
    values, gradients = latent.scores(points)
    memory, trail = _Memory(points, gradients), [points[0].copy()]
    active, moved, forget = np.isfinite(values), np.ones(count, bool), np.ones(count, bool)
    directions, lengths = np.zeros_like(points), np.ones(count)
    trials, stalls, growing = np.zeros(count, int), np.zeros(count, int), np.zeros(count, bool)
    stride = np.ones(count)  # how far the last step went
    for _ in range(evaluations):
        if moved.any():
            proposed = memory.directions(points, gradients, moved, forget)
            steepest = gradients / abs(gradients).max(axis=1, keepdims=True) * stride[:, None]
            uphill = ~forget & ((proposed * gradients).sum(axis=1) > 0) & np.isfinite(proposed).all(axis=1)
            directions[moved] = np.where(uphill[:, None], proposed, steepest)[moved]
            lengths[moved], trials[moved] = 1.0, 0
        active &= (stalls < 3) & np.isfinite(directions).all(axis=1)
        if not active.any():
            break
        steps = lengths[:, None] * directions
        new_values, new_gradients = np.full(count, -np.inf), np.zeros_like(points)
        new_values[active], new_gradients[active] = latent.scores((points + steps)[active])
        slope, new_slope = (gradients * steps).sum(axis=1), (new_gradients * steps).sum(axis=1)
        gain, negligible = new_values - values, least_gain + resolution(values)
        better = active & (gain > 0) & (gain >= 1e-4 * slope)
        points[better], values[better] = (points + steps)[better], new_values[better]
        gradients[better], stride[better] = new_gradients[better], abs(steps).max(axis=1)[better]
        trials += 1
        # Still about as steep: keep going the same way, since a pair with no curvature would mislead L-BFGS.
        was_growing, growing = growing, better & (new_slope > 0.4 * slope) & (trials < 30)
        stuck = active & ~better & ~was_growing & ((slope < negligible) | (trials > 25))
        moved = active & ~growing & (better | was_growing | stuck)
        stalls = np.where(better & (gain > negligible), 0, stalls + (moved & ~was_growing))
        forget = stuck
        lengths *= np.where(growing, 3.0, np.where(gain > -1e3 * slope, 0.3, 0.03))
        if moved[0]:
            trail.append(points[0].copy())
    return Maximised(points, values, gradients, ~active & np.isfinite(values), trail)
