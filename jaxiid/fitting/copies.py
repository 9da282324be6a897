"""The set-up's dealings with a symmetric posterior: which copy to fit, and what its edge and the others hide."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import jax
import numpy as np

from jaxiid.endings.source import Source
from jaxiid.execution import Host, Rng, Runner
from jaxiid.latent import Base
from jaxiid.latent.belief import Home
from jaxiid.maps import Affine, Identity
from jaxiid.models.model import Model
from jaxiid.rounds import Latent
from jaxiid.search.frames import in_base
from jaxiid.search.lbfgs import maximise
from jaxiid.search.outside import POINTS, Lead, Uncovered, leads, left_out
from jaxiid.search.symmetries import Values, find_groups, independent
from jaxiid.symmetry.copy import Copy
from jaxiid.symmetry.groups import Labels, Mirror

UNEQUAL = 0.1  # in logs, between a point and its image. A smaller difference costs the proposals next to nothing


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


def copy_around(run: Runner, base: Base, groups: Sequence[Labels | Mirror], x: Host) -> Copy:
    """Of the groups that hold at these points."""
    values = whole_values(run, base)
    return Copy.around(independent(groups, values, x), x, values)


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
    """Points of the base space, moved into the copy. One that would lose its height by that stays where it is."""
    if not len(u):
        return u
    values, folded = whole_values(run, base), base.copy.folded(x := Latent.plain(run, base).free_points(u))
    return np.where((values(folded) < values(x) - UNEQUAL)[:, None], u, in_base(run, base, folded))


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


def elsewhere(run: Runner, rng: Rng, source: Source, groups: list[Host], given: Host, least: float) -> Host:
    """Points of the mass, and of any that the search outside finds in another copy but not in this."""
    base, x = source.piece.base, Latent(run, source.piece).free_points(source.typical)
    copy, values, members = base.copy, whole_values(run, base), rng.random((len(x), base.copy.width))
    member = members[None, copy.outside(copy.images(x, members)).argmax()]
    image, given = (copy.images(some, member.repeat(len(some), axis=0)) for some in (x, given))
    normal = Affine(image.mean(axis=0), image.std(axis=0) + 1e-300)
    other = Copy.around([cut.group for cut in copy.cuts], np.r_[image[None, values(image).argmax()], image], values)
    latent = Latent.plain(run, replace(base, frame=None, copy=other)).through(normal)
    latent = Latent(run, latent.at_home(typical := normal.whiten(image)))

    def unmatched(z: Host, *_: Host) -> Host:
        return values(copy.folded(normal.colour(z))) < values(normal.colour(z)) - UNEQUAL

    found = leads(latent, rng, typical, source.log_mass, unmatched, groups, given, least)
    return np.concatenate([x, *(lead.points[lead.shares > 0] for lead in found if lead.most > least)])


def refuted(run: Runner, rng: Rng, base: Base, x: Host) -> tuple[str, ...]:
    """The groups that bring some of these points, or of their images, into the copy at another height."""
    values, found, some = whole_values(run, base), list[str](), np.resize(x, (max(len(x), 8 * POINTS), base.dim))
    x = np.r_[x, base.copy.images(some, rng.random((len(some), base.copy.width)))]
    for cut in base.copy.cuts:
        before, after = values(x), values(x := Copy((cut,)).folded(x))
        found += [str(cut.group)] * bool((abs(after - before) > UNEQUAL).any())
    return tuple(found)
