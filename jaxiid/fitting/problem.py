"""What the user gave, in the form that the set-up takes."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxiid.execution import Host, Rng, Runner
from jaxiid.fitting.fitted import Fitted
from jaxiid.fitting.plan import Plan
from jaxiid.fitting.rehearsal import rehearse
from jaxiid.fitting.start import checked_starts, plain_base, suit_threads
from jaxiid.latent import Base, Decoder
from jaxiid.latent.belief import Home
from jaxiid.models.layout import MAX_DENSE_DIMENSION
from jaxiid.models.model import Model
from jaxiid.rounds import Latent
from jaxiid.search.frames import framed


@dataclass(frozen=True, kw_only=True)
class Problem:
    model: Model
    plan: Plan
    base: Base  # with the user's transport as its frame, if they gave one
    starts: Host  # init and any others, in free coordinates
    salt: str
    timed_draws: int = 0  # that must be made within the call's time limit
    earlier: Fitted | None = None  # to start from
    refuted: tuple[str, ...] = ()  # symmetries that seemed to hold, by name

    @classmethod
    def checked(cls, run: Runner, rng: Rng, model: Model, starts: Host, plan: Plan, **rest: Any) -> "Problem":
        plain, decoder = (base := plain_base(run, model)), Decoder(model, base)
        couples = plan.may_couple and plain.gradient != "numeric"
        if plan.method == "coupling" and not couples:
            raise ValueError(
                "method='coupling' needs the gradient of the log-density, and this one has none. Give from_numpy a "
                "gradient=, or write the density in JAX; or leave out method=."
            )
        if not (couples or plan.automatic):
            refuse_if_too_large(model.dim)
        suit_threads(run, plain)
        rehearse(run, plain, decoder, np.nan_to_num(starts[0]))
        starts = checked_starts(run, rng, plain, starts, decoder)
        if plan.args and plain.graph.rounding:  # other args may lead further out, and must compile nothing
            plain.density.rounding_error(starts[0], 0.0)
        # Until the mass is found, a log-scale may move by 20 before rounding is suspected.
        plain = replace(plain, home=Home.around(starts, 20.0, Latent.plain(run, plain).values(starts[0])))
        base = framed(plain, plan.frame and plan.frame.bind(model.layout))
        return cls(model=model, plan=plan, base=base, starts=starts, **rest)

    @property
    def names(self) -> list[str]:
        return self.model.layout.coordinate_names

    @property
    def couples(self) -> bool:
        return self.plan.may_couple and self.base.gradient != "numeric"

    @property
    def encloses(self) -> bool:
        return self.plan.method != "coupling"

    @property
    def budget(self) -> float:
        """Of evaluations. Chains bound the set-up's work themselves."""
        return self.plan.max_evaluations or (np.inf if self.couples else max(5e6, 2e12 / self.base.work))


def refuse_if_too_large(dim: int) -> None:
    if dim > MAX_DENSE_DIMENSION:
        raise ValueError(
            f"The model has {dim:,} parameters, and an envelope's limit is {MAX_DENSE_DIMENSION:,} unless the model is "
            "sparse given a few global parameters. Coupled chains have no such limit, but need a gradient: leave out "
            "method=, transport= and shells=."
        )
