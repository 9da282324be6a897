"""Compare the density that is sampled with the user's own, one point at a time and by their library's route."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self

import numpy as np

from jaxiid.execution import Host, precision
from jaxiid.execution.compilation import programs_of
from jaxiid.models.graph import Traced
from jaxiid.models.indices import describe_stray, index_sites, is_write, spoiling, stray_indices

LEAST_POINTS, MOST_POINTS = 6, 64  # the least take in both ends of the density and of the widest tails
# How far two routes may differ by rounding, in logs and in proportion: about the tolerance in float64, and in float32
# a gap that the check on rounding would flag long before.
SLACK = {np.dtype(np.float64): (1e-3, 1e-9), np.dtype(np.float32): (0.1, 1e-4)}


def agree(ours: Any, theirs: Any) -> Any:
    """Of log-densities. NaN counts as zero density, as it does in the draws."""
    absolute, relative = SLACK[precision()]
    return np.isclose(np.fmax(ours, -np.inf), np.fmax(theirs, -np.inf), relative, absolute)


class Auditor(ABC):
    """A second route to the log-density, which holds the data as they were when it was made."""

    work: float  # rough nanoseconds for one point
    data: Any = ()  # the arrays that another data set would replace

    def given(self, data: Any) -> Self:
        other = copy.copy(self)
        other.data = data
        return other

    @abstractmethod
    def fault(self, x: Host, value: float) -> str | None:
        """What is wrong at these free coordinates, where the sampler found this log-density."""

    def notes(self) -> list[str]:
        """What it has seen so far that may be meant."""
        return []


def difference(library: str, names: Iterable[str], ours: float, theirs: float) -> str:
    return (
        f"jaxiid cannot represent this model faithfully: its log-density is {ours:.8g} where {library}'s own is "
        f"{theirs:.8g}. The difference lies in {', '.join(map(repr, names))}. Write that another way."
    )


def _batch_differs(_: Host, ours: float, theirs: float) -> str:
    return (
        f"The log-density is {ours:.8g} in a compiled batch, but {'NaN' if np.isnan(theirs) else f'{theirs:.8g}'} when "
        "called on that point alone. Make it a pure function, and use forms that rounding cannot upset."
    )


class TracedAuditor(Auditor):
    """Runs a traced function unoptimised, with any stray index spoilt.

    The function gives the log-density, whether that may be trusted, and then whether each of `rules` is broken.
    """

    def __init__(
        self, function: Traced, rules: Sequence[str] = (), explain: Callable[[Host, float, float], str] = _batch_differs
    ) -> None:
        self._graph, self.data, self._rules, self._explain = function.graph, function.data, rules, explain
        self.work = 10.0 * function.graph.work
        self._sites, self._dropped = index_sites(function.graph.jaxpr), dict[int, str]()
        self._programs = programs_of(function.graph)  # held, so that drawing compiles nothing

    def _verdict(self, x: Host, value: float) -> tuple[float, list[str]] | None:
        """If anything is amiss: the other log-density, and the rules that are broken."""
        watched = frozenset(range(len(self._sites))).difference(self._dropped)
        theirs, *flags = np.ravel(spoiling(Traced(self._graph, self.data), watched)(x))
        broken = [rule for rule, flag in zip(self._rules, flags[1:], strict=True) if flag]
        return (theirs, broken) if broken or not (agree(value, theirs) or flags[:1] == [0]) else None

    def fault(self, x: Host, value: float) -> str | None:
        if self._verdict(x, value) is None:
            return None
        for number in stray_indices(Traced(self._graph, self.data), x):
            if not is_write(self._sites[number]):
                return describe_stray(self._sites[number])
            self._dropped = self._dropped | {number: describe_stray(self._sites[number])}  # no other data set shares it
        if (verdict := self._verdict(x, value)) is None:
            return None
        return verdict[1][0] if verdict[1] else self._explain(x, value, verdict[0])

    def notes(self) -> list[str]:
        return list(dict.fromkeys(self._dropped.values()))


def extremes(x: Host, values: Host, affordable: float) -> Host:
    """The numbers of the rows to audit: the highest and lowest in density, the first, and those furthest out."""
    count = int(np.clip(affordable, LEAST_POINTS, MOST_POINTS))
    ends, axes = np.r_[x.argmin(axis=0), x.argmax(axis=0)], np.tile(np.arange(x.shape[1]), 2)
    reach = abs(x[ends, axes] - x.mean(axis=0)[axes]) / x.std(axis=0)[axes]
    order = np.r_[values.argmax(), values.argmin(), 0, ends[np.argsort(-reach, kind="stable")], : min(count, len(x))]
    return np.array(list(dict.fromkeys(order.tolist()))[:count])
