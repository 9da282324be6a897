"""The densities of the files in tests/data, which released versions wrote. Never change one."""

import itertools

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, logsumexp
from jax.scipy.stats import norm
from laws import normal

ERRORS = np.linspace(0.5, 2, 60)
NOISE = 3.0


def two_modes(p, gap):
    """Two modes, a constraint, a wall and data, so that the file holds one of everything."""
    modes = jnp.logaddexp(normal(p["place"] - gap), normal(p["place"] + gap))
    return jnp.where(p["wait"][0] > 0, modes + 2 * jnp.log(p["rate"]) - p["rate"] - p["wait"][0], -jnp.inf)


def centred(x, seen):
    """One flat vector. The spread's posterior reaches 0, so the joint density has no mode."""
    effects, mean, log_spread = x[:-2], x[-2], x[-1]
    prior = norm.logpdf(mean, 0, 5) + norm.logpdf(jnp.exp(log_spread)) + np.log(2) + log_spread
    return prior + norm.logpdf(effects, mean, jnp.exp(log_spread)).sum() + norm.logpdf(seen, effects, ERRORS).sum()


def lasso(x):
    """Laplace priors, and one noisy reading of their sum."""
    return -jnp.sum(abs(x) + np.log(2)) - (x.sum() / NOISE) ** 2 / 2


def gammas(x):
    """Logs of Gamma(2) variables."""
    return jnp.sum(2 * x - jnp.exp(x))


def funnel(x):
    """A shallow one, whose width a map of chains follows."""
    return norm.logpdf(x[0]) + norm.logpdf(x[1:], 0, jnp.exp(x[0] / 2)).sum()


def two_wells(x):
    return jnp.logaddexp(normal(x - 6), np.log(0.3) + normal(x + 6))


CENTRES = np.array([-6.0, -1, 3, 8])
ORDERS = np.array(list(itertools.permutations(range(4))))


def clusters(p):
    """Every labelling of normal means and Dirichlet shares, as in a mixture of clusters that lie far apart."""
    sizes = np.array([10.0, 20, 30, 40])[ORDERS]
    copies = norm.logpdf(p["means"], CENTRES[ORDERS], 0.2) + (sizes - 1) * jnp.log(p["shares"]) - gammaln(sizes)
    return logsumexp(copies.sum(axis=1)) + gammaln(100.0) - np.log(24)


PROGRAM = """
data { int N; array[N] int y; }
parameters { real<lower=0> rate; vector[2] shift; }
model { rate ~ gamma(2, 1); shift ~ normal(rate, 1); y ~ poisson(rate); }
generated quantities { int next = poisson_rng(rate); }
"""
PROGRAM_DATA = {"N": 3, "y": [1, 4, 2]}
