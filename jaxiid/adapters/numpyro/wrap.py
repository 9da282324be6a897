"""A NumPyro model as a log-density on unconstrained space: the very model that NumPyro's NUTS would sample."""

import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxiid.adapters.angles import on_one_period
from jaxiid.adapters.numpyro.audit import numpyro_auditor
from jaxiid.adapters.numpyro.discrete import draw_discrete
from jaxiid.adapters.numpyro.program import LOG_DET, MARGIN, Program
from jaxiid.adapters.numpyro.sites import UNOBSERVED, Site, is_factor
from jaxiid.adapters.numpyro.survey import survey
from jaxiid.execution import Rng, compiled, numerical_settings, precision
from jaxiid.execution.errors import import_extra
from jaxiid.models.guards import guarded
from jaxiid.models.packaged import Natural, Packaged, Pointwise, Values


def from_numpyro(model: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Packaged:
    """Wrap a NumPyro model and its arguments, to pass to `sample`, `fit` or `load` in place of a log-density.

    Draws come by site name, constrained, with the deterministic sites. `log_evidence` is the marginal likelihood.
    `init` and `starts` are optional, and take dicts of constrained values for some or all of the sites.
    """
    numpyro = import_extra("numpyro", "numpyro", "from_numpyro()")
    if not callable(model):
        raise TypeError(f"from_numpyro takes the model function and then its arguments, not {model!r}.")
    names, defaults = _arguments(model)
    placed = dict(zip(names, args, strict=False))

    def given(function: Callable[..., Any], new: Mapping[str, Any]) -> Any:
        front = [new.get(name, value) for name, value in placed.items()]
        return function(model, *front, *args[len(front) :], **kwargs | {n: new[n] for n in new if n not in placed})

    def called(new: Mapping[str, Any]) -> Any:
        return numpyro.handlers.substitute(given(functools.partial, new), substitute_fn=_as_observed)

    with numerical_settings(precision() == np.float64):
        adapter = Adapter(numpyro, called({}))
        survey(adapter)
        packaged = on_one_period(adapter.packaged(), adapter.sites.angles)
    return replace(
        packaged,
        adapter=adapter,
        data=defaults | placed | kwargs,
        with_data=functools.partial(given, from_numpyro),
        rerun=lambda new: replace(adapter, model=called(new)).packaged(),
    )


def _arguments(model: Callable[..., Any]) -> tuple[list[str], Values]:
    """The names that go by position, and the defaults. A model inside handlers has those of the function itself."""
    while hasattr(model, "process_message") and model.fn:  # type: ignore[attr-defined]
        model = model.fn  # type: ignore[attr-defined]
    listed = inspect.signature(model).parameters.values()
    names = [each.name for each in listed if each.kind <= each.POSITIONAL_OR_KEYWORD]
    return names, {each.name: each.default for each in listed if each.default is not each.empty}


def _as_observed(site: Site) -> Any:
    """NumPyro checks NumPy and pandas data with NumPy, which cannot take a bound that depends on a parameter."""
    if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
        raise ValueError(f"The plate {site['name']!r} subsamples, so the density is random. Use all the data.")
    if site["type"] != "sample" or site["value"] is None or isinstance(site["value"], jax.Array):
        return None
    bounded = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(site["fn"].support))
    return jnp.asarray(np.asarray(site["value"])) if bounded or hasattr(site["value"], "iloc") else None


