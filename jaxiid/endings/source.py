"""What drawing, repair, the report, the plots and storage know of one mode."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np

from jaxiid.execution import Host, Rng, Runner, Seed
from jaxiid.latent import Piece

Decode: TypeAlias = Callable[[Host, Seed], tuple[Host, Host | float]]
DISCRETE = 2**31  # the branch of a job's seed that draws discrete sites; no block has so high an index


class Draws(NamedTuple):
    """Each field has one row for each draw."""

    x: Host  # free coordinates
    value: Host  # of the model's density there
    rows: Host  # the flat parameters, on their natural scale
    log_density: Host  # on that scale
    evaluations: Host  # that this draw took
    chained: Host  # whether a residual chain made it

    @classmethod
    def decoded(cls, decode: Decode, seed: Seed, x: Host, value: Host, evaluations: Host, chained: Host) -> "Draws":
        rows, log_det = decode(x, seed.child(DISCRETE))
        return cls(x, value, rows, value - log_det, evaluations, chained)

    def take(self, which: slice | Host) -> "Draws":
        return Draws(*(column[which] for column in self))


class Source(ABC):
    """It makes independent draws of one mode's share of the target. It is immutable."""

    method: ClassVar[str]

    @property
    @abstractmethod
    def piece(self) -> Piece: ...

    @abstractmethod
    def on_base(self, base: Any) -> "Source":
        """With another density, or with none, as in a file."""

    @property
    @abstractmethod
    def evidence(self) -> tuple[float, float]:
        """The log of its mass, and the standard error of that."""

    @property
    def log_mass(self) -> float:
        return self.evidence[0]

    @property
    @abstractmethod
    def errors(self) -> dict[str, float]:
        """Its terms of the total variation; see `error.TERMS`."""

    @property
    @abstractmethod
    def tries(self) -> int:
        """The number of its test among all those of its mode, which share one level."""

    @abstractmethod
    def uncovered(self, run: Runner, rng: Rng, z: Host, values: Host, weights: Host) -> Host:
        """The share of the mass at each of these weighted latent points that its draws lack."""

    @property
    @abstractmethod
    def cost(self) -> float:
        """Evaluations for each draw."""

    @property
    def chain_share(self) -> float:
        """Of its draws, made by the paper's residual chain."""
        return 0.0

    @property
    @abstractmethod
    def typical(self) -> Host:
        """A few latent points from about the target's law."""

    @abstractmethod
    def resample(self, run: Runner, rng: Rng, count: int) -> Host:
        """More of them."""

    @property
    @abstractmethod
    def log_rate(self) -> float:
        """Of its attempts, beside those of other sources. Its draws then come in proportion to its mass."""

    @property
    def rate_error(self) -> float:
        """The standard error of `log_rate`, unless `errors` count it."""
        return 0.0

    def attempts(self, draws: Draws) -> Host:
        """How many each draw took."""
        return np.ones(len(draws.rows))

    @abstractmethod
    def draws(self, run: Runner, seed: Seed, expected: float, decode: Decode) -> Iterator[tuple[Draws, "Source"]]:
        """An endless stream, beside itself with what they showed. `expected` only sets how far ahead it works."""

    def problems(self, names: list[str], tolerance: float) -> list[str]:
        """What its draws so far have shown, beyond `errors`. `names` are those of the free coordinates."""
        return []

    def reweighed(self, run: Runner, rng: Rng, goal: float, draws: float) -> "Source":
        """With the error of its `log_rate` brought toward `goal`, for about the work of so many draws."""
        return self

    def among_models(self) -> "Source":
        """The form of it that leans least on estimated masses."""
        return self

    @property
    def infinities(self) -> tuple[bool, bool]:
        """Whether it has met a log-density of +inf: anywhere, and among the inner half of the mass."""
        return False, False

    @property
    def tail_share(self) -> float:
        """Of its mass, as far out as it can reach."""
        return 0.0

    def would_refit(self, count: float) -> bool:
        """Whether so many draws would repay compiling more."""
        return False

    @abstractmethod
    def plot(self, panels: Sequence[Any], log_total: float) -> None:
        """On three Matplotlib axes. `log_total` is the mass of all the modes."""
