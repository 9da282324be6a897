"""Where a parameter may lie. Pass these in `constraints=`, in a pytree or a partial dict that matches `init`."""

from typing import Any

import numpy as np

from jaxiid.models.supports import Bounded, Ordered, Simplex, Support

__all__ = ["greater_than", "interval", "less_than", "ordered", "positive", "simplex"]


def interval(lower: Any, upper: Any) -> Support:
    """Between two bounds, which broadcast against the parameter and may be infinite."""
    try:
        lower, upper = np.array(lower, float), np.array(upper, float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"Bounds must be numbers or arrays, not {lower!r} and {upper!r}.") from error
    if not (lower < upper).all():
        raise ValueError(f"The lower bound must be below the upper one, but they are {lower} and {upper}.")
    return Bounded(lower, upper)


def greater_than(lower: Any) -> Support:
    """Above a bound."""
    return interval(lower, np.inf)


def less_than(upper: Any) -> Support:
    """Below a bound."""
    return interval(-np.inf, upper)


positive: Support = greater_than(0.0)
"""Above zero."""

simplex: Support = Simplex()
"""Positive, and summing to one along the last axis. The density is over all entries but the last, as Dirichlet's is."""

ordered: Support = Ordered()
"""Increasing along the last axis."""
