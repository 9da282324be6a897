"""One small data set's way through the rounds: a peak, a map, the search outside, and shells or chains with their test."""

import functools

import numpy as np

from jaxiid.batches import rounds
from jaxiid.batches.chains import coupled
from jaxiid.batches.climbs import LANES, Orders, climbed, normals_at, scored, scored_rows
from jaxiid.batches.map import Led
from jaxiid.batches.outside import covering, searched
from jaxiid.batches.shells import surveyed, tested
from jaxiid.batches.turns import Ending, Lane, OddError, Rounds
from jaxiid.endings.shells.ending import MAX_TRIES
from jaxiid.endings.shells.rejection import Rejection
from jaxiid.execution import Host
from jaxiid.latent.widened import widened_columns

MAX_DIMENSION = 32  # past this the rounds cost as much as the loop, which has maps that suit more
MOST_LESSONS = 30  # a centred funnel, whose peak lies deep in its neck, takes about 20
MOST_COST = 40.0  # proposals for each draw, at which chains are the better bet; and sooner after each failed try
CAUTION = 0.12  # see `Led.cautious`; it is shared among the axes, since their waste multiplies
_SPREADS = np.r_[0, np.geomspace(0.1, 3, LANES - 1)][:, None]  # of the first climbs' starts about init


def course(lane: Lane, start: Host) -> Rounds[tuple[Ending, Host]]:
    """And the peak. Each try at shells has a more cautious map, and chains go through the last."""
    peak, root, transport = yield from _first_normal(lane, start)
    known = np.zeros((0, lane.dim))  # points that stood above an earlier envelope
    for tries in range(1, MAX_TRIES + 1):
        transport = yield from _learned(lane, transport, tries)
        first, z, x = yield from surveyed(lane, transport.cautious(CAUTION * tries / max(lane.dim, 4)), tries)
        sighted = yield from searched(lane, first, x, peak, root, known)
        envelope, outside = covering(first, sighted, lane.tolerance)
        goal, cheap = lane.tolerance - outside - sighted.rounding, envelope.cost * tries < MOST_COST
        if goal > lane.tolerance / 2 and cheap:
            test = yield from tested(lane, envelope, goal, tries)
            if test.family.excess < goal:
                return Ending(Rejection(test.family), test.x, test.value, outside, sighted.rounding), peak
            known = np.r_[known, test.breaches]
        if tries > 1 and not cheap and lane.couples:
            break
    if not lane.couples:
        raise OddError
    return (yield from coupled(lane, first, z, sighted)), peak


def _first_normal(lane: Lane, start: Host) -> Rounds[tuple[Host, Host, Led]]:
    u, z = lane.rng.standard_normal((2, LANES, lane.dim))
    u *= _SPREADS
    u, values, ended = yield from climbed(lane, orders := Orders(start, np.eye(lane.dim), 200, 0.0, 0.0), u)
    if not (ended[best := values.argmax()] and np.isfinite(values[0])):
        raise OddError
    peak, ((root,), (log_volume,)) = start + u[best], (yield from normals_at(lane, orders, u[best, None]))
    if not np.isfinite(log_volume):
        raise OddError
    return peak, root, Led.like(peak, root, z, (yield from scored(lane, peak + z @ root.T)))


@functools.lru_cache(MAX_TRIES * MOST_LESSONS)
def _lesson_points(dim: int, *number: int) -> tuple[Host, Host]:
    """All data sets share them. They only shape a map, and no draw is made of them."""
    return widened_columns(np.random.default_rng(number), dim, scored_rows(dim))


def _learned(lane: Lane, transport: Led, tries: int) -> Rounds[Led]:
    """For as long as a lesson costs less than it may save. The spread of the log weights is about the log of a cost."""
    count, work, spreads = scored_rows(lane.dim), lane.base.work / 4, list[float]()
    price, worth = count * (3 * work + 400 * lane.dim), (10 / lane.tolerance + lane.count) * (work + 30 * lane.dim)
    while True:
        z, weights = _lesson_points(lane.dim, tries, len(spreads))
        learned, (spread,) = yield from lane.turn("transport", count, rounds.learn, (transport,), z[None], weights[None])
        transport, spreads = Led(*(field[0] for field in vars(learned).values())), [*spreads, spread]
        stalled = len(spreads) > 3 and 2 > min(spreads[-3:]) > 0.8 * min(spreads[:-3])
        if 0.4 * spread * worth < price or stalled or len(spreads) == MOST_LESSONS:
            return transport
