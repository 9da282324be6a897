"""Run a NumPyro model with its latent sites placed at unconstrained values."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxiid.adapters.angles import wrapped
from jaxiid.adapters.numpyro import supports
from jaxiid.adapters.numpyro.discrete import tilt
from jaxiid.adapters.numpyro.sites import Site, Sites, is_latent
from jaxiid.execution.errors import import_extra
from jaxiid.models.packaged import Values

LOG_DET, MARGIN = "_jaxiid_log_det_", "_jaxiid_margin_"  # prefixes of the sites that we add


@dataclass(frozen=True)
class Program:
    numpyro: Any
    model: Callable[[], Any]
    sites: Sites = field(default_factory=Sites)
    key: Any = 0  # for `numpyro.prng_key()`

    @property
    def funsor(self) -> Any:
        import_extra("funsor", "numpyro", f"Summing out the discrete site {next(iter(self.sites.discrete))!r}")
        return import_extra("numpyro.contrib.funsor", "numpyro", "Summing out discrete sites")

    @property
    def spare(self) -> float:
        """Enumeration also sums over the entries that an obs_mask leaves out, and counts 1 for each value."""
        masks, sizes = self.sites.missing, self.sites.discrete
        both = sorted(masks.keys() & sizes.keys())
        return float(sum((~masks[name]).sum() * np.log(sizes[name].size) for name in both))

    def seeded(self, enumerated: bool = False) -> Any:
        seeded = self.numpyro.handlers.seed(self.model, rng_seed=self.key)
        if not enumerated:
            return seeded
        return self.funsor.enum(self.funsor.config_enumerate(seeded), -self.sites.nesting - 1)

    def substituted(self, model: Any, value_of: Callable[[Site], Any]) -> Any:
        """With value_of(site) at each latent site. NumPyro carries this into `scan` and `cond`."""
        return self.numpyro.handlers.substitute(
            model, substitute_fn=lambda site: value_of(site) if is_latent(site) and site["value"] is None else None
        )

    def trace(self, value_of: Callable[[Site], Any]) -> dict[str, Site]:
        return self.numpyro.handlers.trace(self.substituted(self.seeded(), value_of)).get_trace()

    def bijection(self, site: Site) -> Any:
        if supports.kind(site["fn"].support) == "circular":
            return self.numpyro.distributions.transforms.IdentityTransform()
        try:
            return self.numpyro.distributions.biject_to(site["fn"].support)
        except NotImplementedError as error:
            raise ValueError(
                f"The site {site['name']!r} has a support that NumPyro cannot map. Reparametrise it."
            ) from error

    def at_origin(self, site: Site) -> Any:
        shape = site["fn"].shape(site["kwargs"].get("sample_shape", ()))
        if site["fn"].support.is_discrete:
            return jnp.broadcast_to(site["fn"].enumerate_support(expand=False)[0], shape)
        return self.bijection(site)(jnp.zeros(self.bijection(site).inverse_shape(shape)))

    def constrained(self, site: Site, point: Any) -> tuple[Any, Any]:
        """And the log-Jacobian, unless it is an angle."""
        if supports.kind(site["fn"].support) == "circular":
            return wrapped(point), None
        return supports.constrain(self.bijection(site), site["fn"].support, point)

    def place(self, free: Values, margins: bool, site: Site) -> Any:
        """The site's value. Its log-Jacobian and margins become sites too, so that a `scan` stacks them."""
        name, fn, step = site["name"], site["fn"], site["infer"].get("_scan_current_index")
        if name not in free:
            return None
        shape = self.bijection(site).inverse_shape(fn.shape(site["kwargs"].get("sample_shape", ())))
        point = free[name][step] if step is not None and jnp.ndim(free[name]) > len(shape) else free[name]
        if supports.kind(fn.support) == "real":
            return point
        value, log_det = self.constrained(site, point)
        if log_det is None:
            return value
        event_axes = jnp.ndim(log_det) - jnp.ndim(value) + len(fn.event_shape)
        self.numpyro.factor(LOG_DET + name, self.numpyro.distributions.util.sum_rightmost(log_det, event_axes))
        if margins:
            self.numpyro.deterministic(MARGIN + name, supports.margins(fn.support, value))
        return value

    def packed(self, whole: Values) -> Values:
        """Without the entries that an obs_mask leaves out."""
        return {name: v[self.sites.missing[name]] if name in self.sites.missing else v for name, v in whole.items()}

    def unpacked(self, free: Values) -> Values:
        masks = {name: mask for name, mask in self.sites.missing.items() if name in free}
        return free | {n: jnp.zeros(self.sites.shapes[n]).at[mask].set(free[n]) for n, mask in masks.items()}

    def whole_logdensity(self, whole: Values, tilts: Values | None = None) -> Any:
        def tilted(site: Site) -> None:
            if tilts and site["name"] in tilts:
                tilt(self.numpyro.distributions, site, self.sites.discrete[site["name"]], tilts[site["name"]])

        inner = replace(self, model=self.substituted(self.model, tilted)).seeded(bool(self.sites.discrete))
        model = self.substituted(inner, functools.partial(self.place, whole, False))
        return (self.funsor if self.sites.discrete else self.numpyro.infer.util).log_density(model, (), {}, {})[0]
