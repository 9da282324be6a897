"""Test an envelope on points that did not set it, from both sides. Throughout, w is the density over the envelope.

Proposals cannot see where they never go. So chains set out from independent draws of the target where w is at most 1,
and each runs until it is back there. By Kac's formula, what they see on the way estimates the rest of the target.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxiid.chains.chains import Chains, lane_count, points_at
from jaxiid.chains.gradient_free import rescaled, tmcmc
from jaxiid.chains.warmup import first_settings, tuned
from jaxiid.endings.error import upper_mean
from jaxiid.endings.shells.blocks import rows_of, run_in_shells
from jaxiid.endings.shells.bounds import HighRatios, raised_bounds
from jaxiid.endings.shells.envelope import Envelope
from jaxiid.endings.shells.tally import Tally
from jaxiid.execution import Host, Rng, Runner, Seed
from jaxiid.latent import Piece, proposal_work
from jaxiid.rounds import Latent
from jaxiid.rounds.batching import block_rows
from jaxiid.rounds.propose import Block
from jaxiid.rounds.walk import NEVER, Points

EXCURSION = 32  # moves that a chain may stay above the envelope; one that does has failed the test
PROLONGED = 3  # times its size, to which a test that may yet pass is carried on


@dataclass(frozen=True, eq=False)
class Family:
    """A tested envelope around one mode."""

    envelope: Envelope
    tally: Tally  # the proposals' side
    missed: float  # the chains' side: the target's mean of (1 − 2/w)₊
    typical: Host  # some latent points from the target
    tries: int = 0  # tests of this mode, this one included
    margin: tuple[float, float] = (0.0, 0.0)  # the variance of `missed`, and the weight of one chain in it

    @cached_property
    def errors(self) -> dict[str, float]:
        """One limit on the sum of both sides takes half as many points as one on each."""
        _, variance, unit = proposals = self.tally.excess(self.envelope)
        own = min(1.0, upper_mean(*proposals, self.tries))
        both = upper_mean(self.estimate, variance + self.margin[0], max(unit, self.margin[1]), self.tries)
        return {"envelope": own, "beyond": float(np.clip(both - own, self.missed, 1.0))}

    @property
    def excess(self) -> float:
        return sum(self.errors.values())

    @property
    def estimate(self) -> float:
        """Of the excess, with no margin."""
        return self.missed + self.tally.excess(self.envelope)[0]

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
Move = Callable[[Runner, Rng, Points], Points]


def checked_draws(piece: Piece, tolerance: float, cost: float) -> tuple[float, float]:
    """A test makes the proposals of so many draws, and starts so many chains. A costly envelope gets no spare ones."""
    effort = piece.effort
    return max(effort.check_chains, 3 * effort.check_draws / max(cost, 3)) / tolerance, effort.check_chains / tolerance


def proposed(run: Runner, rng: Rng, envelope: Envelope, count: float, wanted: float) -> tuple[Tally, Points]:
    """Fresh proposals, widened so that every shell gets some, and about `wanted` draws from where w is at most 1.

    The draws have no forces yet.
    """
    shares = envelope.shares
    counts = np.ceil(count * (shares + 0.15 / len(shares))).astype(int) + 2
    chances = min(wanted * envelope.cost, count) * shares / counts

    def finish(block: Block, wanted: int) -> tuple[Tally, Points]:
        tally, log_weights, kept = Tally.of(envelope, block, wanted, chances)
        z, value = (
            a.astype(float, copy=False) for a in rows_of(kept[log_weights[kept] <= 0], block.z, block.log_density)
        )
        return tally, Points(z, value, value)

    blocks = run_in_shells(run, envelope.piece, envelope.table, envelope.blocks, Seed.drawn_from(rng), counts, finish)
    tallies, parts = zip(*blocks, strict=True)
    draws = Points.joined(parts)
    return sum(tallies[1:], tallies[0]), draws.take(rng.permutation(len(draws.z)))


def resample(run: Runner, rng: Rng, family: Family, count: int) -> Host:
    """Latent points from about the target's law."""
    found = proposed(run, rng, family.envelope, count * min(family.envelope.cost, 10), count)[1].z
    return np.resize(np.r_[found, family.typical], (count, family.typical.shape[1]))


