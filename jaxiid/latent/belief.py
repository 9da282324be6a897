"""Which values of the density can be believed. Far from the mass, a height may be nothing but rounding.

A difference of two log-gammas is noise of thousands where a shape is e⁴⁰, and a search would take its highest luck for
a peak. Such a value counts as zero density.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxiid.execution import Host, Node, precision
from jaxiid.models.graph import Traced

NOISE = 10.0  # in logs. A true peak bends so much over these few steps only if floats cannot resolve it
WIDER = 10  # in logs: by which far mass may be wider along each axis on which it lies far, and so lie lower
PAIRS = 8  # of neighbours in a round, since coarse values often agree by chance
_ULPS = np.r_[-12:-1, 2:13]


def resolution(values: Any) -> Any:
    """Differences of log-densities smaller than this may be rounding."""
    return 8 * float(np.finfo(precision()).eps) * abs(values)


@dataclass(frozen=True, eq=False)
class Home(Node):
    """The box, in free coordinates, around the mass that is known. Inside it, values are taken on trust."""

    lower: Any
    upper: Any
    floor: Any  # so are lower values than this, which can mislead nobody

    @classmethod
    def everywhere(cls, dim: int) -> "Home":
        return cls(np.full(dim, -np.inf), np.full(dim, np.inf), np.array(-np.inf))

    @classmethod
    def around(cls, centres: Host, reach: Host | float, height: Any) -> "Home":
        """Points, a row each."""
        return cls((centres - reach).min(axis=0), (centres + reach).max(axis=0), np.array(height - 30, float))

    def widened(self, x: Host) -> "Home":
        """Over the mass of which these are points."""
        centre = np.median(x, axis=0)
        reach = 15 * np.median(abs(x - centre), axis=0)
        return Home(np.fmin(self.lower, centre - reach), np.fmax(self.upper, centre + reach), self.floor)

    def beyond(self, x: Any) -> Any:
        """For each row, how many coordinates lie outside."""
        return ((x < self.lower) | (x > self.upper)) @ np.ones(x.shape[1], np.float32)

    def doubts(self, x: Any, values: Any) -> Any:
        """A mask of the values that are not taken on trust."""
        return ((far := self.beyond(x)) > 0) & (values > self.floor - WIDER * far) & (values < np.inf)


def noisy(x: Host, values: Host, evaluate: Callable[[Host], Host], density: Traced | None = None) -> Host:
    """The rows whose values are noise. What happens inside a loop, or outside JAX, only their neighbours show."""
    rows, eps, rng = np.arange(len(x)), np.finfo(precision()).eps, np.random.default_rng(0)
    found = [rows[:0]]
    if density and density.graph.rounding:
        found = [_computed(x, values, density)]
        rows = np.setdiff1d(rows, found[0]) if density.graph.loops else rows[:0]
    while len(rows):  # the others are tried again for as long as any is unmasked
        count = -(-PAIRS // len(rows))
        steps = eps * _ULPS[rng.integers(len(_ULPS), size=(count, *x[rows].shape))] * x[rows]
        ahead, behind = evaluate(np.concatenate([*(x[rows] + steps), *(x[rows] - steps)])).reshape(2, count, -1)
        bends = np.nan_to_num(abs(ahead + behind - 2 * values[rows]), posinf=0.0)  # a wall is no noise
        bent = (bends > NOISE + 32 * eps * abs(values[rows])).any(axis=0)
        found.append(rows[bent])
        rows = rows[~bent] if bent.any() else rows[:0]
    return np.concatenate(found)


def _computed(x: Host, values: Host, density: Traced) -> Host:
    """If the highest, the furthest and a few others are sound, the rest are too, until they stand out in turn."""

    def fails(row: Any) -> bool:
        return not density.rounding_error(x[row], values[row]) <= NOISE + 4 * resolution(values[row])

    rows = np.arange(len(x))
    return rows[list(map(fails, rows))] if any(map(fails, {values.argmax(), 0, len(x) // 2, len(x) - 1})) else rows[:0]
