"""Fit the parts of a conditional transport, each on what the one before it made."""

from dataclasses import replace

import numpy as np
from scipy.special import softmax

from jaxiid.execution.node import Host, Rng
from jaxiid.execution.runner import Runner
from jaxiid.fitting.rungs.normals import Design, features_for, regressed, regression_matrix
from jaxiid.fitting.rungs.quantiles import PLACES, sweep
from jaxiid.latent.density import Piece, power_of_two
from jaxiid.latent.host import Latent
from jaxiid.pilot.hub_probes import hub_probes
from jaxiid.pilot.importance import Pool, efficiency, tamed
from jaxiid.pilot.marginal import Solutions, Solver, newton_work
from jaxiid.pilot.structure import Structure
from jaxiid.pilot.widened import Widened, widened_normals
from jaxiid.transport.affine import Affine
from jaxiid.transport.conditional import Conditional, Regressed, Solved
from jaxiid.transport.splines import KNOTS
from jaxiid.transport.triangular import Triangular

MAX_ROUNDS = 8  # of importance sampling, in each stage
SETTLED = 1.15  # a round that raises the efficiency by less than this is the last
ROUND_WORK = 1e9  # rough nanoseconds, within which a round or the sweeps take more points than they must
NEGLIGIBLE = 16.0  # in logs, below the highest weight: a design point that would only distort the regressions
NEWTON_STEPS = 3  # that a solve takes, as a rule
DESIGN_NUMBERS = 2**24


