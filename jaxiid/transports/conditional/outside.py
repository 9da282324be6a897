"""Test a conditional transport's envelope on what it could hide.

Where its normal misses the rest, the mass lies far out in latent space, and looks like no mass at all to proposals and
chains. So fresh solves say how much mass each value of the hubs has, and the transport is tried there.
"""

from typing import cast

import numpy as np
from scipy.special import logsumexp, softmax

from jaxiid.envelope.checks import Family
from jaxiid.execution.node import Host, Rng
from jaxiid.execution.runner import Runner
from jaxiid.latent.density import Piece
from jaxiid.latent.host import Latent
from jaxiid.latent.widened import widened_normals
from jaxiid.modes.laplace import Mode
from jaxiid.modes.outside import Uncovered, cautious_sum, uncovered_mass, wide_scales
from jaxiid.transports.conditional.hub_probes import astray, hub_probes, misfits
from jaxiid.transports.conditional.map import LEAST_DIGITS, Conditional
from jaxiid.transports.conditional.marginal import Marginal, Solver
from jaxiid.transports.conditional.structure import Structure

SHORTFALL = 5.0  # in logs; a miss by five deviations gives 12
LAPLACE_MARGIN = 3.0  # in logs: how far Laplace's marginal may stand above the true one
FAR = 6.0  # deviations: another mode of a block beyond this is out of reach of the chains
# One point can weigh many times the tolerance. So a loss of so many times `least` is measured in more samples,
NOTABLE, MORE_SAMPLES = 8, 6
PASSABLE, MOST_SAMPLES = 16, 64  # and then in yet more, for as long as their mean could still fall to this many times
TRIES = 4  # further values of the rest, where the first has missed
BLOCKS_TRIED = 16  # each takes a solve; the count is then scaled up to all that moved


def uncovered_by_hubs(
    run: Runner,
    rng: Rng,
    structure: Structure,
    families: list[Family],
    modes: list[Mode],
    groups: list[Host],
    points: Host,
    least: float,
) -> Uncovered:
    """As `uncovered_mass`, whose normals here lie in the space of the hubs."""
    solver, hubs = Solver(run, families[0].envelope.piece.base, structure), structure.partition.hubs
    shares, lost, log_masses = softmax([family.log_mass for family in families]), np.zeros(len(structure.loc)), []
    for family, mode, share in zip(families, modes, shares, strict=True):
        latent = Latent(run, family.envelope.piece)
        by_hubs, log_mass = _mean_loss(solver, latent, rng, least / share)
        lost[hubs] += share * (by_hubs + _above(latent, rng, family))
        lost += share * (_other_modes(solver, rng, mode, points) + _slabs(latent, rng, family, groups))
        log_masses.append(log_mass)

    def log_envelope(x: Host) -> Host:
        heights = []
        for family, log_mass in zip(families, log_masses, strict=True):
            z, log_det = _transport(family.envelope.piece).hub_map.pull_back(x)
            heights.append(log_mass + np.log(family.cost) - log_det - (z**2 + np.log(2 * np.pi)).sum(axis=1) / 2)
        return logsumexp(np.nan_to_num(heights, nan=-np.inf), axis=0) + LAPLACE_MARGIN

    found = uncovered_mass(
        Marginal(solver), rng, log_envelope, logsumexp(log_masses), modes, [], points[:, hubs], least
    )
    if found.share >= lost.sum():
        return found._replace(coordinates=hubs[found.coordinates])
    return Uncovered(float(min(1.0, lost.sum())), None, np.flatnonzero(lost > lost.max() / 3))


def _transport(piece: Piece) -> Conditional:
    return cast(Conditional, piece.transport)


def _by_extremity(z: Host, shares: Host) -> Host:
    """Each point's share, charged to the coordinate in which it lies furthest out."""
    return np.bincount(abs(z).argmax(axis=1), shares, z.shape[1])


def _mean_loss(solver: Solver, latent: Latent, rng: Rng, least: float) -> tuple[Host, float]:
    """`_lost`, over as many samples as it takes to tell. None is left out, since a heavy point may be the truth."""
    (total, log_mass), count = _lost(solver, latent, rng, solver.effort.tail_probes), 1
    fewest = MORE_SAMPLES if total.sum() > NOTABLE * least else 1
    while count < fewest or count < total.sum() / (PASSABLE * least) < MOST_SAMPLES:
        total, count = total + _lost(solver, latent, rng, solver.effort.tail_probes)[0], count + 1
    return total / count, log_mass


