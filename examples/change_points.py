"""How many times did a rate change? Draws across models with no, one and two change points, on simulated counts."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jax.scipy.stats import norm

import jaxiid

COUNTS = np.random.default_rng(1).poisson(np.repeat([4.0, 9.0], [24, 16]))


def logdensity(log_rates: jax.Array, counts: jax.Array) -> jax.Array:
    """One rate for each stretch of days. The days of the changes are summed out, under a uniform prior."""
    days, changes = len(counts), len(log_rates) - 1
    terms = counts[:, None] * log_rates - jnp.exp(log_rates) - gammaln(counts + 1.0)[:, None]
    totals = jnp.cumsum(terms, axis=0).T
    through = totals[0]  # for each day, of the counts up to it, if it lies in this stretch
    for stretch in range(1, changes + 1):
        begun = jax.lax.cumlogsumexp(through - totals[stretch])
        through = totals[stretch] + jnp.append(-1e30, begun[:-1])
    placings = gammaln(days) - gammaln(changes + 1.0) - gammaln(days - changes)
    return through[-1] - placings + norm.logpdf(log_rates, 1.5, 0.5).sum()


def choose(most: int = 2) -> jaxiid.JointResult:
    fits = {f"{k} changes": jaxiid.fit(logdensity, np.full(k + 1, 1.5), args=(COUNTS,)) for k in range(most + 1)}
    return jaxiid.across_models(fits)


if __name__ == "__main__":
    print(choose())
