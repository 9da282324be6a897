"""Give the axes of a conditional transport their quantile maps, by regression on sweeps along them."""

import functools
from dataclasses import replace

import numpy as np

from jaxiid.execution import Host, Rng
from jaxiid.maps.splines import KNOTS, LEAST_SLOPE, caution
from jaxiid.rounds import Latent
from jaxiid.search.widened import widened_normals
from jaxiid.transports.conditional.features import enriched, regression_matrix
from jaxiid.transports.conditional.hub_probes import astray, misfits
from jaxiid.transports.conditional.map import Conditional, Features, Regressed
from jaxiid.transports.conditional.quantiles import sweep
from jaxiid.transports.triangular.importance import Pool, Proposed, efficiency, relevance, tamed

SLOPE_WEIGHTS = 30_000  # for each knot. Many groups pin the hubs down, and their quantile maps then need few terms
ROUNDS = 3  # of sweeps while the hubs' map follows them; each costs as much as the first
TRIALS, ENOUGH = 300, 0.85  # points that show each axis's misfit, and the share of it that the bent axes should hold
ASTRAY = 50.0  # times the usual squared correction of the normal
ROUGH = 0.03  # a variance of the log weights, past which richer features repay more sweeps
SLIGHT = 0.001  # likewise, that further features of the slopes must remove to be worth their work
FEW_AXES, MOST_MARGIN = 8, 2.5  # at two deviations; a tail so much wider wastes under a tenth of the proposals
ALIKE, COMPARED = 1e-3, 8  # axes share a map if their middles and log slopes agree so closely in so many sweeps
_NEAR, _TAILS = np.searchsorted(KNOTS, [-1.5, 0, 1.5]), np.searchsorted(KNOTS, [-2.5, 2.5])


def least_sweeps(features: int) -> int:
    return 16 + 5 * features // 2


def skewed_axes(latent: Latent, rng: Rng, transport: Conditional, levels: Host, most: int) -> Host:
    """Those of the levels along which the normal fits worst, up to `most` levels."""
    if not levels.any():
        return np.arange(len(levels))
    z, log_proposal = widened_normals(rng, TRIALS, len(transport.partition.hubs))
    rest, values, excess = misfits(latent.through(transport), rng, z)
    usable = np.isfinite(values) & ~astray((excess**2).sum(axis=1))
    emphasis = relevance(tamed(np.where(usable, values + (rest**2).sum(axis=1) / 2 - log_proposal, -np.inf)))
    needs = np.bincount(levels, emphasis @ np.minimum(excess**2, 9))
    order = np.argsort(-needs, kind="stable")
    count = np.searchsorted(np.cumsum(needs[order]), ENOUGH * needs.sum()) + 1
    return np.flatnonzero(np.isin(levels, order[: min(count, most)]))


def bent(
    latent: Latent, rng: Rng, transport: Conditional, axes: Host, levels: Host, pool: Pool | None, affordable: float
) -> Conditional:
    """Along `axes`, which lie in `levels`. Past `affordable` sweeps, it makes only those that it must.

    Where the blocks are single axes, sweeps give the true marginal, and a `pool` lets the hubs' map follow it.
    """
    size, features = len(transport.shifts), transport.features
    rounds: list[tuple[Host, ...]] = []

    def swept(count: int) -> tuple[Proposed, Host]:
        hubs = Proposed.through(transport.hub_map, rng, count)
        found = sweep(latent.through(transport), hubs.z, axes, levels)
        log_masses = found.log_mass if len(levels) == size and not levels.any() else -(hubs.z**2).sum(axis=1) / 2
        values = log_masses - hubs.log_det
        rounds.append((hubs.x, count * tamed(hubs.log_weights(values)), found.middles, found.slopes))
        return hubs, values

    for _ in range(ROUNDS):
        hubs, values = swept(max(least_sweeps(features.size), 64 * bool(pool)))
        if not pool or (efficiency(hubs.probes(values).masses) > 0.3 and rounds[-1][1].max() < 8):
            break
        pool.refit(latent.run, hubs, values)
        transport, rounds[:] = replace(transport, hub_map=pool.transport), rounds[-1:]
    shifts, slopes, kinds, misfit = _regressed(features, rounds)
    # The features may change, unless Newton's first guess is made of them.
    if isinstance(transport.source, Regressed) and misfit > ROUGH and affordable > least_sweeps(features.size):
        features = enriched(features, transport.hub_map, rng, size)
        swept(int(np.clip(affordable, least_sweeps(features.size), 6 * features.size)))
        shifts, slopes, kinds, _ = _regressed(features, rounds)
    everywhere = np.zeros((size, features.size))
    everywhere[axes] = shifts
    axes = axes.astype(np.int32)
    return replace(transport, features=features, shifts=everywhere, axes=axes, slopes=slopes, kinds=kinds)


