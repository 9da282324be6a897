"""What the set-up's loop knows of anything that it might do next for one mode."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from jaxiid.endings.source import Source
from jaxiid.execution import Host, Rng, Runner
from jaxiid.search.outside import Lead


@dataclass(frozen=True, kw_only=True)
class Request:
    """What is asked of one mode."""

    draws: float
    timed_draws: float  # those that must be made within the call's time limit
    tolerance: float
    patience: float  # the most work that reliable draws are worth, with their test
    pilot: str
    shells: Any  # the user's hand-set radii


class Past(NamedTuple):
    """Of one mode, through whatever map."""

    tests: int  # that have been begun, and have spent their part of the level
    sighted: tuple[Lead, ...] = ()  # mass that they were seen to leave out


class Taken(NamedTuple):
    """What came of a step."""

    following: "Step | None" = None  # that takes its place
    offers: "Mapping[str, Step | None] | None" = None  # that it has made possible, by name; None withdraws one
    source: Source | None = None  # tested, though it may have failed
    tests: int = 0  # of this mode that have now been begun, and so have spent their part of the level
    stricter: "Callable[[Request], Step] | None" = None  # carries on the test that the source has passed
    leads: Host | None = None  # points, in base coordinates, from which a climb may find another mode


class Step(Protocol):
    @property
    def work(self) -> float:
        """Until the draws are made this way: as measured, or else the least that it could be."""

    def take(self, run: Runner, rng: Rng, past: Past) -> Taken:
        """It does one round of its work."""
