"""Improve a triangular map by importance sampling from itself."""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import softmax

from jaxiid.execution.node import Host
from jaxiid.transport.triangular import Triangular
from jaxiid.transport.triangular_fit import fit_triangular

MOST_POINTS = 8192  # in one fit, whose time grows with them


def efficiency(weights: Host) -> float:
    """The effective share of a sample."""
    return float(np.nan_to_num(weights.sum() ** 2 / (weights**2).sum() / len(weights)))


def tamed(log_weights: Host) -> Host:
    """Weights that sum to 1, with the largest cut down until enough points count. Later rounds undo the bias."""
    log_weights = np.where(np.isfinite(log_weights), log_weights, -np.inf)
    for ceiling in np.sort(log_weights)[::-1][2 ** np.arange(int(np.log2(len(log_weights))))]:
        weights = softmax(np.minimum(log_weights, ceiling))
        if efficiency(weights) > 0.15:
            break
    return np.nan_to_num(weights)


@dataclass
class Pool:
    """Weighted points from the rounds so far."""

    rounds: list[tuple[Host, Host]] = field(default_factory=list)

    def refit(self, transport: Triangular, x: Host, log_weights: Host) -> Triangular:
        """A round counts by its effective size, and is dropped once a later one is far better."""
        weights = tamed(log_weights)
        if not (weights > 0).sum() > 16:
            return transport
        size = len(x) * efficiency(softmax(np.nan_to_num(log_weights, nan=-np.inf)))
        self.rounds = [pair for pair in self.rounds if pair[1].sum() > size / 3]
        self.rounds.append((x[weights > 0], size * weights[weights > 0]))
        x, weights = (np.concatenate(part)[-MOST_POINTS:] for part in zip(*self.rounds, strict=True))
        return fit_triangular(transport, x, weights)
