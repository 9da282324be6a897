"""Test the envelopes on mass that no climb leads to, such as a wide slab around a narrow peak.

Proposals and chains both stay where the envelope is. So normals set out from elsewhere: with groups of coordinates
widened together, at the user's starts, and at draws from the prior. Each adapts to the density's gradients, and then
weighs the mass above the envelopes by importance sampling. That errs low, so a poor normal raises no false alarm.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from jaxiid.execution.node import Host, Rng
from jaxiid.execution.runner import Runner
from jaxiid.latent.host import Latent
from jaxiid.pilot.laplace import Mode, along_axes
from jaxiid.pilot.warmup import matched_normal
from jaxiid.shells.checks import Family
from jaxiid.transport.affine import Affine

WIDTHS = (5.0, 30.0, 300.0)  # a slab takes over from its spike a few deviations out, however wide it is itself
WIDE = 2.0  # a normal that adapts to less than this lies where the chains go anyway
DENSE_LIMIT = 500  # dimensions, past which a normal keeps its axes, since turning them takes cubic time


class Uncovered(NamedTuple):
    share: float  # of the known mass, lying above the envelopes
    component: Mode | None  # the normal that found it


def uncovered_mass(
    run: Runner, rng: Rng, families: list[Family], modes: list[Mode], groups: list[Host], points: Host, least: float
) -> Uncovered:
    """The most that any normal finds, if that is over `least`.

    `groups` are masks of coordinates that the user named together, and `points` are in base coordinates.
    """
    whole = Latent.plain(run, families[0].envelope.piece.base)
    log_total, count = logsumexp([family.log_mass for family in families]), whole.base.effort.probe_points

    def weigh(normal: Affine, count: int) -> tuple[float, float]:
        """The share above the envelopes, and the log of the whole mass under this normal."""
        y = rng.standard_normal((count, whole.dim))
        values = whole.values(u := normal.colour(y))
        log_weights = values + normal.log_det + (y**2 + np.log(2 * np.pi)).sum(axis=1) / 2 - np.log(count)
        above = np.exp(np.minimum(log_weights - log_total, 50))
        heavy = above > least / count / 10
        above = above[heavy] * -np.expm1(-np.maximum(_log_weights(run, families, u[heavy], values[heavy]), 0))
        # One point can be luck, but by Markov's inequality seldom a hundredfold.
        return float(above.sum() - 0.99 * above.max(initial=0)), float(logsumexp(log_weights))

    heights = _log_weights(run, families, points, whole.values(points))
    exposed = points[np.argsort(-heights)[: (heights > 0).sum()]]
    normals = [along_axes(whole, point) for point in exposed[: whole.base.effort.probed_starts]]
    for mode in modes[: whole.base.effort.probed_normals]:
        normals += _widened(whole.through(mode.bulk), rng, groups, exposed)
    found = [(weigh(normal, count)[0], normal) for start in normals for normal in _adapted(whole, rng, start)]
    share, normal = max(found, key=lambda pair: pair[0], default=(0.0, None))
    if normal is None or share < least:
        return Uncovered(0.0, None)
    share, log_mass = weigh(normal, 16 * count)  # afresh, since the greatest of many estimates is too high
    height = log_mass - normal.log_det - whole.dim * np.log(2 * np.pi) / 2
    return Uncovered(share / (1 + share), Mode(normal, height, normal, log_mass))


def _log_weights(run: Runner, families: list[Family], u: Host, values: Host) -> Host:
    """Of the density over the sum of the envelopes. A point that a transport cannot reach has no envelope."""
    if not len(u):
        return np.zeros(0)
    heights = []
    for family in families:
        z, log_det = Latent(run, family.envelope.piece).latent_points(u)
        shell, log_ratio = family.envelope.geometry.locate(z, log_det)
        heights.append(np.nan_to_num(family.envelope.bounds[shell] - log_ratio, nan=-np.inf))
    return np.where(np.isfinite(values), values - logsumexp(heights, axis=0), -np.inf)


def _masks(rng: Rng, dim: int, groups: list[Host], count: int) -> Host:
    """The user's groups, then by turns one coordinate, a run of neighbours and a random set."""
    axes, singles = np.arange(dim), np.resize(rng.permutation(dim), count)
    masks = [groups[n] for n in rng.permutation(len(groups))[: count // 2]]
    for n in range(count - len(masks)):
        size = dim ** rng.random()
        masks.append((axes == singles[n], abs(axes - singles[n]) <= size / 2, rng.random(dim) < size / dim)[n % 3])
    return np.array([axes >= 0] * len(WIDTHS) + masks)


def _widened(local: Latent, rng: Rng, groups: list[Host], exposed: Host) -> list[Affine]:
    """Normals about the centre of `local` that stay wide when each axis is matched to the gradients along it."""
    bulk, dim, kept = local.piece.transport, local.dim, local.base.effort.probed_normals
    assert isinstance(bulk, Affine)
    masks = _masks(rng, dim, groups, local.base.effort.widened_groups)
    scales = np.where(masks, np.resize(WIDTHS, len(masks))[:, None], 1.0)
    scales = np.r_[scales, np.clip(abs(bulk.whiten(exposed[: len(masks) // 4])), 1, 1e6)]
    for _ in range(3):
        y = scales * rng.standard_normal((8, *scales.shape))
        values, gradients = local.scores(y.reshape(-1, dim))
        log_masses = logsumexp(values.reshape(8, -1) + ((y / scales) ** 2).sum(axis=2) / 2, axis=0)
        log_masses += np.log(scales).sum(axis=1)
        matched = ((y**2).mean(axis=0) / (gradients.reshape(y.shape) ** 2).mean(axis=0)) ** 0.25
        scales = np.where(np.isfinite(matched), np.clip(matched, 1e-3, 1e6), scales)
    chosen: list[Host] = []
    for lane in np.argsort(-log_masses):
        distinct = all(abs(np.log(scales[lane] / other)).max() > 1 for other in [np.ones(dim), *chosen])
        if distinct and scales[lane].max() > WIDE and log_masses[lane] > -np.inf and len(chosen) < kept:
            chosen.append(scales[lane])
    chosen.append(np.full(dim, WIDTHS[1]))  # for a slab that does not lie along the axes
    return [Affine(bulk.loc, bulk.scale * widths) for widths in chosen]


def _adapted(whole: Latent, rng: Rng, normal: Affine) -> Iterator[Affine]:
    """This normal, and then ones matched to the gradients under each in turn."""
    yield normal
    for _ in range(2 * (whole.dim <= DENSE_LIMIT)):
        y = rng.standard_normal((32 + 2 * whole.dim, whole.dim))
        values, gradients = whole.through(normal).scores(y)
        usable = np.isfinite(values) & (abs(gradients) < 1e7).all(axis=1)
        if usable.sum() <= whole.dim + 8:
            return
        normal = normal.refined(matched_normal(y[usable], gradients[usable], np.ones(usable.sum()), np.inf))
        if not np.isfinite(normal.log_det):
            return
        yield normal
