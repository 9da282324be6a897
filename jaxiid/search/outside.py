"""The one search for mass that a fit leaves out, such as a slab around a peak, a spike, or a mode beyond a valley.

Proposals and chains both stay where their map sends them. So diagonal normals set out from elsewhere in its latent
space: narrow, wide along groups of axes, far away, at mirror images, and at given points. Each adapts to the gradients.
One that does not come back is weighed, and the fit is asked how much of that mass it covers.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.special import expit

from jaxiid.execution import Host, Rng
from jaxiid.maps import Affine, Identity
from jaxiid.maps.matching import matched_normal
from jaxiid.rounds import Latent
from jaxiid.search.variational import mean_field

WIDTHS = (5.0, 30.0, 300.0)  # a slab takes over from its spike a few deviations out, however wide it is itself
MARGIN = 3.0  # in logs: by which a diagonal normal may weigh a mode too low
DEEP = 5.0  # in logs: a valley that proposals and chains seldom cross
POINTS = 64  # that weigh a normal roughly
MOST_LEADS = 6  # of each kind, which are weighed with care

Uncovered: TypeAlias = Callable[[Host, Host, Host], Host]  # of latent points, their values and their weights


class Lead(NamedTuple):
    """A place where some mass is not covered."""

    points: Host  # in base coordinates
    shares: Host  # of the known mass, that each stands for and that is not covered. They took no part in choosing it
    hill: bool  # whether it is a hill of its own, and so is weighed only roughly
    tail: bool = False  # whether it is a tail of a known mode, which no mode of its own would hold

    @property
    def most(self) -> float:
        """Of its mass. It adds two standard errors, so the heaviest point counts three times."""
        return float(self.shares.sum() + 2 * np.linalg.norm(self.shares))


def leads(
    latent: Latent,
    rng: Rng,
    typical: Host,
    log_mass: float,
    uncovered: Uncovered,
    groups: list[Host],
    given: Host,
    least: float,
) -> Iterator[Lead]:
    """Those that may hold over `least` of the mass. `typical` are latent points of the target, `groups` are masks of
    the coordinates that the user named together, and `given` are points to set out from, in base coordinates."""
    home = latent.base_points(typical)
    (loc, *locs), (scale, *scales) = _strays(latent, rng, *_starts(latent, rng, home, groups, given))
    normals, hills = [Affine(*pair) for pair in zip(locs, scales, strict=True)], list(_spikes(latent, home))
    level, height = rough_log_mass(latent, Affine(loc, scale)), latent.values(loc)
    odds = np.array([rough_log_mass(latent, normal) - level for normal in normals])
    for rank, n in enumerate(np.argsort(-odds)):
        normal = normals[n]
        if weighed := rank < MOST_LEADS and odds[n] > np.log(least) - MARGIN - latent.dim / 4:
            yield from _weighed(latent, rng, normal := _turned(latent, rng, normal), log_mass, uncovered, least)
        if weighed and normal.dense and not latent.piece.transport.hub_count:
            continue
        # A map that was made for one hill may suit another so badly that only its height shows it.
        if latent.values(normal.loc) > height - 10 - latent.dim / 2 and _apart(latent, loc, normal.loc):
            u = latent.base_points(normal.colour(rng.standard_normal((POINTS, latent.dim))))
            hills += [Affine(u.mean(axis=0), u.std(axis=0) + 1e-300)] if np.isfinite(u.std(axis=0)).all() else []
    slab = _turned(latent, rng, Affine(0 * loc, np.full(latent.dim, WIDTHS[1])))
    if slab.dense and slab.deviations.max() > 3:
        yield from _weighed(latent, rng, slab, log_mass, uncovered, least)
    if hills:
        yield from _weighed_hills(latent, rng, home, hills[: 4 * MOST_LEADS], uncovered, least)


def _starts(latent: Latent, rng: Rng, home: Host, groups: list[Host], given: Host) -> tuple[Host, Host]:
    """Centres and scales in latent space. The first is the fit's own."""
    dim, count, centre = latent.dim, latent.base.effort.probed_normals, home.mean(axis=0)
    groups = [groups[n] for n in rng.permutation(len(groups))[: 3 * count]]
    mirrors = [-centre, *(np.where(group, -centre, centre) for group in groups[:count])]
    for size in sorted({group.sum() for group in groups})[:2]:  # as when a mixture's labels are reversed
        mirrors.append(centre.copy())
        for group in (group for group in groups if group.sum() == size):
            mirrors[-1][group] = centre[group][::-1]
    far = np.geomspace(4, 300, count)[:, None] * rng.standard_normal((count, dim))
    moved = np.r_[latent.latent_points(np.r_[given, mirrors]), far, -far]
    moved = np.clip(moved[np.isfinite(moved).all(axis=1)], -1e6, 1e6)
    # After the user's groups, by turns one coordinate, a run of neighbours and a random set.
    axes, masks = np.arange(dim), [np.ones(dim, bool)] * len(WIDTHS) + groups
    middles, sizes = rng.integers(dim, size=3 * count), dim ** rng.random(3 * count)
    for n, (middle, size) in enumerate(zip(middles, sizes, strict=True)):
        masks.append((axes == middle, abs(axes - middle) <= size / 2, rng.random(dim) < size / dim)[n % 3])
    transport = latent.piece.transport
    wide = transport.in_latent_order(np.array(masks)) & (axes >= transport.hub_count)
    widths = np.r_[np.full((1, dim), 0.1), np.where(wide, np.resize(WIDTHS, len(masks))[:, None], 1.0)]
    return np.r_[np.zeros((1, dim)), moved, 0 * widths], np.r_[np.ones((1, dim)), np.full(moved.shape, 0.5), widths]


