"""The round that moves chains: their kernel and its coupling. Each row is a lane that holds one chain.

A move is a trajectory, and every few moves end with a Langevin step, in which close chains can meet. The part of the
motion that a standard normal would cause is a rotation, done exactly, so a good map allows long steps in any dimension.
A lane may follow another, its leader: it then shares that one's random numbers, with the momentum shifted toward it as
often as a coupling allows, and otherwise reflected (Bou-Rabee, Eberle and Zimmer, 2020). Each lane alone still moves by
the plain kernel.

A conditional map has no gradient along its hubs. So there a move begins with a turn, in which the hubs alone take a
Langevin step under no force. The rest then move with the hubs and their factor held.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxiid.execution import module_of
from jaxiid.latent.belief import Home
from jaxiid.latent.density import Evaluated
from jaxiid.rounds.engines import Engine
from jaxiid.rounds.noise import noise, open_unit

ORDINARY = (0.7, 1.2)  # factors on the step; the spread keeps a trajectory from coming full circle
SHORTEST = 0.04  # the least factor of a short step, which is what enters and leaves a narrow region
CAUTIOUS = 0.2  # a trajectory that diverges at less than this factor has met a region that no step enters
DIVERGENT = 1000.0  # a gain of kinetic energy that only an unstable trajectory makes; the same as Stan's
ROUGH = 5.0  # an energy error that shows a step to be too long for the place
CYCLE = 4  # moves, of which the second may be a fine one, and the last a long one
NEVER = 2**30  # as a period
LONG_LEAPS, LONG_STEP = 8, 0.5  # factors in a long move: it crosses a heavy tail, where the others only diffuse
TURN, TRAJECTORY, CLOSING = range(3)  # the stages of a move


class Settings(NamedTuple):
    step: Any
    leaps: Any  # in a trajectory
    short: Any  # the share of short steps
    long: Any = 0  # 1 if there are long moves
    period: Any = 1  # moves from one Langevin step to the next. For pairs, it must divide `CYCLE`
    turn: Any = 0.0  # the step of the hubs, if there are any
    fine: Any = 0  # further multiples of the leaps in a fine move, whose steps are all short; 0 if there is none

    @property
    def cycle(self) -> int:
        """Moves after which the pattern repeats."""
        return CYCLE if self.long or self.fine else int(self.period)

    @property
    def transitions(self) -> float:
        """In a move, on average."""
        return 1 + 1 / float(self.period) + bool(self.turn)

    @property
    def gradients(self) -> float:
        """In a move, on average."""
        more = (self.long * (LONG_LEAPS - 1) + self.fine) / CYCLE
        return float(self.leaps * (1 + more) + 1 / self.period + bool(self.turn))


class Points(NamedTuple):
    z: Any
    value: Any  # of the latent log-density
    force: Any  # its gradient, less a standard normal's

    def take(self, which: Any) -> "Points":
        return Points(*(column[which] for column in self))

    @classmethod
    def joined(cls, parts: Iterable["Points"]) -> "Points":
        return cls(*(module_of(column[0]).concatenate(column) for column in zip(*parts, strict=True)))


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
    undefined: Any = 0  # transitions of any kind that ended at NaN without diverging
    infinite: Any = 0  # likewise, at +inf


class Lanes(NamedTuple):
    at: Points
    leader: Any  # each lane's own number, unless it follows another
    met: Any  # whether it has been joined to its leader
    phase: Any  # the root of the power to which the density's ratio to a standard normal is raised
    log_weight: Any  # of an annealed chain
    sums: Any  # see `Counts`
    undefined: Any  # a latent point at which the density is NaN, if they have met one
    members: Any = None  # that were accepted with each point in this round; see `Engine`


class Orders(NamedTuple):
    moves: Any
    pace: Any  # the change in each lane's phase at each move


class _Transition(NamedTuple):
    number: Any
    step: Any
    leaps: Any
    langevin: Any
    turning: Any
    opens: Any  # whether it is the first of its move
    hubs: Any  # a mask of them; None if there are none


class _Flight(NamedTuple):
    """What stays the same from leap to leap."""

    start: Any  # the momenta
    shifted: Any
    factor: Any
    cos: Any
    sin: Any
    kick: Any
    threshold: Any  # the least log chance that is accepted
    members: Any  # that are proposed with its end


def fresh_lanes(at: Points) -> Lanes:
    (count, dim), sums = at.z.shape, np.zeros(len(Counts._fields))
    alone, zeros = np.arange(count, dtype=np.int32), np.zeros(count)
    return Lanes(at, alone, np.zeros(count, bool), zeros + 1, zeros, sums, np.zeros(dim))


def refilled(rows: Any, *parts: Points) -> Points:
    """Lanes from among these: the chains that go on, and others in the places of those that have ended."""
    return Points.joined(parts).take(rows)


def _dot(a: Any, b: Any) -> Any:
    return np.vecdot(a, b) if isinstance(a, np.ndarray) else (a * b).sum(axis=1)


def _moving(now: _Transition, rows: Any, still: Any = 0.0) -> Any:
    """`rows` along the axes that move in this transition, and `still` along the others."""
    return rows if now.hubs is None else module_of(rows).where(now.hubs == now.turning, rows, still)


def _step_factors(xp: Any, uniform: Any, short: Any) -> Any:
    ordinary = ORDINARY[0] + (ORDINARY[1] - ORDINARY[0]) * (uniform - short) / (1 - short)
    return xp.where(uniform < short, SHORTEST * (ORDINARY[0] / SHORTEST) ** xp.minimum(uniform / short, 1), ordinary)


def coupled_momenta(xp: Any, normals: Any, shift: Any, uniform: Any) -> tuple[Any, Any]:
    """Standard normal if `normals` are, and equal to normals + shift as often as that allows. Which are?"""
    along, square = _dot(normals, shift), _dot(shift, shift)
    shifted = xp.log(uniform) <= -along - square / 2
    return normals + xp.where(shifted, 1.0, -2 * along / square)[:, None] * shift, shifted


def _launched(lanes: Lanes, now: _Transition, short: Any, pace: Any, random: Any) -> tuple[Any, ...]:
    """The lanes' phases and weights, their flight, and the gradient at its start."""
    at, leader, xp = lanes.at, lanes.leader, module_of(lanes.at.z)
    words, normals = noise(random, now.number, 3 + lanes.members.shape[1], *at.z.shape)
    uniforms, phase = open_unit(words, at.z.dtype), lanes.phase + pace * now.opens
    log_weight = lanes.log_weight + abs(phase**2 - lanes.phase**2) * (at.value + _dot(at.z, at.z) / 2)
    angle = now.step * (factor := _step_factors(xp, uniforms[0][leader], short))
    cos, sin, kick = xp.cos(angle)[:, None], xp.sin(angle)[:, None], (angle * phase**2 / 2)[:, None]
    # In one step, this shift gives a follower its leader's very end. In many, it would if the density were normal.
    aims = _moving(now, at.z * xp.where(now.langevin, cos / sin, 1.0) + at.force * (kick * now.langevin))
    gap = aims[leader] - aims
    pull = xp.minimum(1 / xp.tan(xp.minimum(angle * now.leaps, 1.5)), _dot(gap, gap) ** -0.5)
    shift = gap * xp.where(now.langevin, 1.0, pull)[:, None]
    start, shifted = coupled_momenta(xp, _moving(now, normals[leader]), shift, uniforms[1])
    flight = _Flight(start, shifted, factor, cos, sin, kick, xp.log(uniforms[2][leader]), uniforms[3:].T[leader])
    return phase, log_weight, flight, at.force - at.z


