"""A triangular map, fitted on the host to the density's values."""

import functools
from collections.abc import Callable

from jaxiid.execution import Host, Rng, Runner
from jaxiid.latent import Piece
from jaxiid.maps import Affine, Identity
from jaxiid.maps.whitening import by_influence
from jaxiid.rounds import Latent
from jaxiid.transports.triangular.importance import EXCESS, Pool, Proposed, refit_work, settled
from jaxiid.transports.triangular.map import AXIS_WORK, Triangular
from jaxiid.transports.way import Round, Trial, hope_after

MAX_DIMENSION = 40  # the regressions take time as its fourth power


def triangular_way(piece: Piece, pilot: Trial) -> Round | None:
    """From the pilot's affine map and its visits, or from an earlier triangular map."""

    def start(run: Runner) -> Pool:
        if isinstance(affine := pilot.transport, Triangular):
            return Pool(affine)
        assert isinstance(affine, Affine) and pilot.visits
        z, latent = pilot.visits.points, Latent(run, piece.through(affine))
        order = by_influence(affine.scale / affine.deviations[:, None], latent.scores(z[-256:])[1] + z[-256:])
        return Pool(Triangular.like(affine, order))

    return _round(piece, start, [], pilot.cost) if piece.base.dim <= MAX_DIMENSION else None


def _round(piece: Piece, fitted: Callable[[Runner], Pool], costs: list[float], best: float) -> Round:
    dim = piece.base.dim
    count = 1500 + 150 * dim

    def refitted(pool: Pool, proposed: Proposed, values: Host, run: Runner) -> Pool:
        pool.refit(run, proposed, values)
        return pool

    def fit(run: Runner, rng: Rng) -> tuple[Trial | None, Round | None]:
        proposed = Proposed.through(transport := (pool := fitted(run)).transport, rng, count)
        probes = proposed.probes(values := Latent(run, piece.through(Identity())).values(proposed.x))
        so_far = [*costs, cost := probes.cost(EXCESS)]
        following = _round(piece, functools.partial(refitted, pool, proposed, values), so_far, min(best, cost))
        trial = Trial(transport, cost, probes=lambda *_: probes) if cost <= min(so_far) else None
        return trial, None if settled(so_far) else following

    # The first round seldom serves without a few more.
    price = (1 if costs else 2 + dim / 5) * (refit_work(dim, count) + count * piece.base.work)
    return Round(price, hope_after(best), AXIS_WORK * dim, fit)
