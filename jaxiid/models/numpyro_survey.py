"""What a NumPyro model holds, and whether it can be represented faithfully."""

import functools
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxiid.execution.compilation import compiled
from jaxiid.execution.node import precision
from jaxiid.models import numpyro_supports as supports
from jaxiid.models.guards import guarded
from jaxiid.models.numpyro_discrete import Discrete
from jaxiid.models.numpyro_program import LOG_DET, Program
from jaxiid.models.numpyro_sites import UNOBSERVED, Site, dims_of, is_factor, layers, mask_of, refuse_unfaithful
from jaxiid.models.packaged import Values


def survey(program: Program) -> None:
    """Read the shapes off a whole trace, as NumPyro's initialisation does: there a `scan` has stacked its sites."""
    sites = program.sites
    latent: Values = {}

    def checked(site: Site) -> Any:
        refuse_unfaithful(site)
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
                sites.discrete[name] = Discrete(
                    shape=jnp.shape(site["value"]), plates=len(site["cond_indep_stack"]), **latent[name]
                )
            elif name in latent:
                sites.shapes[name] = program.bijection(site).inverse_shape(jnp.shape(site["value"]))
                unwrapped = name.endswith("_unwrapped") and name.removesuffix("_unwrapped") + "_factor" in trace
                if (unwrapped or supports.kind(site["fn"].support) == "circular") and name not in sites.angles:
                    sites.angles.append(name)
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


def compare_with_numpyro(program: Program) -> None:
    """Refuse a model that uses NumPyro in some way that this adapter does not follow."""
    enumerated, rng, gaps = bool(program.sites.discrete), np.random.default_rng(0), []

    def both(free: Values) -> tuple[Any, Any]:
        theirs = program.numpyro.infer.util.potential_energy(program.seeded(enumerated), (), {}, free, enum=enumerated)
        return replace(program, clipped=bool(program.sites.angles)).whole_logdensity(free), -theirs

    call, slack = compiled(guarded(both), light=True, keep=False), np.finfo(precision()).eps ** 0.5
    for _ in range(3):
        ours, theirs = call({name: rng.uniform(-0.5, 0.5, shape) for name, shape in program.sites.shapes.items()})
        if not np.isclose(ours, theirs, rtol=slack, atol=slack, equal_nan=True):
            gaps.append(f"{float(ours):.8g} at a point where NumPyro's is {float(theirs):.8g}")
    if gaps:
        raise ValueError(
            f"jaxiid cannot represent this model faithfully: over the sites {', '.join(program.sites.shapes)}, its "
            f"log-density is {gaps[0]}. Pass a log-density of your own instead, such as one made with "
            "numpyro.infer.util.potential_energy."
        )


def improper(program: Program) -> list[str]:
    """Flat sites on which no factor depends, and which are not themselves observed anywhere."""

    def priors(moved: str) -> list[Any]:
        free = {name: jnp.full(shape, 0.3 + 0.4 * (name == moved)) for name, shape in program.sites.shapes.items()}
        free = jax.tree.map(lambda a: a * (1 + jnp.arange(a.size).reshape(a.shape) / a.size), free)
        trace = program.trace(
            lambda site: program.place(free, False, site) if site["name"] in free else program.at_origin(site)
        )
        seen = (s for name, s in trace.items() if s["type"] == "sample" and s["is_observed"] and LOG_DET not in name)
        return [site["fn"].log_prob(site["value"]) if is_factor(site) else site["value"] for site in seen]

    trace = program.trace(program.at_origin)
    flat = [n for n in program.sites.shapes if type(layers(trace[n]["fn"])[-1]).__name__ == "ImproperUniform"]
    same = functools.partial(np.array_equal, equal_nan=True)
    return [name for name in flat if all(map(same, priors(""), priors(name)))]
