"""Two ways to run the kernel: in NumPy around the density's own program, or fused with the density into one."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxiid.chains.hubs import advance_in_turns
from jaxiid.chains.kernel import Lanes, Noise, OnHost, Orders, Points, Settings, advance, fresh_lanes
from jaxiid.execution import Host, PyTree, Rng, Seed, precision
from jaxiid.execution.normals import normals, open_unit
from jaxiid.execution.runner import Outcome, Runner
from jaxiid.latent import Latent, Piece, power_of_two
from jaxiid.latent.cost import CALL_WORK, COMPILING_WORK, move_work
from jaxiid.maps import Transport


class Fused:
    """A leap asks only for the gradient, so XLA leaves out what only the value needs, such as most logs."""

    xp, repeat = jnp, staticmethod(jax.lax.while_loop)

    def __init__(self, piece: Piece, for_forces: Transport) -> None:
        self._piece, self._forces = piece, piece.through(for_forces)

    def noise(self, key: jax.Array, shape: tuple[int, int]) -> tuple[jax.Array, Noise]:
        count, dim = shape
        threefry = jax.lax.RandomAlgorithm.RNG_THREE_FRY
        key, words = jax.lax.rng_bit_generator(key, (count * (dim + 5),), jnp.uint32, threefry)
        few, many = words[: 5 * count].reshape(5, count), words[5 * count :].reshape(shape)
        return key, Noise(normals(many, few[4][:, None]).astype(precision()), open_unit(few[:4], precision()))

    def gradient(self, z: jax.Array) -> tuple[jax.Array, jax.Array]:
        gradient = self._forces.score(z)[1]
        return jnp.where(jnp.isfinite(gradient), gradient, 0.0), z[:, 0]

    def value(self, z: jax.Array, known: jax.Array) -> jax.Array:
        return self._piece.evaluate(z).log_density


class Task(NamedTuple):
    lanes: Lanes
    key: Host
    orders: Orders


def fused_chains(shared: tuple[Piece, Transport, Settings], task: Task) -> Lanes:
    piece, for_forces, settings = shared
    return advance(Fused(piece, for_forces), task.lanes, task.key, settings, task.orders)


def lane_count(piece: Piece) -> int:
    """It shapes the random streams, so it ignores the count of cores, devices and ranks."""
    if not piece.base.on_cpu:
        return power_of_two(2**24 / piece.base.dim, 32, 4096)
    if piece.compiles and not piece.transport.hub_count:  # enough to hide the calls, and within the cache
        return power_of_two(min(2**15 / piece.base.dim, 2e6 / piece.base.work), 32, 128)
    # These stay in NumPy, whose overhead should be a small part of a move.
    return power_of_two(8 * (3 * CALL_WORK + piece.transport.work_on_host(0)) / piece.work, 32, 256)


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
        settings = self.settings
        return move_work(self.piece, settings.gradients, settings.transitions, self.lanes, self.fused)

    def fused_for(self, moves: float) -> "Chains":
        """Fused, if so many moves of single chains repay that."""
        fused = replace(self, fused=True)
        repays = moves * (self.move_work - fused.move_work) > COMPILING_WORK or not self.piece.base.on_cpu
        return fused if repays and self.piece.compiles and not self.settings.turn else self

    def on_base(self, base: Any) -> "Chains":
        return replace(self, piece=replace(self.piece, base=base))

    def picked(self, rng: Rng, count: int) -> Points:
        return self.pool.take(rng.integers(len(self.pool.z), size=count))

    def from_pool(self, rng: Rng) -> Lanes:
        return fresh_lanes(self.picked(rng, self.lanes))

    def run(
        self, run: Runner, task: Callable[[int], Task], indices: range, finish: Callable[[Runner, int, Lanes], Outcome]
    ) -> Iterator[Outcome]:
        """finish(runner, i, lanes) for each index, in order, once the lanes of task(i) have carried out its orders."""

        def counted(alone: Runner, index: int, lanes: Lanes) -> Outcome:
            moves = len(lanes.leader) * int(lanes.moves)
            alone.charge(int(moves * self.settings.gradients), moves * self.move_work)
            return finish(alone, index, lanes)

        if self.fused:
            shared = self.piece, self.piece.transport.for_forces(), typed(self.settings)
            return run.blocks(fused_chains, self.piece.base.graph, shared, lambda i: typed(task(i)), indices, counted)
        latent = Latent(run, self.piece)

        def on_host(alone: Runner, index: int) -> Outcome:
            (lanes, key, orders), own = task(index), latent.on(alone)
            kernel = partial(advance_in_turns, own) if self.settings.turn else partial(advance, OnHost(own.scores))
            return finish(alone, index, kernel(lanes, np.random.default_rng(key), self.settings, orders))

        return run.jobs(on_host, indices)

    def advanced(self, run: Runner, rng: Rng, groups: Sequence[Lanes], moves: int, pace: Any = 0.0) -> list[Lanes]:
        seed = Seed.drawn_from(rng)

        def task(n: int) -> Task:
            return Task(groups[n], seed.child(n).key(), Orders(moves, np.zeros(len(groups[n].leader)) + pace))

        return list(self.run(run, task, range(len(groups)), lambda _, __, lanes: lanes))


def points_at(latent: Latent, z: Host) -> Points:
    values, gradients = latent.scores(z)
    return Points(z, values, gradients + z)


def typed(tree: PyTree) -> PyTree:
    """So that one compiled program serves every call."""
    kinds = {"f": precision(), "i": np.dtype(np.int32), "u": np.dtype(np.uint32), "b": np.dtype(bool)}
    return jax.tree.map(lambda leaf: np.asarray(leaf, kinds[np.asarray(leaf).dtype.kind]), tree)
