"""density -> pilot -> transport -> shells, for every mode, starting again whenever another mode turns up."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import softmax

from jaxiid.decoding import Decoder
from jaxiid.errors import SamplingError
from jaxiid.execution.runner import Runner
from jaxiid.fitting.family import Attempt, FamilyFitter, NewMode
from jaxiid.fitting.fitted import Fitted
from jaxiid.fitting.start import checked_starts, framed, in_base, locate
from jaxiid.latent import Base, Latent, Piece
from jaxiid.methods.masses import estimate_masses
from jaxiid.methods.minorization import compile_chains
from jaxiid.node import Host, Rng
from jaxiid.options import Options
from jaxiid.pilot.laplace import Mode
from jaxiid.pilot.modes import MAX_MODES, ModeSearch, shares_of
from jaxiid.pilot.probes import with_traceable_gradient
from jaxiid.report import diagnosis
from jaxiid.report.rounding import rounding_error, rounding_hint
from jaxiid.shells.checks import Family, Findings
from jaxiid.shells.coverage import Uncovered, uncovered_mass
from jaxiid.target.model import Model
from jaxiid.transport.affine import Affine
from jaxiid.transport.base import Transport, as_transport
from jaxiid.transport.radial import Radial

MAX_RESTARTS = 4
SET_UP_WORK, LEAST_SET_UP_BUDGET = 2e12, 5e6  # the default budget: rough nanoseconds, but no fewer evaluations


def guard_against_deadlock(run: Runner, base: Base) -> None:
    """A density that batches its own factorisations cannot be made safe by evaluating one point at a time."""
    if base.on_cpu and base.lanes == 1 and base.factorises_in_batches(1):
        run.one_at_a_time()


def set_up(run: Runner, rng: Rng, model: Model, points: Host, options: Options, salt: str) -> Fitted:
    """`points` are init and then any starts, in free coordinates."""
    platform = run.devices[0].platform
    plain = with_traceable_gradient(Base.of(model.density, None, platform))
    guard_against_deadlock(run, plain)
    run.ledger.budget = options.max_evaluations or max(LEAST_SET_UP_BUDGET, SET_UP_WORK / plain.work)
    decoder, frame = Decoder(model, plain), user_frame(options.transport, model)
    with run.stage("modes"):
        points = run.lead(checked_starts, rng.spawn(1)[0], plain, points, decoder)
    for use_walls in (True, False):
        with run.stage("modes"):
            found = run.lead(locate, rng.spawn(1)[0], plain, frame, points, decoder, options.tolerance, use_walls)
        base = framed(plain, frame or found.walls, platform, found.gradient)
        fitter = _Fitter(run, rng, model, options, base, found.modes, points, salt)
        attempts = fitter.fit_families()
        if found.walls is None or not fitter.lead(
            diagnosis.walls_leak, plain, [a.family for a in attempts if a.family]
        ):
            break
    return fitter.finish(attempts)


def repair(run: Runner, rng: Rng, fitted: Fitted, families: list[Family]) -> Fitted:
    """After draws have shown an envelope to be too low. `families` hold the draws' tallies as well."""
    fitter = _Fitter(run, rng, fitted.model, fitted.options, fitted.base, fitted.modes, fitted.starts, fitted.salt)
    nothing = Findings.none(fitted.model.dim)
    try:
        attempts = [
            fitter.for_family(tolerance).tested(
                Attempt(family.envelope, family.typical, nothing.visits, family, nothing)
            )
            for family, tolerance in zip(families, fitter.tolerances, strict=True)
        ]
        attempts = fitter.covered(attempts)
    except NewMode:
        attempts = fitter.fit_families()
    return replace(fitter.finish(attempts), clipped=fitted.clipped)


def user_frame(transport: Any, model: Model) -> Transport | None:
    """A transport that the user gives in full. `Radial` alone has no centre, so it goes inside a fitted affine map."""
    if transport is None or isinstance(transport, str | Radial):
        return None
    return as_transport(transport).bind(model.layout)


