"""The set-up's dealings with a symmetric posterior: which copy to fit, and what its edge hides."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import jax
import numpy as np

from jaxiid.diagnosis.rounding import in_float64
from jaxiid.endings.source import Source
from jaxiid.execution import Host, Rng, Runner
from jaxiid.latent import Base
from jaxiid.latent.belief import Home
from jaxiid.maps import Affine, Identity
from jaxiid.models.model import Model
from jaxiid.rounds import Latent
from jaxiid.search.frames import in_base
from jaxiid.search.lbfgs import maximise
from jaxiid.search.outside import POINTS, Lead, Uncovered, left_out
from jaxiid.search.symmetries import Values, confirmed, find_groups, independent, unchanged
from jaxiid.symmetry.copy import Copy
from jaxiid.symmetry.groups import Labels, Mirror

ASYMMETRIC = (
    "Some draws show that labels or signs which seemed interchangeable are not quite so. Order the parameters, or "
    "make their priors alike."
)


def whole_values(run: Runner, base: Base) -> Values:
    """Of the model's density, over all its copies."""
    return Latent.plain(run, replace(base, frame=None, copy=Copy(), home=Home.everywhere(base.dim))).values


def groups_of(run: Runner, rng: Rng, model: Model, base: Base, start: Host) -> list[Labels | Mirror]:
    lengths = {length for leaf in jax.tree.leaves(model.outputs) for length in leaf.shape}
    return find_groups(whole_values(run, base), model.layout, lengths, start, rng)


def points_about(run: Runner, rng: Rng, base: Base, normal: Affine) -> Host:
    """Its centre and then some of its draws, in free coordinates."""
    noise = rng.standard_normal((POINTS, base.dim)) * (np.arange(POINTS) > 0)[:, None]
    return Latent.plain(run, base).free_points(normal.colour(noise))


def copy_around(run: Runner, model: Model, base: Base, groups: Sequence[Labels | Mirror], x: Host) -> Copy:
    """Of the groups that hold at these points. Priors that differ a little can hide in the rounding of float32."""
    values = whole_values(run, base)
    groups = [cut.group for cut in Copy.around(independent(groups, values, x), x, values).cuts]
    if precise := model.precise:
        with jax.enable_x64(True):
            groups = [group for group in groups if confirmed(group, lambda x: in_float64(run, precise, x), x[:8])]
    return Copy.around(groups, x, values)


def best_labelling(plain: Latent, rng: Rng, labels: Labels, bulk: Affine) -> Host:
    """The highest peak that can be found. A mixture's lower ones spend two labels on one cluster and one on two. So
    each climb starts with a label moved beside another, and those that are least missed are moved first."""
    pairs, scales = np.argwhere(~np.eye(labels.count, dtype=bool)), np.minimum(bulk.deviations, 1)
    orders, top = np.tile(np.arange(labels.count), (len(pairs), 1)), bulk.loc
    orders[np.arange(len(pairs)), pairs[:, 0]] = pairs[:, 1]
    while True:
        latent = plain.through(Affine(top, scales))
        z = latent.latent_points(labels.act(np.tile(top, (len(pairs), 1)), orders))
        z = z[np.argsort(-latent.values(z))[: 3 * labels.count]]
        reached = maximise(latent, np.r_[0 * z[:1], z + rng.standard_normal(z.shape)], 60 + 10 * labels.count, 1e-2)
        top = latent.base_points(reached.points)[reached.values.argmax()]
        if not reached.values.max() > reached.values[0] + 0.5:
            return top


def folded_in(run: Runner, base: Base, u: Host) -> Host:
    """Points of the base space, moved into the copy."""
    return in_base(run, base, base.copy.folded(Latent.plain(run, base).free_points(u))) if len(u) else u


def edge_leads(
    latent: Latent, rng: Rng, normals: list[Affine], log_mass: float, uncovered: Uncovered
) -> Iterator[Lead]:
    """Where a hill crosses the edge of the copy, the rest of it comes in again elsewhere, with no peak of its own."""
    run, base, count = latent.run, latent.base, 8 * latent.base.effort.probe_points
    for normal in normals if base.copy else ():
        noise = rng.standard_normal((count, base.dim))
        rows = np.flatnonzero(base.copy.outside(Latent.plain(run, base).free_points(u := normal.colour(noise))))
        if len(rows):
            u, log_proposal = folded_in(run, base, u[rows]), -(noise[rows] ** 2 + np.log(2 * np.pi)).sum(axis=1) / 2
            heights = latent.through(Identity()).values(u)
            shares = np.exp(np.minimum(heights + normal.log_volume - log_proposal - log_mass, 50)) / count
            yield left_out(latent, Lead(u, shares, False), uncovered)


def refuted(run: Runner, rng: Rng, sources: list[Source]) -> tuple[str, ...]:
    """The groups that move some point of the mass to another height. A wall or a mode may lie in one copy only, so the
    points are those of the target, many around them, and the tops that climbs reach in any copy."""
    base = sources[0].piece.base
    typical = np.concatenate([Latent(run, each.piece).free_points(each.typical) for each in sources])
    whole = Latent.plain(run, replace(base, frame=None, copy=Copy()))
    local = whole.through(normal := Affine(typical.mean(axis=0), typical.std(axis=0) + 1e-300))

    def around(count: int, least: float, most: float) -> Host:
        steps = np.geomspace(least, most, count)[:, None] * rng.standard_normal((count, base.dim))
        return typical[rng.integers(len(typical), size=count)] + normal.scale * steps

    starts = normal.whiten(base.copy.spread(around(base.effort.mode_starts, 2, 300), rng))
    tops = normal.colour(maximise(local, starts, base.effort.lbfgs_evaluations, 1e-2).points)
    near = around(min(base.effort.hole_probes, 2**22 // base.dim), 0.5 / base.dim**0.5, 3)
    x = np.r_[typical, near, tops[np.isfinite(whole.values(tops))]]
    values = whole_values(run, base)
    before, found = values(x), list[str]()
    for group in (cut.group for cut in base.copy.cuts):
        after = values(group.act(x, group.random(rng, len(x))))
        matters = np.maximum(before, after) > before[: len(typical)].min() - 10
        differs = ~unchanged(np.maximum(before, after), np.minimum(before, after))
        differs[len(typical) :] &= abs(after - before)[len(typical) :] > 0.1  # rounding is coarser away from the mass
        found += [str(group)] * bool((matters & differs).any())
    return tuple(found)
