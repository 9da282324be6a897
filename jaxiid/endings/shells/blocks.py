"""The hot loop: one block of proposals, which the survey, the checks and both methods all share.

A fused block is one compiled program. Compiling it takes seconds, so on a CPU a short run is quicker in NumPy, around
the density's own program.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxiid.endings.shells.geometry import Proposals, Table, propose, propose_on_host
from jaxiid.execution import Host, Runner, Seed, precision
from jaxiid.latent import Latent
from jaxiid.latent.cost import COMPILING_WORK, HOST_AXIS_WORK, PROPOSAL_WORK
from jaxiid.latent.density import Evaluated, Piece, power_of_two
from jaxiid.latent.effort import EXPENSIVE

Outcome = TypeVar("Outcome")

ANY_SHELL = -1  # in a task: pick one by the envelope's mass
HOST_WORK = 500  # that NumPy adds to a proposal


class Block(NamedTuple):
    z: Any
    x: Any
    shell: Any
    log_ratio: Any  # of the latent density to the shell's shape
    value: Any  # of the model's density
    uniform: Any


class Task(NamedTuple):
    key: Host
    shell: Host
    sign: Any = 1.0  # -1 gives the mirror image of the block with the same key


class Blocking(NamedTuple):
    """It shapes the random streams, so it ignores the count of cores, devices and ranks."""

    size: int
    fused: bool


def blocking(piece: Piece, proposals: float) -> Blocking:
    """For about so many proposals in all: blocks of about 20 ms of work, within a bound on memory."""
    base, transport = piece.base, piece.transport
    saving = proposals * (HOST_WORK + HOST_AXIS_WORK * base.dim + transport.fusing_saves)
    repays = saving > 0.75 * COMPILING_WORK * (1 + transport.learned) * max(1, base.work / EXPENSIVE)
    fused = piece.compiles and (repays or not (base.on_cpu and transport.runs_on_host))
    if fused and not base.on_cpu:
        return Blocking(power_of_two(min(1e10 / piece.work, 2**24 / base.dim), 1024, 2**19), fused)
    least, most = 128 if base.dim < 2**13 else 32, 2**15 if fused else 2**12
    return Blocking(power_of_two(min(2e7 / piece.work, 2**19 / base.dim), least, most), fused)


def _block(proposals: Proposals, sign: Any, evaluate: Callable[[Any], Evaluated]) -> Block:
    z = proposals.z * sign
    log_density, x, value = evaluate(z)
    return Block(z, x, proposals.shell, log_density - proposals.log_shape, value, proposals.uniform)


def propose_block(shared: tuple[Piece, Table], task: Task) -> Block:
    """The fused form."""
    piece, table = shared
    return _block(propose(table, task.key, task.shell, piece.base.dim), task.sign, piece.evaluate)


def run_blocks(
    run: Runner,
    piece: Piece,
    table: Table,
    blocks: Blocking,
    task: Callable[[int], Task],
    indices: range,
    finish: Callable[[int, Block], Outcome],
) -> Iterator[Outcome]:
    """finish(i, block) for each index, in order. It runs beside the block, so only what it keeps has to travel."""

    def typed(index: int) -> Task:
        key, shell, sign = task(index)
        return Task(key, shell.astype(np.int32), precision().type(sign))

    def counted(alone: Runner, index: int, block: Block) -> Outcome:
        alone.charge(count := len(block.shell) * blocks.fused, count * (piece.work + PROPOSAL_WORK))
        alone.ledger.note_nans(block.x, block.value)
        if blocks.fused and len(rows := Latent(alone, piece).phantoms(block.x, block.value)):
            block = block._replace(log_ratio=np.where(np.isin(np.arange(count), rows), -np.inf, block.log_ratio))
        return finish(index, block)

    if blocks.fused:
        return run.blocks(propose_block, piece.base.graph, (piece, table), typed, indices, counted)
    latent = Latent(run, piece)

    def on_host(alone: Runner, index: int) -> Outcome:
        key, shell, sign = typed(index)
        proposals = propose_on_host(table, key, shell, latent.dim)
        return counted(alone, index, _block(proposals, sign, latent.on(alone).evaluate))

    return run.jobs(on_host, indices)


def run_in_shells(
    run: Runner,
    piece: Piece,
    table: Table,
    blocks: Blocking,
    seed: Seed,
    counts: Host,
    finish: Callable[[int, Block], Outcome],
    mirrored: bool = False,
) -> Iterator[Outcome]:
    """counts[j] points from each shell j in turn, cut into blocks; if `mirrored`, each block twice."""
    ends, copies, size = np.cumsum(counts), 1 + mirrored, blocks.size

    def task(index: int) -> Task:
        number, mirror = divmod(index, copies)
        shell = np.searchsorted(ends, np.arange(number * size, (number + 1) * size), side="right")
        return Task(seed.child(number).key(), np.minimum(shell, len(counts) - 1), 1 - 2 * mirror)

    def trimmed(index: int, block: Block) -> Outcome:
        return finish(index, Block(*(column[: ends[-1] - index // copies * size] for column in block)))

    return run_blocks(run, piece, table, blocks, task, range(-(-int(ends[-1]) // size) * copies), trimmed)
