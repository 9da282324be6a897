"""A batch's search for mass outside: along lines through typical points, and by climbs from far and wide.

A line moves one coordinate, or scales a set of them about the peak. Its mass that the envelope leaves out, beside the
mass that it covers, estimates what a Gibbs step along such lines would find.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxiid.batches import rounds
from jaxiid.batches.climbs import LANES, Orders, climbed, normals_at
from jaxiid.batches.gathering import followed
from jaxiid.batches.shells import BLOCK, SCORES, raised
from jaxiid.batches.turns import Lane, OddError, Rounds, in_blocks, joined
from jaxiid.diagnosis.rounding import STENCIL, STEP
from jaxiid.endings.shells.envelope import Envelope
from jaxiid.execution import Host
from jaxiid.latent.belief import Home
from jaxiid.maps import Transport
from jaxiid.search.outside import MARGIN
from jaxiid.search.probes import resolution

NEGLIGIBLE = 12.0  # in logs, below the tolerance: a point of a line whose place in the shells is not worth finding
_NEAR = np.sinh(np.linspace(-7.5, 7.5, 45))  # deviations from the typical point, out to 900
_WIDE = np.linspace(-4, 4, 48)  # all the range of a bounded parameter
_ZERO = np.array([-0.1, 0, 0.1])  # deviations from 0, where spikes lie
_RADII, _ON_EACH = np.geomspace(1.5, 25, 8), 512  # over that of the bulk; and the points on each of those spheres
_FACTORS = np.geomspace(0.1, 1000, len(_NEAR) + len(_WIDE) + len(_ZERO))


class Sighted(NamedTuple):
    """Points, each with the share of the mass that it stands for above the envelope."""

    x: Host
    z: Host
    shell: Host
    log_weights: Host  # of the density over the envelope
    shares: Host
    rounding: float  # the term of the error


def covering(envelope: Envelope, sighted: Sighted, tolerance: float) -> tuple[Envelope, float]:
    """Raised over what matters within its shells; and the mass that is still outside."""
    notable = (sighted.shares > tolerance / 100) & (sighted.shell < len(SCORES))
    return raised(envelope, sighted.shell[notable], sighted.log_weights[notable]), sighted.shares[~notable].sum()


def searched(lane: Lane, envelope: Envelope, typical: Host, peak: Host, root: Host, known: Host) -> Rounds[Sighted]:
    """`root` is that of the peak's normal. The `known` points count as if they held all the mass."""
    lines, log_cells = _lines(lane, typical, peak)
    fine = typical[0] + np.outer(np.arange(64), STEP * (typical[1] - typical[2]) / lane.dim**0.5)
    spheres, count = _scattered(lane, peak, root), log_cells.size
    x = np.concatenate([lines.reshape(-1, lane.dim), known[-256:], fine, spheres])
    value = yield from _values(lane, x)
    x, value, on_spheres = x[: -len(spheres)], value[: -len(spheres)], value[-len(spheres) :]
    noise = abs(np.convolve(value[-64:] - value[-1], STENCIL, "valid"))
    grain = resolution(abs(value[-1]) + abs(peak) @ (1 / typical.std(0))) / 8
    rounding = np.nan_to_num(noise, posinf=0.0).mean() / 2 + grain
    heights = np.fmax(value[:count], -np.inf).reshape(log_cells.shape)
    masses = heights + log_cells
    weighty = (masses > masses.max(axis=1, keepdims=True) + np.log(lane.tolerance) - NEGLIGIBLE).ravel()
    rows = np.concatenate([np.flatnonzero(weighty), np.arange(count, len(x) - 64)])
    x, value = x[rows], value[rows]
    z, shell, log_weights = yield from _located(lane, envelope, x, value)
    under, odds = np.full(count, -np.inf), np.zeros(len(x))
    under[weighty] = masses.ravel()[weighty] - np.fmax(log_weights[: (count := int(weighty.sum()))], 0)
    covered = np.logaddexp.reduce(under.reshape(masses.shape), axis=1)
    odds[:count] = (masses - covered[:, None]).ravel()[weighty] - np.log(2)

    home = Home.around(typical, 0.0, -np.inf)
    phantoms = functools.partial(home.phantoms, evaluate=lambda x: next(followed(lane.run, [_values(lane, x)])))
    highest = np.fmax(on_spheres, -np.inf).reshape(-1, _ON_EACH).argmax(axis=1) + _ON_EACH * np.arange(len(_RADII))
    promising = np.concatenate([_hilltops(phantoms, lines, heights, peak), spheres[highest]])
    u = np.linalg.solve(root, (_starts(lane, peak, root, promising) - peak).T).T
    u, tops, _ = yield from climbed(lane, orders := Orders(peak, root, 60, 1.5, np.inf), u)
    ends, log_mass = np.flatnonzero((np.linalg.norm(u, axis=1) > 1.5) & (tops > -np.inf)), envelope.log_mass
    if len(ends):
        roots, log_volumes = yield from normals_at(lane, orders, u[ends])
        heavy = np.flatnonzero(tops[ends] + log_volumes + MARGIN - log_mass > np.log(lane.tolerance / 1000))
        heavy = heavy[np.unique(tops[ends[heavy]].round(1), return_index=True)[1]]
        ends, roots = ends[heavy], roots[heavy]
    if len(ends):
        cloud, log_cells = _around(lane, peak + u[ends] @ root.T, roots)
        there = yield from _values(lane, cloud)
        more = cloud, there + log_cells + MARGIN - log_mass, there, *(yield from _located(lane, envelope, cloud, there))
        pairs = zip((x, odds, value, z, shell, log_weights), more, strict=True)
        x, odds, value, z, shell, log_weights = map(np.concatenate, pairs)

    shares = np.nan_to_num(np.exp(np.minimum(odds, 0)) * -np.expm1(-np.fmax(log_weights, 0)))
    if len(far := np.flatnonzero((shares > lane.tolerance / 100) & (shell >= len(SCORES)))):
        shares[far[phantoms(x[far], value[far])]] = 0
    return Sighted(x, z, shell, log_weights, shares, rounding)


