"""Draws in the order in which they were proposed."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxiid.execution.node import Host
from jaxiid.execution.seeds import Seed

Decode: TypeAlias = Callable[[Host, Seed], tuple[Host, Host | float]]
DISCRETE = 2**31  # the branch of a job's seed that draws discrete sites


class Draws(NamedTuple):
    """Each field has one row for each draw."""

    rows: Host  # the flat parameters, on their natural scale
    log_density: Host
    evaluations: Host  # that this draw took
    chained: Host  # whether a residual chain made it

    @classmethod
    def decoded(cls, decode: Decode, seed: Seed, x: Host, value: Host, evaluations: Host, chained: Host) -> "Draws":
        rows, log_det = decode(x, seed.child(DISCRETE))
        return cls(rows, value - log_det, evaluations, chained)

    def take(self, which: slice | Host) -> "Draws":
        return Draws(*(column[which] for column in self))

    @classmethod
    def joined(cls, parts: list["Draws"]) -> "Draws":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


def interleave(streams: list[Iterator[Draws]], log_rates: Host, by_proposal: bool, seed: Seed) -> Iterator[Draws]:
    """Merge endless streams as if each attempt had picked its mode at random, in proportion to the rates.

    The attempts of each stream arrive as a Poisson process, and draws are taken in order of arrival. An attempt is
    a proposal if `by_proposal`, and a whole draw otherwise.
    """
    if len(streams) == 1:
        yield from streams[0]
        return
    rates, rngs = np.exp(log_rates - log_rates.max()), [seed.child(n).rng() for n in range(len(streams))]
    waiting: dict[int, tuple[Draws, Host]] = {}
    clocks = np.zeros(len(streams))
    while True:
        for n, stream in enumerate(streams):
            while n not in waiting or not len(waiting[n][1]):
                draws = next(stream)
                attempts = draws.evaluations if by_proposal else np.ones(len(draws.rows))
                times = clocks[n] + np.cumsum(rngs[n].standard_gamma(attempts)) / rates[n]
                waiting[n], clocks[n] = (draws, times), times.max(initial=clocks[n])
        # Nothing that is still to come can arrive before the earliest clock.
        ready, arrivals = [], []
        for n, (draws, times) in waiting.items():
            count = np.searchsorted(times, clocks.min(), side="right")
            ready.append(draws.take(slice(count)))
            arrivals.append(times[:count])
            waiting[n] = draws.take(slice(count, None)), times[count:]
        yield Draws.joined(ready).take(np.argsort(np.concatenate(arrivals), kind="stable"))
