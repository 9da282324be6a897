"""Blocks of proposals, which the survey, the checks and both methods all share.

A fused block is one compiled program. Compiling it takes seconds, so on a CPU a short run is quicker in NumPy, around
the density's own program.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxiid.execution import Host, PyTree, Runner, Seed
from jaxiid.latent import Piece, power_of_two, proposal_work
from jaxiid.latent.cost import HOST_AXIS_WORK
from jaxiid.latent.effort import EXPENSIVE
from jaxiid.rounds import Latent
from jaxiid.rounds.batching import block_rows
from jaxiid.rounds.engines import beside, fetched, played
from jaxiid.rounds.propose import Block, Table, propose

Outcome = TypeVar("Outcome")

HOST_WORK = 500  # that NumPy adds to a proposal


class Task(NamedTuple):
    key: Host
    shell: Host
    sign: float = 1.0  # -1 gives the mirror image of the block with the same key


class Blocking(NamedTuple):
    """It shapes the random streams, so it ignores the count of cores, devices and ranks."""

    size: int
    fused: bool


def blocking(piece: Piece, proposals: float, shells: int = 1) -> Blocking:
    """For about so many proposals in all: blocks of about 20 ms of work, within a bound on memory."""
    base, transport = piece.base, piece.transport
    if piece.in_pieces:  # fusing saves only a few calls, so it is done only where compiling is free
        return Blocking(min(block_rows(base), power_of_two(2**25 / shells, 256, 2**25)), piece.always_fused)
    saving = proposals * (HOST_WORK + HOST_AXIS_WORK * base.dim + transport.fusing_saves)
    repays = saving > 0.75 * piece.compiling * max(1, base.work / EXPENSIVE)
    fused = piece.compiles and (repays or not transport.runs_on_host)
    least, most = 128 if base.dim < 2**13 else 32, 2**15 if fused else 2**12
    return Blocking(power_of_two(min(2e7 / piece.work, 2**19 / base.dim), least, most), fused)


def _take(rows: Any, columns: PyTree) -> PyTree:
    return jax.tree.map(lambda column: column[rows], columns)


def rows_of(rows: Host, *columns: Any) -> list[Host]:
    """On the host. The first column is of points. A device sends them an eighth at a time, so one program serves."""
    if isinstance(columns[0], np.ndarray):
        return [column.take(rows, axis=0) for column in columns]
    size, dim = columns[0].shape
    parts = np.resize(np.r_[rows, 0].astype(np.int32), (max(1, -(-8 * len(rows) // size)), size // 8))
    found = fetched([beside(_take, dim, part, columns) for part in parts])
    return [np.concatenate(column)[: len(rows)] for column in zip(*found, strict=True)]


def run_blocks(
    run: Runner,
    piece: Piece,
    table: Table,
    blocks: Blocking,
    task: Callable[[int], Task],
    indices: range,
    finish: Callable[[int, Block], Outcome],
) -> Iterator[Outcome]:
    """finish(i, block) for each index, in order. It runs beside the block, which may still lie on the device."""
    compiled = blocks.fused or piece.in_pieces

    def job(alone: Runner, index: int) -> Outcome:
        (key, shell, sign), latent = task(index), Latent(alone, piece)
        block, odd = played(latent, blocks.fused, propose, table, piece.base.home, shell, sign, key=key)
        alone.charge(len(shell) * compiled, len(shell) * compiled * proposal_work(piece))
        if len(rows := np.flatnonzero(odd)):
            x, values, members = rows_of(rows, block.x, block.value, block.members)
            alone.ledger.note_nans(x, values)
            if compiled and len(phantoms := rows[latent.phantoms(x, values, members)]):
                (log_ratio := np.array(block.log_ratio))[phantoms] = -np.inf
                block = block._replace(log_ratio=log_ratio)
        return finish(index, block)

    return run.jobs(job, indices)


def run_in_shells(
    run: Runner,
    piece: Piece,
    table: Table,
    blocks: Blocking,
    seed: Seed,
    counts: Host,
    finish: Callable[[Block, int], Outcome],
    mirrored: bool = False,
) -> Iterator[Outcome]:
    """counts[j] points from each shell j in turn, cut into blocks; if `mirrored`, each block twice.

    `finish` is told how many of a block's points are wanted.
    """
    ends, copies, size = np.cumsum(counts), 1 + mirrored, blocks.size

    def task(index: int) -> Task:
        number, mirror = divmod(index, copies)
        shell = np.searchsorted(ends, np.arange(number * size, (number + 1) * size), side="right")
        return Task(seed.child(number).key(), np.minimum(shell, len(counts) - 1), 1.0 - 2 * mirror)

    def trimmed(index: int, block: Block) -> Outcome:
        return finish(block, min(size, int(ends[-1]) - index // copies * size))

    return run_blocks(run, piece, table, blocks, task, range(-(-int(ends[-1]) // size) * copies), trimmed)
