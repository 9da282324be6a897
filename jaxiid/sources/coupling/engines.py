"""Two ways to run the kernel: in NumPy around the density's own program, or fused with the density into one."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxiid.envelope.normals import normals, open_unit
from jaxiid.execution.node import Host, PyTree, Rng, precision
from jaxiid.execution.runner import Outcome, Runner
from jaxiid.execution.seeds import Seed
from jaxiid.latent.batching import CALL_WORK, HOST_AXIS_WORK
from jaxiid.latent.density import Piece, power_of_two
from jaxiid.latent.host import Latent
from jaxiid.maps.base import Transport
from jaxiid.sources.coupling.kernel import Lanes, Noise, Orders, Points, Settings, advance, fresh_lanes
from jaxiid.sources.coupling.map import LowRank

COMPILING_WORK = 2e9  # of the fused chain
LEAP_AXIS_WORK, TRANSITION_AXIS_WORK = 6, 45  # for each coordinate: in a leap, and in random numbers and their coupling
LEAST_LANES, MOST_LANES, LANE_NUMBERS = 32, 128, 2**15  # on a CPU: enough to hide the calls, and within the cache
GPU_LANES = 4096  # enough to fill one, and no more than the pairs that a test needs


class _OnHost:
    xp = np

    def __init__(self, latent: Latent) -> None:
        self._latent = latent

    def noise(self, rng: Rng, shape: tuple[int, int]) -> tuple[Rng, Noise]:
        return rng, Noise(rng.standard_normal(shape), 1 - rng.random((4, shape[0])))

    def gradient(self, z: Host) -> tuple[Host, Host]:
        return self._latent.scores(z)[::-1]

    def value(self, z: Host, known: Host) -> Host:
        return known

    def repeat(self, going: Callable[[Any], Any], step: Callable[[Any], Any], state: Any) -> Any:
        while going(state):
            state = step(state)
        return state

    def put(self, array: Host, places: Host, values: Host) -> Host:
        array = array.copy()
        array[places] = values
        return array


class _Fused:
    """A leap asks only for the gradient, so XLA leaves out what only the value needs, such as most logs."""

    xp, repeat = jnp, staticmethod(jax.lax.while_loop)

    def __init__(self, piece: Piece, for_forces: Transport) -> None:
        self._piece, self._forces = piece, piece.through(for_forces)

    def noise(self, key: jax.Array, shape: tuple[int, int]) -> tuple[jax.Array, Noise]:
        count, dim = shape
        key, words = jax.lax.rng_bit_generator(
            key, (count * (dim + 5),), jnp.uint32, jax.lax.RandomAlgorithm.RNG_THREE_FRY
        )
        few, many = words[: 5 * count].reshape(5, count), words[5 * count :].reshape(shape)
        return key, Noise(normals(many, few[4][:, None]).astype(precision()), open_unit(few[:4], precision()))

    def gradient(self, z: jax.Array) -> tuple[jax.Array, jax.Array]:
        gradient = self._forces.score(z)[1]
        return jnp.where(jnp.isfinite(gradient), gradient, 0.0), z[:, 0]

    def value(self, z: jax.Array, known: jax.Array) -> jax.Array:
        return self._piece.evaluate(z).log_density

    def put(self, array: jax.Array, places: jax.Array, values: jax.Array) -> jax.Array:
        return array.at[places].set(values)


class Task(NamedTuple):
    lanes: Lanes
    key: Host
    orders: Orders


def fused_chains(shared: tuple[Piece, Transport, Settings, Points], task: Task) -> tuple[Lanes, jax.Array]:
    piece, for_forces, settings, pool = shared
    return advance(_Fused(piece, for_forces), task.lanes, task.key, settings, pool, task.orders)


def leap_work(piece: Piece) -> float:
    """Rough nanoseconds for one chain."""
    graph, frame = piece.base.graph, piece.base.frame
    return graph.gradient_work + 2 * (piece.transport.work + (frame.work if frame else 0)) + LEAP_AXIS_WORK * graph.dim


def lane_count(piece: Piece) -> int:
    """It shapes the random streams, so it ignores the count of cores, devices and ranks."""
    if piece.base.on_cpu:
        return power_of_two(min(LANE_NUMBERS / piece.base.dim, 2e6 / piece.base.work), LEAST_LANES, MOST_LANES)
    return power_of_two(2**24 / piece.base.dim, LEAST_LANES, GPU_LANES)


def move_work(piece: Piece, settings: Settings, fused: bool) -> float:
    """Rough nanoseconds for one chain."""
    dim, gradients, transitions = piece.base.dim, settings.gradients, settings.transitions
    on_host = 0.0 if fused else (2 * CALL_WORK / lane_count(piece) + HOST_AXIS_WORK * dim) * (gradients + transitions)
    return (gradients + transitions / 2) * leap_work(piece) + TRANSITION_AXIS_WORK * transitions * dim + on_host


@dataclass(frozen=True, eq=False)
class Chains:
    """One kernel on one latent density, and the pool of points from which its chains start."""

    piece: Piece
    settings: Settings
    pool: Points
    lanes: int
    fused: bool

    @property
    def move_work(self) -> float:
        return move_work(self.piece, self.settings, self.fused)

    def fused_for(self, moves: float) -> "Chains":
        """Fused, if so many moves of single chains repay that."""
        saving = moves * (self.move_work - move_work(self.piece, self.settings, True))
        return replace(
            self, fused=self.fused or (self.piece.compiles and (saving > COMPILING_WORK or not self.piece.base.on_cpu))
        )

    def on_base(self, base: Any) -> "Chains":
        return replace(self, piece=replace(self.piece, base=base))

    def from_pool(self, rng: Rng) -> Lanes:
        picked = rng.integers(len(self.pool.z), size=self.lanes)
        return fresh_lanes(Points(*(column[picked] for column in self.pool)))

    def run(
        self, run: Runner, task: Callable[[int], Task], indices: range, finish: Callable[[Runner, int, Lanes], Outcome]
    ) -> Iterator[Outcome]:
        """finish(runner, i, lanes) for each index, in order, once the lanes of task(i) have carried out its orders."""

        def counted(alone: Runner, index: int, found: tuple[Lanes, Any]) -> Outcome:
            moves = len(found[0].leader) * int(found[1])
            alone.charge(int(moves * self.settings.gradients), moves * self.move_work)
            return finish(alone, index, found[0])

        if self.fused:
            assert isinstance(self.piece.transport, LowRank)
            shared = self.piece, self.piece.transport.for_forces(), *_typed((self.settings, self.pool))
            return run.blocks(fused_chains, self.piece.base.graph, shared, lambda i: _typed(task(i)), indices, counted)
        latent = Latent(run, self.piece)

        def on_host(alone: Runner, index: int) -> Outcome:
            lanes, key, orders = task(index)
            engine, rng = _OnHost(latent.on(alone)), np.random.default_rng(key)
            return finish(alone, index, advance(engine, lanes, rng, self.settings, self.pool, orders)[0])

        return run.jobs(on_host, indices)

    def advanced(self, run: Runner, rng: Rng, groups: Sequence[Lanes], orders: Orders) -> list[Lanes]:
        seed = Seed.drawn_from(rng)
        return list(
            self.run(
                run,
                lambda n: Task(groups[n], seed.child(n).key(), orders),
                range(len(groups)),
                lambda _, __, lanes: lanes,
            )
        )


def plain_orders(lanes: int, moves: int) -> Orders:
    return Orders(moves, 0, 0, np.zeros(lanes))


def points_at(latent: Latent, z: Host) -> Points:
    values, gradients = latent.scores(z)
    return Points(z, values, gradients + z)


def _typed(tree: PyTree) -> PyTree:
    """So that one compiled program serves every call."""
    kinds = {"f": precision(), "i": np.dtype(np.int32), "u": np.dtype(np.uint32)}
    return jax.tree.map(lambda leaf: np.asarray(leaf, kinds[np.asarray(leaf).dtype.kind]), tree)
