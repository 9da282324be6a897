"""The short policy, for one small data set among many: one mode, one kind of map, and shells or else chains.

Its search, its tests and its verdict are the loop's. A data set that it cannot finish goes to the loop.
"""

from dataclasses import replace

import numpy as np

from jaxiid.endings.error import total
from jaxiid.endings.shells.checks import check_envelope
from jaxiid.endings.shells.ending import MAX_TRIES
from jaxiid.endings.shells.rejection import Rejection
from jaxiid.endings.shells.standard import standard_envelope
from jaxiid.endings.source import Source
from jaxiid.endings.step import Past, Taken
from jaxiid.execution import Host, Rng, Runner
from jaxiid.fitting.fitted import Fitted
from jaxiid.fitting.problem import Problem
from jaxiid.fitting.revision import leads_of
from jaxiid.fitting.state import Basin, State, request_for
from jaxiid.fitting.steps import ByChains, ByPairs, Ground
from jaxiid.fitting.terrain import Terrain
from jaxiid.fitting.verdict import concluded
from jaxiid.latent import Piece
from jaxiid.latent.belief import Home, resolution
from jaxiid.maps import Affine
from jaxiid.rounds import Latent
from jaxiid.search.laplace import Mode, normal_at
from jaxiid.search.lbfgs import maximise
from jaxiid.search.probes import flat_direction
from jaxiid.transports.led.lessons import taught
from jaxiid.transports.led.map import Led

MAX_DIMENSION = 32  # past this the lessons cost as much as the loop, which has maps that suit more
MOST_COST = 40.0  # proposals for each draw, at which chains are the better bet; and sooner after each failed try
CAUTION = 0.12  # see `Led.cautious`; it is shared among the axes, since their waste multiplies


class OddError(Exception):
    """The data set needs the whole loop. `places` are free coordinates where mass was seen, for it to start from."""

    def __init__(self, places: Host | None = None) -> None:
        self.places = [] if places is None else list(places)


def short_fit(run: Runner, rng: Rng, problem: Problem) -> Fitted:
    """Each try at shells has a more cautious map, which has learnt where the last missed mass. Chains come last."""
    with run.stage("modes"):
        terrain = _one_mode(run, rng, problem)
        (mode,), plain, z = terrain.modes, Latent.plain(run, terrain.base), rng.standard_normal((32, problem.base.dim))
        transport = Led.like(mode.peak.loc, mode.peak.scale, z, plain.base_scores(mode.peak.colour(z))[1])
    piece, tolerance = Piece(terrain.base, transport), problem.plan.tolerance
    ground = Ground(problem, piece, request_for(problem, piece, 1.0, 0.95 * tolerance))
    missed, sighted, failed, cheap = z[:0], z[:0], 0, True
    for tries in range(1, MAX_TRIES + 2):
        if by_chains := tries > MAX_TRIES or (tries > 2 and not cheap and problem.couples):
            if not problem.couples:
                break
            source = _by_chains(run, rng, ground, piece, failed)
        else:
            with run.stage("transport"):
                transport = taught(plain, transport, tries, missed, 10 / tolerance + ground.request.draws)
            with run.stage("shells"):
                piece = piece.through(transport.cautious(CAUTION * tries / max(plain.dim, 4)))
                envelope = standard_envelope(run, rng, piece, tolerance, tries)
            if not (cheap := envelope.cost * tries < MOST_COST):
                continue
            with run.stage("checks"):
                tested = check_envelope(run, rng, envelope, ground.request.tolerance, "steps", failed := failed + 1)
            if not tested:
                continue
            (family, seen), source = tested, Rejection(tested[0])
            if family.excess > ground.request.tolerance:
                above = Latent(run, piece).base_points(np.r_[family.tally.highest(16), seen.worst[:16]])
                missed, sighted = np.r_[above, missed[:16]], np.r_[sighted, above[:1], above[16:17]]
                continue
        state = State(problem, replace(terrain, prior=sighted), [Basin(mode, ground, {}, sources=(source,))])
        with run.stage("checks"):
            leads = leads_of(run, rng, state, [source], 0, mode.bulk)
        outside = sum(lead.most for lead in leads)
        if outside + total(source.errors) < tolerance:
            return concluded(run, rng, replace(state, outside=(outside, np.zeros(0, int))))
        worst = [lead.points[np.argsort(-lead.shares)[:16]] for lead in leads]
        sighted, missed = np.concatenate([sighted, *(some[:1] for some in worst)]), np.concatenate([*worst, missed])
        if by_chains or any(lead.hill for lead in leads):
            break
    raise OddError(sighted)


def _one_mode(run: Runner, rng: Rng, problem: Problem) -> Terrain:
    plain, (start,) = Latent.plain(run, problem.base), problem.starts
    spreads = np.r_[0, np.geomspace(0.1, 3, 7)][:, None]
    reached = maximise(plain, start + spreads * rng.standard_normal((len(spreads), plain.dim)), 200, 1e-3)
    if not (reached.converged[best := reached.values.argmax()] and np.isfinite(reached.values[0])):
        raise OddError
    peak, height = normal_at(plain, reached.points[best]), float(reached.values[best])
    if flat_direction(plain, peak, start, rng) is not None:
        raise OddError
    mode = Mode(peak, height, peak, height + peak.log_volume + plain.dim * np.log(2 * np.pi) / 2)
    base = replace(problem.base, home=Home.around(peak.loc[None], np.maximum(16 * peak.deviations, 12), height))
    search = (terrain := Terrain(base, [mode], problem.plan.tolerance)).search(run, rng)
    given = np.r_[search.scanned(), search.rearranged(), _far_tops(plain, rng, peak)]
    if len(terrain.far_tops(run, problem.starts)) or search.explore(start, given) or search.modes != [mode]:
        raise OddError(np.array([each.peak.loc for each in search.modes]))
    return terrain


def _far_tops(plain: Latent, rng: Rng, peak: Affine) -> Host:
    """Where the density rises again along rays from the peak. Values are far cheaper than as many climbs."""
    directions = rng.standard_normal((16, 1, plain.dim))
    directions /= np.linalg.norm(directions, axis=2, keepdims=True)
    z = np.r_[directions, -directions] * np.geomspace(3, 600, 24)[:, None]
    values = plain.values(points := peak.colour(z.reshape(-1, plain.dim)).reshape(z.shape))
    rises = values[:, 1:] > values[:, :-1] + 0.02 + resolution(values[:, :-1])
    return points[:, 1:][rises][np.argsort(-values[:, 1:][rises])[:8]]


def _by_chains(run: Runner, rng: Rng, ground: Ground, piece: Piece, failed: int) -> Source:
    """With none of the remedies for pairs that linger."""
    taken = Taken(ByChains(ground, piece, refits=False))
    while not taken.source:
        step = taken.following or next(step for step in (taken.offers or {}).values() if isinstance(step, ByPairs))
        taken = step.take(run, rng, Past(failed))
    return taken.source
