"""The mode and curvature of the other parameters, given the hubs, by Newton's method: a climb in every lane."""

from collections.abc import Callable
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jaxiid.execution import STATIC, Array, Host, Node, module_of, precision, representable
from jaxiid.latent.belief import resolution
from jaxiid.rounds.engines import Engine, OnHost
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

    def in_turns(self, each: int) -> Array:
        """Masks of the coordinates that move together: (turns, colours, rest), with so many colours in `each`."""
        return (self.colours == np.arange(-(-self.count // each) * each)[:, None]).reshape(-1, each, len(self.rest))

    def solve(self, scorer: Scorer, hubs: Host, start: Host, tolerance: float, limit: int) -> Solution:
        """In NumPy."""
        on, masks = OnHost(SimpleNamespace(scores=scorer)), self.in_turns(np.clip(AT_ONCE // start.size, 1, self.count))
        return newton(on, self, masks, hubs, representable(start), tolerance, limit)


class _Search(NamedTuple):
    """Steps with one curvature. Each field has a column for each point."""

    point: Any
    value: Any
    slopes: Any
    white: Any
    step: Any  # that is being tried
    cuts: Any  # of that
    taken: Any  # steps so far
    going: Any


def _rows(split: Partition, hubs: Any, rest: Any, wanted: Any) -> Any:
    return module_of(rest).where(wanted[:, None], split.joined(hubs, rest).T, np.nan)


def _begun(split: Partition, point: Any, value: Any, gradients: Any) -> tuple[_Search, Any]:
    xp, slopes = module_of(point), gradients.T[split.rest]
    none, entries = xp.zeros(len(value), np.int32), xp.full((len(split.reads), len(value)), np.nan, point.dtype)
    return _Search(point, value, slopes, slopes, slopes, none, none + 1, none > 0), entries


def _nudged(split: Partition, masks: Any, turn: Any, hubs: Any, at: _Search) -> tuple[Any, Any]:
    """Rows for the colours of one turn, beside the points that have moved; and the steps as floats hold them."""
    xp, mask = module_of(hubs), masks[turn]
    stepped = (at.point + split.steps[:, None]).astype(precision()).astype(at.point.dtype)
    rest = xp.where(mask.T[:, :, None], stepped[:, None], at.point[:, None]).reshape(len(stepped), -1)
    wanted = (mask.any(axis=1)[:, None] & (at.taken > 0)).ravel()
    return _rows(split, xp.tile(hubs, len(mask)), rest, wanted), stepped - at.point


def _measured(split: Partition, turn: Any, at: _Search, entries: Any, steps: Any, gradients: Any) -> Any:
    xp, (size, points) = module_of(steps), steps.shape
    falls = (at.slopes - gradients[:, split.rest].reshape(-1, points, size).swapaxes(1, 2)).reshape(-1, points)
    shown = (split.reads // len(falls) == turn)[:, None] & (at.taken > 0)
    return xp.where(shown, falls[split.reads % len(falls)] / steps[split.moved], entries)


def _factored(split: Partition, entries: Any) -> Factor:
    return split.elimination.factor(entries)


def _aimed(split: Partition, factor: Factor, hubs: Any, at: _Search, tolerance: Any) -> tuple[_Search, Any, Any]:
    """With its next step, the rows at which to try that, and whether there are any."""
    white = split.elimination.whiten(factor, at.slopes)
    step = split.elimination.colour(factor, white) / 5.0**at.cuts
    # Where the curvature takes many gradients, it serves for several steps.
    going = at.going & ((white**2).sum(axis=0) > tolerance) & (at.taken <= min(split.count // COLOURS_PER_STEP, 3))
    step = (at.point + step).astype(precision()).astype(white.dtype) - at.point
    return at._replace(white=white, step=step, going=going), _rows(split, hubs, at.point + step, going), going.any()


def _tried(split: Partition, at: _Search, value: Any, gradients: Any) -> _Search:
    xp, slopes = module_of(value), gradients.T[split.rest]
    up = at.going & xp.isfinite(value + slopes.sum(axis=0)) & (value >= at.value - resolution(at.value))
    point, value, slopes = (xp.where(up, *pair) for pair in zip((at.point + at.step, value, slopes), at, strict=False))
    cuts = (at.cuts + 1) * ~up
    return _Search(point, value, slopes, at.white, at.step, cuts, at.taken + up, at.going & (cuts < MAX_CUTS))


def _afresh(at: _Search, may_step: Any) -> _Search:
    return at._replace(cuts=0 * at.cuts, taken=0 * at.taken, going=(at.taken > 0) & may_step)


def newton(on: Engine, split: Partition, masks: Any, hubs: Any, start: Any, tolerance: Any, limit: Any) -> Solution:
    """Each column stops by itself, so its result does not depend on the others. The host ends the loops."""
    everywhere = np.ones(start.shape[1], bool)
    at, entries = on.piece(_begun, split, start, *on.scores(on.piece(_rows, split, hubs, start, everywhere)))
    for number in range(1, limit + 1):
        for turn in np.arange(len(masks), dtype=np.int32):
            rows, steps = on.piece(_nudged, split, masks, turn, hubs, at)
            entries = on.piece(_measured, split, turn, at, entries, steps, on.scores(rows)[1])
        factor = on.piece(_factored, split, entries)
        at, rows, going = on.piece(_aimed, split, factor, hubs, on.piece(_afresh, at, number < limit), tolerance)
        while going:
            at, rows, going = on.piece(
                _aimed, split, factor, hubs, on.piece(_tried, split, at, *on.scores(rows)), tolerance
            )
        if not np.any(np.asarray(at.taken)):
            break
    return Solution(at.point, at.value, entries, factor, at.white)
