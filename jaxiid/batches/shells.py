"""Shells around a batch's map: always those of a standard normal, with bounds of the data set's own, and their test.

Throughout, w is the density over the envelope. The test has the loop's two sides, and its terms of the error.
"""

import functools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxiid.batches import rounds
from jaxiid.batches.map import Led
from jaxiid.batches.turns import SLOTS, Lane, OddError, Rounds, joined
from jaxiid.endings.error import upper_mean
from jaxiid.endings.shells.blocks import ANY_SHELL, Block
from jaxiid.endings.shells.checks import PROLONGED, Family
from jaxiid.endings.shells.envelope import Envelope
from jaxiid.endings.shells.geometry import Geometry
from jaxiid.endings.shells.radii import shape_shells
from jaxiid.endings.shells.tally import Tally
from jaxiid.execution import Host
from jaxiid.latent import Piece
from jaxiid.maps import Transport

BLOCK, SURVEYED = 2048, 256  # points in one task, and in each shell of the survey
LEAST_CHAINS = 4096  # of a test, however loose the tolerance
# The shells' outer edges, as normal scores of the radius. Whatever lies beyond the last is counted as mass outside.
SCORES = np.array([-1.7, -0.9, -0.2, 0.4, 1, 1.5, 2, 2.5, 3, 3.5, 4, 4.6, 5.3, 6.2, 7.5, 9.5])
LEAST_SHARE = 0.004  # of the proposals go to every shell, which lifts the envelope far above a light tail


class Tested(NamedTuple):
    family: Family
    x: Host  # the first draws
    value: Host
    breaches: Host  # the points that stood highest above the envelope


@functools.cache
def _shells(dim: int) -> tuple[Geometry, Host]:
    edges = np.log(special.chdtri(dim, special.ndtr(-SCORES))) / 2
    geometry = shape_shells(lambda places, _: dim * places - np.exp(2 * places) / 2, dim, edges)
    return geometry, geometry.table().rows[: len(SCORES)].astype("f4")


def _block(lane: Lane, stage: str, transport: Transport, masses: Host, shell: Host) -> Rounds[tuple[Block, Host]]:
    """A proposal from each `shell`, or from one that is picked by the `masses`; and the latent density at each."""
    thresholds, shell = np.uint32(masses.cumsum()[:-1] / masses.sum() * 2**32), shell.reshape(-1, BLOCK)
    shared = transport, _shells(lane.dim)[1], thresholds
    z, *found = yield from lane.turn(stage, shell.size, rounds.propose, shared, lane.words(*shell.shape), shell)
    shell, log_shape, uniform, x, log_det, value = map(joined, found)
    latent = value + log_det
    if not (usable := value < np.inf).all():
        if (SCORES[shell[~usable]] < 4.5).any():
            raise OddError  # the loop tells a hole, or an overflow, from the edge of the support
        latent[~usable] = -np.inf
    return Block(np.hstack(z).T, x, shell, latent - log_shape, value, uniform), latent


def proposed(lane: Lane, stage: str, envelope: Envelope, blocks: int) -> Rounds[tuple[Block, Host]]:
    return _block(lane, stage, envelope.piece.transport, envelope.shares[:-1], np.full(blocks * BLOCK, ANY_SHELL, "i1"))


def surveyed(lane: Lane, transport: Led, tries: int) -> Rounds[tuple[Envelope, Host, Host]]:
    """An envelope, and a few points from about the target's law: latent ones, and their images."""
    geometry, size, shell = _shells(lane.dim)[0], SURVEYED, np.arange(len(SCORES), dtype=np.int8).repeat(SURVEYED)
    block, _ = yield from _block(lane, "shells", transport, np.ones(len(SCORES)), shell)
    ratios, volumes = block.log_ratio.reshape(-1, size), geometry.log_volumes[:-1]
    if not np.isfinite(level := (ratios + volumes[:, None]).max()):
        raise OddError
    # A sampled maximum is too low, so carry on the exponential tail of the highest few.
    highest, weights = np.sort(ratios)[:, -9:], np.exp(ratios + volumes[:, None] - level)
    slope = np.nan_to_num(highest[:, 1:].mean(axis=1) - highest[:, 0], posinf=0.0)
    beyond = np.minimum(slope * np.log(8 * tries / size / lane.tolerance), 1.0 + np.ptp(highest, axis=1))
    bounds = np.fmax(highest[:, -1], highest[:, 0] + beyond) + 0.2 * (tries - 1)
    bounds = np.maximum(bounds, np.logaddexp.reduce(bounds + volumes) + np.log(LEAST_SHARE) - volumes)
    bounds, log_masses = np.append(bounds, bounds[-1] - 1e3), np.append(np.log(weights.mean(axis=1)) + level, -np.inf)
    picked = np.searchsorted(weights.cumsum()[:-1], lane.rng.random(64) * weights.sum())
    envelope = Envelope(Piece(lane.base, transport), geometry, bounds, bounds, log_masses, BLOCK)
    return envelope, block.z[picked], block.x[picked]