def _leapt(flight: _Flight, now: _Transition, z: Any, momenta: Any, gradient: Any, later: Any) -> tuple[Any, Any]:
    """A `later` leap's first kick is also the last one of the leap before."""
    momenta = momenta + flight.kick * (1 + later) * (gradient + z)
    return _moving(now, flight.cos * z + flight.sin * momenta, z), _moving(now, flight.cos * momenta - flight.sin * z)


def _landed(lanes: Lanes, flight: _Flight, now: _Transition, z: Any, momenta: Any, gradient: Any, marked: Any) -> Lanes:
    at, leader, power, xp = lanes.at, lanes.leader, lanes.phase**2, module_of(z)
    there = Points(z, xp.where(marked < np.inf, marked, -np.inf), gradient + z)
    end = _moving(now, momenta + flight.kick * there.force)
    heat = (_dot(end, end) - _dot(flight.start, flight.start)) / 2
    log_chance = power * (there.value - at.value) - (1 - power) * (_dot(z, z) - _dot(at.z, at.z)) / 2 - heat
    accepted, stable = flight.threshold < log_chance, heat < DIVERGENT + z.shape[1]
    choices = zip((flight.members, *there), (lanes.members, *at), strict=True)
    members, *kept = (xp.where(accepted[:, None] if a.ndim > 1 else accepted, a, b) for a, b in choices)
    at = Points(*kept)
    met = now.langevin & ~now.turning & flight.shifted & accepted & accepted[leader]
    if now.hubs is not None:
        met &= ~(now.hubs & (abs(at.z - at.z[leader]) > 1e3 * np.finfo(z.dtype).eps)).any(axis=1)
    cautious, walled, undefined = flight.factor < CAUTIOUS, stable & (there.value == -np.inf), stable & xp.isnan(marked)
    ordinary, chance = (flight.factor >= ORDINARY[0]) & ~walled, xp.nan_to_num(xp.exp(xp.minimum(log_chance, 0)))
    flown = ordinary, ordinary * chance, ordinary & (chance < np.exp(-ROUGH)), cautious, cautious & ~stable, walled
    turns = now.turning & xp.ones_like(accepted), now.turning & accepted
    counts = [*(each * ~now.langevin for each in flown), *turns, undefined, stable & (marked == np.inf)]  # see `Counts`
    example = xp.where(undefined.any(), z[undefined.argmax()], lanes.undefined)
    sums = lanes.sums + xp.stack(counts).sum(axis=1)
    return lanes._replace(at=at, met=lanes.met | met, sums=sums, undefined=example, members=members)


