"""Draw NumPyro's discrete sites given its continuous ones.

Add a tilt to the log-probability of each value of each entry. The gradient of the summed-out log-density in those tilts
is the entries' marginal law, and a steep tilt holds an entry at the value drawn. Entries of one plate are independent
once the sites outside it are held, so they are drawn together. NumPyro's `infer_discrete` fails on sites in a `scan`.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxiid.adapters.numpyro.sites import Site
from jaxiid.models.packaged import Values

HELD = -1e20  # the tilt of a value that was not drawn


class Discrete(NamedTuple):
    shape: tuple[int, ...]  # with the steps of any scan first
    size: int  # the count of values, from 0 up
    scanned: bool
    plates: int


@functools.cache
def _tilted_class(distributions: Any) -> Any:
    class Tilted(distributions.CategoricalLogits):
        """Not normalised."""

        def log_prob(self, value: jax.Array) -> jax.Array:
            chosen = jnp.expand_dims(value, -1) == jnp.arange(self.logits.shape[-1])
            return jnp.where(chosen, self.logits, 0.0).sum(axis=-1)

    return Tilted


def tilt(distributions: Any, site: Site, about: Discrete, tilts: jax.Array) -> None:
    """Change the site's distribution in place, before it is enumerated."""
    logits = jnp.moveaxis(site["fn"].log_prob(site["fn"].enumerate_support(expand=False)), 0, -1)
    tilts = tilts[site["infer"]["_scan_current_index"]] if about.scanned else tilts
    site["fn"] = _tilted_class(distributions)(jnp.maximum(logits, HELD) + tilts, validate_args=False)


def draw_discrete(logdensity: Callable[[Values], jax.Array], sites: dict[str, Discrete], key: jax.Array) -> Values:
    """`logdensity` takes the tilts of every site."""
    tilts, drawn = {name: jnp.zeros((*about.shape, about.size)) for name, about in sites.items()}, {}

    def hold(name: str, noise: jax.Array, step: Any, own: jax.Array) -> jax.Array:
        chances = jax.grad(lambda own: logdensity(tilts | {name: own}))(own)[step]
        chosen = jnp.argmax(jnp.log(jnp.maximum(chances, 0)) + noise[step], axis=-1, keepdims=True)
        return own.at[step].set(jnp.where(chosen == np.arange(own.shape[-1]), 0.0, HELD))

    for number, (name, about) in enumerate(sorted(sites.items(), key=lambda item: (item[1].plates, item[1].scanned))):
        held = functools.partial(hold, name, jax.random.gumbel(jax.random.fold_in(key, number), tilts[name].shape))
        own = tilts[name]
        tilts[name] = jax.lax.fori_loop(0, about.shape[0], held, own) if about.scanned else held(..., own)
        drawn[name] = tilts[name].argmax(axis=-1)
    return drawn
