"""Coupled chains through a batch's map, where no envelope fits. The kernel and the limit are the loop's."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxiid.batches import rounds
from jaxiid.batches.engines import Engine
from jaxiid.batches.map import Led
from jaxiid.batches.outside import Sighted
from jaxiid.batches.shells import BLOCK, proposed
from jaxiid.batches.turns import Ending, Lane, OddError, Rounds, in_blocks, joined
from jaxiid.chains.engines import Chains, Fused, typed
from jaxiid.chains.kernel import CYCLE, NEVER, Counts, Lanes, Orders, Points, Settings, advance, fresh_lanes
from jaxiid.chains.warmup import POOL, first_settings, retuned, with_short_steps
from jaxiid.endings.coupling.evidence import bennett
from jaxiid.endings.coupling.meetings import Meetings
from jaxiid.endings.coupling.source import Coupled, stein_sums
from jaxiid.endings.error import pairs_needed
from jaxiid.endings.shells.envelope import Envelope
from jaxiid.execution import Array, Host

PATIENCE, MOST_LEAPS = 240, 8  # moves, and leaps in each. Past these the loop's other maps are the better bet


class _Through(Fused):
    def __init__(self, on: Engine, transport: Led) -> None:
        self._on, self._transport = on, transport

    def gradient(self, z: jax.Array) -> tuple[jax.Array, jax.Array]:
        (x, log_det), pull = jax.vjp(lambda z: self._transport.pushed(z.T.astype(np.float32)), z)
        value, scores = self._on.scores(x)
        (gradient,), value = pull((scores, jnp.ones_like(log_det))), value + log_det
        return jnp.where(jnp.isfinite(gradient), gradient, 0.0), jnp.where(jnp.isfinite(value), value, -np.inf)

    def value(self, z: jax.Array, known: jax.Array) -> jax.Array:
        return known


def _advanced(on: Engine, transport: Led, settings: Settings, moves: Array, leader: Array, key: Array, *at: Any) -> Any:
    lanes = fresh_lanes(Points(at[0], np.zeros(POOL), at[2]))._replace(at=Points(*at), leader=leader)
    lanes = advance(_Through(on, transport), lanes, key, settings, Orders(moves, 0.0))
    return *lanes.at, lanes.met, lanes.sums


def _walk(on: Engine, *arguments: Any) -> Any:
    return on.looping(_advanced, *arguments)


class _Walker(NamedTuple):
    lane: Lane
    transport: Any
    settings: Settings

    def moved(self, stage: str, at: Points, moves: int, paired: bool = False) -> Rounds[Lanes]:
        """If `paired`, each odd row follows the one before."""
        count, leader = len(at.z), np.arange(POOL, dtype=np.int32) & ~int(paired)
        shared = self.transport, typed(self.settings), np.int32(moves), leader
        rows = np.arange(-(-count // POOL) * POOL).reshape(-1, POOL) % count
        keys = self.lane.rng.integers(2**32, size=(len(rows), 4), dtype=np.uint32)
        evaluations = int(rows.size * moves * self.settings.gradients)
        *ends, met, sums = yield from self.lane.turn(stage, evaluations, _walk, shared, keys, *at.take(rows))
        return fresh_lanes(Points(*(joined(end)[:count] for end in ends)))._replace(met=joined(met), sums=sums.sum(0))

    def points_at(self, z: Host) -> Rounds[Points]:
        """By one step of no length, which is accepted from a density of zero."""
        still = self._replace(settings=Settings(1e-12, 1, 0.0, 0, NEVER, 0.0))
        return (yield from still.moved("warm-up", Points(z, np.full(len(z), -np.inf), 0 * z), 1)).at

    def picked(self, pool: Points, count: int) -> Points:
        return pool.take(self.lane.rng.integers(len(pool.z), size=count))

    def met(self, leaders: Points, pool: Points) -> Rounds[tuple[Host, Counts]]:
        """The moves until each meets a chain from the pool."""
        times, sums, age = np.full(len(leaders.z), PATIENCE + 1), np.zeros(len(Counts._fields)), 0
        going, followers = np.arange(len(times)), self.picked(pool, len(times))
        at = Points(*(joined(np.stack(pair, axis=1)) for pair in zip(leaders, followers, strict=True)))
        # Once a tenth of the patience is gone, the pairs that are apart must halve in each further tenth.
        while 0 < len(going) <= max(len(times) * 2 ** (1 - 10 * age / PATIENCE), POOL // 2) and age < PATIENCE:
            lanes, age = (yield from self.moved("pairs", at, CYCLE, True)), age + CYCLE
            met, sums = lanes.met[1 : len(at.z) : 2], sums + lanes.sums
            times[going[met]], going, at = age, going[~met], lanes.at.take(~met.repeat(2))
        return times, Counts(*sums)


def coupled(lane: Lane, envelope: Envelope, typical: Host, sighted: Sighted) -> Rounds[Ending]:
    """`typical` are latent points. What was `sighted` above the envelope is outside, unless chains from there meet."""
    piece, walker = envelope.piece, _Walker(lane, envelope.piece.transport, first_settings(envelope.piece))
    pool, totals = (yield from walker.points_at(np.resize(np.array(typical, float), (POOL, lane.dim)))), Counts()
    for number in range(1, 7):
        pool, *_, sums = yield from walker.moved("warm-up", pool, 2)
        walker = walker._replace(settings=retuned(walker.settings, Counts(*sums), number, MOST_LEAPS))
        totals = Counts(*np.add(totals, sums)) if number > 2 else totals
    walker = walker._replace(settings=with_short_steps(walker.settings, totals))

    outside, length = yield from _unreached(walker, pool, sighted)
    if not (goal := lane.tolerance - outside - sighted.rounding) > lane.tolerance / 2:
        raise OddError
    leaders = yield from walker.moved("pairs", walker.picked(pool, max(pairs_needed(0, 0.99 * goal), POOL)), CYCLE)
    times, counts = yield from walker.met(leaders.at, pool)
    meetings = Meetings.of(times, PATIENCE, CYCLE, np.zeros(lane.dim), counts).vouched(0, 1)
    if not (meetings := replace(meetings, length=max(meetings.length, length))).error <= goal:
        raise OddError

    ends = (yield from walker.moved("draws", walker.picked(pool, max(lane.count, POOL)), meetings.length)).at
    found = yield from lane.turn("draws", 0, rounds.place, (piece.transport,), in_blocks(ends.z.astype("f4"), BLOCK).mT)
    x, _, value = (joined(column)[: len(ends.z)] for column in found)
    block, _ = yield from proposed(lane, "evidence", envelope, 1)
    weights = block.log_ratio - envelope.bounds[block.shell], envelope.locate(ends.z, ends.value)[1][:BLOCK]
    log_ratio, error = bennett(weights[0][: len(weights[1])], weights[1])
    chains, mass = Chains(piece, walker.settings, pool, POOL, True), (envelope.log_weight + log_ratio, error)
    source = replace(Coupled.of(chains, meetings, mass), stein=stein_sums(ends))
    return Ending(source, x, value, outside, sighted.rounding)


def _unreached(walker: _Walker, pool: Points, sighted: Sighted) -> Rounds[tuple[float, int]]:
    """The mass outside, and the length of chain that it asks for. Mass that chains leave so soon they also enter."""
    shares, tolerance = sighted.shares, walker.lane.tolerance
    tried = np.argsort(-shares)[: np.clip((shares > tolerance / 1000).sum(), 1, POOL)]
    times, _ = yield from walker.met((yield from walker.points_at(np.nan_to_num(sighted.z[tried]))), pool)
    lengths = np.arange(0, PATIENCE + 1, CYCLE)
    outside = np.delete(shares, tried).sum() + shares[tried] @ (times[:, None] > lengths)
    least = np.argmax(outside <= outside[-1] + tolerance / 20)
    return float(outside[least]), int(lengths[least])
