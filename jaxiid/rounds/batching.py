"""How many rows a program takes, and how one of a fixed shape runs on any number of them.

A *batch* of rows is evaluated together, a *call* loops over a few batches, and a *job* makes a few calls. Each row
stays in the same batch however many jobs there are, so no result depends on the cores.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxiid.execution import Host, Runner, precision, representable
from jaxiid.execution.threads import aside
from jaxiid.latent.cost import CALL_WORK, HOST_AXIS_WORK
from jaxiid.latent.density import Base, Piece, power_of_two

JOB_WORK = 4e6, 1e8  # rough nanoseconds that are worth handing to a thread, and that keep Ctrl-C prompt
HOST_ROWS = 10  # a host density returns to the interpreter after each row, so only slow rows gain from overlapping
BATCH_WORK = 1e6  # of the points that a CPU evaluates together, padding included
LOOPED_BATCH_WORK = 4e6  # each turn of a loop has an overhead, however few the points
LEAST_BATCH = 8  # a point of a smaller batch takes two to four times as long
SMALL_BATCH, CALL_NUMBERS = 32, 2**15  # one call loops over several such batches, with up to so many numbers in all


def chain_rows(base: Base) -> int:
    """Of a course that fixes them: within a bound on memory, and on the time of one call."""
    return min(base.course.chains, power_of_two(min(2**23 / base.dim, JOB_WORK[1] / base.work), 32, 2**20))


def block_rows(base: Base) -> int:
    """Likewise, for proposals."""
    return min(base.course.block, 8 * chain_rows(base))


def batch_rows(base: Base) -> int:
    if base.course.rows:
        return base.lanes
    least = LEAST_BATCH if base.lanes == 1 else min(LEAST_BATCH, base.lanes)
    work = LOOPED_BATCH_WORK if base.graph.loops else BATCH_WORK
    return power_of_two(work / base.work, least, 256 if base.work < 600 else SMALL_BATCH)


class Batching:
    """`batch` and `call` are counts of rows, for about `count` in all."""

    def __init__(self, base: Base, count: int, scored: bool) -> None:
        self._base, self.batch = base, batch_rows(base)
        if base.course.rows:
            sizes = [chain_rows(base), *[block_rows(base)] * (not scored)]
            self.call = max([min(base.course.rows, sizes[0]), *(size for size in sizes if count > size // 4)])
            self.batch = min(self.batch, self.call)
        else:
            looped = self.batch <= SMALL_BATCH and base.lanes > 1
            self.call = power_of_two(CALL_NUMBERS / base.dim, self.batch, 8 * self.batch) if looped else self.batch

    def map(
        self, run: Runner, piece: Piece, program: Callable[[Runner, Host], Any], z: Host, counted: bool
    ) -> list[Host]:
        """The arrays that `program` gives for all the rows of z. If `counted`, each row is an evaluation."""
        base, count, batch = self._base, len(z), self.batch
        any_shape = base.on_host and piece.transport.runs_on_host
        rows = count if any_shape else max(1, -(-count // batch)) * batch
        on_host = CALL_WORK * -(-rows // self.call) + count * HOST_AXIS_WORK * base.dim
        run.charge(count * counted, on_host + rows * base.gradient_work)
        # Two jobs for each worker even out their times.
        least, most = (max(1, int(work // (batch * piece.work))) for work in JOB_WORK)
        size, shaped = (batch * least, representable) if any_shape else (self.call, self._padded)
        step = batch * min(max(least, -(-rows // batch) // (2 * run.width - 1)), most)
        step = max(size, step - step % size) if step > size or base.course.rows else step

        def job(alone: Runner, start: int) -> list[Any]:
            mine = z[start : start + step]
            calls = [mine[first : first + size] for first in range(0, max(len(mine), 1), size)]
            with aside((HOST_ROWS if base.on_host else len(mine)) * base.graph.gradient_work):
                started = [(program(alone, shaped(some)), len(some)) for some in calls]  # XLA runs one meanwhile
                return [[np.asarray(array)[:count] for array in arrays] for arrays, count in started]

        shared = count > step or (run.ranks and base.course.resident)  # two GPUs may round the same call differently
        outputs = run.jobs(job, range(0, max(count, 1), step)) if shared else [job(run, 0)]
        parts = [part for group in outputs for part in group]
        return [np.concatenate(column, dtype=float) for column in zip(*parts, strict=True)]

    def _padded(self, rows: Host) -> Host:
        """Whole batches of NaN are skipped. Within one, a true point is the cheapest and safest padding."""
        count, full = len(rows), np.empty((self.call, rows.shape[1]), precision())
        full[:count], full[count:] = rows, np.nan
        if count and self._base.lanes > 1 and not self._base.on_host:
            full[count : -(-count // self.batch) * self.batch] = rows[0]
        return full
