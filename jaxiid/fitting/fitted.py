"""Everything that the set-up leaves behind."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.special import softmax

from jaxiid.endings.error import mixed, total, weights_error
from jaxiid.endings.source import Source
from jaxiid.execution import Host
from jaxiid.execution.runner import Cost, Runner
from jaxiid.fitting.plan import Plan
from jaxiid.latent import Base, Decoder
from jaxiid.models.model import Model
from jaxiid.search.laplace import Mode
from jaxiid.transports.conditional.structure import Structure

UNFINISHED = "The time limit cut the fit short."


@dataclass(frozen=True, eq=False, kw_only=True)
class Fitted:
    model: Model
    plan: Plan
    x64: bool
    transport: str  # in words
    hubs: Structure | None = None
    modes: list[Mode] = field(default_factory=list)  # in base coordinates, or in those of the hubs
    peaks: Host  # of the modes, in free coordinates
    sources: list[Source]  # one for each mode
    outside: float  # the share of the mass that was found where the draws do not go
    rounding: float  # the total variation that floating point adds
    at_bounds: dict[str, float] = field(default_factory=dict)  # the part of that at each parameter's bound
    salt: str  # of the seeds
    starts: Host  # init and any starts, in free coordinates
    clipped: bool = False  # fitted to the bijections of format 1
    problems: tuple[str, ...] = ()
    costs: dict[str, Cost] = field(default_factory=dict)
    nan_count: int = 0
    nan_example: Host | None = None

    def with_books(self, run: Runner) -> "Fitted":
        """What has been spent so far, and the NaN that were met."""
        return replace(self, costs=dict(run.costs), nan_count=run.ledger.nan_count, nan_example=run.ledger.nan_example)

    @property
    def hurried(self) -> bool:
        """Then its failures say nothing of the model."""
        return any(problem.startswith(UNFINISHED) for problem in self.problems)

    @property
    def base(self) -> Base:
        return self.sources[0].piece.base

    @cached_property
    def decoder(self) -> Decoder:
        return Decoder(self.model, self.base)

    @cached_property
    def shares(self) -> Host:
        """Of the mass, for each mode."""
        return softmax([source.log_mass for source in self.sources])

    @property
    def log_mass(self) -> float:
        return float(np.logaddexp.reduce([source.log_mass for source in self.sources])) + self.base.copy.log_copies

    @property
    def rate_errors(self) -> Host:
        return np.array([source.rate_error for source in self.sources])

    @cached_property
    def errors(self) -> dict[str, float]:
        """The parts of the total variation."""
        terms = mixed(self.shares, (source.errors for source in self.sources))
        terms["rounding"] = terms.get("rounding", 0.0) + self.rounding
        return terms | {"outside": self.outside, "weights": weights_error(self.shares, self.rate_errors)}

    @property
    def tv_error(self) -> float:
        return total(self.errors)

    @property
    def chain_share(self) -> float:
        """The expected share of draws that a residual chain makes."""
        return float(self.shares @ [source.chain_share for source in self.sources])

    @property
    def cost(self) -> float:
        """Expected evaluations for each draw."""
        return float(self.shares @ [source.cost for source in self.sources])