def _lost(solver: Solver, latent: Latent, rng: Rng, count: int) -> tuple[Host, float]:
    """The share of the marginal where the transport misses, or floats barely resolve the rest; and its log mass."""
    hub_map, share = _transport(latent.piece).hub_map, latent.piece.share
    z, log_proposal = widened_normals(rng, count, len(solver.structure.partition.hubs))
    hubs, log_det = hub_map.push(z)
    found = solver.solve(hubs, keep=False)
    log_weights = found.values + log_det - log_proposal + (share.log_shares(hubs) if share else 0.0)
    known = np.isfinite(log_weights)
    if not known.any():
        return np.ones(z.shape[1]) / z.shape[1], -np.inf

    def tried(rows: Host) -> tuple[Host, Host]:
        """With a fresh value of the rest: the squared excess slope, and the log-density over their marginal."""
        rest, values, excess = misfits(latent, rng, z[rows])
        sizes = np.where(np.isfinite(values), (excess**2).sum(axis=1), np.nan)
        return sizes, values + (rest**2).sum(axis=1) / 2 - (log_proposal + log_weights)[rows]

    # Steep slopes alone may be a sharp edge that proposals do reach. Then the density there is still about as high.
    sizes, gaps = tried(np.arange(count))
    low = np.median(gaps[known]) - SHORTFALL
    missed = astray(sizes) & ~(gaps > low)
    if missed.any():  # One value may also fall beyond such an edge. A normal that is astray misses with nearly all.
        again = tried(np.repeat(np.flatnonzero(missed), TRIES))[1].reshape(-1, TRIES)
        missed[missed] = (again > low).sum(axis=1) <= 1
    missed |= ~np.isfinite(latent.base_points(np.pad(z, ((0, 0), (0, latent.dim - z.shape[1]))))).all(axis=1)
    weights = softmax(np.where(known, log_weights, -np.inf)) * (missed | (found.digits < 10 * LEAST_DIGITS))
    log_mass = logsumexp(log_weights[known]) - np.log(len(z)) + z.shape[1] * np.log(2 * np.pi) / 2
    return _by_extremity(z, weights), float(log_mass)


def _above(latent: Latent, rng: Rng, family: Family) -> Host:
    """Among many axes, neither shells nor chains often try a hub's tail."""
    envelope, found = family.envelope, hub_probes(latent, rng, 8 * latent.base.effort.tail_probes)
    shell, log_ratio = envelope.geometry.locate(found.probes.points, found.probes.values)
    shares = found.probes.masses * -np.expm1(-np.maximum(log_ratio - envelope.bounds[shell], 0))
    z = found.hubs.z
    # The shells' own tests judge the middle far more finely than these few points could.
    shares *= abs(z).max(axis=1) > 3.5
    return _by_extremity(z, shares) * cautious_sum(shares) / max(shares.sum(), 1e-300)


def _slabs(latent: Latent, rng: Rng, family: Family, groups: list[Host]) -> Host:
    """Groups of the rest, widened together in latent space."""
    partition, envelope, count = _transport(latent.piece).partition, family.envelope, latent.base.effort.probe_points
    order, lost = np.r_[partition.hubs, partition.rest], np.zeros(latent.dim)
    for scales in wide_scales(
        latent, rng, [group[order] for group in groups], np.zeros((0, latent.dim)), len(partition.hubs)
    ):
        y = rng.standard_normal((count, latent.dim))
        shell, log_ratio = envelope.geometry.locate(scales * y, values := latent.values(scales * y))
        log_weights = values + np.log(scales).sum() + (y**2 + np.log(2 * np.pi)).sum(axis=1) / 2 - family.log_mass
        above = np.exp(np.minimum(log_weights, 50)) * -np.expm1(-np.maximum(log_ratio - envelope.bounds[shell], 0))
        wide = order[scales > 1]
        lost[wide] = np.maximum(lost[wide], cautious_sum(above) / count / len(wide))
    return lost


def _other_modes(solver: Solver, rng: Rng, mode: Mode, points: Host) -> Host:
    """Newton's method from far starts. Where it ends elsewhere, each block is then moved alone, to weigh it."""
    structure, hubs = solver.structure, mode.peak.loc[None]
    rest, lost, main = structure.partition.rest, np.zeros(len(structure.loc)), solver.solve(hubs)
    widths, centre = abs(main.entries[0, : len(rest)]) ** -0.5, main.modes[0]
    noise = np.geomspace(4, 300, 4)[:, None] * widths * rng.standard_normal((4, len(rest)))
    starts = np.r_[centre + noise, centre - noise, -centre[None], points[:4, rest]]
    ends = solver.solve(np.repeat(hubs, len(starts), axis=0), starts=starts)
    moved = (abs(ends.modes - centre) > FAR * widths) & np.isfinite(ends.values)[:, None]
    blocks = structure.blocks[rest]
    pairs = [(n, block) for n in range(len(starts)) for block in np.unique(blocks[moved[n]])]
    if not pairs:
        return lost
    tried = [pairs[n] for n in rng.permutation(len(pairs))[:BLOCKS_TRIED]]
    starts = np.array([np.where(blocks == block, ends.modes[n], centre) for n, block in tried])
    alone = solver.solve(np.repeat(hubs, len(starts), axis=0), starts=starts)
    for values, modes in ((ends.values, ends.modes), (alone.values, alone.modes)):
        for value, far in zip(values, abs(modes - centre) > FAR * widths, strict=True):
            if np.isfinite(value) and far.any():
                lost[rest[far]] = np.maximum(lost[rest[far]], np.exp(min(value - main.values[0], 0)) / far.sum())
    return lost * max(1.0, len({block for _, block in pairs}) / len(tried))
