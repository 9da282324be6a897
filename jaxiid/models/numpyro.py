"""A NumPyro model as a log-density on unconstrained space: the very model that NumPyro's NUTS would sample."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxiid.execution.compilation import compiled
from jaxiid.execution.errors import import_extra
from jaxiid.execution.node import Rng, precision
from jaxiid.execution.settings import numerical_settings
from jaxiid.models import numpyro_supports as supports
from jaxiid.models.angles import on_one_period, wrapped
from jaxiid.models.guards import guarded
from jaxiid.models.numpyro_discrete import Discrete, draw_discrete, tilt
from jaxiid.models.numpyro_sites import (
    UNOBSERVED,
    Site,
    Sites,
    dims_of,
    is_factor,
    is_latent,
    layers,
    mask_of,
    refuse_unfaithful,
)
from jaxiid.models.packaged import Natural, Packaged, Pointwise, Values

_LOG_DET, _MARGIN = "_jaxiid_log_det_", "_jaxiid_margin_"  # prefixes of the sites that we add


def from_numpyro(model: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Packaged:
    """Wrap a NumPyro model and its arguments, to pass to `sample`, `fit` or `load` in place of a log-density.

    Draws come by site name, constrained, with the deterministic sites. `log_evidence` is the marginal likelihood.
    `init` and `starts` are optional, and take dicts of constrained values for some or all of the sites.
    """
    numpyro = import_extra("numpyro", "numpyro", "from_numpyro()")
    if not callable(model):
        raise TypeError(f"from_numpyro takes the model function and then its arguments, not {model!r}.")
    called = numpyro.handlers.substitute(functools.partial(model, *args, **kwargs), substitute_fn=_as_observed)
    with numerical_settings(precision() == np.float64):
        adapter = _Adapter(numpyro, called)
        adapter.survey()
        adapter.compare_with_numpyro()
        packaged = on_one_period(adapter.packaged(), adapter.sites.angles)
    return replace(packaged, clipped=replace(adapter, clipped=True).packaged())


def _as_observed(site: Site) -> Any:
    """NumPyro checks NumPy and pandas data with NumPy, which cannot take a bound that depends on a parameter."""
    if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
        raise ValueError(f"The plate {site['name']!r} subsamples, so the density is random. Use all the data.")
    if site["type"] != "sample" or site["value"] is None or isinstance(site["value"], jax.Array):
        return None
    bounded = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(site["fn"].support))
    return jnp.asarray(np.asarray(site["value"])) if bounded or hasattr(site["value"], "iloc") else None


@dataclass(frozen=True)
class _Adapter:
    numpyro: Any
    model: Callable[[], Any]
    clipped: bool = False  # whether simplexes and angles keep NumPyro's own bijections
    sites: Sites = field(default_factory=Sites)

    def packaged(self) -> Packaged:
        return Packaged(
            logdensity=self.logdensity,
            init=self._packed({name: np.zeros(shape) for name, shape in self.sites.shapes.items()}),
            constrain=self.constrain,
            unconstrain=self.unconstrain,
            prior=self.prior,
            pointwise=self.pointwise,
            improper=self.improper,
            dims=self.sites.dims,
            discrete=bool(self.sites.discrete),
        )

    # Running the model

    @property
    def _funsor(self) -> Any:
        import_extra("funsor", "numpyro", f"Summing out the discrete site {next(iter(self.sites.discrete))!r}")
        return import_extra("numpyro.contrib.funsor", "numpyro", "Summing out discrete sites")

    def _seeded(self, enumerated: bool = False) -> Any:
        seeded = self.numpyro.handlers.seed(self.model, rng_seed=0)
        if not enumerated:
            return seeded
        return self._funsor.enum(self._funsor.config_enumerate(seeded), -self.sites.nesting - 1)

    def _substituted(self, model: Any, value_of: Callable[[Site], Any]) -> Any:
        """With value_of(site) at each latent site. NumPyro carries this into `scan` and `cond`."""
        return self.numpyro.handlers.substitute(
            model, substitute_fn=lambda site: value_of(site) if is_latent(site) and site["value"] is None else None
        )

    def _trace(self, value_of: Callable[[Site], Any]) -> dict[str, Site]:
        return self.numpyro.handlers.trace(self._substituted(self._seeded(), value_of)).get_trace()

    def _bijection(self, site: Site) -> Any:
        if supports.kind(site["fn"].support) == "circular" and not self.clipped:
            return self.numpyro.distributions.transforms.IdentityTransform()
        try:
            return self.numpyro.distributions.biject_to(site["fn"].support)
        except NotImplementedError as error:
            raise ValueError(
                f"The site {site['name']!r} has a support that NumPyro cannot map. Reparametrise it."
            ) from error

    def _at_origin(self, site: Site) -> Any:
        shape = site["fn"].shape(site["kwargs"].get("sample_shape", ()))
        if site["fn"].support.is_discrete:
            return jnp.broadcast_to(site["fn"].enumerate_support(expand=False)[0], shape)
        return self._bijection(site)(jnp.zeros(self._bijection(site).inverse_shape(shape)))

    def _place(self, free: Values, margins: bool, site: Site) -> Any:
        """The site's value. Its log-Jacobian and margins become sites too, so that a `scan` stacks them."""
        name, fn, step = site["name"], site["fn"], site["infer"].get("_scan_current_index")
        if name not in free:
            return None
        shape = self._bijection(site).inverse_shape(fn.shape(site["kwargs"].get("sample_shape", ())))
        point = free[name][step] if step is not None and jnp.ndim(free[name]) > len(shape) else free[name]
        if supports.kind(fn.support) == "real":
            return point
        if supports.kind(fn.support) == "circular" and not self.clipped:
            return wrapped(point)
        value, log_det = supports.constrain(self._bijection(site), fn.support, point, self.clipped)
        event_axes = jnp.ndim(log_det) - jnp.ndim(value) + len(fn.event_shape)
        self.numpyro.factor(_LOG_DET + name, self.numpyro.distributions.util.sum_rightmost(log_det, event_axes))
        if margins:
            self.numpyro.deterministic(_MARGIN + name, supports.margins(fn.support, value))
        return value

    def _packed(self, whole: Values) -> Values:
        """Without the entries that an obs_mask leaves out."""
        return {name: v[self.sites.missing[name]] if name in self.sites.missing else v for name, v in whole.items()}

    def _unpacked(self, free: Values) -> Values:
        masks = {name: mask for name, mask in self.sites.missing.items() if name in free}
        return free | {
            name: jnp.zeros(self.sites.shapes[name]).at[mask].set(free[name]) for name, mask in masks.items()
        }

    # Reading the model

    def survey(self) -> None:
        """Read the shapes off a whole trace, as NumPyro's initialisation does: there a `scan` has stacked its sites."""
        sites = self.sites
        latent: Values = {}

        def checked(site: Site) -> Any:
            refuse_unfaithful(site)
            fn, latent[site["name"]] = site["fn"], None
            if fn.support.is_discrete:
                size = len(fn.enumerate_support(expand=False))
                latent[site["name"]] = {"size": size, "scanned": "_scan_current_index" in site["infer"]}
            return self._at_origin(site)

        def masks() -> Values:
            trace = self._trace(checked)
            for name, site in trace.items():
                if site["type"] in ("sample", "deterministic"):
                    sites.dims[name] = dims_of(site, trace)
                    sites.nesting = max([sites.nesting, *(-frame.dim for frame in site.get("cond_indep_stack", ()))])
                if latent.get(name):
                    sites.discrete[name] = Discrete(
                        shape=jnp.shape(site["value"]), plates=len(site["cond_indep_stack"]), **latent[name]
                    )
                elif name in latent:
                    sites.shapes[name] = self._bijection(site).inverse_shape(jnp.shape(site["value"]))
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

    def compare_with_numpyro(self) -> None:
        """Refuse a model that uses NumPyro in some way that this adapter does not follow."""
        enumerated, rng, gaps = bool(self.sites.discrete), np.random.default_rng(0), []

        def both(free: Values) -> tuple[Any, Any]:
            theirs = self.numpyro.infer.util.potential_energy(self._seeded(enumerated), (), {}, free, enum=enumerated)
            return replace(self, clipped=bool(self.sites.angles))._whole_logdensity(free), -theirs

        call, slack = compiled(guarded(both), light=True, keep=False), np.finfo(precision()).eps ** 0.5
        for _ in range(3):
            ours, theirs = call({name: rng.uniform(-0.5, 0.5, shape) for name, shape in self.sites.shapes.items()})
            if not np.isclose(ours, theirs, rtol=slack, atol=slack, equal_nan=True):
                gaps.append(f"{float(ours):.8g} at a point where NumPyro's is {float(theirs):.8g}")
        if gaps:
            raise ValueError(
                f"jaxiid cannot represent this model faithfully: over the sites {', '.join(self.sites.shapes)}, its "
                f"log-density is {gaps[0]}. Pass a log-density of your own instead, such as one made with "
                "numpyro.infer.util.potential_energy."
            )

    # What `Packaged` asks for

    def _whole_logdensity(self, whole: Values, tilts: Values | None = None) -> Any:
        def tilted(site: Site) -> None:
            if tilts and site["name"] in tilts:
                tilt(self.numpyro.distributions, site, self.sites.discrete[site["name"]], tilts[site["name"]])

        inner = replace(self, model=self._substituted(self.model, tilted))._seeded(bool(self.sites.discrete))
        model = self._substituted(inner, functools.partial(self._place, whole, False))
        return (self._funsor if self.sites.discrete else self.numpyro.infer.util).log_density(model, (), {}, {})[0]

    def logdensity(self, free: Values) -> Any:
        # Enumeration also sums over the entries that an obs_mask leaves out, and counts 1 for each value.
        masks, sizes = self.sites.missing, self.sites.discrete
        spare = sum((~masks[name]).sum() * np.log(sizes[name].size) for name in sorted(masks.keys() & sizes.keys()))
        return self._whole_logdensity(self._unpacked(free)) - float(spare)

    def constrain(self, free: Values, key: Any) -> Natural:
        whole = self._unpacked(free)
        drawn = draw_discrete(functools.partial(self._whole_logdensity, whole), self.sites.discrete, key)
        sites = self._trace(
            lambda site: drawn[site["name"]] if site["name"] in drawn else self._place(whole, True, site)
        )
        added = {prefix: [sites.pop(prefix + n) for n in free if prefix + n in sites] for prefix in (_LOG_DET, _MARGIN)}
        log_det = sum(jnp.sum(site["fn"].log_prob(site["value"])) for site in added[_LOG_DET])
        kept = (
            name for name, site in sites.items() if name in free or name in drawn or site["type"] == "deterministic"
        )
        margins = {site["name"].removeprefix(_MARGIN): site["value"] for site in added[_MARGIN]}
        return Natural({name: jnp.asarray(sites[name]["value"]) for name in kept}, log_det, margins)

    def _free(self, trace: dict[str, Site]) -> Values:
        values = {name: self._bijection(trace[name]).inv(trace[name]["value"]) for name in self.sites.shapes}
        return self._packed({name: jnp.reshape(value, self.sites.shapes[name]) for name, value in values.items()})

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
                return self._at_origin(site)
            value = jnp.asarray(values[site["name"]], float)
            if "_scan_current_index" not in site["infer"]:  # at once, before a later site can stumble over it
                check(site["name"], site["fn"].support(value))
            return value

        free = self._free(self._trace(given))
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
                return site["fn"](
                    **site["kwargs"] | {"rng_key": key if step is None else jax.random.fold_in(key, step)}
                )
            except NotImplementedError:
                return self._at_origin(site)

        call = compiled(guarded(lambda w: self._free(self._trace(functools.partial(draw, w)))), light=True, keep=False)
        return [call(words) for words in rng.integers(2**32, size=(count, len(places), 4), dtype=np.uint32)]

    def pointwise(self, draw: Values) -> Pointwise:
        found = Pointwise({}, {})
        for name, site in self._trace(lambda site: draw[site["name"]]).items():
            if site["type"] == "sample" and site["is_observed"] and not is_factor(site):
                scale, missing = site["scale"], self.sites.missing.get(name.removesuffix("_observed") + UNOBSERVED)
                parts = jnp.asarray(site["value"]), site["fn"].log_prob(site["value"]) * (1 if scale is None else scale)
                found.observed[name], found.log_likelihood[name] = (
                    p if missing is None else p[~missing] for p in parts
                )
        return found

    def improper(self) -> list[str]:
        """Flat sites on which no factor depends, and which are not themselves observed anywhere."""

        def priors(moved: str) -> list[Any]:
            free = {name: jnp.full(shape, 0.3 + 0.4 * (name == moved)) for name, shape in self.sites.shapes.items()}
            free = jax.tree.map(lambda a: a * (1 + jnp.arange(a.size).reshape(a.shape) / a.size), free)
            trace = self._trace(
                lambda site: self._place(free, False, site) if site["name"] in free else self._at_origin(site)
            )
            seen = (
                s for name, s in trace.items() if s["type"] == "sample" and s["is_observed"] and _LOG_DET not in name
            )
            return [site["fn"].log_prob(site["value"]) if is_factor(site) else site["value"] for site in seen]

        trace = self._trace(self._at_origin)
        flat = [n for n in self.sites.shapes if type(layers(trace[n]["fn"])[-1]).__name__ == "ImproperUniform"]
        same = functools.partial(np.array_equal, equal_nan=True)
        return [name for name in flat if all(map(same, priors(""), priors(name)))]
