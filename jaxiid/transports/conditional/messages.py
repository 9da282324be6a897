"""What the search for hubs found, in the user's names."""

from collections import Counter
from typing import Any

import numpy as np

from jaxiid.models.wording import listed
from jaxiid.transports.conditional.structure import Structure


def describe_structure(structure: Structure, names: list[str]) -> str:
    sizes = Counter(np.bincount(structure.blocks[structure.blocks >= 0]).tolist())
    blocks = [f"{count:,} block{'s' * (count > 1)} of {size:,}" for size, count in sorted(sizes.items())]
    if len(blocks) > 3:
        blocks = [f"{sizes.total():,} blocks of {min(sizes):,} to {max(sizes):,}"]
    inner = listed(names, np.flatnonzero(structure.blocks >= 0))
    shared = f", which share {listed(names, structure.shared)}" if len(structure.shared) else ""
    return f"given {listed(names, structure.partition.hubs)}: {' and '.join(blocks)} ({inner}){shared}"


def unsolvable(hubs: Any, names: list[str]) -> str:
    return (
        f"At most values of {listed(names, hubs)}, Newton's method finds no mode of the other parameters. "
        "Give those smooth, proper priors, declare their bounds, or use NUTS."
    )