def _strays(latent: Latent, rng: Rng, locs: Host, scales: Host) -> tuple[Host, Host]:
    """The first normal, and the distinct ones that do not come back to it."""
    for steps in (16, 32, 48):
        locs, scales = mean_field(latent, locs, scales, rng, steps, 2)
        kept = [0]
        for n in np.flatnonzero(np.isfinite(locs + np.log(scales)).all(axis=1))[1:]:
            gaps, ratios = (locs[n] - locs[kept]) / scales[kept], np.log(scales[n] / scales[kept])
            alike = ((gaps**2).mean(axis=1) < 0.5) & (abs(gaps).max(axis=1) < 2)
            kept += [] if (alike & ((ratios**2).mean(axis=1) < 0.15) & (abs(ratios).max(axis=1) < 1.2)).any() else [n]
        locs, scales = locs[kept], scales[kept]
        if len(kept) == 1:
            break
    return locs, scales


def _log_weights(latent: Latent, normal: Affine, noise: Host) -> tuple[Host, Host, Host]:
    """And the points and their values. Where the gradient has overflowed, so has the arithmetic behind the value."""
    values, gradients = latent.raw_scores(z := normal.colour(noise))
    values = np.where(np.isinf(gradients).any(axis=1), -np.inf, values)
    return values + normal.log_volume + (noise**2 + np.log(2 * np.pi)).sum(axis=1) / 2 - np.log(len(z)), z, values


def rough_log_mass(latent: Latent, normal: Affine) -> float:
    """With the same noise for every normal, so that their errors are alike."""
    noise = np.random.default_rng(0).standard_normal((POINTS, latent.dim))
    return float(np.logaddexp.reduce(_log_weights(latent, normal, noise)[0]))


def _apart(latent: Latent, one: Host, other: Host) -> bool:
    """A funnel's neck is high too, but some straight line leads up into it."""

    def valley(latent: Latent, ends: Host) -> float:
        heights = latent.values(np.linspace(ends[0], ends[1], 17))
        rims = np.minimum(np.maximum.accumulate(heights), np.maximum.accumulate(heights[::-1])[::-1])
        return float((rims - heights).max())

    ends = np.array([one, other])
    return valley(latent, ends) > DEEP and valley(latent.through(Identity()), latent.base_points(ends)) > DEEP


def _turned(latent: Latent, rng: Rng, normal: Affine) -> Affine:
    """For a slab that does not lie along the axes. It takes cubic time."""
    for _ in range(2 * (latent.dim <= 300)):
        y = rng.standard_normal((32 + 2 * latent.dim, latent.dim))
        values, gradients = latent.scores(normal.colour(y))
        gradients = normal.on_host(y, None).pull(gradients)
        if (usable := np.isfinite(values) & (abs(gradients) < 1e7).all(axis=1)).sum() > latent.dim + 8:
            normal = normal.refined(matched_normal(y[usable], gradients[usable], np.ones(usable.sum()), 100.0))
    return normal


