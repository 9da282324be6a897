"""A route is a way to look at the whole target: in which coordinates its modes lie, and which transports serve it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from jaxiid.envelope.attempt import Attempt
from jaxiid.envelope.checks import Family
from jaxiid.execution.node import Host, Rng
from jaxiid.execution.runner import Runner
from jaxiid.ladder.climb import Footing, Rung
from jaxiid.latent.density import Base, Piece
from jaxiid.latent.host import Latent
from jaxiid.maps.affine import Affine
from jaxiid.maps.base import Transport
from jaxiid.maps.box import Box
from jaxiid.models.model import Model
from jaxiid.modes.laplace import Mode
from jaxiid.modes.outside import Uncovered
from jaxiid.modes.search import NewModes

FLOW_LIMIT = 300  # dimensions, past which no dense map but an affine one is fitted in less time than chains take


@dataclass(frozen=True, kw_only=True)
class Target:
    """What the user gave."""

    model: Model
    plain: Base  # with no frame
    starts: Host  # init and any others, in free coordinates
    frame: Transport | None  # the user's transport
    chosen: bool  # whether they chose one, in any way
    tolerance: float
    expected_draws: float


class Located(NamedTuple):
    """What the search for modes found. It holds only arrays, so that it can pass between ranks."""

    walls: Box | None
    gradient: str
    modes: list[Mode]


class Known(NamedTuple):
    """Where a search for mass outside the envelopes sets out from."""

    families: list[Family]
    modes: list[Mode]
    groups: list[Host]  # masks of the coordinates that the user named together
    points: Host  # the starts and draws from the prior, in base coordinates
    least: float  # the share of the mass that is worth reporting


class Route(Protocol):
    """Its methods that take a runner may be called on the leading rank alone."""

    @property
    def axes(self) -> Host | None:
        """The coordinates in which the modes lie; None for all."""

    def locate(self, run: Runner, rng: Rng, target: Target, use_walls: bool) -> Located: ...

    def mode_space(self, run: Runner, base: Base) -> Latent:
        """The density whose modes they are."""

    def normal(self, modes: list[Mode]) -> Affine:
        """A rough one, of all the coordinates."""

    def peaks(self, run: Runner, base: Base, modes: list[Mode]) -> Host:
        """In free coordinates."""

    def climb(self, footing: Footing, ladder: tuple[Rung, ...], names: list[str]) -> Attempt | NewModes:
        """The best envelope of one mode. `ladder` is the one that the options ask for."""

    def look_outside(self, run: Runner, rng: Rng, known: Known) -> Uncovered: ...

    def explain(self, run: Runner, rng: Rng, attempt: Attempt, mode: Mode, target: Target) -> str:
        """Why an envelope fails, and what to try."""

    def describe(self, names: list[str]) -> str:
        """For the report's `structure`."""


@dataclass(frozen=True)
class Kind:
    """All that the rest of the package knows of one folder of `transports/`."""

    saved: dict[str, type]  # its classes, by their names in a file
    rung: Rung | None = None  # on the plain route
    name: str | None = None  # by which `transport=` asks for that rung alone
    routes: Callable[[Runner, Rng, Base, Host, list[Route]], list[Route]] | None = None  # puts its own among those
    repays: Callable[[Piece, float, int], bool] | None = None  # so many draws that now cost so many proposals each
