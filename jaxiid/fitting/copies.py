"""The set-up's dealings with a symmetric posterior: which copy to fit, and what its edge hides."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import jax
import numpy as np

from jaxiid.diagnosis.rounding import in_float64
from jaxiid.endings.source import Source
from jaxiid.execution import Host, Rng, Runner
from jaxiid.latent import Base
from jaxiid.maps import Affine, Identity
from jaxiid.models.model import Model
from jaxiid.rounds import Latent
from jaxiid.search.frames import in_base
from jaxiid.search.lbfgs import maximise
from jaxiid.search.outside import POINTS, Lead, Uncovered
from jaxiid.search.symmetries import Values, confirmed, find_groups
from jaxiid.symmetry.copy import Copy
from jaxiid.symmetry.groups import Labels, Mirror


def whole_values(run: Runner, base: Base) -> Values:
    """Of the model's density, over all its copies."""
    return Latent.plain(run, replace(base, frame=None, copy=Copy())).values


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
    groups = [cut.group for cut in Copy.around(groups, x, values).cuts]
    if precise := model.precise:
        with jax.enable_x64(True):
            groups = [group for group in groups if confirmed(group, lambda x: in_float64(run, precise, x), x[:8])]
    return Copy.around([group for group in groups if confirmed(group, values, x)], x, values)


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
            if shares.sum() > 0:
                z = np.nan_to_num(latent.latent_points(u))
                yield Lead(u, shares * uncovered(z, latent.values(z), shares), False)


def broken_symmetries(run: Runner, sources: list[Source]) -> list[str]:
    """At points of the fitted mass."""
    base = sources[0].piece.base
    x = [Latent(run, each.piece).free_points(each.typical) for each in sources if each.piece.base.copy]
    return [
        f"The density seemed not to change with {cut.group}, but at some draws it does. So the copies of the posterior "
        "do not weigh the same. Order one of these parameters, or make the priors exactly alike."
        for cut in base.copy.cuts
        if not confirmed(cut.group, whole_values(run, base), np.concatenate(x))
    ]
