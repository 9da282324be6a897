"""Draws in the order in which they were proposed."""

from collections.abc import Iterator

import numpy as np

from jaxiid.endings.source import Draws
from jaxiid.execution import Host, Seed


def interleave(
    streams: list[Iterator[tuple[Draws, Host]]], log_rates: Host, seed: Seed
) -> Iterator[tuple[Host, list[Draws]]]:
    """Merge endless streams of draws, each with its count of attempts, as if each attempt had picked one by the rates.

    The attempts of a stream arrive as a Poisson process, and draws are taken in order of arrival. Each turn gives the
    stream of each of the next draws, and those draws by stream.
    """
    if len(streams) == 1:
        yield from ((np.zeros(len(attempts), np.int32), [draws]) for draws, attempts in streams[0])
        return
    rates, rngs = np.exp(log_rates - log_rates.max()), [seed.child(n).rng() for n in range(len(streams))]
    waiting: dict[int, tuple[Draws, Host]] = {}
    clocks = np.zeros(len(streams))
    while True:
        for n, stream in enumerate(streams):
            while n not in waiting or not len(waiting[n][1]):
                draws, attempts = next(stream)
                times = clocks[n] + np.cumsum(rngs[n].standard_gamma(attempts)) / rates[n]
                waiting[n], clocks[n] = (draws, times), times.max(initial=clocks[n])
        # Nothing that is still to come can arrive before the earliest clock.
        ready, arrivals = [], []
        for n, (draws, times) in waiting.items():
            count = np.searchsorted(times, clocks.min(), side="right")
            ready.append(draws.take(slice(count)))
            arrivals.append(times[:count])
            waiting[n] = draws.take(slice(count, None)), times[count:]
        owners = np.repeat(np.arange(len(streams)), list(map(len, arrivals)))
        yield owners[np.argsort(np.concatenate(arrivals), kind="stable")], ready
