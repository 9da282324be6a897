"""The chains' kernel and its coupling, written once for NumPy and JAX. Each row is a lane that holds one chain.

A move is a trajectory, and every few moves end with a Langevin step, in which close chains can meet. The part of the
motion that a standard normal would cause is a rotation, done exactly, so a good map allows long steps in any dimension.
A lane may follow another, its leader: it then shares that one's random numbers, with the momentum shifted toward it as
often as a coupling allows, and otherwise reflected (Bou-Rabee, Eberle and Zimmer, 2020). Each lane alone still moves by
the plain kernel.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Protocol

import numpy as np

ORDINARY = (0.7, 1.2)  # factors on the step; the spread keeps a trajectory from coming full circle
SHORTEST = 0.04  # the least factor of a short step, which is what enters and leaves a narrow region
CAUTIOUS = 0.2  # a trajectory that diverges at less than this factor has met a region that no step enters
DIVERGENT = 1000.0  # a gain of kinetic energy that only an unstable trajectory makes; the same as Stan's
ROUGH = 5.0  # an energy error that shows a step to be too long for the place
CYCLE = 4  # moves, of which the last may be a long one
NEVER = 2**30  # as a period
LONG_LEAPS, LONG_STEP = 8, 0.5  # factors in a long move: it crosses a heavy tail, where the others only diffuse


class Settings(NamedTuple):
    step: Any
    leaps: Any  # in a trajectory
    short: Any  # the share of short steps
    long: Any = 0  # 1 if there are long moves
    period: Any = 1  # moves from one Langevin step to the next. For pairs, it must divide `CYCLE`
    turn: Any = 0.0  # the step of the hubs, if they move in turn with the rest

    def at(self, xp: Any, move: Any, langevin: Any) -> "Settings":
        """For one transition of the move with this number."""
        long = self.long * ((move % CYCLE == CYCLE - 1) & xp.logical_not(langevin))
        return self._replace(step=xp.where(long, LONG_STEP * self.step, self.step), leaps=self.leaps * LONG_LEAPS**long)

    @property
    def cycle(self) -> int:
        """Moves after which the pattern repeats."""
        return CYCLE if self.long else int(self.period)

    @property
    def transitions(self) -> float:
        """In a move, on average."""
        return 1 + 1 / float(self.period) + bool(self.turn)

    @property
    def gradients(self) -> float:
        """In a move, on average."""
        return float(self.leaps * (1 + self.long * (LONG_LEAPS - 1) / CYCLE) + 1 / self.period + bool(self.turn))


class Points(NamedTuple):
    z: Any
    value: Any  # of the latent log-density
    force: Any  # its gradient, less a standard normal's

    def take(self, which: Any) -> "Points":
        return Points(*(column[which] for column in self))

    @classmethod
    def joined(cls, parts: Iterable["Points"]) -> "Points":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


class Lanes(NamedTuple):
    at: Points
    leader: Any  # each lane's own number, unless it follows another
    met: Any  # whether it has been joined to its leader
    moves: Any  # so far
    phase: Any  # the root of the power to which the density's ratio to a standard normal is raised
    log_weight: Any  # of an annealed chain
    sums: Any  # see `Counts`


class Counts(NamedTuple):
    """Of trajectories."""

    ordinary: Any = 0  # those with an ordinary step that ended inside the support
    accepted: Any = 0  # their chances of acceptance
    rough: Any = 0
    cautious: Any = 0
    diverged: Any = 0  # among the cautious
    walled: Any = 0  # those that ended at zero density without diverging
    turns: Any = 0  # steps of the hubs
    turned: Any = 0  # those that were accepted


class Orders(NamedTuple):
    moves: Any
    pace: Any  # the change in each lane's phase at each transition


class Noise(NamedTuple):
    normals: Any  # (lanes, dim)
    uniforms: Any  # (4, lanes)


class Engine(Protocol):
    """What NumPy and JAX spell differently."""

    @property
    def xp(self) -> Any: ...

    def noise(self, state: Any, shape: tuple[int, int]) -> tuple[Any, Noise]: ...

    def gradient(self, z: Any) -> tuple[Any, Any]:
        """And whatever helps `value` at the same points."""

    def value(self, z: Any, known: Any) -> Any: ...

    def repeat(self, going: Callable[[Any], Any], step: Callable[[Any], Any], state: Any) -> Any: ...


class OnHost:
    xp = np

    def __init__(self, scores: Callable[[Any], tuple[Any, Any]]) -> None:
        self._scores = scores

    def noise(self, rng: Any, shape: tuple[int, int]) -> tuple[Any, Noise]:
        return rng, Noise(rng.standard_normal(shape), 1 - rng.random((4, shape[0])))

    def gradient(self, z: Any) -> tuple[Any, Any]:
        return self._scores(z)[::-1]

    def value(self, z: Any, known: Any) -> Any:
        return known

    def repeat(self, going: Callable[[Any], Any], step: Callable[[Any], Any], state: Any) -> Any:
        while going(state):
            state = step(state)
        return state


def fresh_lanes(at: Points) -> Lanes:
    count, zeros = len(at.z), np.zeros_like(at.value)
    sums = np.zeros(len(Counts._fields), zeros.dtype)
    return Lanes(at, np.arange(count, dtype=np.int32), np.zeros(count, bool), np.int32(0), zeros + 1, zeros, sums)


def _dot(a: Any, b: Any) -> Any:
    return np.vecdot(a, b) if isinstance(a, np.ndarray) else (a * b).sum(axis=1)


def _chosen(xp: Any, which: Any, one: Points, other: Points) -> Points:
    return Points(*(xp.where(which[:, None] if a.ndim > 1 else which, a, b) for a, b in zip(one, other, strict=True)))


def _step_factors(xp: Any, uniform: Any, short: Any) -> Any:
    ordinary = ORDINARY[0] + (ORDINARY[1] - ORDINARY[0]) * (uniform - short) / (1 - short)
    return xp.where(uniform < short, SHORTEST * (ORDINARY[0] / SHORTEST) ** xp.minimum(uniform / short, 1), ordinary)


def coupled_momenta(xp: Any, normals: Any, shift: Any, uniform: Any) -> tuple[Any, Any]:
    """Standard normal if `normals` are, and equal to normals + shift as often as that allows. Which are?"""
    along, square = _dot(normals, shift), _dot(shift, shift)
    shifted = xp.log(uniform) <= -along - square / 2
    return normals + xp.where(shifted, 1.0, -2 * along / square)[:, None] * shift, shifted


def transition(engine: Engine, lanes: Lanes, noise: Noise, settings: Settings, langevin: Any) -> Lanes:
    """A trajectory or a Langevin step."""
    xp, at, leader, power = engine.xp, lanes.at, lanes.leader, lanes.phase**2
    factor, leaps = _step_factors(xp, noise.uniforms[0][leader], settings.short), xp.where(langevin, 1, settings.leaps)
    angle = settings.step * factor
    cos, sin, kick = xp.cos(angle)[:, None], xp.sin(angle)[:, None], (angle * power / 2)[:, None]

    # In one step, this shift gives a follower its leader's very end. In many, it would if the density were normal.
    aims = at.z * xp.where(langevin, cos / sin, 1.0) + at.force * (kick * langevin)
    gap = aims[leader] - aims
    pull = xp.minimum(1 / xp.tan(xp.minimum(angle * leaps, 1.5)), _dot(gap, gap) ** -0.5)
    shift = gap * xp.where(langevin, 1.0, pull)[:, None]
    start, shifted = coupled_momenta(xp, noise.normals[leader], shift, noise.uniforms[1])

    def leap(state: tuple[Any, ...]) -> tuple[Any, ...]:
        number, z, momenta, force, _ = state
        momenta = momenta + kick * force
        z, momenta = cos * z + sin * momenta, cos * momenta - sin * z
        gradient, known = engine.gradient(z)
        return number + 1, z, momenta + kick * (force := gradient + z), force, known

    _, z, end, force, known = engine.repeat(lambda state: state[0] < leaps, leap, (0, at.z, start, at.force, at.value))
    value, heat = engine.value(z, known), (_dot(end, end) - _dot(start, start)) / 2
    log_chance = power * (value - at.value) - (1 - power) * (_dot(z, z) - _dot(at.z, at.z)) / 2 - heat
    accepted = xp.log(noise.uniforms[2][leader]) < log_chance

    diverged, cautious = ~(heat < DIVERGENT + z.shape[1]), factor < CAUTIOUS
    walled = ~xp.isfinite(value) & ~diverged
    ordinary, chance = (factor >= ORDINARY[0]) & ~walled, xp.nan_to_num(xp.exp(xp.minimum(log_chance, 0)))
    rough, none = ordinary & (chance < np.exp(-ROUGH)), 0 * chance
    counts = Counts(ordinary, ordinary * chance, rough, cautious, cautious & diverged, walled, none, none)
    return lanes._replace(
        at=_chosen(xp, accepted, Points(z, value, force), at),
        met=lanes.met | (langevin & shifted & accepted & accepted[leader]),
        sums=lanes.sums + xp.stack(counts).sum(axis=1) * xp.logical_not(langevin),
    )


def annealed(lanes: Lanes, pace: Any) -> Lanes:
    phase, log_ratio = lanes.phase + pace, lanes.at.value + _dot(lanes.at.z, lanes.at.z) / 2
    return lanes._replace(phase=phase, log_weight=lanes.log_weight + abs(phase**2 - lanes.phase**2) * log_ratio)


def advance(engine: Engine, lanes: Lanes, random: Any, settings: Settings, orders: Orders) -> Lanes:
    """Fresh lanes, after the moves that were ordered."""

    def step(state: tuple[Any, Lanes, Any]) -> tuple[Any, Lanes, Any]:
        langevin, lanes, random = state
        random, noise = engine.noise(random, lanes.at.z.shape)
        now = settings.at(engine.xp, lanes.moves, langevin)
        lanes = transition(engine, annealed(lanes, orders.pace), noise, now, langevin)
        whole = langevin | ((lanes.moves + 1) % settings.period > 0)
        return ~whole, lanes._replace(moves=lanes.moves + whole), random

    return engine.repeat(lambda state: state[1].moves < orders.moves, step, (np.False_, lanes, random))[1]
