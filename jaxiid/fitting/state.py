"""What the set-up knows of the target so far."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from scipy.special import softmax

from jaxiid.execution.node import Host, Rng
from jaxiid.execution.runner import Runner
from jaxiid.fitting.examiner import Examiner
from jaxiid.fitting.outcomes import NewModes
from jaxiid.fitting.plan import Plan
from jaxiid.latent.decoding import Decoder
from jaxiid.latent.density import Base, Piece
from jaxiid.latent.host import Latent
from jaxiid.models.model import Model
from jaxiid.pilot.laplace import Mode
from jaxiid.pilot.marginal import Marginal, Solver
from jaxiid.pilot.modes import MAX_MODES, ModeSearch
from jaxiid.pilot.structure import Structure
from jaxiid.shells.checks import Family

Found = TypeVar("Found")

MAX_RESTARTS = 4  # for new modes; each refits them all, and a ridge would yield new ones for ever
ENVELOPE_SHARE = 0.6  # of the tolerance under minorization, which leaves room for the error of the masses
LOOSEST = 0.05  # the tolerance of a mode, however light


@dataclass(frozen=True, kw_only=True)
class State:
    run: Runner
    rng: Rng
    model: Model
    plan: Plan
    starts: Host  # init and any starts, in free coordinates
    salt: str
    plain: Base  # with no frame
    base: Base
    modes: list[Mode]
    routes: list[Structure | None]  # the one being tried, and then any others
    restarts: int = 0
    families: list[Family] | None = None  # envelopes to resume from, one for each mode

    @property
    def structure(self) -> Structure | None:
        return self.routes[0]

    @property
    def hubs(self) -> Host | None:
        return np.asarray(self.structure.partition.hubs) if self.structure else None

    def mode_space(self, run: Runner) -> Latent:
        """The density whose modes `modes` are."""
        return Marginal(Solver(run, self.base, self.structure)) if self.structure else Latent.plain(run, self.base)

    @property
    def pilot(self) -> str:
        return self.plan.pilot or ("tmcmc" if self.base.gradient == "numeric" else "hmc")

    @property
    def decoder(self) -> Decoder:
        return Decoder(self.model, self.base)

    @property
    def may_restart(self) -> bool:
        return self.restarts < MAX_RESTARTS and len(self.modes) <= MAX_MODES

    @property
    def shares(self) -> Host:
        """Rough ones, of the modes' mass."""
        return softmax([mode.log_mass for mode in self.modes])

    @property
    def examiners(self) -> list[Examiner]:
        """One for each mode. A tenth of the tolerance is shared equally, so that a light mode may be fitted loosely."""
        shares = self.shares
        whole = self.plan.tolerance * (ENVELOPE_SHARE if self.plan.method == "minorization" else 1.0)
        tolerances = np.minimum(whole * (0.9 + 0.1 / (len(shares) * shares)), max(whole, LOOSEST))
        return [
            Examiner(
                run=self.run,
                rng=self.rng,
                tolerance=tolerance,
                expected_draws=share * self.plan.expected_draws,
                pilot=self.pilot,
                shells=self.plan.shells,
                search_modes=self.search_modes,
            )
            for share, tolerance in zip(shares, tolerances, strict=True)
        ]

    def lead(self, work: Callable[..., Found], *arguments: Any) -> Found:
        """work(run, rng, *arguments) on the leading rank, with a stream that leaves ours the same on every rank."""
        return self.run.lead(work, self.rng.spawn(1)[0], *arguments)

    def search_modes(self, piece: Piece, z: Host) -> NewModes | None:
        def search(run: Runner, rng: Rng) -> NewModes | None:
            space = self.mode_space(run)
            found, u = (
                ModeSearch(space, rng, self.modes, self.plan.tolerance),
                Latent(run, piece).base_points(z[: space.base.effort.restart_points]),
            )
            found.search_from(u if self.hubs is None else u[:, self.hubs])
            known = all(any(new is old for old in self.modes) for new in found.modes)
            return None if known else NewModes(found.modes)

        if not (len(z) and self.may_restart):
            return None
        with self.run.stage("modes"):
            return self.lead(search)
