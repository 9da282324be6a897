"""The hubs' marginal density by Laplace's approximation, in the form that the search for modes takes.

A centred hierarchy has no joint mode, since its density grows without end as the spread shrinks. This one has.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import hadamard

from jaxiid.execution.compilation import compiled
from jaxiid.execution.node import Array, Host, precision
from jaxiid.execution.runner import Runner
from jaxiid.latent.density import Base, Piece, power_of_two
from jaxiid.latent.effort import Effort, marginal_effort
from jaxiid.latent.host import Latent
from jaxiid.pilot.structure import Structure
from jaxiid.transport.base import Identity
from jaxiid.transport.newton import Partition

NEWTON_TOLERANCE, NEWTON_LIMIT = 0.3, 16  # of the squared whitened gradient; the value errs by far less
UNCONVERGED = 4.0  # a squared whitened gradient above which a solution says nothing
LEAST_DIGITS = 30.0  # a pivot or a deviation must stand this far above the rounding of what it came from
STARTS_KEPT = 128
MOST_PAIRS = 4  # of points about the mode. They leave the score a little rough, which costs the pilot little
LIGHT_STEP = 2e5  # rough nanoseconds, below which optimising the solver would take longer than all its solves


class Solutions(NamedTuple):
    """One row for each point."""

    values: Any  # of the marginal; NaN where it could not be resolved
    scores: Any
    modes: Any
    entries: Any  # of the precision
    deviates: Any  # R y, for one y of random signs
    digits: Any  # how far above rounding the solution stands


def _solve(base: Base, partition: Partition, signs: Array, hubs: Array, start: Array, passes: Array) -> Solutions:
    """Value and score are means over m ± R y, once m has moved to where the slopes of the rest average 0.

    For a normal that is Laplace's value. Unlike his, it has no pole where a block's curvature vanishes.
    """
    eps, elimination, hubs = jnp.finfo(start.dtype).eps, partition.elimination, jnp.asarray(hubs).T
    found = partition.solve(base, hubs, jnp.asarray(start).T, NEWTON_TOLERANCE, NEWTON_LIMIT)
    left = (found.white**2).sum(axis=0)
    whites = jnp.concatenate([found.white[None], jnp.broadcast_to(signs[:, :, None], (len(signs), *found.white.shape))])
    steps = jax.lax.map(lambda y: elimination.colour(found.factor, y), whites)
    mode, deviates = found.point + steps[0], jnp.concatenate([steps[1:], -steps[1:]])

    def average(_: int, state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        values, slopes = (part.mean(axis=0) for part in partition.scores(base, hubs, state[0] + deviates))
        white = jnp.clip(elimination.whiten(found.factor, slopes[partition.rest]), -3, 3)
        value = jnp.where(jnp.isnan(state[1]), values + (white**2 + 1).sum(axis=0) / 2, state[1])
        return state[0] + elimination.colour(found.factor, white), value, slopes[partition.hubs]

    _, mean, scores = jax.lax.fori_loop(0, passes, average, (mode, jnp.nan * left, jnp.zeros_like(hubs)))
    widths = jax.lax.rsqrt(abs(found.entries[: elimination.size])) / abs(mode)
    digits = jnp.minimum(found.factor.resolution, widths.min(axis=0)) / eps
    values = (
        jnp.where(jnp.isfinite(mean), mean, found.value + left / 2)
        + found.factor.log_det
        + elimination.size * math.log(2 * math.pi) / 2
    )
    values = jnp.where((left < UNCONVERGED) & (digits > LEAST_DIGITS), values, jnp.nan)
    values = jnp.where(found.value == -jnp.inf, -jnp.inf, values)
    return Solutions(values, scores.T, mode.T, found.entries.T, steps[1].T, digits)


def newton_work(base: Base, partition: Partition) -> int:
    """Of one step, taking a gradient as three values."""
    return 3 * (partition.count + 1) * base.work + partition.elimination.work


class Solver:
    """Each solve starts from the nearest earlier solution."""

    def __init__(self, run: Runner, base: Base, structure: Structure) -> None:
        partition, levels = structure.partition, structure.levels
        self.run, self.base, self.structure = run, base, structure
        # Orthogonal signs across the levels make the mean of a quadratic exact, if there are enough of them.
        count = power_of_two(2 * min(levels[-1] + 1, partition.count) - 1, 1, MOST_PAIRS)
        signs = hadamard(count)[:, levels % count] * np.random.default_rng(0).choice([-1.0, 1.0], len(levels))
        self._fixed = jax.device_put((base, partition, signs))
        self._lanes = power_of_two(min(2e6 / newton_work(base, partition), 2**19 / partition.reads.size), 1, 16)
        self.effort = marginal_effort(newton_work(base, partition))
        self._known: tuple[Host, list[Host]] = structure.loc[None, partition.hubs], [structure.loc[partition.rest]]

    def solve(self, hubs: Host, scored: bool = False, starts: Host | None = None, keep: bool = True) -> Solutions:
        """Unless `keep`, only the values, scores and digits come back."""
        partition, lanes, parts = self.structure.partition, self._lanes, []
        call = compiled(_solve, self.base.graph, light=newton_work(self.base, partition) < LIGHT_STEP)
        self.run.charge(3 * (partition.count + 1) * len(hubs))
        for first in range(0, len(hubs), lanes):
            some = hubs[first : first + lanes]
            start = self._nearest(some) if starts is None else starts[first : first + lanes]
            padded = (np.resize(rows, (lanes, rows.shape[1])).astype(precision()) for rows in (some, start))
            found = Solutions(*(np.asarray(a, float)[: len(some)] for a in call(*self._fixed, *padded, 1 + scored)))
            if starts is None:
                self._remember(some, found)
            parts.append(found if keep else found._replace(modes=some, entries=some, deviates=some))
        return Solutions(*map(np.concatenate, zip(*parts, strict=True)))

    def _nearest(self, hubs: Host) -> Host:
        gaps = (hubs[:, None] - self._known[0]) / self.structure.scales[self.structure.partition.hubs]
        return np.array([self._known[1][n] for n in np.nan_to_num((gaps**2).sum(axis=2), nan=np.inf).argmin(axis=1)])

    def _remember(self, hubs: Host, found: Solutions) -> None:
        """The first start stays, since one from deep in a neck serves little else."""
        good, (places, modes) = np.isfinite(found.values), self._known
        places, modes = np.r_[places, hubs[good]], [*modes, *found.modes[good]]
        self._known = np.r_[places[:1], places[1:][-STARTS_KEPT:]], [modes[0], *modes[1:][-STARTS_KEPT:]]


@dataclass(frozen=True)
class _HubSpace:
    """What the pilot asks of a `Base`."""

    dim: int
    effort: Effort
    gradient: str = "reverse"
    frame: None = None


class Marginal(Latent):
    """Through affine maps only."""

    def __init__(self, solver: Solver) -> None:
        self.run, self.solver, self.dim = solver.run, solver, len(solver.structure.partition.hubs)
        self.base = _HubSpace(self.dim, solver.effort)  # type: ignore[assignment]
        self.piece = Piece(self.base, Identity())

    def _at_base(self, u: Host, scored: bool) -> tuple[Host, Host]:
        values, scores = np.full(len(u), -np.inf), np.zeros_like(u)
        if (real := np.isfinite(u).all(axis=1)).any():
            values[real], scores[real] = self.solver.solve(u[real], scored, keep=False)[:2]
        return np.where(np.isfinite(values), values, -np.inf), scores
