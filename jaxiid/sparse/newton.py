"""The mode and curvature of the other parameters, given the hubs, by Newton's method on many points at once."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jaxiid.execution import STATIC, Array, Host, Node, module_of, precision, representable
from jaxiid.sparse.factor import Elimination, Factor

Scorer: TypeAlias = Callable[[Host], tuple[Host, Host]]  # from rows to their log-densities and gradients

NEWTON_STEPS = 3  # that a solve takes, as a rule
MAX_CUTS = 10  # of one step, each to a fifth
COLOURS_PER_STEP = 8  # gradients that a curvature must cost before it is kept for one more step
AT_ONCE = 2**20  # numbers in one batch of gradients


class Solution(NamedTuple):
    """At the last point that was evaluated. Points lie in columns."""

    point: Host
    value: Host
    entries: Host  # of the precision
    factor: Factor
    white: Host  # the gradient in whitened coordinates; its squared length is twice the gain still to come


@dataclass(frozen=True, eq=False)
class Partition(Node):
    """Which coordinates are hubs, and how to get the curvature of the rest from a few gradients.

    Coordinates of one colour are moved together. Differences, unlike derivatives of the gradient, need no program but
    the gradient's own, and no second derivative rules.
    """

    hubs: Array
    rest: Array  # in the order of elimination
    places: Array  # of each coordinate, among the hubs and then the rest
    elimination: Elimination
    colours: Array
    steps: Array
    moved: Array  # for each entry of the precision, the coordinate whose step shows it
    reads: Array  # and where among the gradients of all colours it shows
    count: int = field(metadata=STATIC)  # of colours

    def joined(self, hubs: Any, rest: Any) -> Any:
        return module_of(rest).concatenate([hubs, rest])[self.places]

    def scores(self, scorer: Scorer, hubs: Host, rests: Host) -> tuple[Host, Host]:
        """At several versions of the rest: values (versions, points), and gradients (versions, dim, points)."""
        x = np.empty((len(rests), hubs.shape[1], len(self.places)))
        x[..., self.hubs], x[..., self.rest] = hubs.T, rests.transpose(0, 2, 1)
        values, gradients = scorer(x.reshape(-1, x.shape[2]))
        return values.reshape(x.shape[:2]), gradients.reshape(x.shape).transpose(0, 2, 1)

    def _slopes(self, scorer: Scorer, hubs: Host, point: Host) -> tuple[Host, Host]:
        values, gradients = self.scores(scorer, hubs, point[None])
        return values[0], gradients[0, self.rest]

    def _entries(self, scorer: Scorer, hubs: Host, point: Host, slopes: Host) -> Host:
        stepped, which = representable(point + self.steps[:, None]), self.colours == np.arange(self.count)[:, None]
        parts = np.array_split(which, min(self.count, 1 + self.count * point.size // AT_ONCE))
        moved = [self.scores(scorer, hubs, np.where(part[:, :, None], stepped, point))[1] for part in parts]
        falls = slopes - np.concatenate(moved)[:, self.rest]
        return falls.reshape(-1, point.shape[1])[self.reads] / (stepped - point)[self.moved]

    def _ascend(self, scorer: Scorer, hubs: Host, at: tuple[Host, Host, Host], lanes: Host, step: Host) -> Host:
        """Move these columns of `at`, a point with its value and slopes, by as much of the step as rises. Which did?"""
        (point, value, slopes), eps, taken = at, np.finfo(precision()).eps, []
        for _ in range(MAX_CUTS):
            trial = representable(point[:, lanes] + step)
            new_value, new_slopes = self._slopes(scorer, hubs[:, lanes], trial)
            up = np.isfinite(new_value + new_slopes.sum(axis=0))
            up &= new_value >= value[lanes] - 8 * eps * abs(value[lanes])
            taken.append(done := lanes[up])
            point[:, done], value[done], slopes[:, done] = trial[:, up], new_value[up], new_slopes[:, up]
            lanes, step = lanes[~up], step[:, ~up] / 5
            if not len(lanes):
                break
        return np.concatenate(taken)

    def solve(self, scorer: Scorer, hubs: Host, start: Host, tolerance: float, limit: int) -> Solution:
        """Each column stops by itself, so its result does not depend on the others."""
        point, elimination = representable(start), self.elimination
        value, slopes = self._slopes(scorer, hubs, point)
        entries, moved = np.empty((len(self.reads), len(value))), np.arange(len(value))
        for number in range(1, limit + 1):
            entries[:, moved] = self._entries(scorer, hubs[:, moved], point[:, moved], slopes[:, moved])
            factor, risen = elimination.factor(entries[:, moved]), moved[:0]
            going = np.full(len(moved), number < limit)
            # Where the curvature takes many gradients, it serves for several steps.
            for _ in range(1 + min(self.count // COLOURS_PER_STEP, 3)):
                white = elimination.whiten(factor, slopes[:, moved])
                going &= (white**2).sum(axis=0) > tolerance
                if not going.any():
                    break
                step = elimination.colour(factor, white)[:, going]
                taken = self._ascend(scorer, hubs, (point, value, slopes), moved[going], step)
                going, risen = np.isin(moved, taken), np.union1d(risen, taken)
            if not len(risen):
                break
            moved = risen
        if len(moved) < len(value):
            factor = elimination.factor(entries)
            white = elimination.whiten(factor, slopes)
        return Solution(point, value, entries, factor, white)