def _values(lane: Lane, x: Host) -> Rounds[Host]:
    return joined((yield from lane.turn("checks", len(x), rounds.values, (), in_blocks(x, BLOCK))))[: len(x)]


def _located(lane: Lane, envelope: Envelope, x: Host, value: Host) -> Rounds[tuple[Host, Host, Host]]:
    """The latent point, its shell, and the log of the density over the envelope."""
    z, log_det = yield from pulled(lane, envelope.piece.transport, x)
    shell, log_weights = envelope.locate(z, value + log_det)
    return z, shell, np.where(shell < len(SCORES), log_weights, np.inf)


def pulled(lane: Lane, transport: Transport, x: Host) -> Rounds[list[Host]]:
    """The latent points, and the log-Jacobian."""
    found = yield from lane.turn("checks", 0, rounds.pull, (transport,), in_blocks(x, BLOCK // 4))
    return [joined(column)[: len(x)].astype(float) for column in found]


@functools.cache
def _spheres(dim: int) -> Host:
    directions = np.random.default_rng(0).standard_normal((len(_RADII), _ON_EACH, dim))
    return joined(directions * ((1 + dim**0.5) * _RADII[:, None] / np.linalg.norm(directions, axis=2))[..., None])


def _scattered(lane: Lane, peak: Host, root: Host) -> Host:
    """Many points on each of several spheres, turned at random. Any that lies on another hill stands out."""
    return _spheres(lane.dim) @ (np.linalg.qr(lane.rng.standard_normal(root.shape)).Q @ root.T) + peak


def _around(lane: Lane, tops: Host, roots: Host) -> tuple[Host, Host]:
    """Points on each hill, whose flank may stand higher above the envelope than its top; and their log volumes."""
    z, width = lane.rng.standard_normal((128, lane.dim)), 1 + lane.dim**-0.5
    log_cells = (z**2 + np.log(2 * np.pi * width**2)).sum(axis=1) / 2 - np.log(len(z))
    x = tops[:, None] + width * z @ roots.swapaxes(1, 2)
    return x.reshape(-1, lane.dim), (np.linalg.slogdet(roots)[1][:, None] + log_cells).ravel()


def _lines(lane: Lane, typical: Host, peak: Host) -> tuple[Host, Host]:
    """Their points, and the log of the volume that each stands for. Where there is room, each axis has two."""
    (rng, dim), spread = (lane.rng, lane.dim), typical.std(axis=0)
    axes = np.resize(rng.permutation(dim), min(2 * dim, 32))
    masks = np.array([np.ones(dim, bool), *lane.groups, *(rng.random((6, dim)) < 0.6)])[: min(6, dim)]
    own, rows = typical[: len(axes) + len(masks)], np.arange(len(axes))
    wide = _WIDE + rng.uniform(-0.08, 0.08, (len(axes), len(_WIDE)))
    places = np.sort(np.c_[own[rows, axes, None] + spread[axes, None] * _NEAR, wide, spread[axes, None] * _ZERO])
    x = own[:, None].repeat(len(_FACTORS), axis=1)
    x[rows, :, axes] = places
    x[len(axes) :] += (masks * (own[len(axes) :] - peak))[:, None] * (_FACTORS[:, None] - 1)
    return x, np.r_[np.log(np.gradient(places, axis=1)), np.outer(masks.sum(axis=1), np.log(_FACTORS))]


def _hilltops(phantoms: Callable[..., Host], lines: Host, heights: Host, peak: Host) -> Host:
    """The highest that are not their line's own. Those that are far and low, or noisy, are only rounding."""
    x, inner = lines[:, 1:-1], heights[:, 1:-1]
    tops = inner > np.maximum(heights[:, :-2], heights[:, 2:]) + 1e-3 + resolution(inner)
    home = Home.around(peak[None], 20.0, np.median(heights.max(axis=1)))
    tops[tops] = ~home.outside(x[tops]) | (inner[tops] > home.floor)
    tops[tuple(np.argwhere(tops)[phantoms(x[tops], inner[tops])].T)] = False
    tops &= inner < np.where(tops, inner, -np.inf).max(axis=1, keepdims=True)
    if tops.sum(axis=1).max() > 2:
        raise OddError  # it is rugged, and only the loop searches for as long as peaks keep coming
    return x[tops][np.argsort(-inner[tops])[: LANES // 3]]


def _starts(lane: Lane, peak: Host, root: Host, given: Host) -> Host:
    """The `given` points, the peak's mirror images, and far ones."""
    rng = lane.rng
    signs = np.r_[np.where(rng.random((3, lane.dim)) < 0.5, -1, 1), [~group for group in lane.groups[:3]] or [0 * peak]]
    near = np.r_[given, [0 * peak, -peak, peak[::-1], rng.permutation(peak)], signs * peak]
    noise = rng.standard_normal((count := LANES - len(near), lane.dim))
    wide = peak + 3 * 33 ** (np.arange(count)[:, None] / (count - 1)) * noise @ root.T
    return np.r_[near, np.where(np.arange(count)[:, None] % 3, wide, 3 * noise)]
