"""A NumPyro model as a log-density on unconstrained space: the very model that NumPyro's NUTS would sample."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxiid.execution.compilation import compiled
from jaxiid.execution.errors import import_extra
from jaxiid.execution.node import precision
from jaxiid.execution.settings import numerical_settings
from jaxiid.models import numpyro_supports as supports
from jaxiid.models.model import Natural, Packaged

Site: TypeAlias = dict[str, Any]
Values: TypeAlias = dict[str, Any]

_LOG_DET, _MARGIN = "_jaxiid_log_det_", "_jaxiid_margin_"  # prefixes of the sites that we add


def from_numpyro(model: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Packaged:
    """Wrap a NumPyro model and its arguments, to pass to `sample`, `fit` or `load` in place of a log-density.

    Draws come by site name, constrained, with the deterministic sites. `log_evidence` is the marginal likelihood.
    `init` and `starts` are optional, and take dicts of constrained values for some or all of the sites.
    """
    numpyro = import_extra("numpyro", "numpyro", "from_numpyro()")
    if not callable(model):
        raise TypeError(f"from_numpyro takes the model function and then its arguments, not {model!r}.")
    with numerical_settings(precision() == np.float64):
        wrapped = _Wrapped(numpyro, functools.partial(model, *args, **kwargs))
        jax.eval_shape(wrapped.survey)  # only the shapes, so that nothing is compiled
        wrapped.compare_with_numpyro()
    return replace(wrapped.packaged(), clipped=replace(wrapped, clipped=True).packaged())


@dataclass(frozen=True)
class _Wrapped:
    numpyro: Any
    model: Callable[[], Any]
    clipped: bool = False  # whether a simplex keeps NumPyro's own bijection
    origin: Values = field(default_factory=dict)  # zeros in the unconstrained shape of each latent site

    def packaged(self) -> Packaged:
        return Packaged(self.logdensity, self.origin, self.constrain, self.unconstrain, self.prior)

    def _substituted(self, value_of: Callable[[Site], Any]) -> Any:
        """The model with value_of(site) at each latent site. NumPyro carries this into `scan` and `cond`."""

        def substitute(site: Site) -> Any:
            if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
                raise ValueError(f"The plate {site['name']!r} subsamples, so the density is random. Use all the data.")
            if site["type"] != "sample" or site["is_observed"] or site["value"] is not None:
                return None
            return value_of(site)

        handlers = self.numpyro.handlers
        return handlers.substitute(handlers.seed(self.model, rng_seed=0), substitute_fn=substitute)

    def _trace(self, value_of: Callable[[Site], Any]) -> dict[str, Site]:
        return self.numpyro.handlers.trace(self._substituted(value_of)).get_trace()

    def _bijection(self, site: Site) -> Any:
        return self.numpyro.distributions.biject_to(site["fn"].support)

    def _at_origin(self, site: Site) -> Any:
        shape, bijection = site["fn"].shape(site["kwargs"].get("sample_shape", ())), self._bijection(site)
        return bijection(jnp.zeros(bijection.inverse_shape(shape)))

    def survey(self) -> None:
        """Read the shapes off a whole trace, as NumPyro's initialisation does: there a `scan` has stacked its sites."""
        latent = set()

        def checked(site: Site) -> Any:
            latent.add(name := site["name"])
            if isinstance(site["fn"], self.numpyro.distributions.Delta):
                raise ValueError(f"The site {name!r} has a Delta distribution. Use numpyro.deterministic instead.")
            if site["fn"].support.is_discrete:
                raise ValueError(
                    f"The site {name!r} is a discrete latent variable, and jaxiid samples only continuous "
                    "ones. Sum it out, for instance with numpyro.distributions.MixtureSameFamily, or observe it."
                )
            return self._at_origin(site)

        for name, site in self._trace(checked).items():
            if site["type"] == "sample" and name in latent:
                self.origin[name] = np.zeros(self._bijection(site).inverse_shape(jnp.shape(site["value"])))
        if not self.origin:
            raise ValueError("The model has no latent sample sites, so there is nothing to draw.")

    def _place(self, free: Values, site: Site) -> Any:
        """The site's value. Its log-Jacobian and margins become sites too, so that a `scan` stacks them."""
        name, fn, step = site["name"], site["fn"], site["infer"].get("_scan_current_index")
        shape = self._bijection(site).inverse_shape(fn.shape(site["kwargs"].get("sample_shape", ())))
        point = free[name][step] if step is not None and jnp.ndim(free[name]) > len(shape) else free[name]
        if supports.kind(fn.support) == "real":
            return point
        value, log_det = supports.constrain(self._bijection(site), fn.support, point, self.clipped)
        event_axes = jnp.ndim(log_det) - jnp.ndim(value) + len(fn.event_shape)
        self.numpyro.factor(_LOG_DET + name, self.numpyro.distributions.util.sum_rightmost(log_det, event_axes))
        self.numpyro.deterministic(_MARGIN + name, supports.margins(fn.support, value))
        return value

    def logdensity(self, free: Values) -> Any:
        return self.numpyro.infer.util.log_density(self._substituted(functools.partial(self._place, free)), (), {}, {})[
            0
        ]

    def constrain(self, free: Values) -> Natural:
        sites = self._trace(functools.partial(self._place, free))
        added = {
            prefix: [sites.pop(prefix + name) for name in free if prefix + name in sites]
            for prefix in (_LOG_DET, _MARGIN)
        }
        log_det = sum(jnp.sum(site["fn"].log_prob(site["value"])) for site in added[_LOG_DET])
        kept = (name for name, site in sites.items() if name in free or site["type"] == "deterministic")
        margins = {site["name"].removeprefix(_MARGIN): site["value"] for site in added[_MARGIN]}
        return Natural({name: jnp.asarray(sites[name]["value"]) for name in kept}, log_det, margins)

    def _free(self, sites: dict[str, Site]) -> Values:
        return {
            name: jnp.reshape(self._bijection(sites[name]).inv(sites[name]["value"]), zeros.shape)
            for name, zeros in self.origin.items()
        }

    def unconstrain(self, values: Any) -> Values:
        if not isinstance(values, dict) or values.keys() - self.origin.keys():
            raise ValueError(f"A start for this model must be a dict of values for some of: {', '.join(self.origin)}.")

        def given(site: Site) -> Any:
            return jnp.asarray(values[site["name"]], float) if site["name"] in values else self._at_origin(site)

        def check(name: str, inside: Any) -> None:
            if not np.all(inside):
                raise ValueError(f"The start of {name} must lie inside its support, but it is {values[name]}.")

        def checked(site: Site) -> Any:  # at once, before a later site can stumble over it
            if site["name"] in values and "_scan_current_index" not in site["infer"]:
                check(site["name"], site["fn"].support(given(site)))
            return given(site)

        free = self._free(self._trace(checked))
        for name in values:
            check(name, np.isfinite(free[name]))
        return free

    def prior(self, keys: jax.Array) -> Values:
        """One draw, from a key for each site. A site with no sampler, such as an improper one, stays at its origin."""
        places = {name: n for n, name in enumerate(self.origin)}

        def draw(site: Site) -> Any:
            key, step = keys[places[site["name"]]], site["infer"].get("_scan_current_index")
            try:
                return site["fn"](
                    **site["kwargs"] | {"rng_key": key if step is None else jax.random.fold_in(key, step)}
                )
            except NotImplementedError:
                return self._at_origin(site)

        return self._free(self._trace(draw))

    def compare_with_numpyro(self) -> None:
        """Refuse a model that uses NumPyro in some way that this wrapper does not follow."""

        def both(free: Values) -> tuple[Any, Any]:
            seeded = self.numpyro.handlers.seed(self.model, rng_seed=0)
            return self.logdensity(free), -self.numpyro.infer.util.potential_energy(seeded, (), {}, free)

        rng, call = np.random.default_rng(0), compiled(both, "from_numpyro", light=True, keep=False)
        for _ in range(3):
            ours, theirs = call({name: rng.uniform(-0.5, 0.5, zeros.shape) for name, zeros in self.origin.items()})
            slack = np.finfo(precision()).eps ** 0.5
            if not np.isclose(ours, theirs, rtol=slack, atol=slack, equal_nan=True):
                raise ValueError(
                    f"jaxiid cannot represent this model faithfully: over the sites {', '.join(self.origin)}, its "
                    f"log-density is {float(ours):.8g} at a point where NumPyro's is {float(theirs):.8g}. Pass a "
                    "log-density of your own instead, such as one made with numpyro.infer.util.potential_energy."
                )
