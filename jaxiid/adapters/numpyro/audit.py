"""NumPyro's own density, as its NUTS computes it, with the checks that it skips in compiled code."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp

from jaxiid.adapters.angles import wrapped
from jaxiid.adapters.numpyro.program import LOG_DET, Program
from jaxiid.adapters.numpyro.sites import Site, is_latent, nested
from jaxiid.adapters.numpyro.supports import kind
from jaxiid.execution import Host
from jaxiid.models.audit import Auditor, TracedAuditor, agree, difference
from jaxiid.models.graph import trace as trace_function
from jaxiid.models.packaged import Split, Values

SIMPLEX_SLACK = 1e-4  # of a sum of chances. NumPyro's own, 1e-6, is within the rounding of float32


def numpyro_auditor(program: Program, split: Split, dim: int) -> Auditor:
    rules: list[str] = []

    def flat(x: jax.Array) -> jax.Array:
        free, log_det = split(x)
        total, trace = _own_trace(program, program.unpacked(free))
        checks = {
            rule: kept
            for name, site in trace.items()
            if site["type"] == "sample"
            for rule, kept in _checks(program, name, site["fn"])
        }
        checks |= {
            f"The parts of {name!r} differ in range. Give the mixture a support= that holds them all.": _agree(part)
            for name, site in trace.items()
            if is_latent(site)
            for part in nested(site["fn"], program.numpyro.distributions.Distribution)
            if hasattr(part, "component_distributions") and part._support is None
        }
        rules[:] = checks
        flags = [_resolved(trace), *(~kept for kept in checks.values())]
        return jnp.array([total + log_det - program.spare, *flags], x.dtype)

    def explain(x: Host, ours: float, theirs: float) -> str:
        return difference("NumPyro", _differing(program, program.unpacked(split(x)[0])), ours, theirs)

    return TracedAuditor(trace_function(flat, dim, "The model"), rules, explain)


def _own_trace(program: Program, whole: Values) -> tuple[Any, dict[str, Site]]:
    """The log-density and the sites. An angle goes in through NumPyro's own bijection, whose Jacobian is taken off."""
    numpyro, enumerated = program.numpyro, bool(program.sites.discrete)
    circle = numpyro.distributions.biject_to(numpyro.distributions.constraints.circular)
    turned = {name: circle.inv(wrapped(whole[name])) for name in program.sites.circular}
    with numpyro.handlers.trace() as trace:
        model = program.seeded(enumerated)
        energy = numpyro.infer.util.potential_energy(model, (), {}, whole | turned, enum=enumerated)
    return -energy - sum(circle.log_abs_det_jacobian(free, circle(free)).sum() for free in turned.values()), trace


def _resolved(trace: dict[str, Site]) -> jax.Array:
    """NumPyro breaks a stick by subtraction, so its own density is mere rounding where a share is tiny."""
    latent = (site for site in trace.values() if is_latent(site) and kind(site["fn"].support) == "simplex")
    return jnp.array([site["value"].min() > jnp.finfo(site["value"].dtype).eps ** 0.5 for site in latent], bool).all()


def _agree(mixture: Any) -> jax.Array:
    """Whether its parts have one support. NumPyro takes that of the first for the whole."""
    first, *others = (jax.tree.leaves(part.support) for part in mixture.component_distributions)
    return jnp.array([jnp.all(a == b) for other in others for a, b in zip(first, other, strict=False)], bool).all()


def _checks(program: Program, name: str, fn: Any) -> Iterator[tuple[str, jax.Array]]:
    """For each parameter of a distribution and of those inside it: a message, and whether it is valid."""
    distributions = program.numpyro.distributions
    parts = list(nested(fn, distributions.Distribution))
    censored = any("Censored" in type(part).__name__ for part in parts)  # these turn off the checks of their copy
    for part in parts:
        arguments = part.get_args() if part._validate_args or censored else {}
        for argument, value in arguments.items():
            constraint = part.arg_constraints[argument]
            # NumPyro has already checked whatever does not depend on a parameter.
            if isinstance(value, jax.core.Tracer) and not distributions.constraints.is_dependent(constraint):
                if kind(constraint) == "simplex":
                    valid = (value >= 0).all(-1) & (abs(value.sum(-1) - 1) < SIMPLEX_SLACK)
                else:
                    valid = constraint(value)
                message = (
                    f"The site {name!r} has an invalid parameter: {argument} of {type(part).__name__} must be "
                    f"{constraint}, and NumPyro refuses it otherwise. Keep it valid, by a prior or a link function."
                )
                yield message, jnp.all(valid)


def _differing(program: Program, whole: Values) -> list[str]:
    """The sites whose terms differ, or all of them if no single one does."""

    def terms(trace: dict[str, Site], log_det: str) -> Values:
        def term(name: str) -> Any:
            return jnp.sum(trace[name]["fn"].log_prob(trace[name]["value"])) if name in trace else 0.0

        sampled = (name for name, site in trace.items() if site["type"] == "sample")
        return {name: term(name) + term(log_det.format(name)) for name in sampled}

    if program.sites.discrete:
        return list(program.sites.shapes)
    ours = terms(program.trace(functools.partial(program.place, whole, False)), LOG_DET + "{}")
    theirs = terms(_own_trace(program, whole)[1], "_{}_log_det")
    differing = [name for name in ours if name in theirs and not agree(ours[name], theirs[name])]
    return differing or list(program.sites.shapes)
