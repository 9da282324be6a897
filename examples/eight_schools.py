"""Coaching effects in eight schools: a hierarchy that no ellipsoid fits.

The data are from Rubin (1981), Journal of Educational Statistics 6, 377-401.
"""

import jax
import numpy as np
from jax.scipy.stats import cauchy, norm

import jaxiid

EFFECT = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERROR = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
INIT = {"mu": 0.0, "tau": 1.0, "offset": np.zeros(8)}
CONSTRAINTS = {"tau": jaxiid.constraints.positive}


def logdensity(p: dict[str, jax.Array]) -> jax.Array:
    prior = norm.logpdf(p["mu"], 0, 5) + np.log(2) + cauchy.logpdf(p["tau"], 0, 5) + norm.logpdf(p["offset"]).sum()
    return prior + norm.logpdf(EFFECT, p["mu"] + p["tau"] * p["offset"], ERROR).sum()


if __name__ == "__main__":
    result = jaxiid.sample(logdensity, INIT, constraints=CONSTRAINTS)
    print(result.report, result.summary(), sep="\n\n")