def _weighed(
    latent: Latent, rng: Rng, normal: Affine, log_mass: float, uncovered: Uncovered, least: float
) -> Iterator[Lead]:
    """By importance sampling: a few points choose it, and many fresh ones measure it."""
    for count in (POINTS, 8 * latent.base.effort.probe_points):
        log_weights, z, values = _log_weights(latent, normal, rng.standard_normal((count, latent.dim)))
        shares = np.exp(np.minimum(log_weights - log_mass, 50))
        if not (shares.sum() > least and (shares := shares * uncovered(z, values, shares)).sum() > least):
            return
    yield Lead(latent.base_points(z), shares, False)


def _spikes(latent: Latent, home: Host) -> Iterator[Affine]:
    """Where the density leaps as one coordinate passes 0, as it does under a spike-and-slab prior."""
    plain, centre, spread = latent.through(Identity()), home[0], home.std(axis=0) + 1e-300

    def along(axes: Host, steps: Host) -> Host:
        points = np.tile(centre, (len(axes), len(steps), 1))
        points[np.arange(len(axes)), :, axes] = spread[axes, None] * steps
        return plain.values(points)

    axes = np.argsort(abs(home.mean(axis=0)) / spread)[: latent.base.effort.probe_points * 4]
    parts = np.array_split(axes, 1 + len(axes) * len(centre) // 2**19)
    values = np.concatenate([along(some, 0.15 * np.arange(-2, 3)) for some in parts])
    leaps = np.nan_to_num(values @ [1, -4, 6, -4, 1] / 6, posinf=0.0) * (values[:, 2] > plain.values(centre) - 100)
    for n in np.argsort(-leaps)[: min((leaps > 0.5).sum(), 2 * MOST_LEADS)]:
        steps, own = 0.15 * 0.5 ** np.arange(40), np.arange(len(centre)) == axes[n]
        width = steps[np.argmax(along(axes[n, None], steps)[0] > values[n, 2] - 0.3)]
        yield Affine(np.where(own, 0.0, home.mean(axis=0)), spread * np.where(own, width, 0.3))


def _weighed_hills(
    latent: Latent, rng: Rng, home: Host, hills: list[Affine], uncovered: Uncovered, least: float
) -> Iterator[Lead]:
    """Against the fit's own hill, by the same rough method in base coordinates, so that most of its error cancels."""
    plain, normals = latent.through(Identity()), [Affine(home.mean(axis=0), 0.3 * home.std(axis=0) + 1e-300), *hills]
    locs, scales = np.array([(normal.loc, normal.scale) for normal in normals]).swapaxes(0, 1)
    locs, scales = mean_field(plain, locs, scales, rng, 100, 2)
    own, *others = (Affine(*pair) for pair in zip(*_strays(plain, rng, locs, scales), strict=True))
    odds = np.array([rough_log_mass(plain, normal) for normal in others]) - rough_log_mass(plain, own)
    for n in np.argsort(-odds)[: min((odds > np.log(least) - MARGIN).sum(), MOST_LEADS)]:
        yield hill_lead(latent, rng, others[n], expit(odds[n]), uncovered)


def hill_lead(latent: Latent, rng: Rng, hill: Affine, share: float, uncovered: Uncovered) -> Lead:
    """Of a hill in base coordinates, whose rough share of the mass is known."""
    inside = np.isfinite(latent.through(Identity()).values(u := hill.colour(rng.standard_normal((POINTS, latent.dim)))))
    return left_out(latent, Lead(u, share * inside / max(inside.sum(), 1), True), uncovered)


def left_out(latent: Latent, lead: Lead, uncovered: Uncovered) -> Lead:
    """The part of a lead that is not covered."""
    lost = uncovered_at(latent, uncovered, lead.points, lead.shares) if lead.shares.sum() > 0 else 0.0
    return lead._replace(shares=lead.shares * lost)


def uncovered_at(latent: Latent, uncovered: Uncovered, u: Host, weights: Host) -> Host:
    """The share at each of these base points. It is 1 where the map does not reach."""
    values = latent.values(z := latent.nearest_points(u))
    reached = np.isfinite(values) & np.isclose(latent.base_points(z), u, 1e-3, 0.1 * u.std(axis=0)).all(axis=1)
    return np.where(reached, uncovered(z, values, weights), 1.0)
