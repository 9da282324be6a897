"""Estimate the shells' masses closely enough for the minorization method, whose law depends on them."""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from jaxiid.endings.shells.blocks import run_in_shells
from jaxiid.endings.shells.checks import Family
from jaxiid.execution import Host, Rng, Runner, Seed
from jaxiid.rounds.propose import Block

MOST_WORK = 2e11  # rough nanoseconds; past this the error is reported rather than reduced


@dataclass(frozen=True, eq=False)
class Masses:
    log_masses: list[Host]  # for each family, of each shell
    error: float  # an upper estimate of the total variation that their errors cause


def _pair_sums(run: Runner, rng: Rng, family: Family, pairs: Host) -> Host:
    """By shell: the count, sum and sum of squares of w averaged over z and −z, which cancels its skew."""
    envelope, sums = family.envelope, np.zeros((3, len(pairs)))

    def weigh(block: Block, count: int) -> tuple[Host, Host]:
        shell, log_ratio = np.asarray(block.shell)[:count], np.asarray(block.log_ratio)[:count]
        return shell, np.exp(np.minimum(log_ratio - envelope.bounds[shell], 80)).astype(np.float32)

    if pairs.any():
        seed, piece = Seed.drawn_from(rng), envelope.piece
        kind = envelope.blocks_for(2 * pairs.sum())
        blocks = run_in_shells(run, piece, envelope.table, kind, seed, pairs, weigh, True)
        for (shell, one), (_, other) in zip(blocks, blocks, strict=True):
            mean = (one.astype(float) + other) / 2
            sums += [np.bincount(shell, term, len(pairs)) for term in (None, mean, mean**2)]
    return sums


def _total_variation(errors: Host) -> float:
    """Half the sum of independent normal errors' sizes: its mean, plus two and a half deviations."""
    return float(0.4 * errors.sum() + 2.5 * 0.3 * np.linalg.norm(errors))


def estimate_masses(run: Runner, rng: Rng, families: list[Family], goal: float) -> Masses:
    """Add points to the shells, where they help most, until the error is within `goal`."""
    log_weights = np.concatenate([family.envelope.log_weights for family in families])
    cuts = np.cumsum([len(family.envelope.bounds) for family in families])[:-1]
    allowance = min(MOST_WORK / families[0].envelope.piece.work, 0.5 * (run.ledger.budget - run.ledger.spent)) / 2
    sums = np.zeros((3, len(log_weights)))
    pairs = np.full(len(log_weights), int(np.clip(2**14 / len(log_weights), 32, 256)))
    for _ in range(4):
        parts = zip(families, np.split(pairs, cuts), strict=True)
        sums += np.hstack([_pair_sums(run, rng, family, some) for family, some in parts])
        counts, means = sums[0], sums[1] / sums[0]
        log_masses = log_weights + np.log(means)
        spreads = np.exp(log_weights - logsumexp(log_masses)) * np.sqrt(np.maximum(sums[2] / counts - means**2, 0))
        error = _total_variation(spreads / np.sqrt(counts))
        if not error > goal or counts.sum() >= allowance:
            break
        best = spreads ** (2 / 3) + 1e-30  # minimises the sum of the errors for a given total
        wanted = best * min((_total_variation(spreads / np.sqrt(best)) / (0.9 * goal)) ** 2, allowance / best.sum())
        pairs = np.ceil(np.maximum(wanted - counts, 0)).astype(int)
    return Masses(np.split(log_masses, cuts), error)