class Hierarchy:
    """Holds the map of the hubs between rounds. `piece` has the share of one mode, whose normal is `bulk`."""

    def __init__(self, run: Runner, rng: Rng, piece: Piece, structure: Structure, bulk: Affine) -> None:
        self._rng, self._piece, self._structure = rng, piece, structure
        self._partition, self._count = structure.partition, len(structure.partition.hubs)
        self._solve_work = NEWTON_STEPS * newton_work(piece.base, self._partition)
        self._hub_map = Triangular.like(Affine(bulk.loc, 1.2 * bulk.scale), np.arange(self._count))
        pool, last = Pool(), 0.0
        solver = Solver(run, piece.base, structure)
        for number in range(MAX_ROUNDS):
            hubs, log_weights, found = self._draw_design(solver)
            self._hub_map, now = pool.refit(self._hub_map, hubs, log_weights), efficiency(softmax(log_weights))
            if number and now > 0.1 and (now < SETTLED * last or now > 0.35):
                break
            last = max(last, now)
        self._design = self._as_design(hubs, log_weights, found)

    def _draw_design(self, solver: Solver) -> tuple[Host, Host, Solutions]:
        least = 80 + 24 * self._count
        count = int(np.clip(ROUND_WORK / self._solve_work, least, 3 * least))
        z, log_proposal = widened_normals(self._rng, count, self._count)
        hubs, log_det = self._hub_map.push(z)
        kept = max(120, DESIGN_NUMBERS // (self._partition.reads.size + self._piece.base.dim))
        found = solver.solve(hubs[:kept])
        values = np.r_[found.values, solver.solve(hubs[kept:], keep=False).values if count > kept else []]
        if share := self._piece.share:
            values += share.log_shares(hubs)
        return hubs, np.nan_to_num(values + log_det - log_proposal, nan=-np.inf, neginf=-np.inf), found

    def _as_design(self, hubs: Host, log_weights: Host, found: Solutions) -> Design:
        log_weights = log_weights[: len(found.values)]
        kept = np.flatnonzero(log_weights > log_weights.max() - NEGLIGIBLE)
        return Design(hubs[kept], tamed(log_weights[kept]), Solutions(*(column[kept] for column in found)))

    @property
    def usable(self) -> bool:
        return len(self._design.hubs) >= 32

    def recentre(self, run: Runner) -> None:
        """Lay the design afresh, since Laplace's marginal can be some deviations off the true one."""
        self._design = self._as_design(*self._draw_design(Solver(run, self._piece.base, self._structure)))

    def fit(self, run: Runner, may_regress: bool) -> tuple[Conditional, Widened]:
        """The transport, and fresh points that test it."""
        size, design = self._partition.elimination.size, self._design
        features = features_for(design, size)
        smooth = features.smooth(design.hubs.T, np)
        source: Regressed | Solved = Solved(design.solutions.modes.T @ regression_matrix(smooth), self._solve_work)
        if may_regress:
            regression, weights, errors = regressed(self._partition.elimination, features, design)
            variance, lost = np.average([np.minimum(errors, 4), errors > 4], axis=1, weights=weights + 1e-300)
            # A proposal costs about exp(3 deviations) times as much, and more again to test.
            if lost < 1e-3 and np.exp(4 * variance**0.5) < min(20, self._solve_work / self._piece.base.work):
                source = regression
        levels = self._bent_levels(len(smooth), source)
        room = 2**19 / (
            self._partition.elimination.sources.size
            + size * (1 + self._partition.count * isinstance(source, Solved))
            + len(KNOTS) * len(levels) / 4
        )
        transport = Conditional(
            hub_map=self._hub_map,
            partition=self._partition,
            features=features,
            source=source,
            shifts=np.zeros((size, len(smooth))),
            slopes=np.zeros((len(KNOTS), len(levels), len(smooth))) + ~features.monomials.any(axis=1),
            lanes=power_of_two(room, 4, 16 if isinstance(source, Solved) else 64),
        )
        latent = Latent(run, self._piece)
        return self._polished(latent, self._bent(latent, transport, levels) if len(levels) else transport)

    def _bent_levels(self, features: int, source: Regressed | Solved) -> Host:
        """Of the axes that get a quantile map: as many levels as can be afforded, if the rest is skewed at all."""
        work = 3 * self._piece.base.work + (self._solve_work if isinstance(source, Solved) else 0)
        affordable = max(1, int(3 * ROUND_WORK / (_sweeps(features) * len(PLACES) * work)))
        levels = self._structure.levels
        return levels[levels < affordable * self._structure.skewed]

    def _bent(self, latent: Latent, transport: Conditional, levels: Host) -> Conditional:
        z = 1.4 * self._rng.standard_normal((_sweeps(transport.shifts.shape[1]), self._count))
        z *= np.minimum(1, (self._count**0.5 + 3) / np.linalg.norm(z, axis=1, keepdims=True))
        matrix = regression_matrix(transport.features.smooth(transport.hub_map.push(z)[0].T, np))
        latent, shifts = latent.through(transport), transport.shifts.copy()
        middles, slopes = (
            np.stack(part, -1) for part in zip(*(sweep(latent, hubs, levels) for hubs in z), strict=True)
        )
        shifts[: len(levels)] = middles @ matrix
        return replace(transport, shifts=shifts, slopes=np.ascontiguousarray((slopes @ matrix).transpose(1, 0, 2)))

    def _polished(self, latent: Latent, transport: Conditional) -> tuple[Conditional, Widened]:
        """On the transport's own weights: refit the hubs' map, and move each axis to where its slope averages 0."""
        least = max(20 * transport.shifts.shape[1], 400 + 100 * self._count)
        count = int(np.clip(ROUND_WORK / (3 * latent.through(transport).piece.work), least, 4 * least))
        pool, last = Pool(), 0.0
        for number in range(MAX_ROUNDS):
            found = hub_probes(latent.through(transport), self._rng, count, moments=True)
            now = efficiency(found.probes.masses)
            self._hub_map = pool.refit(transport.hub_map, found.hubs, found.log_weights)
            transport = replace(transport, hub_map=self._hub_map, shifts=transport.shifts + found.shifts)
            if number and (now > 0.05 or number > 3) and (now < SETTLED * last or now > 0.35):
                break
            last = max(last, now)
        return transport, hub_probes(latent.through(transport), self._rng, count).probes


def _sweeps(features: int) -> int:
    return 8 + 5 * features // 2
