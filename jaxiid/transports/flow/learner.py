"""Pilot and flow improve each other in rounds: explore in the current latent space, refit, and test again."""

import numpy as np

from jaxiid.chains.chains import Chains, points_at
from jaxiid.chains.visits import Visits, scatter
from jaxiid.chains.warmup import Examples, first_settings, tuned
from jaxiid.execution import Host, Rng
from jaxiid.maps import Affine
from jaxiid.maps.base import Composed
from jaxiid.maps.whitening import whitening_for_flow
from jaxiid.rounds import Latent
from jaxiid.rounds.walk import Points
from jaxiid.search.widened import Widened
from jaxiid.transports.flow.map import Flow
from jaxiid.transports.flow.training import train

STEPS = (1500, 2500, 3000)  # of training, in the first round, the second, and each later one
STEP_WORK = 1.5e6  # rough nanoseconds of one of them
ROUNDS_KEPT = 3  # of examples; older ones lie where a worse flow sent the chains


class Learner:
    """Holds the flow, its examples and the chains between rounds. The flow works inside a fixed whitening."""

    def __init__(self, latent: Latent, rng: Rng, visits: Visits, pilot: str) -> None:
        """`latent` has the best affine transport, and `visits` are in its latent space."""
        affine = latent.piece.transport
        assert isinstance(affine, Affine)
        self._rng, self._pilot, self._round = rng, pilot, 0
        self._size = latent.base.effort.examples  # new examples in each round
        z = visits.points if len(visits.points) else scatter(latent, rng, self._size)
        scores = latent.scores(z[-256:])[1]
        outside = latent.values(rng.standard_normal((256, latent.dim))) < latent.values(z[-1]) - 1e5
        self._use_values = bool(outside.mean() > 0.1 or np.median(abs(scores)) == 0)
        self._whitening, cholesky = whitening_for_flow(affine, z[-256:], scores)
        self._latent, self._flow = latent, Flow.starting_at(cholesky, rng)
        y = self._whitening.whiten(affine.colour(z))
        self._chains, self._found = y[-self._size // 32 :], y[:0]
        self._probes: Widened | None = None
        self._examples = self._score(rng.permutation(y)[: self._size])

    @property
    def transport(self) -> Composed:
        return Composed(self._whitening, self._flow)

    def improve(self) -> tuple[Composed, Visits, Widened]:
        """One round, and the points that test it."""
        if self._probes:
            self._gather(self._probes)
        if len(self._examples.points):
            steps, pace = STEPS[min(self._round, len(STEPS) - 1)], 1.0 if self._round < 3 else 0.5
            self._latent.run.charge(0, steps * STEP_WORK)
            self._flow = train(self._flow, self._examples, self._rng, steps, self._use_values, pace)
        self._round += 1
        latent = self._latent.through(self.transport)
        self._probes = Widened.draw(latent, self._rng, 2 * self._size)
        return self.transport, self._explore(latent), self._probes

    def _whitened(self, latent: Latent, z: Host) -> Host:
        return self._whitening.whiten(latent.base_points(z))

    def _explore(self, latent: Latent) -> Visits:
        """Run the chains on. Some set out from where the flow falls shortest, and the others test it."""
        starts, others = self._flow.pull_back(self._chains)[0], np.arange(len(self._chains)) % 4 < 3
        lost = ~np.isfinite(latent.values(starts))
        starts[lost] = scatter(latent, self._rng, lost.sum())
        assert self._probes
        starts[~others] = self._probes.points[np.argsort(-self._probes.log_weights)[: (~others).sum()]]
        chains = Chains(latent.piece, first_settings(latent.piece), points_at(latent, starts), len(starts), False)
        trail = tuned(latent.run, self._rng, chains, 16, 8, self._pilot)[0]
        self._found = self._whitened(latent, np.concatenate([at.z for at in trail]))
        self._chains = self._found[-len(starts) :]
        return Visits(*Points.joined(at.take(others) for at in trail[4:])[:2])

    def _gather(self, probes: Widened) -> None:
        """Add examples where the chains went, and at widened draws: those that fit worst, and as many at random."""
        log_weights, count = probes.log_weights, self._size // 3
        plausible = np.flatnonzero(log_weights > np.sort(log_weights)[len(log_weights) * 3 // 4] - 8)
        chosen = np.union1d(plausible[np.argsort(-log_weights[plausible])[:count]], plausible[:count])
        y = self._whitened(self._latent.through(self.transport), probes.points[chosen])
        self._examples = self._examples.joined(self._score(np.r_[self._found, y]), ROUNDS_KEPT * self._size)

    def _score(self, y: Host) -> Examples:
        values, scores = self._latent.through(self._whitening).raw_scores(y)
        usable = np.isfinite(values) & (abs(scores) < 1e8).all(axis=1) & (abs(y) < 1e8).all(axis=1)
        return Examples(y[usable], values[usable], scores[usable])
