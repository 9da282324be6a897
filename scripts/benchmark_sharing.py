"""How much of a call on one core could be shared out, and how often it waits for the device."""

import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from jaxiid.execution import compilation, threads
from jaxiid.execution.runner import Runner


def shares(call: Callable[[], Any]) -> dict[str, float]:
    """Ranks can share every job that has a fellow. Threads can share only what such jobs set aside."""
    totals: Counter[str] = Counter()
    on_threads = Runner._on_threads

    class Turn:
        def release(self) -> None:
            totals["threads"] -= time.perf_counter()

        def acquire(self) -> None:
            totals["threads"] += time.perf_counter()

    def timed_jobs(self: Runner, job: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
        def timed(item: Any) -> Any:
            threads._held.turn, began = Turn(), time.perf_counter()
            outcome = job(item)
            threads._held.turn, totals["ranks"] = None, totals["ranks"] + time.perf_counter() - began
            return outcome

        return on_threads(self, timed if len(items) > 1 and not getattr(threads._held, "turn", None) else job, items)

    def keep_counted(programs: compilation.Programs, key: Any, program: Callable[..., Any]) -> None:
        dict.__setitem__(programs, key, lambda *given: (totals.update(["waits"]), program(*given))[1])

    Runner._on_threads, compilation.Programs.__setitem__ = timed_jobs, keep_counted
    Runner.width = 8  # so that evaluations are cut into jobs, as on a laptop
    began = time.perf_counter()
    call()
    whole = time.perf_counter() - began
    return {"waits": totals["waits"], "threads": totals["threads"] / whole, "ranks": totals["ranks"] / whole}