def walk(on: Engine, lanes: Lanes, settings: Settings, orders: Orders, random: Any) -> Lanes:
    """The lanes, after the moves that were ordered."""
    first, hubs = (TURN, np.arange(on.dim) < on.hubs) if on.hubs else (TRAJECTORY, None)
    retraces = (orders.pace != 0).any() & (on.hubs > 0)  # an annealed path must be its own reverse, so it turns again

    def transition(state: tuple[Any, ...]) -> tuple[Any, ...]:
        number, move, stage, lanes, held = state
        flying, turning = stage == TRAJECTORY, (stage == TURN) | ((stage == CLOSING) & retraces)
        long, fine = settings.long * (flying & (move % CYCLE == 3)), settings.fine * (flying & (move % CYCLE == 1))
        step = turning * settings.turn + ~turning * settings.step * (1 + long * (LONG_STEP - 1))
        leaps = 1 + flying * (settings.leaps * (1 + long * (LONG_LEAPS - 1) + fine) - 1)
        now = _Transition(number, step, leaps, ~flying, turning, stage == first, hubs)
        short = settings.short + (fine > 0) * (1 - settings.short)
        phase, log_weight, flight, gradient = on.piece(_launched, lanes, now, short, orders.pace, random)

        def leap(state: tuple[Any, ...]) -> tuple[Any, ...]:
            count, z, momenta, gradient, _, held = state
            z, momenta = on.piece(_leapt, flight, now, z, momenta, gradient, count > 0)
            held = on.hold(z, turning | (flying & (count == 0)), held)
            return count + 1, z, momenta, *on.force(z, held), held

        start = np.int32(0), lanes.at.z, flight.start, gradient, lanes.at.value, held
        _, z, momenta, gradient, known, held = on.repeat(lambda state: state[0] < leaps, leap, start)
        lanes = lanes._replace(phase=phase, log_weight=log_weight)
        lanes = on.piece(_landed, lanes, flight, now, z, momenta, gradient, on.marked(z, flight.members, held, known))
        ends = (stage == CLOSING) | (flying & ~retraces & ((move + 1) % settings.period > 0))
        return number + 1, move + ends, stage + 1 - ends * (stage + 1 - first), lanes, held

    lanes = lanes._replace(members=np.zeros((len(lanes.leader), on.width), lanes.at.z.dtype))
    start = np.int32(0), np.int32(0), np.int32(first), lanes, on.blank(lanes.at.z)
    return on.repeat(lambda state: state[1] < orders.moves, transition, start)[3]


def _hopped(z: Any, shifted: Any, members: Any, random: Any) -> tuple[Any, Any, Any]:
    """And as many uniforms for each as there are `members`, and the least gain in log-density that accepts the hop."""
    (count, dim), xp = z.shape, module_of(z)
    words, normals = noise(random, 0, 3 + len(members), count, dim)
    size, kind, uniform = (uniforms := open_unit(words, z.dtype))[:3]
    size, kind = xp.exp(3.2 * size - 2.5)[:, None], ((kind - shifted) / (1 - shifted))[:, None]
    log_factor, single = size * normals[:, :1] * (kind >= 0), kind < 0.5
    z = xp.where(single & (xp.floor(2 * dim * kind) != np.arange(dim)), z, z * xp.exp(log_factor))
    log_det = (log_factor * xp.where(single, 1, dim))[:, 0]
    return z + (kind < 0) * 2 * size / dim**0.5 * normals, uniforms[3:].T, xp.log(uniform) - log_det


def _kept(at: Points, z: Any, least: Any, home: Home, found: Evaluated) -> tuple[Points, Any]:
    xp, taken = module_of(z), found.log_density - at.value > least
    there = at._replace(z=xp.where(taken[:, None], z, at.z), value=xp.where(taken, found.log_density, at.value))
    return there, taken & home.doubts(found.x, found.value)


def hop(on: Engine, at: Points, shifted: Any, home: Home, random: Any) -> tuple[Points, Any]:
    """A move with no gradient: a random factor, which crosses a heavy tail in a few. The forces are left stale.

    The share `shifted` of the lanes take a random step instead. Of the others, half move along the radius, and half
    along one axis. It also gives a mask of the values that may be only rounding.
    """
    z, members, least = on.piece(_hopped, at.z, shifted, np.zeros(on.width), random)
    return on.piece(_kept, at, z, least, home, on.evaluate(z, members))
