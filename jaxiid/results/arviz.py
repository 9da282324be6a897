"""Hand the draws to ArviZ: 0.x keeps the groups in an InferenceData, and 1.x in a DataTree."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxiid.execution import Host
from jaxiid.execution.errors import import_extra
from jaxiid.models.observations import Observations
from jaxiid.version import __version__


class Wanted(NamedTuple):
    """The arguments of `Result.to_arviz`."""

    coords: Mapping[str, Any] | None = None
    dims: Mapping[str, Sequence[str]] | None = None
    log_likelihood: bool = False
    posterior_predictive: Sequence[str] | str = ()
    observed_data: Sequence[str] | str = ()
    var_names: Sequence[str] | str | None = None


def _picked(option: str, names: Sequence[str] | str | None, among: Mapping[str, Any]) -> dict[str, Host]:
    names = [names] if isinstance(names, str) else names or ()
    for unknown in (name for name in names if name not in among):
        raise ValueError(f"{option} names {unknown!r}, which is not among: {', '.join(among) or 'none'}.")
    return {name: np.asarray(among[name]) for name in names}


def to_arviz(
    draws: dict[str, Host], log_density: Host, fields: dict[str, Any], observations: Observations, wanted: Wanted
) -> Any:
    coords, dims, log_likelihood = wanted.coords or {}, wanted.dims or {}, wanted.log_likelihood
    arviz, xarray = (import_extra(name, "arviz", "to_arviz()") for name in ("arviz", "xarray"))
    for reserved in {"chain", "draw"} & draws.keys():
        raise ValueError(f"ArviZ reserves the name {reserved!r} for a dimension. Rename that parameter.")
    observed, terms = observations.at(draws, len(log_density) if log_likelihood else min(1, len(log_density)))
    if observations.in_draws:  # they are at hand, so they always come along
        terms, log_likelihood = {name: draws[name] for name in observations.in_draws}, True
        draws = {name: leaf for name, leaf in draws.items() if name not in terms}
    if log_likelihood and observations.lost_code and observed:
        raise ValueError(
            "This result was pickled, and a pickle cannot hold the model's code, which the log-likelihood needs. "
            "Call to_arviz(log_likelihood=True) first, and keep what it returns; or save the sampler and draw again."
        )
    if log_likelihood and not terms:
        raise ValueError(
            "log_likelihood=True needs observed sites in a NumPyro or PyMC model, or log_lik in a Stan program."
        )
    observed |= _picked(
        "observed_data", wanted.observed_data, {**observations.constants, **observations.data, **observed}
    )
    predicted = _picked("posterior_predictive", wanted.posterior_predictive, draws)
    rest = [name for name in draws if name not in predicted]
    groups = {
        "posterior": _picked("var_names", rest if wanted.var_names is None else wanted.var_names, draws),
        "posterior_predictive": predicted,
        "sample_stats": {"lp": log_density},
        "log_likelihood": terms if log_likelihood else {},
    }
    shapes = {name: leaf.shape for name, leaf in {**observations.constants, **observed}.items()}
    shapes |= {name: leaf.shape[1:] for name, leaf in (draws | {n: terms[n] for n in observations.in_draws}).items()}
    shapes.setdefault("lp", log_density.shape[1:])
    for unknown in dims.keys() - shapes.keys():
        raise ValueError(f"dims names {unknown!r}, which is not among: {', '.join(shapes)}.")
    axes = {name: _axes(name, shape, dims.get(name), observations) for name, shape in shapes.items()}
    sizes = {axis: size for name in axes for axis, size in zip(axes[name], shapes[name], strict=True)}
    labels = _labels(sizes, coords, observations)
    constants = {name: leaf for name, leaf in observations.constants.items() if name not in observed}
    plain = _without_slashes([*shapes, *terms, *sizes])

    def dataset(leaves: dict[str, Host], *leading: str) -> Any:
        """A multivariate site's terms have only its leading axes."""
        variables, named = {}, {plain[axis]: some for axis, some in labels.items()}
        for name, leaf in leaves.items():
            leaf, own = leaf[None] if leading else leaf, [plain[axis] for axis in axes.get(name, ())]
            own += [f"{plain[name]}_dim_{n}" for n in range(len(own), leaf.ndim)]
            variables[plain[name]] = [*leading, *own][: leaf.ndim], leaf
        found = xarray.Dataset(variables)
        return found.assign_coords({axis: named.get(axis, np.arange(size)) for axis, size in found.sizes.items()})

    data = {group: dataset(leaves, "chain", "draw") for group, leaves in groups.items()}
    data |= {"observed_data": dataset(observed), "constant_data": dataset(constants)}
    data = {group: each for group, each in data.items() if each.variables}
    result = arviz.InferenceData(**data) if arviz.__version__.startswith("0.") else xarray.DataTree.from_dict(data)
    # NetCDF has no booleans, and the attributes must survive being saved.
    attributes = {name: int(value) if isinstance(value, bool) else value for name, value in fields.items()}
    attributes |= {
        "inference_library": "jaxiid",
        "inference_library_version": __version__,
        "jax_version": jax.__version__,
        **observations.attrs,
    }
    for holder in (result, *(result[group] for group in ("posterior", "sample_stats") if group in data)):
        holder.attrs.update(attributes)
    return result


def _without_slashes(names: list[str]) -> dict[str, str]:
    """NetCDF and ArviZ 1.x keep the slash for paths, and NumPyro's `scope` puts one in each name."""
    plain = {name: name for name in names if "/" not in name}
    for name in names:
        if name not in plain:
            other = name.replace("/", ".")
            while other in plain.values():
                other += "_"
            plain[name] = other
    return plain


def _axes(name: str, shape: tuple[int, ...], given: Sequence[str] | None, observations: Observations) -> list[str]:
    if given is not None and (isinstance(given, str) or len(given) != len(shape)):
        raise ValueError(f"dims[{name!r}] must be a list of {len(shape)} names, not {given!r}.")
    known = observations.dims.get(name, ()) if given is None else given
    if len(known) != len(shape):
        known = [None] * len(shape)
    return [axis if axis not in (None, "chain", "draw") else f"{name}_dim_{n}" for n, axis in enumerate(known)]  # type: ignore[misc]


def _labels(sizes: dict[str, int], coords: Mapping[str, Any], observations: Observations) -> dict[str, list[Any]]:
    for axis, labels in coords.items():
        if axis not in sizes:
            raise ValueError(f"coords names {axis!r}, which is no dimension. They are: {', '.join(sizes) or 'none'}.")
        if len(labels) != sizes[axis]:
            raise ValueError(f"coords gives {len(labels)} labels for {axis!r}, which has {sizes[axis]} entries.")
    every = {**observations.coords, **coords}
    return {
        axis: [", ".join(map(str, label)) if isinstance(label, tuple) else label for label in labels]  # of a MultiIndex
        for axis, labels in every.items()
        if len(labels) == sizes.get(axis)
    }
