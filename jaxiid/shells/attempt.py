"""An envelope on its way to being accepted or given up."""

from dataclasses import dataclass

from jaxiid.execution.node import Host
from jaxiid.pilot.warmup import Visits
from jaxiid.shells.checks import ChainFindings, Family
from jaxiid.shells.envelope import Envelope


@dataclass(frozen=True, eq=False, kw_only=True)
class Attempt:
    """An envelope, with its test if it was worth one."""

    envelope: Envelope
    maxima: Host  # latent points where the density stands highest above the shells
    visits: Visits
    family: Family | None = None
    findings: ChainFindings | None = None
    unpaid: float | None = None  # the cost of its next envelope, if only the caller's limit kept that from a test

    @classmethod
    def resuming(cls, family: Family) -> "Attempt":
        """From an envelope that has been tested before."""
        nothing = ChainFindings.none(family.envelope.geometry.dim)
        return cls(
            envelope=family.envelope, maxima=family.typical, visits=nothing.visits, family=family, findings=nothing
        )

    @property
    def cost(self) -> float:
        """Proposals for each draw."""
        return self.family.cost if self.family else self.envelope.cost

    def passes(self, tolerance: float) -> bool:
        return self.family is not None and self.family.excess <= tolerance
