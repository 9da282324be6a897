"""What the set-up knows of a way to fit a map: the price of its next round, and what that round may achieve."""

from collections.abc import Callable
from typing import NamedTuple

from jaxiid.chains.visits import Visits
from jaxiid.execution import Rng, Runner
from jaxiid.maps import Transport
from jaxiid.search.widened import Widened


class Trial(NamedTuple):
    """A map, and what was measured through it."""

    transport: Transport
    cost: float  # the forecast of shells' proposals for each draw
    visits: Visits | None = None
    probes: Callable[[Runner, Rng], Widened] | None = None  # of its tails, from which its envelope is set


class Round(NamedTuple):
    price: float  # in work
    hope: float  # the proposals for each draw afterwards, if all goes well
    map_work: float  # for each point
    fit: Callable[[Runner, Rng], "tuple[Trial | None, Round | None]"]  # a map if it is the best so far, and the next


def hope_after(cost: float) -> float:
    """A few good rounds take away about two thirds of the log of a map's cost."""
    return 1.2 * min(cost, 1e12) ** 0.3
