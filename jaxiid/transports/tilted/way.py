"""One round, which soon shows whether the target has the form of a tilted normal."""

from jaxiid.execution import Rng, Runner
from jaxiid.latent import Piece
from jaxiid.rounds import Latent
from jaxiid.search.widened import Widened
from jaxiid.transports.tilted.fit import PLACES, fit_tilted
from jaxiid.transports.way import Round, Trial, hope_after

SWEEP_WORK = 3e9  # a small part of a flow's, since most targets turn out not to have this form


def tilted_way(piece: Piece, pilot: Trial) -> Round | None:
    """From the pilot's affine map and its visits."""

    def fit(run: Runner, rng: Rng) -> tuple[Trial | None, None]:
        assert pilot.visits
        run.charge(0, 1e7 * base.dim)
        latent = Latent(run, piece.through(pilot.transport))
        if not (transport := fit_tilted(latent, pilot.visits.points[-1024:])):
            return None, None
        for count in (1000, 16_000):  # ten probes' share is the least excess that they can price
            probes = Widened.draw(latent.through(transport), rng, count)
            if not (probes.spread < 2.5 and (cost := probes.cost(10 / count)) < 100):
                return None, None
        return Trial(transport, cost, probes=lambda *_: probes), None

    sweep = 3 * len(PLACES) * (base := piece.base).dim * base.work
    affordable = sweep < SWEEP_WORK and base.gradient != "numeric"
    return Round(sweep + 3e7 * base.dim, 5 + hope_after(pilot.cost**0.5), 100 * base.dim, fit) if affordable else None