def raised(envelope: Envelope, shell: Host, log_weights: Host) -> Envelope:
    """Over these points, and so are the next shells, through which their ridge may run."""
    rises = np.zeros(len(envelope.bounds) + 2)
    np.maximum.at(rises, shell + 1, log_weights)
    return replace(envelope, bounds=envelope.bounds + np.max([rises[1:-1], rises[:-2], rises[2:] / 2], 0))


def tested(lane: Lane, envelope: Envelope, goal: float, tries: int) -> Rounds[Tested]:
    """Until the error is below `goal` and the draws are made, or it fails. Its limits hold wherever it stops.

    Each chain makes one move from a draw. One that gets to where w is over 2 would have to be followed until it came
    back, so here it fails the envelope outright.
    """
    tally, drawn, above, starts = Tally.empty(envelope), list[tuple[Host, ...]](), [], np.zeros((lane.dim + 1, 0))
    surprise, accepted, chains, excess, cost = upper_mean(0, 0, 1, tries), 0, 0, 0.0, envelope.cost
    while True:
        needed = max(math.ceil(surprise / min(max(0.999 * goal - excess, 0.3 * goal), goal / 2)), LEAST_CHAINS)
        if 0 < (count := min(needed - chains, SLOTS * BLOCK)) <= starts.shape[1]:
            above.append(entered := (yield from _moved(lane, envelope, starts[:, :count])))
            starts, chains = starts[:, count:], 0 if len(entered) else chains + count
            if chains:
                continue
            break
        if chains and excess + surprise / chains < goal and accepted >= lane.count:
            break
        blocks = min(math.ceil(max(needed - accepted, lane.count - accepted, 1) * max(cost, 1) / BLOCK), SLOTS)
        block, latent = yield from proposed(lane, "checks", envelope, blocks)
        more, weights = Tally.of(envelope, block)
        tally, kept = tally + more, np.flatnonzero(block.uniform < weights)
        if len(first := kept[: max(lane.count, LEAST_CHAINS) - accepted if accepted < lane.count else 0]):
            drawn.append((block.x.take(first, axis=0), block.value[first], block.z[first[:64]]))
        if chains + starts.shape[1] < max(surprise / 0.3 / goal + 1, LEAST_CHAINS):
            starts = np.hstack([starts, np.vstack([block.z.T.take(kept, axis=1), latent[kept]])])
        accepted, (mean, variance, unit) = accepted + len(kept), tally.excess(envelope)
        excess, cost = upper_mean(mean, variance, unit, tries), tally.counts.sum() / (accepted + 1)
        above.append(block.x[np.flatnonzero(weights > max(1, weights.max() / 1.5))[:8]])
        size = max(accepted, tally.counts.sum() / envelope.cost) / max(10 / goal, LEAST_CHAINS)  # in usual tests
        hopeless = size > 1.5 * PROLONGED and accepted < needed
        if hopeless or (excess >= 0.699 * goal and (mean * min(size, 1) >= 0.35 * goal or size > 1.5 * PROLONGED)):
            break
    x, value, z = map(np.concatenate, zip(*drawn, strict=True)) if drawn else (block.x, block.value, block.z)
    family = Family(envelope, tally, surprise / chains if chains and accepted >= lane.count else 1.0, z, tries)
    return Tested(family, x, value, np.concatenate(above)[-64:])


def _moved(lane: Lane, envelope: Envelope, starts: Host) -> Rounds[Host]:
    """Where the chains got to a w of over 2. The rows of `starts` are their latent axes, and then the density."""
    z = np.full((lane.dim, -(-(count := starts.shape[1]) // BLOCK) * BLOCK), np.nan, "f4")
    z[:, :count] = starts[:-1]
    z = z.reshape(lane.dim, -1, BLOCK).swapaxes(0, 1)
    shared, words = (envelope.piece.transport,), lane.words(len(z), BLOCK)
    found = yield from lane.turn("checks", count, rounds.move, shared, words, z)
    radius, least, x, log_det, value = (joined(column)[:count] for column in found)
    taken = np.flatnonzero((latent := value + log_det) - starts[-1] > least)
    shell, log_weights = envelope.locate(radius.take(taken, axis=0), latent[taken])
    return x[taken[(log_weights > np.log(2)) & (shell < len(SCORES))]]
