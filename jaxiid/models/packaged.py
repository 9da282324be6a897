"""What an adapter makes of a model from another library."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

from jaxiid.execution import PyTree, Rng
from jaxiid.models.audit import Auditor
from jaxiid.models.host import HostDensity

Values: TypeAlias = dict[str, Any]
Split: TypeAlias = Callable[[Any], tuple[Values, Any]]  # from flat coordinates to free values, with a log-Jacobian


class Natural(NamedTuple):
    """One point on the user's scale."""

    parameters: PyTree
    log_det: Any
    margins: Values  # by name; see `Support.margins`


class Pointwise(NamedTuple):
    """By the name of each observed site."""

    observed: Values
    log_likelihood: Values


class Doubt(NamedTuple):
    """Why a model's evidence may not be its marginal likelihood."""

    name: str  # of a variable
    reason: str  # what follows that name in a sentence
    mendable: bool = False  # the model has a term of the user's own, which may supply what is missing


FLAT = "has an improper flat prior"
UNNORMALISED = "has a density that is not known to be normalised"


def evidence_note(doubts: Sequence[Doubt]) -> str:
    certain = [doubt for doubt in doubts if not doubt.mendable]
    causes = "; ".join(f"{name!r} {reason}" for name, reason, _ in (certain or doubts)[:4])
    if certain:
        return f"The evidence is not a marginal likelihood, and cannot be compared with another model's: {causes}."
    return f"The evidence is a marginal likelihood only if your own terms normalise the model: {causes}."


def refuse_atom(name: str, kind: str) -> ValueError:
    return ValueError(
        f"The variable {name!r} is not observed, and its distribution ({kind}) has an atom: a single value with a "
        "chance of its own, which no density can hold. Draw the continuous variable behind it, and derive this one."
    )


def _has_no_data(_: Mapping[str, Any]) -> "Wrapped":
    raise TypeError("A compiled Stan model holds its data for good. Pass its program to from_stan instead.")


@dataclass(frozen=True, kw_only=True, repr=False)
class Wrapped:
    """A model that brings its own parameters, data and start."""

    init: Values  # free values, for their shapes
    unconstrain: Callable[[Any], Values]
    doubts: Sequence[Doubt]
    start: Values | None = None  # free values that the model itself names
    float64: bool = False  # whatever JAX's setting
    current: Callable[[], "Wrapped | None"] = lambda: None  # wrapped afresh, if its data have changed since
    seeded: Callable[[int], "Wrapped"] | None = None  # with another seed, if it makes random data of its own
    data: Mapping[str, Any] = field(default_factory=dict)  # by name, where a data set may replace it
    with_data: Callable[[Mapping[str, Any]], "Wrapped"] = _has_no_data  # JAX's tracers serve where they can
    cast: Callable[[Mapping[str, Any]], Mapping[str, Any]] = dict  # a data set, to the types that the model holds
    adapter: Any = None  # that made it

    def __repr__(self) -> str:
        return f"jaxiid model of {', '.join(self.init)}"


@dataclass(frozen=True, kw_only=True, repr=False)
class Hosted(Wrapped):
    """One that runs outside JAX."""

    density: HostDensity
    log_likelihood: Sequence[str]  # the outputs that are pointwise log-likelihoods
    plain: Callable[[], "Hosted"] | None = None  # without its density's fast mode
    recipe: Any = None  # a function that makes it again, and its arguments

    def __reduce__(self) -> Any:
        return self.recipe


@dataclass(frozen=True, kw_only=True, repr=False)
class Packaged(Wrapped):
    """One that JAX can trace, with its own maps between free values and the natural scale."""

    logdensity: Callable[[Values], Any]
    constrain: Callable[[Values, Any], Natural]  # of free values, and a key
    prior: Callable[[Rng, int], list[Values]]  # so many free points
    pointwise: Callable[[Values], Pointwise]  # of one draw
    auditor: Callable[[Split, int], Auditor]  # for so many coordinates
    dims: Mapping[str, Sequence[str | None]] = field(default_factory=dict)
    coords: Mapping[str, Any] = field(default_factory=dict)
    constants: Values = field(default_factory=dict)  # its data, other than the observations
    attrs: Mapping[str, str] = field(default_factory=dict)  # for ArviZ
    random: bool = False  # whether `constrain` draws anything
    # For other data of the same shapes, where the user's own code sees them and so may treat a tracer otherwise
    rerun: Callable[[Mapping[str, Any]], "Packaged"] | None = None
