"""Shells around a batch's map: always those of a standard normal, with bounds of the data set's own, and their test.

Throughout, w is the density over the envelope. The test has the loop's two sides, and its terms of the error.
"""

import functools
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxiid.batches import rounds
from jaxiid.batches.map import Led
from jaxiid.batches.turns import Lane, OddError, Rounds
from jaxiid.endings.error import upper_mean
from jaxiid.endings.shells.blocks import Block
from jaxiid.endings.shells.checks import PROLONGED, Family
from jaxiid.endings.shells.envelope import Envelope
from jaxiid.endings.shells.geometry import Geometry
from jaxiid.endings.shells.radii import shape_shells
from jaxiid.endings.shells.tally import Tally
from jaxiid.execution import Host
from jaxiid.latent import Piece

BLOCK = 4096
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
    return geometry, np.array(geometry.table().rows.T, np.float32, order="C")


def _block(lane: Lane, stage: str, transport: Led, counts: Host) -> Rounds[tuple[Block, Host]]:
    """So many proposals from each shell in turn, and the latent density at each."""
    rows, shell = _shells(lane.dim)[1][:, : len(counts)].repeat(counts, axis=1), np.arange(len(counts)).repeat(counts)
    found = yield from lane.turn(stage, BLOCK, rounds.propose, transport, rows, lane.key())
    z, x, log_det, value, log_shape, uniform = found
    if not (usable := value < np.inf)[: counts[: np.searchsorted(SCORES, 4.5)].sum()].all():
        raise OddError  # the loop tells a hole, or an overflow, from the edge of the support
    latent = np.where(usable, value + log_det, -np.inf)
    return Block(z.T, x, shell, latent - log_shape, value, uniform), latent


def surveyed(lane: Lane, transport: Led, tries: int) -> Rounds[tuple[Envelope, Host]]:
    """An envelope, and a few points from about the target's law."""
    geometry, size = _shells(lane.dim)[0], BLOCK // len(SCORES)
    block, _ = yield from _block(lane, "shells", transport, np.full(len(SCORES), size))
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
    return Envelope(Piece(lane.base, transport), geometry, bounds, bounds, log_masses, BLOCK), block.x[picked]


def raised(envelope: Envelope, shell: Host, log_weights: Host) -> Envelope:
    """Over these points, and so are the next shells, through which their ridge may run."""
    rises = np.zeros(len(envelope.bounds))
    np.maximum.at(rises, shell, log_weights)
    return replace(envelope, bounds=envelope.bounds + np.max([rises, np.roll(rises, 1), np.roll(rises, -1) / 2], 0))


def tested(lane: Lane, envelope: Envelope, goal: float, tries: int) -> Rounds[Tested]:
    """Until the error is below `goal` and the draws are made, or it fails. Its limits hold wherever it stops.

    Each chain makes one move from a draw. One that gets to where w is over 2 would have to be followed until it came
    back, so here it fails the envelope outright.
    """
    transport, chances = envelope.piece.transport, np.exp(envelope.log_weights - envelope.log_weight)
    tally, drawn, above, starts = Tally.empty(envelope), list[tuple[Host, ...]](), [], np.zeros((lane.dim + 1, 0))
    accepted, chains, beyond, failed = 0, 0, 1.0, False
    assert isinstance(transport, Led)
    while True:
        block, latent = yield from _block(lane, "checks", transport, lane.rng.multinomial(BLOCK, chances))
        more, weights = Tally.of(envelope, block)
        tally, kept = tally + more, np.flatnonzero(block.uniform < weights)
        if accepted < lane.count:
            order = lane.rng.permutation(kept)
            drawn.append((block.x[order], block.value[order], block.z[order[:64]]))
        accepted, (mean, variance, unit) = accepted + len(kept), tally.excess(envelope)
        excess = upper_mean(mean, variance, unit, tries)
        above.append(block.x[weights > max(1, weights.max() / 1.5)][:8])
        if excess + beyond >= goal and beyond > 0.3 * goal:
            starts = np.c_[starts, np.r_[block.z.T[:, kept], latent[None, kept]]]
            if starts.shape[1] >= BLOCK:
                now, starts, chains = starts[:, :BLOCK], starts[:, BLOCK:], chains + BLOCK
                above.append(entered := (yield from _moved(lane, envelope, now)))
                beyond, failed = 1.0 if len(entered) else upper_mean(0, 0, 1 / chains, tries), bool(len(entered))
        size = max(accepted, tally.counts.sum() / envelope.cost) / max(10 / goal, BLOCK)  # in usual tests
        failed |= not (excess + beyond < goal or (mean * min(size, 1) < 0.35 * goal and size < 1.5 * PROLONGED))
        if failed or (excess + beyond < goal and accepted >= lane.count):
            x, value, z = map(np.concatenate, zip(*drawn, strict=True))
            return Tested(Family(envelope, tally, beyond, z, tries), x, value, np.concatenate(above)[-64:])


def _moved(lane: Lane, envelope: Envelope, starts: Host) -> Rounds[Host]:
    """Where the chains got to a w of over 2. The rows of `starts` are their latent axes, and then the density."""
    arguments = envelope.piece.transport, lane.key(), np.float32(starts[:-1])
    z, x, log_det, value, least = yield from lane.turn("checks", BLOCK, rounds.move, *arguments)
    taken = np.flatnonzero(value + log_det - starts[-1] > least)
    shell, log_weights = envelope.locate(z.T[taken], (value + log_det)[taken])
    return x[taken[(log_weights > np.log(2)) & (shell < len(SCORES))]]