@dataclass
class _Fitter:
    run: Runner
    rng: Rng
    model: Model
    options: Options
    base: Base
    modes: list[Mode]
    starts: Host
    salt: str
    restarts: int = 0
    uncovered: Uncovered | None = None

    @property
    def pilot(self) -> str:
        return self.options.pilot or ("tmcmc" if self.base.gradient == "numeric" else "hmc")

    @property
    def tolerances(self) -> Host:
        """For each mode's envelope. A light mode may be fitted loosely, and the masses' error needs room."""
        shares = softmax([mode.log_mass for mode in self.modes])
        tolerance = self.options.tolerance * (0.6 if self.options.method == "minorization" else 1.0)
        return np.minimum(tolerance * (0.9 + 0.1 / (len(shares) * shares)), max(tolerance, 0.05))

    def lead(self, work: Any, *arguments: Any) -> Any:
        """work(run, rng, *arguments) on the leading rank, with a stream that leaves ours the same on every rank."""
        return self.run.lead(work, self.rng.spawn(1)[0], *arguments)

    def for_family(self, tolerance: float) -> FamilyFitter:
        return FamilyFitter(self.run, self.rng, tolerance, self.pilot, self.options.shells, self.hunt)

    def hunt(self, piece: Piece, z: Host) -> None:
        def climb(run: Runner, rng: Rng) -> list[Mode] | None:
            search = ModeSearch(Latent.plain(run, self.base), rng, self.modes, self.options.tolerance)
            search.climb_from(Latent(run, piece).base_points(z[: self.base.by_cost(64, 32, 8)]))
            return search.modes if any(all(new is not old for old in self.modes) for new in search.modes) else None

        if len(z) and self.restarts < MAX_RESTARTS and len(self.modes) <= MAX_MODES:
            with self.run.stage("modes"):
                modes = self.lead(climb)
            if modes:
                self.modes, self.restarts = modes, self.restarts + 1
                raise NewMode

    def fit_families(self) -> list[Attempt]:
        while True:
            if len(self.modes) > MAX_MODES:
                raise SamplingError(
                    f"The target has more than {MAX_MODES} modes, which is jaxiid's limit. If they come from "
                    "interchangeable labels or signs, break the symmetry, as jaxiid.constraints.ordered does. If they "
                    "lie along a ridge, some parameters are not identified: give them proper priors, or remove one."
                )
            shares = self.lead(lambda run, rng: shares_of(Latent.plain(run, self.base), self.modes, rng))
            try:
                attempts = [
                    self.for_family(tolerance).fit(Piece(self.base, mode.bulk, share), self._inner_transport())
                    for mode, share, tolerance in zip(self.modes, shares, self.tolerances, strict=True)
                ]
                return self.covered(attempts)
            except NewMode:
                continue

    def covered(self, attempts: list[Attempt]) -> list[Attempt]:
        """Mass found outside the envelopes becomes a mode of its own, or else is counted in their excess."""
        families, tolerance = [attempt.family for attempt in attempts if attempt.family], self.options.tolerance

        def probe(run: Runner, rng: Rng) -> Uncovered:
            points = np.r_[self.starts, self.model.prior_points(rng.integers(2**32), self.base.by_cost(256, 64, 16))]
            points = in_base(run, self.base, points)
            return uncovered_mass(run, rng, families, self.modes, self.model.layout.groups, points, tolerance / 20)

        self.uncovered = None
        if len(families) < len(attempts):
            return attempts
        with self.run.stage("checks"):
            self.uncovered = share, component = self.lead(probe)
        passed = all(family.excess <= limit for family, limit in zip(families, self.tolerances, strict=True))
        if share > tolerance / 2 and passed and self.restarts < MAX_RESTARTS:
            self.modes = sorted([*self.modes, component], key=lambda mode: -mode.log_mass)
            self.restarts += 1
            raise NewMode
        return [
            replace(attempt, family=replace(family, missed=max(family.missed, share)))
            for attempt, family in zip(attempts, families, strict=True)
        ]

    def _inner_transport(self) -> str | Transport | None:
        asked = self.options.transport
        if asked is None:
            return "affine" if self.options.shells else None  # hand-set radii mean the paper's ellipsoids
        if isinstance(asked, str | Radial):
            return asked
        return "none" if len(self.modes) == 1 else "affine"

    def finish(self, attempts: list[Attempt]) -> Fitted:
        """Look for what the envelopes' tests cannot see, and put every failure into words."""
        run, options, decoder = self.run, self.options, Decoder(self.model, self.base)
        with run.stage("checks"):
            pairs = zip(attempts, self.modes, strict=True)
            failures = [
                self.lead(diagnosis.failure, attempt, mode, decoder, options.transport)
                for (attempt, mode), tolerance in zip(pairs, self.tolerances, strict=True)
                if not attempt.family or attempt.family.excess > tolerance
            ]
            families = [attempt.family for attempt in attempts if attempt.family]
            if len(families) < len(attempts):
                cost = max(attempt.cost for attempt in attempts)
                opening = f"One draw would take about {cost:.0e} evaluations." if cost > 100 else "No envelope fits."
                raise SamplingError(" ".join([opening, *failures]) + rounding_hint(self.modes[0]))
            shares = softmax([family.log_mass for family in families])
            roundings = [self.lead(rounding_error, family, decoder) for family in families]
            rounding = float(shares @ [each.total for each in roundings])
            at_bounds = {
                name: float(shares @ [r.at_bounds[name] for r in roundings]) for name in roundings[0].at_bounds
            }
            if self.uncovered and self.uncovered.share > options.tolerance:
                failures = [self.lead(diagnosis.uncovered_problem, families[0], self.uncovered.component, decoder)]
            problems = self.lead(diagnosis.hidden_problems, families, shares, decoder, options.tolerance)
            whole = Piece(self.base, Affine.identity(self.base.dim))
            peaks = run.lead(lambda run: Latent(run, whole).free_points(np.array([m.peak.loc for m in self.modes])))
        spare = options.tolerance - rounding - float(shares @ [family.excess for family in families])
        masses = None
        if options.method == "minorization":
            with run.stage("masses"):
                masses = estimate_masses(run, self.rng, families, max(0.85 * spare, 0.25 * options.tolerance))
                compile_chains()
        return Fitted(
            self.model,
            replace(options, starts=None),
            run.x64,
            self.pilot,
            _describe_transport(families, self.base, options.transport),
            self.modes,
            peaks,
            families,
            masses,
            rounding,
            at_bounds,
            self.salt,
            self.starts,
            False,
            (*problems, *failures[: spare + rounding < 0]),
            dict(run.costs),
            run.ledger.nan_count,
            run.ledger.nan_example,
        )


def _describe_transport(families: list[Family], base: Base, asked: Any) -> str:
    inner = sorted({family.envelope.piece.transport.name for family in families})
    if base.frame is None:
        return ", ".join(inner)
    if len(families) == 1 and not (asked is None or isinstance(asked, str | Radial)):
        return f"{base.frame.name} (given)"
    return ", ".join(f"{base.frame.name} + {name}" for name in inner)
