"""What the search for hubs found, and where a conditional transport fails, in the user's names."""

from collections import Counter
from typing import Any

import numpy as np

from jaxiid.execution import Host, Rng
from jaxiid.models.wording import listed
from jaxiid.rounds import Latent
from jaxiid.transports.conditional.hub_probes import misfits
from jaxiid.transports.conditional.structure import Structure


def describe_structure(structure: Structure, names: list[str]) -> str:
    sizes = Counter(np.bincount(structure.blocks[structure.blocks >= 0]).tolist())
    blocks = [f"{count:,} block{'s' * (count > 1)} of {size:,}" for size, count in sorted(sizes.items())]
    if len(blocks) > 3:
        blocks = [f"{sizes.total():,} blocks of {min(sizes):,} to {max(sizes):,}"]
    inner = listed(names, np.flatnonzero(structure.blocks >= 0))
    shared = f", which share {listed(names, structure.shared)}" if len(structure.shared) else ""
    return f"hubs {listed(names, structure.partition.hubs)}; {' and '.join(blocks)} ({inner}){shared}"


def unsolvable(hubs: Any, names: list[str]) -> str:
    return (
        f"At most values of the hubs ({listed(names, hubs)}), Newton's method finds no mode of the other parameters. "
        "Give those smooth, proper priors, declare their bounds, or use NUTS."
    )


def conditional_failure(latent: Latent, rng: Rng, worst: Host, structure: Structure, names: list[str]) -> str:
    """Blame the rest if its slopes are far from a normal's at typical hubs, and otherwise the `worst` hubs."""
    partition = structure.partition
    z = rng.standard_normal((128, len(partition.hubs)))
    _, values, excess = misfits(latent, rng, z)
    blame = np.minimum(excess[np.isfinite(values)] ** 2, 1e4).sum(axis=0) / len(z)
    if blame.sum() > 1:
        most = np.argsort(-blame)[: 1 + np.searchsorted(np.cumsum(np.sort(blame)[::-1]), 0.7 * blame.sum())]
        return (
            f"Given the hubs ({listed(names, partition.hubs)}), the parameters {listed(names, partition.rest[most])} "
            "are too far from normal, and their small errors add up. Give them smooth, light-tailed priors, use fewer "
            "of them, or use NUTS."
        )
    extremity = np.minimum(worst[:, : z.shape[1]] ** 2, 36).mean(axis=0)
    return (
        f"The envelope does not cover the target along the hubs "
        f"{listed(names, partition.hubs[extremity >= 0.6 * extremity.max()])}: their marginal is too curved, or its "
        "tails too heavy. Put scales on a log scale, or tighten their priors."
    )
