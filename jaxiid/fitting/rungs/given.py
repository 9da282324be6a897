"""Transports that the user chose."""

from collections.abc import Iterator
from dataclasses import dataclass

from jaxiid.execution.runner import Runner
from jaxiid.fitting.ladder import Candidate, Footing
from jaxiid.fitting.rungs.affine import AffineRung
from jaxiid.latent.host import Latent
from jaxiid.pilot.warmup import Visits
from jaxiid.transport.affine import Affine
from jaxiid.transport.base import Transport


@dataclass(frozen=True)
class Given(AffineRung):
    """The user's map, inside the pilot's affine one."""

    inner: Transport

    def fit(self, footing: Footing) -> Iterator[Candidate]:
        transport, points = footing.piece.transport @ self.inner, footing.visits.points

        def carried(run: Runner) -> Visits:
            z = self.inner.pull_back(points)[0]
            return Visits(z, Latent(run, footing.piece.through(transport)).values(z))

        yield Candidate(transport, footing.examiner.run.lead(carried) if len(points) else footing.visits)


class Unmapped(AffineRung):
    """Shells laid right in the space of the user's own map. Several modes cannot share one centre, though."""

    def fit(self, footing: Footing) -> Iterator[Candidate]:
        affine, visits = footing.piece.transport, footing.visits
        assert isinstance(affine, Affine)
        if footing.piece.share is None:
            carried = Visits(affine.colour(visits.points), visits.values - affine.log_det)
            yield Candidate(Affine.identity(footing.piece.base.dim), carried)
        else:
            yield from super().fit(footing)
