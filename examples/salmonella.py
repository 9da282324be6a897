"""Revertant colonies of Salmonella at six doses of quinoline: a Poisson regression.

The data are from Breslow (1984), Applied Statistics 33, 38-44.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm, poisson

import jaxiid

DOSE = np.array([0.0, 10, 33, 100, 333, 1000])
COLONIES = np.array([[15, 16, 16, 27, 33, 20], [21, 18, 26, 41, 38, 27], [29, 21, 33, 60, 41, 42]])  # plate by dose
INIT = {"alpha": 0.0, "beta": 0.0, "gamma": 0.0}


def logdensity(p: dict[str, jax.Array]) -> jax.Array:
    rate = jnp.exp(p["alpha"] + p["beta"] * np.log(DOSE + 10) + p["gamma"] * DOSE)
    return poisson.logpmf(COLONIES, rate).sum() + sum(norm.logpdf(value, 0, 100) for value in p.values())


if __name__ == "__main__":
    result = jaxiid.sample(logdensity, INIT, num_draws=10_000, seed=0)
    print(result.report, result.summary(), sep="\n\n")
    print("\nCorrelations:", np.corrcoef(list(result.draws.values())).round(3), sep="\n")
