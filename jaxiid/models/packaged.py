"""What an adapter makes of a model from another library."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

from jaxiid.execution.node import PyTree, Rng

Values: TypeAlias = dict[str, Any]


class Natural(NamedTuple):
    """One point on the user's scale."""

    parameters: PyTree
    log_det: Any
    margins: Values  # by name; see `Support.margins`


class Pointwise(NamedTuple):
    """By the name of each observed site."""

    observed: Values
    log_likelihood: Values


@dataclass(frozen=True, kw_only=True, repr=False)
class Packaged:
    """A model that brings its own start, and its own maps between free values and the natural scale."""

    logdensity: Callable[[Values], Any]
    init: Values
    constrain: Callable[[Values, Any], Natural]  # of free values, and a key for any discrete sites
    unconstrain: Callable[[Any], Values]
    prior: Callable[[Rng, int], list[Values]]  # so many free points
    pointwise: Callable[[Values], Pointwise]  # of one draw
    improper: Callable[[], list[str]]  # the sites that are seen to have no proper prior
    dims: Mapping[str, Sequence[str | None]] = field(default_factory=dict)
    coords: Mapping[str, Any] = field(default_factory=dict)
    discrete: bool = False  # whether `constrain` draws anything
    float64: bool = False  # whatever JAX's setting
    clipped: "Packaged | None" = None  # with the bijections that format 1 was fitted to

    def __repr__(self) -> str:
        return f"jaxiid model of {', '.join(self.init)}"