def _alike(middles: Host, slopes: Host) -> tuple[Host, Host]:
    """From some sweeps: one axis of each kind, and the kind of each. Where most differ, each is its own."""
    marks = np.c_[middles.T, np.log(slopes).swapaxes(0, 1).reshape(middles.shape[1], -1)]
    _, firsts, kinds = np.unique(np.rint(marks / ALIKE), axis=0, return_index=True, return_inverse=True)
    return (firsts, kinds.astype(np.int32)) if 2 * len(firsts) < len(marks) else (np.arange(len(marks)),) * 2


def _regressed(features: Features, rounds: list[tuple[Host, ...]]) -> tuple[Host, Host, Host | None, float]:
    """The weights of the shifts and slopes, the kinds, and roughly the variance that errors add to the log weights."""
    hubs, weights, middles, slopes = map(np.concatenate, zip(*rounds, strict=True))
    weights, smooth, axes = weights / weights.sum(), features.smooth(hubs.T, np), middles.shape[1]
    # Where the normal itself has gone astray, a sweep says nothing of anywhere else.
    sizes = (middles**2).sum(axis=1) + (np.log(slopes[..., _NEAR[1]]) ** 2).sum(axis=1)
    emphasis = relevance(weights) * (weights > 1e-7 / len(weights))
    emphasis /= 1 + (sizes / (ASTRAY * (np.median(sizes) + 0.01))) ** 2
    heaviest = np.argsort(-weights)[:COMPARED]
    firsts, kinds = _alike(middles[heaviest], slopes[heaviest])
    middles, slopes, copies = middles[:, firsts], slopes[:, firsts], np.bincount(kinds)
    # An error counts in proportion to the spread that it is an error of.
    relative = (emphasis[:, None] / slopes[..., _NEAR].mean(axis=2) ** 2).T
    matrices = functools.cache(lambda count: regression_matrix(smooth[:count], relative[:, None]))
    shifts = (middles.T[:, None] @ matrices(len(smooth)))[:, 0]
    by_shift = ((shifts @ smooth - middles.T) / slopes.T[_NEAR[1]]) ** 2

    def fitted(count: int) -> tuple[Host, float]:
        maps = (slopes.transpose(1, 2, 0) @ matrices(count)).transpose(1, 0, 2)
        by_slope = 2 * ((maps[_NEAR] @ smooth[:count] / slopes.T[_NEAR] - 1) ** 2).mean(axis=0)
        return maps, np.average(np.minimum(copies @ (by_shift + by_slope), 4), weights=emphasis + 1e-300)

    # Each feature costs every proposal a product for each knot, so the fewest that will do are taken.
    linear = 1 + hubs.shape[1]
    fits = [fitted(count) for count in (1, linear, int(np.clip(SLOPE_WEIGHTS // len(firsts), linear, len(smooth))))]
    maps, misfit = next(fit for fit in fits if not fit[1] > fits[-1][1] + SLIGHT)
    leading = smooth[: maps.shape[2]]
    # Where there are few axes to pay for, each tail is widened by the most that the regression falls short of it.
    shortfalls = (slopes.T[_TAILS] / np.maximum(maps[_TAILS] @ leading, LEAST_SLOPE))[..., emphasis > 0.1]
    margins = np.clip(shortfalls.max(axis=2, initial=1), 1, MOST_MARGIN)[1 * (KNOTS > 0)]
    margins **= np.clip(abs(KNOTS[:, None]) - 1, 0, 2.5) * min(1, FEW_AXES / axes)
    maps = np.ascontiguousarray(maps * (margins * caution(0.3 / max(axes, 4))[:, None])[..., None])
    return shifts[kinds], maps, kinds if len(firsts) < axes else None, float(misfit)
