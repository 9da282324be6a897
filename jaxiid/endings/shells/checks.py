"""Test an envelope on points that did not set it, from both sides. Throughout, w is the density over the envelope.

Proposals cannot see where they never go. So chains set out from independent draws of the target where w is at most 1,
and each runs until it is back there. By Kac's formula, what they see on the way estimates the rest of the target.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxiid.chains.engines import Chains, points_at
from jaxiid.chains.gradient_free import rescaled, tmcmc
from jaxiid.chains.kernel import NEVER, Points, fresh_lanes
from jaxiid.chains.warmup import first_settings, tuned
from jaxiid.endings.error import upper_mean
from jaxiid.endings.shells.blocks import Block, run_in_shells
from jaxiid.endings.shells.bounds import HighRatios, raised_bounds
from jaxiid.endings.shells.envelope import Envelope
from jaxiid.endings.shells.tally import Tally
from jaxiid.execution import Host, Rng, Runner, Seed
from jaxiid.latent import Latent, Piece, proposal_work

EXCURSION = 32  # moves that a chain may stay above the envelope; one that does has failed the test
PROLONGED = 3  # times its size, to which a test that may yet pass is carried on


@dataclass(frozen=True, eq=False)
class Family:
    """A tested envelope around one mode."""

    envelope: Envelope
    tally: Tally  # the proposals' side
    missed: float  # the chains' side: an upper limit of the target's mean of (1 − 2/w)₊
    typical: Host  # some latent points from the target
    tries: int = 0  # of envelopes for this mode, this one included. Files before format 4 have none

    @cached_property
    def errors(self) -> dict[str, float]:
        """An older file's test is too short for these limits, and keeps the estimate that it passed with."""
        mean, variance, unit = self.tally.excess(self.envelope)
        if not self.tries:
            return {"envelope": min(1.0, max(mean + 2 * variance**0.5 + unit, self.missed))}
        return {"envelope": min(1.0, upper_mean(mean, variance, unit, self.tries)), "beyond": self.missed}

    @property
    def excess(self) -> float:
        return sum(self.errors.values())

    @cached_property
    def cost(self) -> float:
        return self.tally.cost(self.envelope)

    @cached_property
    def log_mass(self) -> float:
        return self.tally.log_mass(self.envelope)[0]


class Excursions(NamedTuple):
    """Of the test's chains."""

    missed: Host  # by chain: the sum of (1 − 2/w)₊
    shells: Host  # of their states above the envelope
    log_weights: Host
    worst: Host  # the highest of those states


Tested = tuple[Family, Excursions]


def checked_draws(piece: Piece, tolerance: float, cost: float) -> tuple[float, float]:
    """A test makes the proposals of so many draws, and starts so many chains. A costly envelope gets no spare ones."""
    effort = piece.effort
    return max(effort.check_chains, 3 * effort.check_draws / max(cost, 3)) / tolerance, effort.check_chains / tolerance


def _propose(run: Runner, rng: Rng, envelope: Envelope, count: float, wanted: float) -> tuple[Tally, Host]:
    """Fresh proposals, widened so that every shell gets some, and about `wanted` draws from where w is at most 1."""
    shares = envelope.shares
    counts = np.ceil(count * (shares + 0.15 / len(shares))).astype(int) + 2
    chances = min(wanted * envelope.cost, count) * shares / counts

    def finish(_: int, block: Block) -> tuple[Tally, Host]:
        tally, weights = Tally.of(envelope, block)
        return tally, block.z[(block.uniform < weights * chances[block.shell]) & (weights <= 1)]

    blocks = run_in_shells(run, envelope.piece, envelope.table, envelope.blocks, Seed.drawn_from(rng), counts, finish)
    tallies, points = zip(*blocks, strict=True)
    return sum(tallies, Tally.empty(envelope)), rng.permutation(np.concatenate(points, dtype=float))


def resample(run: Runner, rng: Rng, family: Family, count: int) -> Host:
    """Latent points from about the target's law."""
    found = _propose(run, rng, family.envelope, count * min(family.envelope.cost, 10), count)[1]
    return np.resize(np.r_[found, family.typical], (count, family.typical.shape[1]))


def _kernel(run: Runner, rng: Rng, piece: Piece, starts: Host, pilot: str) -> Chains:
    settings = first_settings(piece)._replace(turn=0.0)
    chains = Chains(piece, settings, points_at(Latent(run, piece), starts[:64]), 0, False)
    settings = tuned(run, rng, chains, 3, 3, pilot)[1]
    return replace(chains, settings=settings._replace(short=0.3, period=NEVER))