class Adapter(Program):
    """What `Packaged` asks for."""

    def packaged(self) -> Packaged:
        return Packaged(
            logdensity=self.logdensity,
            init=self.packed({name: np.zeros(shape) for name, shape in self.sites.shapes.items()}),
            constrain=self.constrain,
            unconstrain=self.unconstrain,
            prior=self.prior,
            pointwise=self.pointwise,
            doubts=self.sites.doubts,
            auditor=functools.partial(numpyro_auditor, self),
            dims=self.sites.dims,
            random=bool(self.sites.discrete) or self.sites.noisy,
        )

    def logdensity(self, free: Values) -> Any:
        return self.whole_logdensity(self.unpacked(free)) - self.spare

    def constrain(self, free: Values, key: Any) -> Natural:
        whole = self.unpacked(free)
        drawn = draw_discrete(functools.partial(self.whole_logdensity, whole), self.sites.discrete, key)
        own = replace(self, key=jax.random.fold_in(key, len(drawn))) if self.sites.noisy else self
        sites = own.trace(lambda site: drawn[site["name"]] if site["name"] in drawn else self.place(whole, True, site))
        added = {prefix: [sites.pop(prefix + n) for n in free if prefix + n in sites] for prefix in (LOG_DET, MARGIN)}
        log_det = sum(jnp.sum(site["fn"].log_prob(site["value"])) for site in added[LOG_DET])
        kept = (n for n, site in sites.items() if n in free or n in drawn or site["type"] == "deterministic")
        margins = {site["name"].removeprefix(MARGIN): site["value"] for site in added[MARGIN]}
        return Natural({name: jnp.asarray(sites[name]["value"]) for name in kept}, log_det, margins)

    def _free(self, trace: dict[str, Site]) -> Values:
        values = {name: self.bijection(trace[name]).inv(trace[name]["value"]) for name in self.sites.shapes}
        return self.packed({name: jnp.reshape(value, self.sites.shapes[name]) for name, value in values.items()})

    def unconstrain(self, values: Any) -> Values:
        if not isinstance(values, dict) or values.keys() - self.sites.shapes.keys():
            raise ValueError(
                f"A start for this model must be a dict of values for some of: {', '.join(self.sites.shapes)}."
            )

        def check(name: str, inside: Any) -> None:
            if not np.all(inside):
                raise ValueError(f"The start of {name} must lie inside its support, but it is {values[name]}.")

        def given(site: Site) -> Any:
            if site["name"] not in values:
                return self.at_origin(site)
            value = jnp.asarray(values[site["name"]], float)
            if "_scan_current_index" not in site["infer"]:  # at once, before a later site can stumble over it
                check(site["name"], site["fn"].support(value))
            return value

        free = self._free(self.trace(given))
        for name in values:
            check(name, np.isfinite(free[name]))
        return free

    def prior(self, rng: Rng, count: int) -> list[Values]:
        """A site with no sampler, such as an improper one, stays at its origin."""
        places = {name: n for n, name in enumerate([*self.sites.shapes, *self.sites.discrete])}

        def draw(words: jax.Array, site: Site) -> Any:
            key = jax.random.wrap_key_data(words[places[site["name"]]], impl="unsafe_rbg")  # the quickest to compile
            step = site["infer"].get("_scan_current_index")
            try:
                key = key if step is None else jax.random.fold_in(key, step)
                return site["fn"](**site["kwargs"] | {"rng_key": key})
            except NotImplementedError:
                return self.at_origin(site)

        call = compiled(guarded(lambda w: self._free(self.trace(functools.partial(draw, w)))), light=True, keep=False)
        return [call(words) for words in rng.integers(2**32, size=(count, len(places), 4), dtype=np.uint32)]

    def pointwise(self, draw: Values) -> Pointwise:
        found, priors = Pointwise({}, {}), [name.removesuffix("_unwrapped") + "_factor" for name in self.sites.angles]
        for name, site in self.trace(lambda site: draw[site["name"]]).items():
            if site["type"] != "sample" or not site["is_observed"] or name in priors:
                continue
            if is_factor(site):  # one that has rows may hold data, such as the censored ones
                if (terms := site["fn"].log_prob(site["value"])).ndim:
                    found.log_likelihood[name] = terms * (1 if site["scale"] is None else site["scale"])
            else:
                scale, missing = site["scale"], self.sites.missing.get(name.removesuffix("_observed") + UNOBSERVED)
                parts = jnp.asarray(site["value"]), site["fn"].log_prob(site["value"]) * (1 if scale is None else scale)
                kept = (part if missing is None else part[~missing] for part in parts)
                found.observed[name], found.log_likelihood[name] = kept
        return found
