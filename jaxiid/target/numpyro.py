"""A NumPyro model as a log-density on unconstrained space."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxiid.errors import import_extra
from jaxiid.target.model import Packaged


def from_numpyro(model: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Packaged:
    """Wrap a NumPyro model and its arguments, to pass to `sample`, `fit` or `load` in place of a log-density.

    Draws come by site name, constrained, with the deterministic sites. `log_evidence` is the marginal likelihood.
    `init` and `starts` are optional, and take dicts of constrained values for some or all of the sites.
    """
    numpyro = import_extra("numpyro", "numpyro", "from_numpyro()")
    if not callable(model):
        raise TypeError(f"from_numpyro takes the model function and then its arguments, not {model!r}.")
    handlers, biject_to = numpyro.handlers, numpyro.distributions.biject_to

    def run(value_of: Callable[[dict[str, Any], Any], Any]) -> dict[str, Any]:
        def substitute(site: dict[str, Any]) -> Any:
            if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
                raise ValueError(f"The plate {site['name']!r} subsamples, so the density is random. Use all the data.")
            if not _is_latent(site):
                return None
            if site["fn"].support.is_discrete:
                raise ValueError(
                    f"The site {site['name']!r} is a discrete latent variable, and jaxiid samples only continuous "
                    "ones. Sum it out, for instance with numpyro.distributions.MixtureSameFamily, or observe it."
                )
            return value_of(site, biject_to(site["fn"].support))

        seeded = handlers.seed(model, rng_seed=0)
        return handlers.trace(handlers.substitute(seeded, substitute_fn=substitute)).get_trace(*args, **kwargs)

    def constrain(free: dict[str, Any]) -> tuple[dict[str, Any], Any]:
        sites = run(lambda site, bijection: bijection(free[site["name"]]))
        log_det = sum(
            jnp.sum(biject_to(sites[name]["fn"].support).log_abs_det_jacobian(value, sites[name]["value"]))
            for name, value in free.items()
        )
        kept = (name for name, site in sites.items() if name in free or site["type"] == "deterministic")
        return {name: jnp.asarray(sites[name]["value"]) for name in kept}, log_det

    def logdensity(free: dict[str, Any]) -> Any:
        return -numpyro.infer.util.potential_energy(handlers.seed(model, rng_seed=0), args, kwargs, free)

    def unconstrain(values: Any) -> dict[str, Any]:
        if not isinstance(values, dict) or values.keys() - origin.keys():
            raise ValueError(f"A start for this model must be a dict of values for some of: {', '.join(origin)}.")
        free = {}

        def value_of(site: dict[str, Any], bijection: Any) -> Any:
            name = site["name"]
            free[name] = bijection.inv(jnp.asarray(values[name], float)) if name in values else origin[name]
            if name in values and not (
                np.isfinite(free[name]).all() and site["fn"].support(jnp.asarray(values[name])).all()
            ):
                raise ValueError(f"The start of {name} must lie inside its support, but it is {values[name]}.")
            return bijection(free[name])

        run(value_of)
        return free

    origin: dict[str, Any] = {}

    def at_origin(site: dict[str, Any], bijection: Any) -> Any:
        shape = site["fn"].shape(site["kwargs"].get("sample_shape", ()))
        origin[site["name"]] = np.zeros(bijection.inverse_shape(shape))
        return bijection(jnp.asarray(origin[site["name"]]))

    jax.eval_shape(lambda: bool(run(at_origin)))  # only the shapes, so that nothing is compiled
    if not origin:
        raise ValueError("The model has no latent sample sites, so there is nothing to draw.")
    return Packaged(logdensity, origin, constrain, unconstrain)


def _is_latent(site: dict[str, Any]) -> bool:
    return site["type"] == "sample" and not site["is_observed"] and site["value"] is None
