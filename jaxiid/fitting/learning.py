"""Pilot and flow improve each other in rounds: explore in the current latent space, refit, and test again."""

import jax
import numpy as np

from jaxiid.execution.compilation import compiled
from jaxiid.execution.runner import Runner
from jaxiid.latent import Latent, Piece
from jaxiid.node import Host, Rng, precision
from jaxiid.pilot.chains import first_step, walk
from jaxiid.pilot.warmup import Visits, chain_count, scatter
from jaxiid.transport.affine import Affine
from jaxiid.transport.base import Composed
from jaxiid.transport.flow import Flow
from jaxiid.transport.training import Examples, train
from jaxiid.transport.whitening import whitening_for_flow

import os
POWERS = eval(os.environ.get("POW","(1.0, 0.7, 1.0, 0.5)"))  # tempered chains reach tails that the flow has not yet learned to propose in
ROUNDS_KEPT = 3
INVERSE_BATCH = 256
STEPS=int(os.environ.get("STEPS",1000))
LR=float(os.environ.get("LR",0.01))


class Learner:
    """Holds the flow, its examples and the chains between rounds."""

    def __init__(self, run: Runner, rng: Rng, piece: Piece, visits: Visits, pilot: str) -> None:
        """`piece` has the best affine transport, and `visits` are in its latent space."""
        affine, latent = piece.transport, Latent(run, piece)
        assert isinstance(affine, Affine)
        self._rng, self._pilot, self._round = rng, pilot, 0
        self._size = piece.base.by_cost(8192, 4096, 2048)  # new examples in each round
        z = visits.points if len(visits.points) else scatter(latent, rng, self._size)
        some = z[-512:]
        outer, cholesky = whitening_for_flow(affine, some, latent.scores(some)[1])
        self._whitened = piece.through(outer)
        self._flow = Flow.starting_at(np.zeros(latent.dim), cholesky, rng)
        y = outer.whiten(affine.colour(z))
        self._chains = y[-chain_count(latent) :]
        self._examples = self._score(run, rng.permutation(y)[: self._size])
        self._step = first_step(latent.dim)

    @property
    def transport(self) -> Composed:
        return Composed(self._whitened.transport, self._flow)

    def improve(self, run: Runner, trouble: Host) -> tuple[Composed, Visits]:
        """One round. `trouble` are latent points at which the last envelope failed; they join the examples."""
        if self._round:
            self._gather(run, np.r_[self._found, self._rng.permutation(trouble)[: self._size // 8]])
        steps = STEPS * min(self._round + 1, 3)
        self._flow = train(self._flow, self._examples, self._rng, steps, LR if self._round < 3 else LR / 2)
        self._round += 1
        return self.transport, self._explore(run)

    def _explore(self, run: Runner) -> Visits:
        """Run the chains on. The untempered ones test the flow before any of their points train it."""
        latent = Latent(run, self._whitened.through(self.transport))
        starts = self._to_latent(self._chains)
        lost = ~np.isfinite(latent.values(starts))
        starts[lost] = scatter(latent, self._rng, lost.sum())
        powers, length = np.resize(POWERS, len(starts)), max(16, 3 * self._size // 4 // len(starts))
        points, values, self._step = walk(latent, self._rng, starts, length, self._pilot, self._step, powers)
        self._found = points.reshape(-1, latent.dim)
        self._chains = self._to_whitened(run, points[-1])[self._rng.permutation(len(starts))]
        settled = slice(length // 4, None), powers == 1
        return Visits(points[settled].reshape(-1, latent.dim), values[settled].ravel())

    def _gather(self, run: Runner, z: Host) -> None:
        """Add examples at these latent points, and at the flow's own draws, widened along some axes."""
        rng, shape = self._rng, (self._size // 4, z.shape[1])
        own = rng.standard_normal(shape)
        widened = rng.random(shape) < 1 / (1 + np.arange(shape[1]) / 2)
        own *= np.where(widened, 1.8, 1.0)
        log_weights = Latent(run, self._whitened.through(self.transport)).values(own) + (own**2).sum(axis=1) / 2
        finite = log_weights[np.isfinite(log_weights)]
        plausible = log_weights > (np.quantile(finite, 0.75) - 8 if len(finite) else np.inf)
        new = self._score(run, self._to_whitened(run, np.r_[z, own[plausible]]))
        self._examples = self._examples.joined(new, ROUNDS_KEPT * self._size)

    def _score(self, run: Runner, y: Host) -> Examples:
        values, scores = Latent(run, self._whitened).raw_scores(y)
        usable = np.isfinite(values) & (abs(scores) < 1e8).all(axis=1) & (abs(y) < 1e8).all(axis=1)
        return Examples(y[usable], values[usable], scores[usable])

    def _to_whitened(self, run: Runner, z: Host) -> Host:
        return self._map(_forward_rows, z)

    def _to_latent(self, y: Host) -> Host:
        return self._map(Flow.inverse_rows, y)

    def _map(self, function, rows: Host) -> Host:
        padded = np.resize(rows.astype(precision()), (-(-len(rows) // INVERSE_BATCH), INVERSE_BATCH, rows.shape[1]))
        call, flow = compiled(function, ("flow", rows.shape[1])), jax.device_put(self._flow)
        return np.concatenate([call(flow, some) for some in padded], dtype=float)[: len(rows)]


def _forward_rows(flow: Flow, z: Host) -> jax.Array:
    return flow.forward_rows(z)[0]
