"""What a NumPyro model holds, and whether it can be represented faithfully."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.interpreters.partial_eval import dce_jaxpr

from jaxiid.adapters.numpyro import supports
from jaxiid.adapters.numpyro.discrete import Discrete
from jaxiid.adapters.numpyro.evidence import doubts_of
from jaxiid.adapters.numpyro.program import Program
from jaxiid.adapters.numpyro.sites import UNOBSERVED, Site, dims_of, mask_of, refuse_unfaithful
from jaxiid.execution import compiled
from jaxiid.models.packaged import Values


def _arrays(site: Site) -> list[Any]:
    leaves = jax.tree.leaves([site.get(part) for part in ("fn", "value", "scale")])
    return [leaf for leaf in leaves if isinstance(leaf, jax.core.Tracer)]


def survey(program: Program) -> None:
    """Read the shapes off a whole trace, as NumPyro's initialisation does: there a `scan` has stacked its sites."""
    sites = program.sites
    latent: Values = {}

    def checked(site: Site) -> Any:
        refuse_unfaithful(site, program.numpyro.distributions.Distribution)
        fn, latent[site["name"]] = site["fn"], None
        if fn.support.is_discrete:
            size = len(fn.enumerate_support(expand=False))
            latent[site["name"]] = {"size": size, "scanned": "_scan_current_index" in site["infer"]}
        return program.at_origin(site)

    def traced(key: Any) -> dict[str, Values]:
        """The masks, and the arrays of each site by its type."""
        trace = replace(program, key=key).trace(checked)
        for name, site in trace.items():
            if site["type"] in ("sample", "deterministic"):
                sites.dims[name] = dims_of(site, trace)
                sites.nesting = max([sites.nesting, *(-frame.dim for frame in site.get("cond_indep_stack", ()))])
            if latent.get(name):
                plates = len(site["cond_indep_stack"])
                sites.discrete[name] = Discrete(shape=jnp.shape(site["value"]), plates=plates, **latent[name])
            elif name in latent:
                sites.shapes[name] = program.bijection(site).inverse_shape(jnp.shape(site["value"]))
                unwrapped = name.endswith("_unwrapped") and name.removesuffix("_unwrapped") + "_factor" in trace
                if (unwrapped or supports.kind(site["fn"].support) == "circular") and name not in sites.angles:
                    sites.angles.append(name)
                    sites.circular += [name] * (not unwrapped)
        sites.doubts[:] = doubts_of(trace, program.numpyro.distributions.Distribution, sites.angles)
        halves = {name: name.removesuffix(UNOBSERVED) + "_observed" for name in latent if name.endswith(UNOBSERVED)}
        sites.dims |= {name: [] for name in halves.values()}  # only their observed entries are kept
        found: dict[str, Values] = {
            kind: {name: _arrays(site) for name, site in trace.items() if site["type"] == kind}
            for kind in ("sample", "deterministic")
        }
        return found | {"masks": {name: mask_of(trace[name]) for name in halves if halves[name] in trace}}

    def changes_with_key(*wanted: str) -> bool:
        paths = (tuple(step.key for step in path[: len(wanted)]) for path, _ in jax.tree.leaves_with_path(shapes))
        return dce_jaxpr(closed.jaxpr, [path == wanted for path in paths])[1][-1]

    closed, shapes = jax.make_jaxpr(traced, return_shape=True)(key := np.zeros(2, np.uint32))
    if changes_with_key("sample"):
        name = next(name for name in shapes["sample"] if changes_with_key("sample", name))
        raise ValueError(
            f"The site {name!r} depends on numpyro.prng_key(), so the density is random. Make that noise a sample site."
        )
    sites.noisy = changes_with_key("deterministic")
    if shapes["masks"]:  # otherwise nothing is compiled
        sites.missing.update(jax.device_get(compiled(lambda key: traced(key)["masks"], light=True, keep=False)(key)))
    if not latent:
        raise ValueError("The model has no latent sample sites, so there is nothing to draw.")
    if not sites.shapes:
        raise ValueError(
            f"The site {next(iter(latent))!r} is a discrete latent variable, and the model has no continuous one. "
            "Sum it out yourself, or draw it with numpyro.contrib.funsor.infer_discrete."
        )
