"""What the set-up's loop knows of anything that it might do next for one mode."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from jaxiid.endings.source import Source
from jaxiid.execution import Host, Rng, Runner


@dataclass(frozen=True, kw_only=True)
class Request:
    """What is asked of one mode."""

    draws: float
    timed_draws: float  # those that must be made within the call's time limit
    tolerance: float
    patience: float  # the most work that reliable draws are worth, with their test
    mass_error: float  # of its log mass, where chains must estimate that
    mass_work: float  # that this may take, as a share of the work of the test and the draws
    pilot: str
    shells: Any  # the user's hand-set radii


class Taken(NamedTuple):
    """What came of a step."""

    steps: dict[str, "Step | None"]  # that take the place of those with the same names
    source: Source | None = None  # tested, though it may have failed
    stricter: "Callable[[Request], Step] | None" = None  # carries on the test that the source has passed
    leads: Host | None = None  # points, in base coordinates, from which a climb may find another mode
    chains: Any = None  # that have been seen to meet, and so can show which other modes they reach


class Step(Protocol):
    @property
    def finishing(self) -> float:
        """The work of ending with the map that it has now, the draws included. Infinite if it is no ending."""

    def outlook(self, spent: float) -> float:
        """The work until the draws are made, if it goes as well as may be hoped.

        One that improves a map counts what it has `spent` too. So it goes on only until it has paid in rent what it
        would cost to buy, which is to finish by the best ending there is.
        """

    def take(self, run: Runner, rng: Rng, name: str, improving: bool, failed: int) -> Taken:
        """So many tests of this mode have `failed` before, through whatever map."""
