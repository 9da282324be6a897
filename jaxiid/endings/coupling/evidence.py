"""A mode's mass, by annealing between a standard normal and the latent density, in both directions.

Bennett's acceptance ratio weighs the two sets of paths against each other. Unlike annealing in one direction, it shows
by its own standard error when they were too hasty to overlap.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import special
from scipy.special import logsumexp

from jaxiid.chains.chains import Chains, points_at
from jaxiid.execution import Host, Rng, Runner
from jaxiid.rounds import Latent
from jaxiid.rounds.walk import NEVER, Points, fresh_lanes

FIRST_MOVES, MOST_GROWTH = 3, 8  # of the paths from one try to the next; poor overlap overstates what is needed
MOST_TRIES = 2**17  # normal points that measure how much of the normal lies behind walls


def bennett(forward: Host, backward: Host) -> tuple[float, float]:
    """The log ratio of the masses and its standard error, from the log weights of equally many paths each way."""
    forward, both = np.nan_to_num(forward, nan=-np.inf, neginf=-np.inf), np.r_[forward, backward]
    low, high = both[np.isfinite(both)].min() - 50, both[np.isfinite(both)].max() + 50
    for _ in range(100):
        middle = (low + high) / 2
        terms = special.log_expit(forward - middle), special.log_expit(middle - backward)
        low, high = (middle, high) if logsumexp(terms[0]) > logsumexp(terms[1]) else (low, middle)
    variance = sum(np.exp(logsumexp(2 * part) - 2 * logsumexp(part)) - 1 / len(part) for part in terms)
    # With no overlap, the truth may lie anywhere in the gap between the two sets.
    gap = max(backward.min() - forward.max(), 0) / 2 if np.isfinite(forward.max()) else np.inf
    return float(middle), float(np.hypot(np.sqrt(max(variance, 0)), gap))


def _inside(latent: Latent, rng: Rng, count: int, goal: float) -> tuple[Host, float, float]:
    """Normal points inside the support, the log of the normal's share there, and the standard error of that.

    A path from outside would have no weight however long it were.
    """
    kept, hits, tries = np.zeros((0, latent.dim)), 0, 0
    while tries < MOST_TRIES and (hits < count or (tries - hits) / tries / hits > goal**2):
        z = rng.standard_normal((count, latent.dim))
        z = z[np.isfinite(latent.values(z))]
        kept, hits, tries = np.r_[kept, z][:count], hits + len(z), tries + count
    if not hits:
        return np.zeros((1, latent.dim)), -np.log(tries), np.inf
    return kept, np.log(hits / tries), np.sqrt((tries - hits) / tries / hits)


def annealed_mass(run: Runner, rng: Rng, chains: Chains, goal: float, work: float) -> tuple[float, float]:
    """The log mass and its standard error: within `goal`, unless that would take more than about `work`."""
    # Each path must be the other's reverse, so all its transitions are alike.
    chains = replace(chains, settings=chains.settings._replace(long=0, fine=0, period=NEVER))
    half, dim = chains.lanes // 2, chains.piece.base.dim
    pool = chains.pool.take(np.resize(rng.permutation(len(chains.pool.z)), max(len(chains.pool.z) // half, 1) * half))
    leaders = [pool.take(slice(first, first + half)) for first in range(0, len(pool.z), half)]
    latent, ways = Latent(run, chains.piece), np.repeat([1.0, -1.0], half)
    most, moves = max(FIRST_MOVES, int(work / (len(leaders) * chains.lanes * chains.move_work))), FIRST_MOVES
    inside, log_share, share_error = _inside(latent, rng, len(leaders) * half, goal / 2)
    while True:
        starts = (points_at(latent, z) for z in np.resize(rng.permutation(inside), (len(leaders), half, dim)))
        ends = map(Points.joined, zip(starts, leaders, strict=True))
        groups = [fresh_lanes(at)._replace(phase=1.0 * (ways < 0)) for at in ends]
        if work > 2 * chains.piece.compiling:
            chains = chains.fused_for(moves * len(leaders) * chains.lanes)
        paths = chains.advanced(run, rng, groups, moves, ways / moves)
        log_weights = np.array([lanes.log_weight for lanes in paths], float).reshape(-1, 2, half).swapaxes(0, 1)
        # Paths that set out again from one point of the pool only fill lanes, and are not counted.
        log_ratio, error = bennett(*log_weights.reshape(2, -1)[:, : len(chains.pool.z)])
        # Under a close map the weights differ only in rare places, and the paths may all have missed those.
        error = float(np.hypot(error, 1 / (len(chains.pool.z) * moves)))
        if error <= goal or moves > most / 2:
            return log_ratio + log_share + dim * np.log(2 * np.pi) / 2, float(np.hypot(error, share_error))
        moves = min(most, math.ceil(moves * np.clip(1.2 * (error / goal) ** 2, 1.5, MOST_GROWTH)))
