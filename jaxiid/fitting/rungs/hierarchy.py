"""Fit the parts of a conditional transport, each on what the one before it made."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import softmax

from jaxiid.execution.node import Host, Rng
from jaxiid.execution.runner import Runner
from jaxiid.fitting.rungs.normals import Design, constant, degree_within, features_for, regressed, regression_matrix
from jaxiid.latent.density import Piece, power_of_two
from jaxiid.latent.host import Latent
from jaxiid.pilot.chains import MAX_LEAPS, walk
from jaxiid.pilot.hub_probes import hub_probes
from jaxiid.pilot.importance import EXCESS, MOST_POINTS, Pool, efficiency, relevance, settled, tamed
from jaxiid.pilot.marginal import AXIS_WORK, NEWTON_STEPS, Solutions, Solver, integrates, newton_work
from jaxiid.pilot.quantiles import PLACES, Sweep, sweep
from jaxiid.pilot.structure import FEW, Structure
from jaxiid.pilot.widened import Widened, widened_normals
from jaxiid.transport.affine import Affine
from jaxiid.transport.conditional import Conditional, Features, Regressed, Solved
from jaxiid.transport.splines import KNOTS
from jaxiid.transport.triangular import Triangular
from jaxiid.transport.triangular_fit import fit_triangular

MAX_ROUNDS = 8  # of importance sampling on Laplace's marginal
SETTLED = 1.15  # a round that raises the efficiency by less than this is the last
ROUND_WORK = 1e9  # rough nanoseconds, within which a round or the sweeps take more points than they must
NEGLIGIBLE = 16.0  # in logs, below the highest tenth of the weights: a point that would only distort the regressions
SLOPE_WEIGHTS = 14_000  # for each knot. Many groups pin the hubs down, and their quantile maps then need few terms
WINDOWS, WINDOW, CHAIN_WORK = 8, 12, 2e10  # of the joint chains: windows, transitions in each, and their work in all
EXACT = 0.02  # a variance of the log weights that Newton's method could not noticeably better
DEAR_SOLVE = 5e7  # work past which Newton's method in every proposal would take hours
SWEEP_ROUNDS = 3
LEAST_DESIGN = 32
DESIGN_NUMBERS, WORKING_SET = 2**24, 2**19  # numbers kept of a design, and in the arrays of one batch


class Hierarchy:
    """Holds the map of the hubs between rounds. `piece` has the share of one mode, whose normal is `bulk`."""

    def __init__(self, run: Runner, rng: Rng, piece: Piece, structure: Structure, bulk: Affine) -> None:
        self._rng, self._piece, self._structure = rng, piece, structure
        self._partition, self._count = structure.partition, len(structure.partition.hubs)
        self._integrated = integrates(piece.base, structure)
        self._solve_work = NEWTON_STEPS * newton_work(piece.base, self._partition)
        start = Triangular.like(Affine(bulk.loc, 1.1 * bulk.scale), np.arange(self._count))
        solver, many, last = Solver(run, piece.base, structure), self._count > FEW, 0.0
        designs: list[Design] = []
        self._pool = Pool(self._from_chains(solver, bulk) if many else start)
        for number in range(1 if many else MAX_ROUNDS):
            hubs, values, log_weights, found = self._draw_design(solver)
            designs = [*designs[-1:], _as_design(hubs, log_weights, found)]
            if not many:
                self._pool.refit(hubs, values, log_weights)
            now = efficiency(softmax(log_weights))
            if number and now > 0.1 and (now < SETTLED * last or now > 0.25):
                break
            last = max(last, now)
        self._design = Design.joined(designs)

    def _from_chains(self, solver: Solver, bulk: Affine) -> Triangular:
        """Importance sampling loses its way among many hubs. A step of a joint chain costs far less than a solve."""
        piece, partition = self._piece, self._partition
        loc = np.r_[bulk.loc, solver.solve(bulk.loc[None]).modes[0]][partition.places]
        chains = int(np.clip(CHAIN_WORK / (3 * MAX_LEAPS * WINDOWS * WINDOW * piece.base.work), 16, 128))
        latent, scales, step = Latent(solver.run, piece), self._structure.scales, None
        x, hubs = loc + scales * self._rng.standard_normal((chains, len(loc))), []
        for _ in range(WINDOWS):
            local = latent.through(Affine(loc, scales))
            points, _, step = walk(local, self._rng, (x - loc) / scales, WINDOW, "hmc", step, length=3.0)
            x, scales = loc + scales * points[-1], scales * np.sqrt(points.std(axis=(0, 1)))
            hubs.append(local.base_points(points.reshape(-1, len(loc)))[:, partition.hubs])
        sample = np.concatenate(hubs[WINDOWS // 4 :])
        # A hub whose scale another sets has the heavier tails, and must come after it. Parents touch few, and lead.
        white = (sample - sample.mean(axis=0)) / sample.std(axis=0)
        order = np.argsort(
            np.where(np.arange(self._count) < self._structure.parents, 0, (white**4).mean(axis=0)), kind="stable"
        )
        start = Triangular.like(Affine(sample.mean(axis=0), np.linalg.cholesky(np.cov(sample.T))), order)
        return fit_triangular(start, sample, np.ones(len(sample)))

    def _draw_design(self, solver: Solver) -> tuple[Host, Host, Host, Solutions]:
        least = 80 + 24 * self._count
        count = int(np.clip(ROUND_WORK / solver.work, least, 3 * least))
        z, log_proposal = widened_normals(self._rng, count, self._count)
        hubs, log_det = self._pool.transport.push(z)
        kept = max(80, DESIGN_NUMBERS // 2 // (self._partition.reads.size + self._piece.base.dim))
        found = solver.solve(hubs[:kept])
        values = np.r_[found.values, solver.solve(hubs[kept:], keep=False).values if count > kept else []]
        if share := self._piece.share:
            values += share.log_shares(hubs)
        values = np.where(np.isfinite(values), values, -np.inf)
        return hubs, values, values + log_det - log_proposal, found

    def recentre(self, run: Runner) -> None:
        """Lay the design afresh, since Laplace's marginal can be some deviations off the true one."""
        hubs, _, log_weights, found = self._draw_design(Solver(run, self._piece.base, self._structure))
        if efficiency(softmax(log_weights)) > 0.05:
            self._design = Design.joined([self._design, _as_design(hubs, log_weights, found)])

    def fit(self, run: Runner, may_regress: bool) -> tuple[Conditional, Widened] | None:
        """The transport, and fresh points that test it. None if too few solves succeeded."""
        size, design = self._partition.elimination.size, self._design
        if len(design.hubs) < LEAST_DESIGN:
            return None
        features = features_for(design.hubs, design.weights, size)
        source, count = self._source(features, may_regress), len(features.monomials)
        levels, solved = self._bent_levels(count, source), isinstance(source, Solved)
        degree = degree_within(self._count, min(count, SLOPE_WEIGHTS / (len(levels) + 1)))
        leading = math.comb(self._count + degree, degree)
        numbers = self._partition.elimination.sources.size + size * self._partition.count * solved + 6 * len(levels)
        transport = Conditional(
            hub_map=self._pool.transport,
            partition=self._partition,
            features=features,
            source=source,
            shifts=np.zeros((size, count)),
            slopes=np.zeros((len(KNOTS), len(levels), leading)) + np.eye(1, leading),
            lanes=power_of_two(WORKING_SET / numbers, 4, 16 if solved else 64),
        )
        latent = Latent(run, self._piece)
        return self._polished(latent, self._bent(latent, transport, levels) if len(levels) else transport)

    def _source(self, features: Features, may_regress: bool) -> Regressed | Solved:
        """The cheapest that will do."""
        design, elimination = self._design, self._partition.elimination
        if may_regress and self._maps_suffice(features):
            return constant(elimination, design)
        regression, weights, errors = regressed(elimination, features, design)
        variance, lost = np.average([np.minimum(errors, 4), errors > 4], axis=1, weights=weights + 1e-300)
        # A proposal costs about exp(3 deviations) times as much, and more again to test.
        cheaper = np.exp(4 * variance**0.5) < min(20, self._solve_work / self._piece.base.work)
        safe = lost < 1e-3 or self._solve_work > DEAR_SOLVE
        if errors.max() < EXACT or (may_regress and safe and cheaper):
            return regression
        matrix = regression_matrix(features.smooth(design.hubs.T, np), relevance(design.weights))
        return Solved(design.solutions.modes.T @ matrix, self._solve_work)

    def _maps_suffice(self, features: Features) -> bool:
        """Whether quantile maps alone can follow the hubs. They stay smooth where a block's curvature does not."""
        if self._structure.levels.any() or not self._structure.skewed or len(features.monomials) == self._count + 1:
            return False
        entries = abs(self._design.solutions.entries) + 1e-300
        return bool(np.quantile(abs(np.log(entries / np.median(entries, axis=0))).max(axis=1), 0.8) < 1)

    def _sweep_work(self, source: Regressed | Solved) -> int:
        return len(PLACES) * (3 * self._piece.base.work + self._solve_work * isinstance(source, Solved))

    def _bent_levels(self, features: int, source: Regressed | Solved) -> Host:
        """Of the axes that get a quantile map: as many levels as can be afforded, if the rest is skewed at all."""
        levels, time = self._structure.levels, 6 * ROUND_WORK / (_least_sweeps(features) * self._sweep_work(source))
        affordable = max(1, min(int(time), DESIGN_NUMBERS // (4 * len(PLACES) * len(levels))))
        return levels[levels < affordable * self._structure.skewed]

    def _bent(self, latent: Latent, transport: Conditional, levels: Host) -> Conditional:
        """Where the blocks are single axes, sweeps give the true marginal, and the hubs' map follows it meanwhile."""
        least, exact = _least_sweeps(transport.shifts.shape[1]), not self._structure.levels.any()
        affordable = 3 * ROUND_WORK / (self._sweep_work(transport.source) * (levels[-1] + 1) + AXIS_WORK * len(levels))
        follow = exact and not self._integrated and self._count <= FEW and affordable > least
        count = max(least, 64 * follow)
        rounds: list[tuple[Host, ...]] = []
        self._pool.forget()
        for _ in range(SWEEP_ROUNDS):
            z, log_proposal = widened_normals(self._rng, count, self._count)
            hubs, log_det = transport.hub_map.push(z)
            through = latent.through(transport)
            found = Sweep(*map(np.array, zip(*(sweep(through, point, levels) for point in z), strict=True)))
            log_weights = found.log_mass - log_proposal if exact else -(z**2).sum(axis=1) / 2 - log_proposal
            rounds = [*rounds[-1:], (hubs, tamed(log_weights), found.middles, found.slopes)]
            if not follow or (efficiency(softmax(log_weights)) > 0.45 and rounds[-1][1].max() < 5 / count):
                break
            self._pool.refit(hubs, found.log_mass - log_det, log_weights)
            transport = replace(transport, hub_map=self._pool.transport)
        hubs, weights, middles, slopes = map(np.concatenate, zip(*rounds, strict=True))
        weights, features, shifts = weights / weights.sum(), transport.features, transport.shifts.copy()
        if isinstance(transport.source, Regressed) and len(transport.source.terms.factors) == 1:
            features = features_for(hubs, weights, len(shifts))  # nothing else depends on them
        smooth, emphasis = features.smooth(hubs.T, np), relevance(weights) + 1e-4
        shifts[: len(levels)] = middles.T @ regression_matrix(smooth, emphasis)
        slopes = slopes.T @ regression_matrix(smooth[: transport.slopes.shape[2]], emphasis)
        return replace(transport, features=features, shifts=shifts, slopes=slopes)

    def _polished(self, latent: Latent, transport: Conditional) -> tuple[Conditional, Widened]:
        """On the transport's own weights: refit the hubs' map, and move each axis to where its slope averages 0."""
        least = max(20 * transport.shifts.shape[1], 400 + 100 * self._count)
        count = int(np.clip(ROUND_WORK / (3 * latent.through(transport).piece.work), least, 4 * least))
        rounds = []
        self._pool.forget()
        while True:
            found = hub_probes(latent.through(transport), self._rng, count, moments=True)
            rounds.append((found.probes.cost(EXCESS), transport, found.probes))
            if settled([cost for cost, *_ in rounds]):
                return min(rounds, key=lambda each: each[0])[1:]
            count = max(
                count, min(3 * count // 2, MOST_POINTS // 2)
            )  # the tails are what is left, and few points reach them
            self._pool.refit(found.hubs, found.values, found.log_weights)
            transport = replace(transport, hub_map=self._pool.transport, shifts=transport.shifts + found.shifts)


def _as_design(hubs: Host, log_weights: Host, found: Solutions) -> Design:
    log_weights = log_weights[: len(found.values)]
    kept = np.flatnonzero(
        (log_weights >= np.sort(log_weights)[-len(log_weights) // 10] - NEGLIGIBLE) & np.isfinite(log_weights)
    )
    return Design(hubs[kept], tamed(log_weights)[kept], Solutions(*(column[kept] for column in found)))


def _least_sweeps(features: int) -> int:
    return 16 + 5 * features // 2
