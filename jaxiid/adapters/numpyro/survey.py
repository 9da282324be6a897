"""What a NumPyro model holds, and whether it can be represented faithfully."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxiid.adapters.numpyro import supports
from jaxiid.adapters.numpyro.discrete import Discrete
from jaxiid.adapters.numpyro.evidence import doubts_of
from jaxiid.adapters.numpyro.program import Program
from jaxiid.adapters.numpyro.sites import UNOBSERVED, Site, dims_of, mask_of, refuse_unfaithful
from jaxiid.execution import compiled
from jaxiid.models.packaged import Values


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

    def masks() -> Values:
        trace = program.trace(checked)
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
        halves = (name for name in latent if name.removesuffix(UNOBSERVED) + "_observed" in trace)
        return {name: mask_of(trace[name]) for name in halves if name.endswith(UNOBSERVED)}

    if jax.eval_shape(masks):  # otherwise only the shapes were needed, and nothing is compiled
        sites.missing.update(jax.device_get(compiled(masks, light=True, keep=False)()))
    if not latent:
        raise ValueError("The model has no latent sample sites, so there is nothing to draw.")
    if not sites.shapes:
        raise ValueError(
            f"The site {next(iter(latent))!r} is a discrete latent variable, and the model has no continuous one. "
            "Sum it out yourself, or draw it with numpyro.contrib.funsor.infer_discrete."
        )
