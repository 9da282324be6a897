"""How far the draws may be from the target, and what they cost."""

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, field
from math import nan
from typing import Any, NamedTuple

from jaxiid.execution import PyTree
from jaxiid.execution.runner import Cost

_ALIGN = "use result.aligned() to read them"


class ModeReport(NamedTuple):
    location: PyTree  # shaped like one draw
    mass: float


@dataclass(frozen=True, eq=False)
class Report:
    """The checks on one set of draws. No check can see a mode that nothing visited.

    Attributes:
        reliable: Every check passed, and `tv_error` is within `tolerance`.
        problems: Sentences, each a cause and what to try. Empty when reliable.
        tv_error: An upper limit of the total-variation distance from one draw's law to the target.
        terms: Of that sum, by name.
        log_evidence: The log of the normalising constant.
        log_evidence_se: Its standard error.
        evaluations_per_draw: Density evaluations for each draw, set-up aside.
        chain_share: The share of draws made by a residual chain; 0 except under "minorization".
        method: Which method made the draws.
        modes: The `location` and `mass` of each mode, heaviest first.
        symmetries: The labels that swap and the signs that turn. `modes` are those of one copy.
        aligned: Whether these are the draws of `Result.aligned`, which keep to that copy.
        transport: Which transport was used.
        structure: The hubs and blocks that a conditional transport used; empty for any other.
        stages: The `evaluations` and `seconds` of each stage.
        nan_count: How many proposals and probes met a NaN, which counts as zero density.
        nan_example: One such point, or None.
        notes: Advice that does not bear on reliability, such as that a new fit would pay.
        partial: Ctrl-C or a limit stopped the call, so there are fewer draws than were asked for.
    """

    problems: tuple[str, ...]
    tv_error: float
    tolerance: float
    log_evidence: float
    log_evidence_se: float
    evaluations_per_draw: float
    chain_share: float
    num_draws: int
    method: str
    transport: str
    modes: tuple[ModeReport, ...]
    stages: Mapping[str, Cost]
    nan_count: int
    nan_example: PyTree
    partial: bool
    terms: Mapping[str, float] = field(default_factory=dict)
    structure: str = ""
    symmetries: tuple[str, ...] = ()
    aligned: bool = False
    notes: tuple[str, ...] = ()
    _nan_text: str = field(default="", repr=False)

    @classmethod
    def of_failure(cls, cause: str, tolerance: float, partial: bool) -> "Report":
        """For a data set that has no draws."""
        return cls((cause,), 1.0, tolerance, nan, nan, nan, 0.0, 0, "", "", (), {}, 0, None, partial)

    @property
    def reliable(self) -> bool:
        return not self.problems

    @property
    def verdict(self) -> str:
        """For the foot of a table."""
        return (
            f"{self.num_draws:,} independent draws, {'reliable' if self.reliable else 'NOT RELIABLE: see the report'}"
        ) + f". Labels or signs switch between them: {_ALIGN}" * (bool(self.symmetries) and not self.aligned)

    def __str__(self) -> str:
        chains = f", {self.chain_share:.1%} by chains" if self.method == "minorization" else ""
        rows = {
            "TV error": f"{self.tv_error:.1e} (upper estimate; tolerance {self.tolerance:g})",
            "log evidence": f"{self.log_evidence:.4f} ± {self.log_evidence_se:.1e}",
            "cost": f"{self.evaluations_per_draw:.3g} evaluations a draw, by {self.method}{chains}",
            "transport": self.transport,
            "structure": self.structure,
            "modes": f"{len(self.modes)}, with masses " + ", ".join(f"{mode.mass:.3g}" for mode in self.modes),
            "symmetries": f"{'; '.join(self.symmetries)} ({'aligned' if self.aligned else _ALIGN})",
            "NaN": f"at {self.nan_count:,} points, taken as zero density; one is {self._nan_text}",
            "seconds": ", ".join(f"{name} {cost.seconds:.1f}" for name, cost in self.stages.items()),
        }
        harmless = self.reliable or not self.nan_count  # NaN in the midst of the mass is one of the problems
        hidden = {
            "structure": not self.structure,
            "modes": len(self.modes) == 1,
            "NaN": harmless,
            "symmetries": not self.symmetries,
        }
        verdict = "reliable" if self.reliable else "PARTIAL" if self.partial else "NOT RELIABLE"
        subject = (
            f"{self.num_draws:,} independent draws" if self.num_draws or self.partial or not self.modes else "Set-up"
        )
        lines = [f"{subject}: {verdict}"]
        lines += [f"  {label:13} {text}" for label, text in rows.items() if self.modes and not hidden.get(label)]
        lines += [textwrap.fill(text, 100, initial_indent="  ! ", subsequent_indent="    ") for text in self.problems]
        lines += [textwrap.fill(text, 100, initial_indent="  - ", subsequent_indent="    ") for text in self.notes]
        return "\n".join(lines)

    __repr__ = __str__

    def scalars(self) -> dict[str, Any]:
        """The fields that are numbers or text."""
        return {name: v for name, v in vars(self).items() if isinstance(v, int | float | str) and name[0] != "_"}
