"""What one trace of a NumPyro model shows of its sites."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np

from jaxiid.models.packaged import Doubt, Values, refuse_atom

Site: TypeAlias = dict[str, Any]

UNOBSERVED = "_unobserved"  # NumPyro's ending for the latent half of a site with an obs_mask


@dataclass
class Sites:
    shapes: dict[str, tuple[int, ...]] = field(default_factory=dict)  # unconstrained, of the continuous latent ones
    discrete: Values = field(default_factory=dict)  # a `Discrete` for each
    angles: list[str] = field(default_factory=list)
    circular: list[str] = field(default_factory=list)  # the angles that have no `CircularReparam`
    doubts: list[Doubt] = field(default_factory=list)
    missing: Values = field(default_factory=dict)  # for a site with an obs_mask: which entries are parameters
    dims: dict[str, list[str | None]] = field(default_factory=dict)
    nesting: int = 0  # of plates
    noisy: bool = False  # whether a deterministic site changes with the key


def is_latent(site: Site) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def layers(fn: Any) -> list[Any]:
    """A distribution, and those that it only masks, expands or reshapes."""
    wrapper = type(fn).__name__ in ("MaskedDistribution", "ExpandedDistribution", "Independent")
    return [fn, *(layers(fn.base_dist) if wrapper else [])]


def nested(fn: Any, distribution: type) -> Iterator[Any]:
    """A distribution, and all that it is made of."""
    yield fn
    parts = (part for value in vars(fn).values() for part in (value if isinstance(value, list | tuple) else [value]))
    for part in parts:
        if isinstance(part, distribution):
            yield from nested(part, distribution)


def is_factor(site: Site) -> bool:
    return site["type"] == "sample" and type(layers(site["fn"])[-1]).__name__ == "Unit"


def mask_of(site: Site) -> Any:
    """Over the batch axes of its value."""
    mask = jnp.ones(jnp.shape(site["value"])[: jnp.ndim(site["value"]) - site["fn"].event_dim], bool)
    for layer in layers(site["fn"]):
        mask = mask & getattr(layer, "_mask", True)
    return mask


def dims_of(site: Site, trace: dict[str, Site]) -> list[str | None]:
    """The plate along each axis of its value. A deterministic site has no event shape, so sizes must confirm it."""
    shape = jnp.shape(site["value"])
    frames = [
        frame
        for frame in site.get("cond_indep_stack", ())
        if frame.name not in trace or trace[frame.name]["type"] == "plate"
    ]
    for event_dim in [site["fn"].event_dim] if site["type"] == "sample" else range(len(shape)):
        axes = {len(shape) - event_dim + frame.dim: frame for frame in frames}
        if all(axis >= 0 and shape[axis] == frame.size for axis, frame in axes.items()):
            return [axes[axis].name if axis in axes else None for axis in range(len(shape))]
    return [None] * len(shape)


def refuse_unfaithful(site: Site, distribution: type) -> None:
    """Of a latent site."""
    name, fn = site["name"], site["fn"]
    if type(layers(fn)[-1]).__name__ == "Delta":
        raise ValueError(f"The site {name!r} has a Delta distribution. Use numpyro.deterministic instead.")
    for part in () if fn.support.is_discrete else nested(fn, distribution):
        if re.match("Delta|Hurdle|ZeroInflated|.*Censored", kind := type(part).__name__):
            raise refuse_atom(name, kind)
    parallel = site["infer"].get("enumerate", "parallel") == "parallel"
    if fn.support.is_discrete and not (fn.has_enumerate_support and parallel):
        raise ValueError(
            f"The site {name!r} is a discrete latent variable that NumPyro cannot enumerate in parallel. Sum it out, "
            "give it a finite support inside plates, as Categorical has, or observe it."
        )
    if fn.support.is_discrete and np.any(getattr(fn.support, "lower_bound", 0)):
        raise ValueError(
            f"The site {name!r} is a discrete latent variable whose values do not start at 0, and NumPyro's "
            "enumeration counts from 0 regardless. Draw it from 0, and add the offset afterwards."
        )
