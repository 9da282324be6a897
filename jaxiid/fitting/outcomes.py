"""What a pass over the target can come to. The loop in `setup.py` reads these."""

from dataclasses import dataclass
from typing import TypeAlias

from jaxiid.pilot.laplace import Mode
from jaxiid.shells.attempt import Attempt
from jaxiid.shells.coverage import Uncovered


@dataclass(frozen=True)
class NewModes:
    """Another mode turned up, so the target must be shared out afresh among all of these."""

    modes: list[Mode]


@dataclass(frozen=True)
class LeakingWalls:
    """There is density behind a bound that the pilot took for a wall."""


@dataclass(frozen=True)
class WrongRoute:
    """The fit through the hubs failed, or the one without them did, and the other is still to be tried."""


@dataclass(frozen=True)
class Enclosed:
    """The best attempt for each mode, which may have failed its test, and any mass found outside them all."""

    attempts: list[Attempt]
    uncovered: Uncovered


Outcome: TypeAlias = NewModes | LeakingWalls | WrongRoute | Enclosed
