"""Improve a triangular map by importance sampling from itself."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from jaxiid.execution import Host, Rng, Runner
from jaxiid.search.widened import Widened, widened_normals
from jaxiid.transports.triangular.map import Triangular
from jaxiid.transports.triangular.polish import Points, polish

FAR_SHARE = 0.5  # of the points that a map is fitted to, since no fit can be trusted past its points
MOST_POINTS = 6000  # in one fit, whose time grows with them
SLIGHT = 1e-3  # of the mean weight: where the target is lighter, the map need only be light too
EXCESS = 1e-4  # the mass left above the envelope at which rounds compare their costs
FAIR_COST = 6.0  # proposals for each draw, below which a stalled fit is given up sooner
MAX_ROUNDS, LEAST_COST = 8, 1.4  # at this cost the cautious tails are most of what is left


def settled(costs: list[float], price: float = 0.0) -> bool:
    """Whether to stop, given the cost of a draw in each round: it is low, or has stopped falling.

    Another round might halve it. Its `price` is in the same units.
    """
    patience = 2 if min(costs) < FAIR_COST else 4  # a round costs far less than draws that are expensive
    stalled = len(costs) > patience and min(costs[-patience:]) > 0.8 * min(costs[:-patience]) and min(costs) < 1e3
    return costs[-1] < max(LEAST_COST + 0.3 * (len(costs) - 1), 1 + 2 * price) or stalled or len(costs) == MAX_ROUNDS


def refit_work(dim: int, points: int) -> float:
    """Of the regressions, as timed on the host."""
    return (1e7 + (1e3 + 800 * dim) * min(points, MOST_POINTS)) * dim


def efficiency(weights: Host) -> float:
    """The effective share of a sample."""
    return float(np.nan_to_num(weights.sum() ** 2 / (weights**2).sum() / len(weights)))


def tamed(log_weights: Host) -> Host:
    """Weights that sum to 1, with the largest cut down until enough points count. Later rounds undo the bias."""
    log_weights = np.where(np.isfinite(log_weights), log_weights, -np.inf)
    for ceiling in np.sort(log_weights)[::-1][2 ** np.arange(len(log_weights).bit_length()) - 1]:
        lowest = log_weights[np.isfinite(log_weights)].min(initial=np.inf)
        weights = softmax(np.minimum(log_weights, max(ceiling, lowest)))
        if efficiency(weights) > 0.15:
            break
    return np.nan_to_num(weights)


def relevance(weights: Host) -> Host:
    """Weights for a regression. Tails count for far more than their mass, since they set the envelope."""
    return np.minimum(1, 10 * (len(weights) * weights) ** 0.5)


class Proposed(NamedTuple):
    """Widened normals, and their images under a map."""

    z: Host
    x: Host
    log_det: Host
    log_proposal: Host  # of x, up to a constant

    @classmethod
    def through(cls, transport: Triangular, rng: Rng, count: int) -> "Proposed":
        z, log_density = widened_normals(rng, count, len(transport.order), FAR_SHARE)
        x, log_det = transport.push(z)
        return cls(z, x, log_det, log_density - log_det)

    def log_weights(self, values: Host) -> Host:
        """Given the target's log-density at x."""
        return np.where(np.isfinite(values), values - self.log_proposal, -np.inf)

    def probes(self, values: Host) -> Widened:
        latent = np.where(np.isfinite(values), values + self.log_det, -np.inf)
        return Widened(self.z, latent, np.nan_to_num(softmax(self.log_weights(values))))


class Pool:
    """A map, and the points of the rounds so far with the target's values there."""

    def __init__(self, start: Triangular) -> None:
        self._map = start
        self.forget()

    def forget(self) -> None:
        """For when the target changes."""
        self._points = Points(np.zeros((0, len(self._map.order))), np.zeros(0), np.zeros(0), np.zeros(0, bool))

    @property
    def transport(self) -> Triangular:
        return self._map.cautious()

    def refit(self, run: Runner, proposed: Proposed, values: Host) -> None:
        run.charge(0, refit_work(len(self._map.order), len(self._points.x) + len(values)))
        x, log_proposal = proposed.x, proposed.log_proposal
        usable = np.isfinite(x).all(axis=1) & np.isfinite(log_proposal) & ~np.isnan(values)
        x, values, log_proposal = x[usable], values[usable], log_proposal[usable]
        weights = tamed(log_weights := values - log_proposal) if np.isfinite(values).sum() > 16 else np.zeros(0)
        if not (weights > 0).sum() > 16:
            return
        floor = log_proposal + np.median((log_weights - np.log(len(x) * weights))[weights > 0]) + np.log(SLIGHT)
        new = x, np.maximum(values, floor), np.maximum(relevance(weights), 0.03), values < floor
        self._points = Points(*(np.concatenate(pair)[-MOST_POINTS:] for pair in zip(self._points, new, strict=True)))
        self._map = polish(self._map, self._points)