def _kernel(run: Runner, rng: Rng, piece: Piece, starts: Host, pilot: str) -> Move:
    """One move of each chain. With gradients, it is a trajectory, a random step or a rescaling, with equal chances."""
    if pilot == "steps":
        return lambda run, rng, at: rescaled(Latent(run, piece), rng, at, 0.5)
    chains = Chains(piece, first_settings(piece), points_at(Latent(run, piece), starts[:64]), lane_count(piece), False)
    chains = replace(chains, settings=tuned(run, rng, chains, 3, 3, pilot).settings._replace(short=0.3, period=NEVER))
    if pilot == "tmcmc":
        return lambda run, rng, at: tmcmc(Latent(run, piece), rng, at, chains.settings.step)[0]

    def move(run: Runner, rng: Rng, at: Points) -> Points:
        latent, plain, (z, value) = Latent(run, piece), rng.random(len(at.z)) < 2 / 3, map(np.array, at[:2])
        if plain.any():
            z[plain], value[plain] = rescaled(latent, rng, at.take(plain), 0.5)[:2]
        if not plain.all():
            forced = points_at(latent, z[~plain])._replace(value=value[~plain])  # which is that of its image
            z[~plain], value[~plain] = chains.moved(run, rng, forced, 1)[:2]
        return Points(z, value, at.force)

    return move


def _excursions(run: Runner, rng: Rng, move: Move, envelope: Envelope, starts: Points) -> Excursions:
    """In groups that stay in the cache or fill a device's lanes, each a job of its own."""
    size = max(np.clip(2**17 // starts.z.shape[1], 64, 2048), 8 * block_rows(envelope.piece.base))
    groups = np.array_split(np.arange(len(starts.z)), -(-len(starts.z) // size))
    tasks = list(zip(rng.spawn(len(groups)), (starts.take(slice(g[0], g[-1] + 1)) for g in groups), strict=True))
    parts = run.jobs(lambda alone, task: _followed(alone, *task, move, envelope), tasks)
    missed, shells, log_weights, worst, heights = map(np.concatenate, zip(*parts, strict=True))
    return Excursions(missed, shells, log_weights, worst[np.argsort(-heights)[:16]])


def _followed(run: Runner, rng: Rng, at: Points, move: Move, envelope: Envelope) -> tuple[Host, ...]:
    missed, away, seen = np.zeros(len(at.z)), np.arange(len(at.z)), list[tuple[Host, Host, Host]]()
    while len(away) and len(seen) < EXCURSION:
        shell, log_weights = envelope.locate(*(at := move(run, rng, at))[:2])
        above = np.flatnonzero(log_weights > 0)
        away, at = away[above], at.take(above)
        missed[away] += np.maximum(1 - 2 * np.exp(-log_weights[above]), 0)
        seen.append((shell[above], log_weights[above], at.z))
    shells, log_weights, points = map(np.concatenate, zip(*seen, strict=True))
    highest = np.argsort(-log_weights)[:16]
    return missed, shells, log_weights, points[highest], log_weights[highest]


def check_envelope(
    run: Runner, rng: Rng, envelope: Envelope, tolerance: float, pilot: str, tries: int, before: Tested | None = None
) -> Tested | None:
    """In parts, since its limits hold wherever it stops. None if nothing was accepted, or the time was too short."""
    piece, found, kernel = envelope.piece, before, None
    draws, chains = checked_draws(piece, tolerance, envelope.cost)
    parts = math.ceil(
        max(1 + (pilot != "steps"), chains * piece.base.dim / 2**22, draws * envelope.cost * proposal_work(piece) / 5e8)
    )
    tally, seen = (before[0].tally, [before[1]]) if before else (Tally.empty(envelope), [])
    kept = min(256, 2**16 // piece.base.dim + 32)
    with run.within(0.6):
        for part in range(1, PROLONGED * parts + 1):
            more, starts = proposed(run, rng, envelope, draws * envelope.cost / parts, chains / parts)
            if not len(starts.z):
                break
            tally, kernel = tally + more, kernel or _kernel(run, rng, piece, starts.z, pilot)
            seen.append(_excursions(run, rng, kernel, envelope, starts))
            whole = Excursions(*map(np.concatenate, zip(*seen, strict=True)))
            margin = float(np.mean(whole.missed**2)) / len(whole.missed), 1 / len(whole.missed)
            typical = np.r_[found[0].typical if found else starts.z[:0], starts.z[:256]][:kept]
            found = Family(envelope, tally, float(whole.missed.mean()), typical.copy(), tries, margin), whole
            # A first look gives up early, since raising the envelope is mostly cheaper than a long test.
            done, most = (1.0, tolerance) if before else (min(part / parts, 1.0), 0.35 * tolerance)
            if found[0].estimate * done > most or (done == 1 and found[0].excess <= tolerance):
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
