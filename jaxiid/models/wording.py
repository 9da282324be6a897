"""Phrases that several messages share."""

import numpy as np

from jaxiid.execution import Array, Host

TURN_ON_FLOAT64 = 'call jax.config.update("jax_enable_x64", True) at the start of your program'


def listed(names: list[str], which: Array, most: int = 8) -> str:
    """Entries by name, with many of one array as a count."""
    arrays: dict[str, list[str]] = {}
    for n in which:
        arrays.setdefault(names[n].rpartition("[")[0] or names[n], []).append(names[n])
    room = most if len(which) <= most else 2
    parts = [
        ", ".join(some) if len(some) <= room else f"{len(some):,} entries of {name}" for name, some in arrays.items()
    ]
    return ", ".join(parts[:most]) + ", …" * (len(parts) > most)


def combination(weights: Host, names: list[str], most: int = 6) -> str:
    """A direction, such as `+1·a −0.5·b`, by its largest parts."""
    parts = np.sort(np.argsort(-abs(weights), kind="stable")[: min(most, np.count_nonzero(weights))])
    terms = (f"{weights[n] / abs(weights).max():+.2g}·{names[n]}" for n in parts)
    return " ".join(terms) + (" …" if np.count_nonzero(weights) > most else "")
