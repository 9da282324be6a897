"""Coupled chains as the floor under every transport. Their cost is the most that an envelope's set-up may spend.

An envelope's cost grows exponentially with its map's errors, and a chain's only as a power of them. So while envelopes
are tried, a small share of the work goes to warming chains up, which forecasts what they would cost.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.special import softmax

from jaxiid.execution.errors import OutbidError
from jaxiid.execution.node import Host, Rng
from jaxiid.execution.runner import Runner
from jaxiid.fitting.plan import Plan
from jaxiid.fitting.start import in_base
from jaxiid.fitting.state import LOOSEST, mode_tolerances
from jaxiid.ladder.route import Target
from jaxiid.latent.density import Base, Piece, Share
from jaxiid.latent.host import Latent
from jaxiid.maps.affine import Affine
from jaxiid.maps.base import Transport
from jaxiid.modes.lbfgs import escape
from jaxiid.modes.variational import find_bulk
from jaxiid.sources.coupling.engines import points_at
from jaxiid.sources.coupling.evidence import annealed_mass
from jaxiid.sources.coupling.meetings import DRAW_WORK, Pairs, forecast_length, patience_of
from jaxiid.sources.coupling.several import Basin, find_basins, shares_among
from jaxiid.sources.coupling.source import Coupled
from jaxiid.sources.coupling.warmup import POOL, WarmUp
from jaxiid.sources.source import weights_error

SCOUTING = 0.07  # of the work at stake, so that a model which an envelope serves is hardly slowed
PATIENCE = 0.7  # of the chains' work that envelopes get, since the ledger misses some of theirs
PLAINLY = 1.5  # an early forecast is hopeful: later windows and the pairs seldom cut it by more than this factor
LEAST_GRADIENTS, LEAST_WORK = 30, 3e9  # for a draw, and for a whole set-up: chains are never cheaper than these
TEST_DRAWS = 1500  # the pairs, the evidence and the warm-up together cost about as much as so many draws
# However costly chains are, the search for a map gets no more than so much work, or so many gradients if that is more.
ENVELOPE_WORK, ENVELOPE_GRADIENTS = 4e10, 1e6
MEETING_SHARE = 0.9  # of the tolerance, which leaves room for rounding and for mass outside
EVIDENCE_ERROR = 0.02  # a Bayes factor to 3%
EVIDENCE_WORK, EVIDENCE_SHARE = 8e9, 0.02  # it may take so much work, or this share of the draws' if that is more

NO_GRADIENT = (
    "method='coupling' needs the gradient of the log-density, and this one has none. Give from_numpy a gradient=, or "
    "write the density in JAX; or leave out method=."
)


class Floor:
    """The warm-up may live on the leading rank alone. All ranks see the same ledger, and so ask at the same moments."""

    def __init__(self, rng: Rng, target: Target, plan: Plan) -> None:
        self._target, self._plan, (self._scout_rng, self._rng) = target, plan, rng.spawn(2)
        self._warm: WarmUp | None = None
        self._scouted, self._measured = 0.0, (0.0, False)  # the work spent; a draw's work by pairs, and if it is firm
        self._draws = plan.expected_draws + TEST_DRAWS
        self._least = LEAST_WORK + self._draws * LEAST_GRADIENTS * target.plain.graph.gradient_work
        self.failed = False  # then their cost is no ceiling
        self.undercut = False  # whether their cost has turned an envelope away

    def ceiling(self, run: Runner, stake: float) -> float:
        """The chains' work, or a lower limit of it that is above `stake`. Their warm-up is carried on to tell."""
        if stake < self._least and not self.failed:
            return self._least
        allowance, run.ledger.allowance, before = run.ledger.allowance, np.inf, run.ledger.work
        ceiling = run.lead(self._scout, stake)
        run.ledger.allowance, run.ledger.work = allowance, before
        self.undercut |= ceiling <= stake
        return ceiling

    def review(self, run: Runner) -> None:
        """Once the envelopes have spent their allowance: give them more, or stop them."""
        spent = run.ledger.work
        most = run.ledger.testing + max(ENVELOPE_WORK, ENVELOPE_GRADIENTS * self._target.plain.work)
        if spent >= most or spent >= (ceiling := PATIENCE * self.ceiling(run, spent / PATIENCE)):
            run.ledger.allowance = np.inf
            raise OutbidError("No envelope was found in the time that chains would take.")
        run.ledger.allowance = min(ceiling, most, max(2 * spent, PATIENCE * self._least))

    def _scout(self, run: Runner, stake: float) -> float:
        if self.failed:
            return max(ENVELOPE_WORK, self._draws * DRAW_WORK / 4)
        before, warm = run.ledger.work, self._warm_up(run, self._target.plain)
        while not warm.done:
            spent, plainly_more = (
                self._scouted + run.ledger.work - before,
                self._draws * warm.draw_work > PLAINLY * stake,
            )
            if warm.windows and (spent > SCOUTING * stake or plainly_more):
                break
            warm.window(run)
        draw_work, firm = self._measured
        # An early forecast is too hopeful where it matters most, so pairs must confirm it before it wins.
        if not firm and stake >= LEAST_WORK + self._draws * max(draw_work, warm.draw_work):
            chains = warm.finished(run, self._draws)
            patience = min(patience_of(run, chains), math.ceil(2 * stake / self._draws / chains.move_work))
            length = forecast_length(run, self._scout_rng, chains, patience)
            self._measured = draw_work, firm = (
                min(length * chains.move_work, DRAW_WORK * 10),
                length < 2 * patience or patience == patience_of(run, chains),
            )
        self._scouted += run.ledger.work - before
        return max(self._least, LEAST_WORK + self._draws * (draw_work if firm else max(draw_work, warm.draw_work)))

    def _warm_up(self, run: Runner, base: Base) -> WarmUp:
        if self._warm is None or self._warm.piece.base.frame is not base.frame:
            start = in_base(run, base, self._target.starts[:1])[0]
            normal = Affine(*find_bulk(latent := Latent.plain(run, base), escape(latent, start), self._scout_rng))
            self._warm = WarmUp(Piece(base, normal), self._scout_rng, self._target.model.layout.groups)
        return self._warm

    def normal(self, run: Runner, base: Base) -> Transport:
        """A map onto about the mass."""
        return self._warm_up(run, base).piece.transport

    def sources(self, run: Runner, base: Base, peaks: Host) -> list[Coupled]:
        """`peaks` are those of any modes that an envelope's route found, in free coordinates."""
        tolerance, model = self._plan.tolerance, self._target.model

        def search(run: Runner, rng: Rng) -> tuple[list[Basin], float]:
            given = np.r_[peaks, self._target.starts[1:], model.prior_points(rng, 4)]
            points, warm = in_base(run, base, given) if len(given) else given, self._warm_up(run, base)
            known = len(peaks) + len(self._target.starts[1:])
            return find_basins(
                run, rng, warm, self._draws, model.layout.groups, points[known:], points[:known], tolerance
            )

        with run.stage("warm-up"):
            basins, outside = run.lead(search, self._rng.spawn(1)[0])
        shares = softmax([basin.log_mass for basin in basins])
        allowed = mode_tolerances(tolerance * (MEETING_SHARE if len(basins) == 1 else MEETING_SHARE / 2), shares)
        parts = zip(basins, shares_among(basins), shares, allowed, strict=True)
        surveyed, masses = zip(*(self._weighed(run, base, *each) for each in parts), strict=True)
        log_masses, errors = np.transpose(masses)
        # Where the draws will be flagged for other errors, no test need show that the chains' is far smaller.
        lost = outside + weights_error(softmax(log_masses), errors)
        allowed = np.maximum(allowed, min(lost, LOOSEST)) if lost > tolerance else allowed
        return [self._tested(run, *each, outside) for each in zip(surveyed, masses, allowed, strict=True)]

    def _weighed(
        self, run: Runner, base: Base, basin: Basin, share: Share | None, weight: float, tolerance: float
    ) -> tuple[Pairs, tuple[float, float]]:
        """One mode's long-running chains, and its log mass with the standard error."""
        piece, rng = Piece(base, basin.chains.piece.transport, share), self._rng.spawn(1)[0]
        chains = replace(basin.chains, piece=piece, pool=points_at(Latent(run, piece), basin.chains.pool.z))
        with run.stage("pairs"):
            pairs = Pairs(run, rng, chains)
            moves = self._draws * pairs.survey(tolerance)
        chains = pairs.fused_for(weight * moves)
        # Between modes, the errors of the weights take the other half of the tolerance.
        goal = min(EVIDENCE_ERROR / weight**0.5, self._plan.tolerance / 8 / max(weight * (1 - weight), 1e-12))
        wanted = weight < 1 or not self._target.model.doubts  # it weighs modes, or is a marginal likelihood
        work = max(EVIDENCE_WORK if wanted else EVIDENCE_WORK / 4, EVIDENCE_SHARE * moves * chains.move_work)
        work *= np.clip(2 * weight, 0.1, 1)  # so that many modes take little longer than two
        with run.stage("evidence"):
            return pairs, annealed_mass(run, rng, chains, pairs.leaders, goal, work)

    def _tested(
        self, run: Runner, pairs: Pairs, mass: tuple[float, float], tolerance: float, outside: float
    ) -> Coupled:
        with run.stage("pairs"):
            meetings = pairs.test(tolerance)
        chains, base = pairs.chains, pairs.chains.piece.base
        leaders = np.concatenate([points.z for points in pairs.leaders], dtype=float)[
            : min(POOL, 2**20 // base.dim + 32)
        ]
        return Coupled.of(chains, meetings, mass, outside, leaders)
