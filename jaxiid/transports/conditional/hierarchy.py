"""Fit the parts of a conditional transport, each on what the one before it made."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxiid.execution import Host, Rng, Runner
from jaxiid.latent.density import Piece, power_of_two
from jaxiid.maps.splines import KNOTS
from jaxiid.rounds import Latent
from jaxiid.search.widened import Widened
from jaxiid.sparse.newton import NEWTON_STEPS
from jaxiid.transports.conditional.features import features_for, regression_matrix
from jaxiid.transports.conditional.hub_probes import hub_probes
from jaxiid.transports.conditional.map import Conditional, Features, Regressed, Solved
from jaxiid.transports.conditional.marginal import Solutions, Solver, newton_work
from jaxiid.transports.conditional.normals import Design, constant, regressed
from jaxiid.transports.conditional.quantiles import MAP_WORK, PLACES
from jaxiid.transports.conditional.skew import bent, least_sweeps, skewed_axes
from jaxiid.transports.conditional.structure import Structure
from jaxiid.transports.triangular.importance import (
    EXCESS,
    MAX_ROUNDS,
    MOST_POINTS,
    Pool,
    Proposed,
    efficiency,
    refit_work,
    relevance,
    settled,
    tamed,
)
from jaxiid.transports.triangular.map import Triangular

DESIGN_WORK = 1.2e10  # rough nanoseconds of solves, past which a design that still falls short is given up
ROUND_WORK = 1e9  # rough nanoseconds, within which a round or the sweeps take more points than they must
NEGLIGIBLE = 16.0  # in logs, below the highest tenth of the weights: a point that would only distort the regressions
DESIGN_TOLERANCE = 0.003  # of Newton's method; a curvature taken off the mode is noise, which hides the smaller terms
SWEEP_WORK, SWEEP_VALUES = 5e9, 16_000  # rough sweeps may take so much work, or as much as so many values
NEARLY_NORMAL = 30.0  # proposals for each draw of the hubs from their normal
LEAST_DESIGN = 32  # solved points; a regression on fewer could not even fit its fewest terms
DESIGN_NUMBERS = 2**24  # that are kept of a design


class _Drawn(NamedTuple):
    hubs: Proposed
    values: Host  # of their marginal
    probes: Widened
    design: Design


class Hierarchy:
    """Holds the map of the hubs between rounds. `piece` has the share of one mode."""

    def __init__(
        self, run: Runner, rng: Rng, piece: Piece, structure: Structure, start: Triangular, worth: float
    ) -> None:
        self._rng, self._piece, self._structure, self._worth = rng, piece, structure, worth
        self._partition, self._count = structure.partition, len(structure.partition.hubs)
        self._solve_work = NEWTON_STEPS * newton_work(piece.base, self._partition)
        solver = Solver(run, piece.base, structure, DESIGN_TOLERANCE)
        self._integrated = solver.integrates
        self._pool, designs = Pool(start), list[Design]()
        for rounds in range(1, MAX_ROUNDS + 1):
            drawn = self._draw_design(solver)
            designs, dear = [*designs[-1:], drawn.design], rounds * len(drawn.values) * solver.work > DESIGN_WORK
            self._pool.refit(run, drawn.hubs, drawn.values)
            # A regression fails soon past its design, and a normal's points stop far short of a scale's neck.
            reaches = rounds > 1 or drawn.probes.cost(EXCESS) < NEARLY_NORMAL
            if (reaches and efficiency(drawn.probes.masses) > 0.1) or (dear and rounds > 2):
                break
        self._design = Design.joined(designs)

    def _draw_design(self, solver: Solver) -> _Drawn:
        least = 80 + 24 * self._count
        count = int(np.clip(ROUND_WORK / solver.work, least, 3 * least))
        hubs = Proposed.through(self._pool.transport, self._rng, count)
        kept = max(80, DESIGN_NUMBERS // 2 // (self._partition.reads.size + self._piece.base.dim))
        found = solver.solve(hubs.x[:kept])
        values = np.r_[found.values, solver.solve(hubs.x[kept:], keep=False).values if count > kept else []]
        if share := self._piece.share:
            values += share.log_shares(hubs.x)
        return _Drawn(hubs, values, hubs.probes(values), _as_design(hubs.x, hubs.log_weights(values), found))

    def recentre(self, run: Runner) -> None:
        """Lay the design afresh, since Laplace's marginal can be some deviations off the true one."""
        drawn = self._draw_design(Solver(run, self._piece.base, self._structure, DESIGN_TOLERANCE))
        if efficiency(drawn.probes.masses) > 0.05:
            self._design = Design.joined([self._design, drawn.design])

    def fit(self, run: Runner, may_regress: bool) -> tuple[Conditional, Widened] | None:
        """The transport, and fresh points that test it. None if too few solves succeeded."""
        if len(self._design.hubs) < LEAST_DESIGN:
            return None
        features = features_for(self._pool.transport, self._rng, self._partition.elimination.size)
        latent, transport = Latent(run, self._piece), self._unbent(features, self._source(features, may_regress))
        if self._structure.skewed:
            self._pool.forget()  # its values know nothing of this transport's errors
            transport = self._bent(latent, transport)
        return self._polished(latent, transport)

    def _unbent(self, features: Features, source: Regressed | Solved) -> Conditional:
        elimination = self._partition.elimination
        numbers = elimination.sources.size + len(KNOTS) * elimination.size * self._structure.skewed
        course = self._piece.base.course
        return Conditional(
            hub_map=self._pool.transport,
            partition=self._partition,
            features=features,
            source=source,
            shifts=np.zeros((elimination.size, features.size)),
            axes=np.zeros(0, np.int32),
            slopes=np.ones((len(KNOTS), 0, 1)),
            lanes=power_of_two(2 * course.working_set / numbers, 4, course.lanes // 8),
        )

    def _source(self, features: Features, may_regress: bool) -> Regressed | Solved:
        design, elimination = self._design, self._partition.elimination
        if may_regress and self._maps_suffice(features):
            return constant(elimination, design)
        if may_regress:
            return regressed(elimination, features, design)
        matrix = regression_matrix(features.smooth(design.hubs.T, np), relevance(design.weights))
        return Solved(design.solutions.modes.T @ matrix, self._solve_work)

    def _maps_suffice(self, features: Features) -> bool:
        """Whether quantile maps alone can follow the hubs. They stay smooth where a block's curvature does not."""
        if self._structure.levels.any() or not self._structure.skewed or not features.pairs.size:
            return False
        entries = abs(self._design.solutions.entries) + 1e-300
        return bool(np.quantile(abs(np.log(entries / np.median(entries, axis=0))).max(axis=1), 0.8) < 1)

    def _bent(self, latent: Latent, transport: Conditional) -> Conditional:
        """With quantile maps on as many levels of axes as can be afforded."""
        levels, least = self._structure.levels, least_sweeps(transport.features.size)
        by_map = transport.work_on_host(64) / 64 + self._solve_work * isinstance(transport.source, Solved)
        work = len(PLACES) * (3 * self._piece.base.work + by_map)
        most = min(int(6 * ROUND_WORK / (least * work)), DESIGN_NUMBERS // (4 * len(PLACES) * len(levels)))
        axes = skewed_axes(latent, self._rng, transport, levels, max(1, most))
        ranks = np.unique(levels[axes], return_inverse=True)[1]
        affordable = max(SWEEP_WORK, SWEEP_VALUES * latent.base.work) / (work * (ranks[-1] + 1) + MAP_WORK * len(axes))
        follow = affordable > 2 * least and not (levels.any() or self._integrated)
        return bent(latent, self._rng, transport, axes, ranks, self._pool if follow else None, affordable)

    def _polished(self, latent: Latent, transport: Conditional) -> tuple[Conditional, Widened]:
        """On the transport's own weights: refit the hubs' map, and move each axis to where its slope averages 0."""
        least = 400 + 100 * self._count
        count = int(np.clip(ROUND_WORK / (3 * latent.through(transport).piece.work), least, 4 * least))
        skewed, rounds = self._structure.skewed, []
        shifted = skewed and bool(self._structure.levels.any())  # sweeps centre axes that touch nothing
        while True:
            found = hub_probes(latent.through(transport), self._rng, count, scored=skewed, shifted=shifted)
            rounds.append((found.probes.cost(EXCESS), transport, found.probes))
            price = refit_work(self._count, count * len(rounds)) + count * latent.through(transport).piece.work
            if settled([cost for cost, *_ in rounds], price / self._worth):
                return min(rounds, key=lambda each: each[0])[1:]
            count = max(count, min(3 * count // 2, MOST_POINTS // 2))  # the tails are left, and few points reach them
            self._pool.refit(latent.run, found.hubs, found.values)
            transport = replace(transport, hub_map=self._pool.transport, shifts=transport.shifts + found.shifts)


def _as_design(hubs: Host, log_weights: Host, found: Solutions) -> Design:
    log_weights = log_weights[: len(found.values)]
    least = np.sort(log_weights)[-len(log_weights) // 10] - NEGLIGIBLE
    kept = np.flatnonzero((log_weights >= least) & np.isfinite(log_weights))
    return Design(hubs[kept], tamed(log_weights)[kept], Solutions(*(column[kept] for column in found)))
