"""The threads of one call. They sleep between calls, since new ones would have to page in their memory again."""

import contextlib
import functools
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

import numpy as np

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

SPARE_THREADS = 1  # one that waits for its turn would leave its core idle
LONG_CALL = 2e5  # rough nanoseconds outside the interpreter that repay handing the turn to another thread

_held = threading.local()


@contextlib.contextmanager
def aside(work: float = np.inf) -> Iterator[None]:
    """Around a call that leaves the interpreter for so many nanoseconds. Another job may have the turn meanwhile."""
    turn = getattr(_held, "turn", None)
    if turn is None or work < LONG_CALL:
        yield
        return
    _held.turn = None
    turn.release()
    try:
        yield
    finally:
        turn.acquire()
        _held.turn = turn


class Threads:
    """Enough threads to keep `cores` busy. Their jobs take turns at Python, and overlap only what they set `aside`.

    Left to the interpreter, they would pass its lock at every small NumPy call, which costs more than the call. Only
    `wide` jobs, whose arrays are large, run side by side throughout.
    """

    def __init__(self, cores: int) -> None:
        self.cores = cores
        self._pool = ThreadPoolExecutor(cores + SPARE_THREADS, thread_name_prefix="jaxiid")
        self._unfinished: set[Future[Any]] = set()
        self._turns = threading.Lock(), threading.Semaphore(cores)

    def _in_turn(self, job: Callable[[Item], Outcome], item: Item, wide: bool) -> Outcome:
        with self._turns[wide]:
            _held.turn = self._turns[wide]
            try:
                return job(item)
            finally:
                _held.turn = None

    def start(self, work: Callable[..., Outcome], *arguments: Any) -> Future[Outcome]:
        self._unfinished.add(future := self._pool.submit(work, *arguments))
        future.add_done_callback(self._unfinished.discard)
        return future

    def map(self, job: Callable[[Item], Outcome], items: Sequence[Item], wide: bool) -> Iterator[Outcome]:
        """In order, and a bounded number ahead of the reader."""
        waiting: deque[Future[Outcome]] = deque()
        try:
            for item in items:
                waiting.append(self.start(self._in_turn, job, item, wide))
                if len(waiting) > 2 * (self.cores + SPARE_THREADS):
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()
        finally:
            for future in waiting:
                future.cancel()

    def settle(self) -> None:
        """Drop the jobs that have not begun, and wait for the rest."""
        wait([future for future in self._unfinished.copy() if not future.cancel()])


_asleep: dict[int, Threads] = {}
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_asleep.clear)


@contextlib.contextmanager
def borrowed_threads(cores: int) -> Iterator[Threads]:
    """Calls that overlap never share threads, so none can wait for another. No job outlives its call."""
    threads = _asleep.pop(cores, None) or Threads(cores)
    try:
        yield threads
    finally:
        threads.settle()
        _asleep[cores] = threads


@functools.cache
def warm_allocator() -> None:
    """Free one large array, never touched. glibc then reuses a block's arrays, instead of paging in each afresh.

    It keeps freed memory in proportion to the largest array that it has seen freed, up to 32 MiB.
    """
    np.empty(2**25 - 2**17, np.uint8)
