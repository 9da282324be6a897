"""The hot loop: one compiled block of proposals, which the survey, the checks and both methods all share."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxiid.execution.node import Host, precision
from jaxiid.execution.runner import Runner
from jaxiid.execution.seeds import Seed
from jaxiid.latent.density import Piece, power_of_two
from jaxiid.shells.geometry import Table, propose

Outcome = TypeVar("Outcome")

ANY_SHELL = -1
PROPOSAL_WORK = 300  # rough nanoseconds of picking a shell and a radius, and of tallying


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


def block_size(piece: Piece) -> int:
    """About 20 ms of work, within a bound on memory. It shapes the random streams, so it ignores the core count."""
    if piece.base.on_cpu:
        return power_of_two(min(2e7 / piece.work, 2**19 / piece.base.dim), 128 if piece.base.dim < 2**13 else 32, 2**15)
    return power_of_two(min(1e10 / piece.work, 2**24 / piece.base.dim), 1024, 2**19)


def propose_block(shared: tuple[Piece, Table], task: Task) -> Block:
    piece, table = shared
    z, shell, log_shape, uniform = propose(table, task.key, task.shell, piece.base.dim)
    z *= task.sign
    log_density, x, value = piece.evaluate(z)
    return Block(z, x, shell, log_density - log_shape, value, uniform)


def run_blocks(
    run: Runner,
    piece: Piece,
    table: Table,
    task: Callable[[int], Task],
    indices: range,
    finish: Callable[[int, Block], Outcome],
) -> Iterator[Outcome]:
    """finish(i, block) for each index, in order. It runs beside the block, so only what it keeps has to travel."""

    def typed(index: int) -> Task:
        key, shell, sign = task(index)
        return Task(key, shell.astype(np.int32), precision().type(sign))

    def counted(alone: Runner, index: int, block: Block) -> Outcome:
        alone.charge(len(block.shell))
        alone.ledger.note_nans(block.x, block.value)
        return finish(index, block)

    return run.blocks(propose_block, piece.base.graph, (piece, table), typed, indices, counted)


def run_in_shells(
    run: Runner,
    piece: Piece,
    table: Table,
    size: int,
    seed: Seed,
    counts: Host,
    finish: Callable[[int, Block], Outcome],
    mirrored: bool = False,
) -> Iterator[Outcome]:
    """counts[j] points from each shell j in turn, cut into blocks; if `mirrored`, each block twice."""
    ends, copies = np.cumsum(counts), 1 + mirrored

    def task(index: int) -> Task:
        number, mirror = divmod(index, copies)
        shell = np.searchsorted(ends, np.arange(number * size, (number + 1) * size), side="right")
        return Task(seed.child(number).key(), np.minimum(shell, len(counts) - 1), 1 - 2 * mirror)

    def trimmed(index: int, block: Block) -> Outcome:
        return finish(index, Block(*(column[: ends[-1] - index // copies * size] for column in block)))

    return run_blocks(run, piece, table, task, range(-(-int(ends[-1]) // size) * copies), trimmed)
