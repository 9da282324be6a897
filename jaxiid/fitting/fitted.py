"""Everything that the set-up leaves behind."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import softmax

from jaxiid.execution.node import Host
from jaxiid.execution.runner import Cost
from jaxiid.fitting.plan import Plan
from jaxiid.latent.decoding import Decoder
from jaxiid.latent.density import Base
from jaxiid.methods.masses import Masses
from jaxiid.methods.minorization import LEAST_CHANCE, LEAST_CHANCE_HAND_SET, Minorization
from jaxiid.models.model import Model
from jaxiid.pilot.laplace import Mode
from jaxiid.pilot.structure import Structure
from jaxiid.shells.checks import Family
from jaxiid.shells.normals import COARSE_CUT


@dataclass(frozen=True, eq=False, kw_only=True)
class Fitted:
    model: Model
    plan: Plan
    x64: bool
    pilot: str
    transport: str  # in words
    modes: list[Mode]
    structure: Structure | None  # if so, the modes are those of the hubs' marginal
    peaks: Host  # of the modes, in free coordinates
    families: list[Family]  # one for each mode
    masses: Masses | None  # under the minorization method
    rounding: float  # the total variation that floating point adds
    at_bounds: dict[str, float]  # the part of that which rounds onto each parameter's bound
    salt: str  # of the seeds
    starts: Host  # init and any starts, in free coordinates
    clipped: bool = False  # fitted to `Packaged.clipped`
    problems: tuple[str, ...]
    costs: dict[str, Cost]
    nan_count: int
    nan_example: Host | None

    @property
    def base(self) -> Base:
        return self.families[0].envelope.piece.base

    @cached_property
    def decoder(self) -> Decoder:
        return Decoder(self.model, self.base)

    @cached_property
    def chains(self) -> list[Minorization]:
        """Empty under the rejection method."""
        least = LEAST_CHANCE_HAND_SET if self.plan.shells else LEAST_CHANCE
        log_masses = self.masses.log_masses if self.masses else []
        return [Minorization(family, some, least) for family, some in zip(self.families, log_masses, strict=False)]

    @property
    def shares(self) -> Host:
        """Of the mass, for each mode."""
        return softmax([family.log_mass for family in self.families])

    @property
    def errors(self) -> dict[str, float]:
        """The parts of the total variation."""
        cut = COARSE_CUT * self.model.dim if self.families[0].envelope.geometry.coarse else 0.0
        return {
            "envelope": float(self.shares @ [family.excess for family in self.families]),
            "masses": self.masses.error if self.masses else 0.0,
            "rounding": self.rounding + cut,
        }

    @property
    def tv_error(self) -> float:
        total = sum(self.errors.values())
        return total if total < 1 else 1.0  # NaN too

    @property
    def chain_share(self) -> float:
        """The expected share of draws that a residual chain makes."""
        return float(sum(share * chain.share for share, chain in zip(self.shares, self.chains, strict=False)))

    @property
    def cost(self) -> float:
        """Expected evaluations for each draw."""
        return float(self.shares @ np.array([source.cost for source in self.chains or self.families]))
