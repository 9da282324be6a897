"""What a PyMC model holds: whether it can be represented, and whether its evidence can be vouched for."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxiid.models.packaged import FLAT, UNNORMALISED, Doubt, refuse_atom

# Those that scripts/sweep_distributions.py finds not to integrate to 1, and the first release in which they do.
NOT_NORMALISED = {"CAR": (np.inf,), "LKJ": (6, 5)}
ATOMS = re.compile("Censored|DiracDelta|Hurdle")
FLATTENING = re.compile("Clip|(Scalar)?(Maximum|Minimum)|Round.*|Floor|Ceil")
FLAT_KINDS = ("FlatRV", "HalfFlatRV")


def ancestors(variables: Any, followed: Callable[[Any], bool] = lambda _: True) -> dict[Any, None]:
    """With the variables themselves, which come first."""
    seen, waiting = dict[Any, None](), list(variables)
    for variable in waiting:
        if variable not in seen:
            seen[variable] = None
            waiting += filter(followed, variable.owner.inputs if variable.owner else [])
    return seen


def _op(variable: Any) -> Any:
    """`pymc.dims` wraps it."""
    return variable.owner and getattr(variable.owner.op, "core_op", variable.owner.op)


def _is_random(variable: Any) -> bool:
    """Some distributions of `pymc.dims` show only by the generator that they take."""
    inputs = variable.owner.inputs if variable.owner else []
    return hasattr(_op(variable), "ndim_supp") or any("RandomGenerator" in type(each.type).__name__ for each in inputs)


def _steps(model: Any, variables: Any) -> dict[Any, None]:
    """The unnamed values that they are computed from. Shapes are no such values."""
    named = set(model.basic_RVs)
    return ancestors(variables, lambda v: v not in named and (_is_random(v) or "float" in getattr(v, "dtype", "")))


def _parts(model: Any, rv: Any) -> list[Any]:
    """The distributions that a variable is made of."""
    return list(filter(_is_random, _steps(model, [rv])))


def is_flat(model: Any, rv: Any) -> bool:
    return any(type(_op(part)).__name__ in FLAT_KINDS for part in _parts(model, rv))


def refuse_unfaithful(model: Any) -> None:
    if not model.free_RVs:
        raise ValueError("The model has no free random variables, so there is nothing to draw.")
    for rv in model.free_RVs:
        if not rv.dtype.startswith("float"):
            raise ValueError(
                f"The variable {rv.name!r} is discrete, and jaxiid samples only continuous ones from PyMC. Sum it out, "
                "for instance with pymc.Mixture, or leave out the missing counts that it stands for."
            )
        if _flattens(model, [rv]):
            raise refuse_atom(rv.name, "censored or rounded")
        for part in _parts(model, rv):
            inner = part.owner.op.inner_outputs if "CustomSymbolic" in (kind := type(_op(part)).__name__) else []
            if ATOMS.search(kind) or _flattens(model, inner):
                raise refuse_atom(rv.name, kind.strip("_").removesuffix("RV"))
            if "Mixture" in type(rv.owner.op).__name__ and not part.dtype.startswith("float"):
                raise refuse_atom(rv.name, "a mixture with a discrete part")
    for rv in model.observed_RVs:
        kinds = {type(v.owner.op).__name__ for v in ancestors([rv, model.rvs_to_values[rv]]) if v.owner}
        if any("Minibatch" in kind or "Simulator" in kind for kind in kinds):
            raise ValueError(f"The variable {rv.name!r} has a random density, from a minibatch or a simulator.")


def _flattens(model: Any, outputs: Any) -> bool:
    steps = (step for step in _steps(model, outputs) if hasattr(_op(step), "scalar_op"))
    return any(FLATTENING.fullmatch(type(_op(step).scalar_op).__name__) and _parts(model, step) for step in steps)


def doubts_in(pymc: Any, model: Any) -> list[Doubt]:
    doubts, constrained = [], ancestors(model.potentials)
    release = tuple(map(int, re.findall(r"\d+", pymc.__version__)[:2]))
    for rv in model.basic_RVs:
        kinds, transform = [type(_op(part)).__name__ for part in _parts(model, rv)], model.rvs_to_transforms.get(rv)
        if any(part in kind and release < mended for part, mended in NOT_NORMALISED.items() for kind in kinds):
            doubts.append(Doubt(rv.name, UNNORMALISED))
        elif is_flat(model, rv):
            doubts.append(Doubt(rv.name, FLAT, rv in constrained))
        elif transform and not _is_default(pymc, _parts(model, rv)[0], transform):
            doubts.append(Doubt(rv.name, "has a transform that may cut off part of its prior", bool(model.potentials)))
    return doubts


def _is_default(pymc: Any, rv: Any, transform: Any) -> bool:
    default = pymc.distributions.transforms._default_transform(_op(rv), rv)
    return type(transform).__name__.removesuffix("Transform") == type(default).__name__.removesuffix("Transform")