def _moved(run: Runner, rng: Rng, chains: Chains, z: Host, pilot: str) -> Points:
    """One move of each. A quarter of the moves, at random, rescale the point."""
    latent, plain = Latent(run, chains.piece), (rng.random(len(z)) < 0.25) | (pilot == "tmcmc")
    moved = Points(z.copy(), np.empty(len(z)), z)
    if plain.any():
        at = Points(z[plain], latent.values(z[plain]), z[plain])
        at = tmcmc(latent, rng, at, chains.settings.step)[0] if pilot == "tmcmc" else rescaled(latent, rng, at)
        moved.z[plain], moved.value[plain] = at[:2]
    if not plain.all():
        (lanes,) = chains.advanced(run, rng, [fresh_lanes(points_at(latent, z[~plain]))], 1)
        moved.z[~plain], moved.value[~plain] = lanes.at[:2]
    return moved


def _excursions(run: Runner, rng: Rng, chains: Chains, envelope: Envelope, z: Host, pilot: str) -> Excursions:
    """In groups that stay in the cache, each a job of its own."""
    groups = np.array_split(z, -(-len(z) // np.clip(2**17 // z.shape[1], 64, 2048)))
    tasks = list(zip(rng.spawn(len(groups)), groups, strict=True))
    parts = run.jobs(lambda alone, task: _followed(alone, task[0], chains, envelope, task[1], pilot), tasks)
    missed, shells, log_weights, worst, heights = map(np.concatenate, zip(*parts, strict=True))
    return Excursions(missed, shells, log_weights, worst[np.argsort(-heights)[:16]])


def _followed(run: Runner, rng: Rng, chains: Chains, envelope: Envelope, z: Host, pilot: str) -> tuple[Host, ...]:
    missed, away, seen = np.zeros(len(z)), np.arange(len(z)), list[tuple[Host, Host, Host]]()
    while len(away) and len(seen) < EXCURSION:
        shell, log_weights = envelope.locate(*(at := _moved(run, rng, chains, z, pilot))[:2])
        above = log_weights > 0
        away, z = away[above], at.z[above]
        missed[away] += np.maximum(1 - 2 * np.exp(-log_weights[above]), 0)
        seen.append((shell[above], log_weights[above], z))
    shells, log_weights, points = map(np.concatenate, zip(*seen, strict=True))
    highest = np.argsort(-log_weights)[:16]
    return missed, shells, log_weights, points[highest], log_weights[highest]


def check_envelope(
    run: Runner, rng: Rng, envelope: Envelope, tolerance: float, pilot: str, tries: int, before: Tested | None = None
) -> Tested | None:
    """In parts, since its limits hold wherever it stops. None if nothing was accepted, or the time was too short."""
    piece, found, kernel = envelope.piece, before, None
    draws, chains = checked_draws(piece, tolerance, envelope.cost)
    parts = math.ceil(max(2, chains * piece.base.dim / 2**22, draws * envelope.cost * proposal_work(piece) / 5e8))
    tally, seen = (before[0].tally, [before[1]]) if before else (Tally.empty(envelope), [])
    with run.within(0.6):
        for part in range(1, PROLONGED * parts + 1):
            more, starts = _propose(run, rng, envelope, draws * envelope.cost / parts, chains / parts)
            if not len(starts):
                break
            tally, kernel = tally + more, kernel or _kernel(run, rng, piece, starts, pilot)
            seen.append(_excursions(run, rng, kernel, envelope, starts, pilot))
            whole = Excursions(*map(np.concatenate, zip(*seen, strict=True)))
            mean, unit = whole.missed.mean(), 1 / len(whole.missed)
            beyond = min(1.0, upper_mean(mean, np.sum((unit * whole.missed) ** 2), unit, tries))
            typical = np.r_[found[0].typical if found else starts[:0], starts][: min(256, 2**16 // piece.base.dim + 32)]
            found = Family(envelope, tally, beyond, typical.copy(), tries), whole
            plain = mean + tally.excess(envelope)[0]
            done = 1.0 if before else min(part / parts, 1.0)
            if plain * done > 0.35 * tolerance or (done == 1 and found[0].excess <= tolerance):
                break
    return found


def raised_envelope(family: Family, seen: Excursions | None, tolerance: float) -> Envelope:
    """The envelope, raised over what its test saw."""
    envelope, tally = family.envelope, family.tally
    shells, log_weights = tally.breach_shells, tally.breach_log_weights
    if seen:
        shells, log_weights = np.r_[shells, seen.shells], np.r_[log_weights, seen.log_weights]
    ratios = HighRatios(shells, log_weights + envelope.bounds[shells], tally.counts, len(seen.missed) if seen else 0)
    bounds = raised_bounds(envelope.geometry, envelope.bounds, family.log_mass, ratios, tolerance)
    return replace(envelope, bounds=bounds)
