"""The conditional transport, for a target that has hubs."""

import functools

import numpy as np

from jaxiid.execution import Rng, Runner, SamplingError
from jaxiid.latent import Piece
from jaxiid.maps import Affine
from jaxiid.rounds import Latent
from jaxiid.search.laplace import find_mode
from jaxiid.search.widened import Widened
from jaxiid.sparse.newton import NEWTON_STEPS
from jaxiid.transports.conditional.blind_spots import lost_mass
from jaxiid.transports.conditional.hierarchy import Hierarchy
from jaxiid.transports.conditional.hub_probes import hub_probes
from jaxiid.transports.conditional.map import Conditional
from jaxiid.transports.conditional.marginal import Marginal, Solver, newton_work
from jaxiid.transports.conditional.messages import unsolvable
from jaxiid.transports.conditional.quantiles import MAP_WORK
from jaxiid.transports.conditional.structure import Structure
from jaxiid.transports.triangular.importance import EXCESS, refit_work
from jaxiid.transports.triangular.map import Triangular
from jaxiid.transports.way import Round, Trial, hope_after

FLATTERY = 1.5  # the power of its probes' cost that an envelope comes to cost, as seen on multilevel regressions
OVERHEAD = 5e8  # of a round, for each hub, in its many small calls and in laying shells around its map
ROUNDS = 3  # in the last, regression no longer stands in for Newton's method


def conditional_way(
    piece: Piece,
    structure: Structure,
    start: Affine | Triangular | None,
    names: list[str],
    worth: float,
    tolerance: float,
) -> Round:
    """The first round. `start` is a map of the hubs, if there is one, and `worth` is the work that one proposal fewer
    for each draw would save."""
    partition, base = structure.partition, piece.base
    hubs, solve = len(partition.hubs), NEWTON_STEPS * newton_work(base, partition)
    step = (partition.count + 1) * base.gradient_work + partition.elimination.work  # of Newton's method, in a batch
    design = 3 * ((80 + 24 * hubs) * NEWTON_STEPS * step + refit_work(hubs, 500))
    polish = 3 * ((400 + 100 * hubs) * 3 * base.work + refit_work(hubs, 2000))
    sweeps = 100 * (100 * base.work + MAP_WORK * len(partition.rest) / 10) * structure.skewed

    def begun(run: Runner, rng: Rng) -> Hierarchy:
        rough = Affine.diagonal(structure.loc[partition.hubs], structure.scales[partition.hubs])
        first = start or find_mode(Marginal(Solver(run, base, structure)), rough, rng).bulk
        if isinstance(first, Affine):
            first = Triangular.like(Affine(first.loc, 1.1 * first.scale), np.arange(hubs))
        return Hierarchy(run, rng, piece, structure, first, worth)

    def following(number: int, hierarchy: Hierarchy | None, best: float) -> Round:
        last = number == ROUNDS

        def fit(run: Runner, rng: Rng) -> tuple[Trial | None, Round | None]:
            if hierarchy:
                hierarchy.recentre(run)
            if not (fitted := (own := hierarchy or begun(run, rng)).fit(run, not last)):
                raise SamplingError(unsolvable(partition.hubs, names))
            trial = conditional_trial(piece, *fitted)
            solver = Solver(run, base, structure)  # no test would see what a map hides, so none is spent on such a one
            hides = lost_mass(solver, Latent(run, piece.through(trial.transport)), rng, solver.effort.tail_probes)[1]
            offered = trial if last or hides.sum() < tolerance / 2 else None
            return offered, None if last else following(number + 1, own, min(best, trial.cost))

        price = OVERHEAD * (1 + hubs) + design * (1 / 3 if hierarchy else 1 if start else 4) + polish + sweeps
        hope = max(structure.cost, hope_after(best if hierarchy else 1.0))
        return Round(price, hope, partition.elimination.work + solve * last, fit)

    return following(1, None, np.inf)


def conditional_trial(piece: Piece, transport: Conditional, probes: Widened) -> Trial:
    """A map is chosen by its probes, which so flatter it. Fresh ones set its envelope, and more if it wastes more."""
    cost = min(max(probes.forecast, np.power(probes.cost(EXCESS), FLATTERY)), 1e18)
    count = int(np.clip(11_000 * (np.nan_to_num(cost) - 1), 1000, 8000))
    return Trial(transport, cost, probes=functools.partial(hub_tails, piece.through(transport), count))


def hub_tails(piece: Piece, count: int, run: Runner, rng: Rng) -> Widened:
    return hub_probes(Latent(run, piece), rng, count).probes
