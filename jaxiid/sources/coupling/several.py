"""From one mode's warm-up to the chains of every mode that matters, each on its own share of the target."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logsumexp

from jaxiid.execution.node import Host, Rng
from jaxiid.execution.runner import Runner
from jaxiid.latent.density import Piece, Share
from jaxiid.sources.coupling.engines import Chains
from jaxiid.sources.coupling.evidence import annealed_mass
from jaxiid.sources.coupling.kernel import Points
from jaxiid.sources.coupling.meetings import plainly_hopeless
from jaxiid.sources.coupling.outside import MARGIN, Range, adjoins, returns, suspects
from jaxiid.sources.coupling.warmup import LEAST_WINDOWS, WarmUp

MOST_MODES = 8  # each has its own warm-up and test, and the errors of their weights add up
SHARE_AXES = 48  # the coordinates that best tell the modes apart; a share holds a dense matrix of them for each
SHARE_DOF = 30.0  # of the bumps that share the target out: nearly normal, with tails that still rank far points
ROUGH_ERROR, ROUGH_WORK = 0.5, 3e9  # of the log mass that shows whether a mode matters


class Basin(NamedTuple):
    chains: Chains  # with no base, so that it can pass between ranks
    points: Host  # of the target, in base coordinates
    log_mass: float  # rough, and only beside those of the others


def find_basins(
    run: Runner, rng: Rng, first: WarmUp, draws: float, groups: list[Host], points: Host, peaks: Host, tolerance: float
) -> tuple[list[Basin], float]:
    """Heaviest first, and the share of the mass that is left out."""
    first.prolong(run, draws)
    chains, least = first.finished(run, draws), tolerance / 20
    base, ranges = chains.piece.base, [Range.of(run, chains.piece, first.points)]
    found = suspects(run, rng, chains, ranges[0], groups, points, peaks, least)
    # Chains that cannot cross their own mode would take each far part of it for another.
    if not found or plainly_hopeless(run, rng, chains):
        log_odds = logsumexp([-np.inf, *(suspect.log_odds + MARGIN for suspect in found)])
        return [Basin(chains.on_base(None), first.points, 0.0)], float(expit(log_odds))

    def weighed(chains: Chains, warm: WarmUp) -> Basin:
        chains = replace(chains, fused=False)
        leaders = [Points(*(column[: chains.lanes // 2] for column in chains.from_pool(rng).at))]
        log_mass = annealed_mass(run, rng, chains, leaders, ROUGH_ERROR, ROUGH_WORK)[0]
        return Basin(chains.on_base(None), warm.points, log_mass)

    def known(warm: WarmUp) -> bool:
        u = warm.points
        within = any(each.holds(run, u[-64:]).mean() > 0.5 for each in ranges)
        return within or adjoins(run, warm.piece, u, first.points) or returns(run, rng, chains, ranges[0], u)

    basins, left_out = [weighed(chains, first)], [-np.inf]
    for suspect in found:
        u = suspect.normal.loc + suspect.normal.scale * rng.standard_normal((16, base.dim))
        if any(each.holds(run, u).mean() > 0.5 for each in ranges[1:]):
            continue
        if len(basins) == MOST_MODES:
            left_out.append(basins[0].log_mass + suspect.log_odds)
            continue
        warm = WarmUp(Piece(base, suspect.normal), rng, groups)
        while not warm.done:
            warm.window(run)
            if warm.windows >= LEAST_WINDOWS and known(warm):
                break
        else:
            other = warm.finished(run, draws)
            basins.append(weighed(other, warm))
            ranges.append(Range.of(run, other.piece, warm.points))
    log_total = logsumexp([*(basin.log_mass for basin in basins), *left_out])
    kept = [basin for basin in basins if basin.log_mass > log_total + np.log(least / len(basins)) - 2 * ROUGH_ERROR]
    left_out += [basin.log_mass for basin in basins if not any(basin is other for other in kept)]
    return sorted(kept, key=lambda basin: -basin.log_mass), float(np.exp(logsumexp(left_out) - log_total))


def shares_among(basins: list[Basin]) -> list[Share | None]:
    if len(basins) == 1:
        return [None]
    means, spreads = (np.array([view(basin.points, axis=0) for basin in basins]) for view in (np.mean, np.std))
    apart = np.ptp(means, axis=0) / spreads.max(axis=0) + np.ptp(np.log(spreads), axis=0)
    axes = np.sort(np.argsort(-apart, kind="stable")[:SHARE_AXES])
    correlations = [np.atleast_2d(np.corrcoef(basin.points[:, axes].T)) + 1e-6 * np.eye(len(axes)) for basin in basins]
    whiteners = np.linalg.inv(np.linalg.cholesky(correlations)) / spreads[:, None, axes]
    heights = np.array([basin.log_mass - basins[0].log_mass for basin in basins]) + np.linalg.slogdet(whiteners)[1]
    dofs = np.full(len(basins), SHARE_DOF)
    return [Share(means[:, axes], whiteners, heights, dofs, np.array(n, np.int32), axes) for n in range(len(basins))]
