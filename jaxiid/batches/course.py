"""One small data set's way through the rounds: a peak, a map, the search outside, and tested shells or chains."""

import functools

import numpy as np

from jaxiid.batches import rounds
from jaxiid.batches.chains import coupled
from jaxiid.batches.climbs import LANES, Orders, climbed, normals_at, scored, scored_rows
from jaxiid.batches.gathering import followed
from jaxiid.batches.map import Led
from jaxiid.batches.outside import covering, pulled, searched
from jaxiid.batches.shells import BLOCK, surveyed, tested
from jaxiid.batches.turns import Ending, Lane, OddError, Rounds
from jaxiid.endings.shells.ending import MAX_TRIES
from jaxiid.endings.shells.rejection import Rejection
from jaxiid.execution import Host, Runner
from jaxiid.latent import Base
from jaxiid.latent.widened import widened_columns

MAX_DIMENSION = 32  # past this the rounds cost as much as the loop, which has maps that suit more
MOST_LESSONS = 30  # a centred funnel, whose peak lies deep in its neck, takes about 20
MOST_COST = 40.0  # proposals for each draw, at which chains are the better bet; and sooner after each failed try
CAUTION = 0.12  # see `Led.cautious`; it is shared among the axes, since their waste multiplies
REVISITED = 64  # points of a lesson that lie where an earlier map missed mass, such as far along a thin ridge
_SPREADS = np.r_[0, np.geomspace(0.1, 3, LANES - 1)][:, None]  # of the first climbs' starts about init


def course(lane: Lane, start: Host) -> Rounds[tuple[Ending, Host]]:
    """And the peak. Each try at shells has a more cautious map, and chains go through the last."""
    peak, root, transport = yield from _first_normal(lane, start)
    known = missed = np.zeros((0, lane.dim))  # points that stood above an earlier envelope: in its test, and anywhere
    for tries in range(1, MAX_TRIES + 1):
        transport = yield from _learned(lane, transport, tries, missed)
        first, z, x = yield from surveyed(lane, transport.cautious(CAUTION * tries / max(lane.dim, 4)), tries)
        sighted = yield from searched(lane, first, x, peak, root, known)
        envelope, outside = covering(first, sighted, lane.tolerance)
        goal, cheap = lane.tolerance - outside - sighted.rounding, envelope.cost * tries < MOST_COST
        if goal > lane.tolerance / 2 and cheap:
            test = yield from tested(lane, envelope, goal, tries)
            if test.family.excess < goal:
                return Ending(Rejection(test.family), test.x, test.value, outside, sighted.rounding), peak
            known = np.r_[known, test.breaches]
        worst = np.argsort(-sighted.shares)[: min((sighted.shares > lane.tolerance / 100).sum(), 32)]
        missed = np.r_[sighted.x[worst], known[-16:], missed[:16]]
        if tries > 1 and not cheap and lane.couples:
            break
    if not lane.couples:
        raise OddError
    return (yield from coupled(lane, first, z, sighted)), peak


def rehearse(base: Base, run: Runner) -> None:
    """The later rounds on blanks, so that a spare core compiles them while the first are compiled."""
    lane, blank = Lane(run, np.random.default_rng(0), base, [], 1, 1, False), np.zeros((1, base.dim))
    shared, x = (Led.like(blank[0], np.eye(base.dim), blank, blank),), np.full((1, BLOCK, base.dim), np.nan)
    moves = lane.turn("checks", 0, rounds.move, shared, lane.words(1, BLOCK), x.mT.astype("f4"))
    list(followed(run, [moves, pulled(lane, *shared, blank)]))


def _first_normal(lane: Lane, start: Host) -> Rounds[tuple[Host, Host, Led]]:
    u, z = lane.rng.standard_normal((2, LANES, lane.dim))
    u *= _SPREADS
    u, values, ended = yield from climbed(lane, orders := Orders(start, np.eye(lane.dim), 200, 0.0, 0.0), u)
    if not (ended[best := values.argmax()] and np.isfinite(values[0] + values[best])):
        raise OddError
    peak, ((root,), (log_volume,)) = start + u[best], (yield from normals_at(lane, orders, u[best, None]))
    if not np.isfinite(log_volume):
        raise OddError
    return peak, root, Led.like(peak, root, z, (yield from scored(lane, peak + z @ root.T)))


@functools.lru_cache(MAX_TRIES * MOST_LESSONS)
def _lesson_points(dim: int, *number: int) -> tuple[Host, Host]:
    """All data sets share them. They only shape a map, and no draw is made of them."""
    return widened_columns(np.random.default_rng(number), dim, scored_rows(dim))


def _learned(lane: Lane, transport: Led, tries: int, missed: Host) -> Rounds[Led]:
    """For as long as a lesson costs less than it may save. The spread of the log weights is about the log of a cost."""
    count, work, spreads = scored_rows(lane.dim), lane.base.work / 4, list[float]()
    price, worth = count * (3 * work + 400 * lane.dim), (10 / lane.tolerance + lane.count) * (work + 30 * lane.dim)
    while True:
        z, weights = _lesson_points(lane.dim, tries, len(spreads))
        if len(missed):
            back = (yield from pulled(lane, transport, missed))[0]
            back = np.clip(np.nan_to_num(np.resize(back, (REVISITED, lane.dim)).T), -8, 8).astype("f4")
            z = np.c_[z[:, REVISITED:], back + 0.2 * z[:, :REVISITED]]
            weights = np.c_[weights[:, REVISITED:], np.ones_like(back)]
        learned, (spread,) = yield from lane.turn(
            "transport", count, rounds.learn, (transport,), z[None], weights[None]
        )
        transport, spreads = Led(*(field[0] for field in vars(learned).values())), [*spreads, spread]
        stalled = len(spreads) > 3 and 2 > min(spreads[-3:]) > 0.8 * min(spreads[:-3])
        if 0.4 * spread * worth < price or stalled or len(spreads) == MOST_LESSONS:
            return transport
