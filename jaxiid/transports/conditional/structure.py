"""Find a few hubs, given which the other parameters are nearly normal or fall apart into small blocks.

It uses only the gradients that the pilot has compiled anyway. A wrong answer makes a poor transport, which the
envelope's tests then show.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from jaxiid.execution import Host, Rng, precision
from jaxiid.maps import Affine
from jaxiid.rounds import Latent
from jaxiid.sparse.newton import Partition
from jaxiid.sparse.ordering import difference_step, partition
from jaxiid.sparse.pattern import find_pattern
from jaxiid.transports.conditional.ridges import MOST_SUSPECTS, ridge_hubs

Measure = Callable[[Host], tuple[Host, Host]]  # `_influences`, given which coordinates are held
LEAST_DIMENSION = 10  # below this, a map of all the parameters is as cheap as one of the hubs
SMALL = 20  # below this, one hub over a dense rest is a plain regression, which a map of them all serves sooner
LARGE = 150  # dimensions, past which even a normal is quicker through its pattern than through a dense matrix
MAX_HUBS = 12  # importance sampling loses its way among more, and coupled chains are far quicker there
PROBES = 24  # pairs of directions; they give an influence to within a factor of two
STEP = 0.25  # in deviations; longer steps on a log scale would show its exponential, not its third derivative
# Influence is a sum of squared third derivatives, in each coordinate's own units. The variance of a normal
# approximation's log weights is about half of it.
CURVED = 0.1  # in all: below this an affine map serves, at about three proposals for each draw
HUB = 0.06  # of one coordinate on the others, above which holding it fixed is worth a hub
TANGLED = 0.2  # in all: a dense rest that is still so far from normal is fit only for chains
SHARED_HUB = 0.003  # for a parameter that touches most others, and so would spoil their quantile maps
SCALE = 1.0  # a group-level scale has an influence of 2, however few it touches
ODD, MOST_ODD = 0.04, 6  # a few parameters as far from normal as this are hubs too, as scales of few groups are
SKEWED_BLOCKS = 5.0  # in all: with so much skew in the rest, every shared parameter is a hub
SMOOTH = 0.8  # the least share of the change in a slope that lies outside kinks
FEW = 4  # an array of fewer entries may well hold scales
SKEWED = 0.02  # in all, along the axes of the rest: above this they get quantile maps


@dataclass(frozen=True)
class Structure:
    partition: Partition
    levels: Host  # of the rest; axes of one level do not affect one another
    loc: Host  # of a rough diagonal normal, in all coordinates
    scales: Host
    skewed: bool
    shared: Host  # coordinates other than hubs that touch most of the rest
    blocks: Host  # the block of each coordinate; -1 for hubs and shared ones
    skew: float = 0.0  # as in `_Hubs`
    coupling: float = 0.0

    @property
    def tangled(self) -> bool:
        """Whether the rest is dense and far from normal. It may then have modes of its own."""
        return self.coupling > TANGLED and 4 * len(self.partition.elimination.rows) > len(self.partition.rest) ** 2

    @property
    def cost(self) -> float:
        """A forecast of shells' proposals for each draw, as seen on models of counts and of item responses.

        Quantile maps mend skew only along axes that touch nothing.
        """
        return float(np.exp(min(0.85 * self.skew * self.levels.any() + 14 * self.coupling, 20)))


class _Hubs(NamedTuple):
    hubs: Host  # in the order of their map
    skew: float  # the influence that is left in the rest
    coupling: float  # the part of that which is on other coordinates


def find_structure(
    latent: Latent, bulk: Affine, rng: Rng, arrays: list[Host], earlier: Structure | None = None
) -> Structure | None:
    """`latent` has the identity as its transport, `bulk` is diagonal, and `arrays` are masks of the coordinates that
    the user named together. An `earlier` fit's hubs are kept."""
    dim, loc, scales = latent.dim, bulk.loc, bulk.scale
    point = loc + 0.3 * scales * rng.standard_normal(dim)
    if not (np.isfinite(latent.values(point)) and _is_smooth(latent, point, scales, rng)):
        return None
    measure = functools.partial(_influences, latent, point, scales, rng)
    on_others, total = measure(np.zeros(dim, bool))
    curved = total.sum() > CURVED
    pattern = find_pattern(latent, point, scales, rng)
    if pattern is None or (not curved and pattern.nnz > dim**2 / 4):
        return None
    if earlier:
        return _planned(pattern, _Hubs(np.asarray(earlier.partition.hubs), earlier.skew, earlier.coupling), loc, scales)
    chosen, singles = _choose_hubs(pattern, measure, on_others, total), _in_small_arrays(arrays, dim)
    ridges = functools.partial(ridge_hubs, latent, pattern, loc, scales)
    if chosen:
        # Where little seems curved, the hubs so far are only suspects too.
        sure, free = chosen.hubs if curved else chosen.hubs[:0], ~np.isin(np.arange(dim), chosen.hubs)
        found = ridges(sure, np.setdiff1d(np.flatnonzero(~free | _shared(pattern, free) | singles), sure))
        chosen = chosen._replace(hubs=np.r_[chosen.hubs, found[free[found]]])
        curved |= len(found) > 0
    if not curved and dim <= LARGE:
        return None
    if chosen and len(chosen.hubs) <= MAX_HUBS and not _tangled(pattern, chosen):
        return _planned(pattern, chosen, loc, scales)
    # Chains ask far less of the rest than shells do. They need as hubs only the scales.
    suspects = np.flatnonzero(singles if singles.any() else _shared(pattern, np.ones(dim, bool)))
    hubs = ridges(suspects[:0], suspects if len(suspects) else np.argsort(-total)[: min(MOST_SUSPECTS, dim // 2)])
    return _planned(pattern, _left(measure, hubs), loc, scales) if len(hubs) else None


def _in_small_arrays(arrays: list[Host], dim: int) -> Host:
    """A mask of the coordinates that stand alone or nearly so, as scales do. Beside few effects, one may show nothing
    at a single point."""
    sizes = sum((mask * mask.sum() for mask in arrays), np.zeros(dim, int))
    return sizes < min(np.sort(np.r_[sizes, [FEW] * MAX_HUBS])[MAX_HUBS], FEW)


def _is_smooth(latent: Latent, point: Host, scales: Host, rng: Rng) -> bool:
    """Whether the curvature along a line adds up to the change in its slope. Newton's method sees none at a kink."""
    way, step, places = scales * rng.standard_normal(latent.dim), difference_step(), np.linspace(-1, 1, 65)
    here, beside = (latent.scores(point + np.outer(places + nudge, way))[1] @ way for nudge in (0, step))
    return not np.trapezoid(here - beside, places) / step < SMOOTH * (here[0] - here[-1])


def _choose_hubs(pattern: sparse.csr_array, measure: Measure, on_others: Host, total: Host) -> _Hubs | None:
    """Given the influences while all coordinates are free."""
    dim = len(total)
    free, influence = np.ones(dim, bool), np.zeros(dim)
    while len(chosen := _next_hubs(pattern, free, on_others, total)):
        if (~free).sum() + len(chosen) > min(MAX_HUBS, 0.8 * dim):
            return None
        free[chosen], influence[chosen] = False, total[chosen]
        on_others, total = measure(~free)
    for hub in np.argsort(influence)[free.sum() :]:  # set each free in turn, since later ones may make it needless
        free[hub] = True
        free[hub] = not len(_next_hubs(pattern, free, *measure(~free)))
    if (~free).sum() > 0.6 * dim:
        return None
    on_others, total = measure(~free)
    shared, count = _shared(pattern, free), (~free).sum()
    inner = free & ~shared
    # What is still shared joins the hubs if that leaves single skewed axes, whose marginal comes from quadrature.
    alone = pattern[inner][:, inner].nnz == inner.sum() and total[inner].sum() > SKEWED
    if shared.sum() <= alone * min(count / 2, MAX_HUBS - count):
        free = inner
    hubs, touching = np.flatnonzero(~free), pattern[free][:, free].nnz > free.sum()
    found = _left(measure, hubs[np.argsort(-influence[hubs], kind="stable")])
    in_vain = len(found.hubs) > MOST_ODD and touching and found.skew > SKEWED_BLOCKS  # no envelope will fit such a rest
    return None if in_vain else found


def _left(measure: Measure, hubs: Host) -> _Hubs:
    on_others, total = measure(hubs)
    return _Hubs(hubs, total.sum(), on_others.sum())


def _tangled(pattern: sparse.csr_array, chosen: _Hubs) -> bool:
    """Whether the rest is dense, and the hubs that its axes showed are not to be trusted."""
    dim = pattern.shape[0]
    rest = np.delete(np.arange(dim), chosen.hubs)
    dense = pattern[rest][:, rest].nnz > len(rest) ** 2 / 2
    return dense and (dim < SMALL or not len(chosen.hubs) or chosen.coupling > TANGLED)


def _planned(pattern: sparse.csr_array, chosen: _Hubs, loc: Host, scales: Host) -> Structure | None:
    # Every step expects at least one hub, and any will do.
    hubs = chosen.hubs if len(chosen.hubs) else np.diff(pattern.indptr).argmax(keepdims=True)
    planned = partition(pattern, hubs, scales)
    if planned is None or len(hubs) > MAX_HUBS:
        return None
    free = ~np.isin(np.arange(len(loc)), hubs)
    shared, blocks = _shared(pattern, free), np.full(len(loc), -1)
    inner = np.flatnonzero(free & ~shared)
    blocks[inner] = connected_components(pattern[inner][:, inner])[1]
    skew, coupling = float(chosen.skew), float(chosen.coupling)
    return Structure(*planned, loc, scales, skew > SKEWED, np.flatnonzero(shared), blocks, skew, coupling)


def _influences(latent: Latent, point: Host, scales: Host, rng: Rng, held: Host) -> tuple[Host, Host]:
    """For each free coordinate: how much the curvature of the other free ones depends on it, and that with its own."""
    (free := np.ones(latent.dim, bool))[held] = False
    moving = rng.permuted(np.tile(np.arange(PROBES)[:, None] % 2 == 0, latent.dim), axis=0) & free
    one, other = STEP * scales * moving * rng.choice([-1.0, 1.0], (2, PROBES, latent.dim))
    values, slopes = latent.scores(np.r_[point + one + other, point + one, point + other, point[None]])
    both, first, second = slopes[:-1].reshape(3, PROBES, -1)
    usable = np.isfinite(values[:-1].reshape(3, -1, 1).sum(axis=0))
    squares = np.minimum(((both - first - second + slopes[-1]) * scales / STEP**2) ** 2, 1e4) * usable * free

    def mean(which: Host) -> Host:
        return (squares * which).sum(axis=0) / np.maximum((usable & which).sum(axis=0), 1)

    on_others = 3 * mean(~moving)  # a half of the squares on the diagonal show, and a quarter of those off it
    return on_others, np.maximum(on_others, mean(moving))


def _shared(pattern: sparse.csr_array, free: Host) -> Host:
    degrees = pattern @ free.astype(int)
    return free & (degrees > 2 * np.median(degrees[free])) & (degrees > free.sum() / 4)


def _next_hubs(pattern: sparse.csr_array, free: Host, influence: Host, total: Host) -> Host:
    """The most influential, with a preference for those that touch many others, since fewer of them will do."""
    shared, degrees = _shared(pattern, free), pattern @ free.astype(int)
    # In a funnel's neck, a shared mean's curvature is a small difference of large numbers, which float32 loses. And
    # quantile maps fit best on axes that touch nothing.
    skewed_but_apart = (total - influence)[~shared].sum() > SKEWED_BLOCKS > influence[~shared].sum()
    always = precision() == np.float32 or skewed_but_apart
    least = np.where(shared & (shared.sum() <= 8), -1.0 if always else SHARED_HUB, HUB)
    # A scale and its effects move one another's curvature, but only the scale is far from normal itself.
    if (steepest := total * (influence > HUB)).max() > SCALE:
        return np.array([steepest.argmax()])
    # Where data pin a few effects down, their scale moves them only in its neck. It still stands out by its own skew.
    odd = total * free * (degrees > 2) * ((influence > HUB / 6) | (total > total.sum() / 3))
    if odd.max() > ODD and (odd > odd.max() / 4).sum() <= 2 * MOST_ODD and (~free).sum() < MAX_HUBS:
        return odd.argmax(keepdims=True)
    scores = degrees * (influence + 1e-9) * (free & (influence > least))
    return np.flatnonzero(scores > 0.6 * scores.max())
